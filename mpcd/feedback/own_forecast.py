"""mpcd's own forecast: the model's pattern, scaled by the meters for each hour and type of day."""

from datetime import datetime

from mpcd.records.learned import Sample
from mpcd.site.planning import Horizon

Profile = dict[str, tuple[float, float]]

_MODEL_IS_WORTH_DAYS = 1.0
_MEMORY_DAYS = 10.0
_RATIO_BOUNDS = (0.2, 5.0)
_METERED_WITHIN = 0.2  # of typical demand


def ratio(profile: Profile, horizon: Horizon, time: datetime) -> float:
    return profile.get(_slot(horizon, time), (1.0, 0.0))[0]


def update(profile: Profile, horizon: Horizon, sample: Sample) -> Profile:
    if sample.modelled <= 0 or sample.error > _METERED_WITHIN * sample.typical:
        return profile
    slot, share_of_hour = _slot(horizon, sample.time), min(horizon.step_minutes / 60, 1)
    old, days = profile.get(slot, (1.0, 0.0))
    days += share_of_hour
    seen = min(max(sample.measured / sample.modelled, _RATIO_BOUNDS[0]), _RATIO_BOUNDS[1])
    rate = share_of_hour / min(days + _MODEL_IS_WORTH_DAYS, _MEMORY_DAYS)
    return profile | {slot: (round(old + rate * (seen - old), 4), round(days, 3))}


def _slot(horizon: Horizon, time: datetime) -> str:
    local = time.astimezone(horizon.tz)
    return f"{'weekend' if local.weekday() >= 5 else 'weekday'} {local.hour:02}"
