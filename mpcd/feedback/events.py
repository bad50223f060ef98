"""Sustained low pressure, and flow that the forecast does not explain."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.model.site_model import SiteModel
from mpcd.records.learned import Event

_LOW_BY_M = 0.5
_SIGMAS = 4.0
_LEAST_BURST_L_S = 1.0
_CLEARS_AFTER = timedelta(hours=2)


def low_pressure(model: SiteModel, pressure_m: Mapping[str, float], now: datetime) -> Event | None:
    minimum = {j: float(model.min_pressure_m[model.junction_index[j]]) for j in pressure_m}
    worst = min(pressure_m, key=lambda j: pressure_m[j] - minimum[j], default=None)
    if worst is None or pressure_m[worst] >= minimum[worst] - _LOW_BY_M:
        return None
    message = f"The logger at {worst} reads {pressure_m[worst]:.1f} m"
    return Event(f"{message}, under its minimum of {minimum[worst]:g} m", now, now)


def unexplained_flow(
    model: SiteModel,
    excess_l_s: dict[str, float],
    error_l_s: Mapping[str, float],
    open_event: Event | None,
    now: datetime,
) -> Event | None:
    """An open event keeps its first threshold, since the forecast's error grows while it lasts."""

    def threshold(zone: str) -> float:
        if open_event:
            return open_event.threshold_l_s
        return model.site.feedback.burst_l_s or max(_SIGMAS * error_l_s[zone], _LEAST_BURST_L_S)

    zone = max(excess_l_s, key=lambda name: excess_l_s[name] / threshold(name))
    if excess_l_s[zone] < threshold(zone) * (0.5 if open_event and open_event.active else 1):
        return None
    message = f"Zone {zone} draws {excess_l_s[zone]:.1f} L/s more than expected"
    excess = {name: round(flow, 3) for name, flow in excess_l_s.items()}
    return Event(message, now, now, threshold_l_s=threshold(zone), excess_l_s=excess)


def followed(old: Event | None, new: Event | None, now: datetime, lasts: timedelta) -> Event | None:
    """Return an event's state after one more reading, which showed `new` or nothing."""
    if new:
        since = min(old.since, now) if old else now
        return replace(new, since=since, active=bool(old and old.active) or now - since >= lasts)
    if old and old.active and abs(now - old.last_seen) < _CLEARS_AFTER:
        return replace(old, excess_l_s={})
    return None
