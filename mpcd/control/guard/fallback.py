"""What the PLC's own profile would give each PCV, as far as that is known."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np

from mpcd.control.guard.floors import staying_put
from mpcd.control.read.validate import good_number
from mpcd.control.summaries import when
from mpcd.model.limits import is_broken, minimums_m
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start, step_times
from mpcd.network.demands import DAY_S
from mpcd.records import tags
from mpcd.records.conditions import Conditions
from mpcd.records.guard import SeenFallback
from mpcd.records.limits import MIN_PRESSURE
from mpcd.records.run import Input
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site

_TRUSTED_FOR = timedelta(days=7)  # someone may have loaded another profile since
_VALVES_TRAVEL = timedelta(minutes=10)
_MOST_BEATS = 6  # a PLC follows mpcd's last plan for at least three


def shown_fallback_m(
    site: Site, inputs: Mapping[str, Input], plc_has_control: bool
) -> dict[str, float]:
    """Return by link what the `fallback` tag shows or, while the PLC has control, `in_force`."""
    found = {}
    for link in (valve.link for valve in site.pcv):
        is_local = plc_has_control and good_number(inputs[tags.pcv(link, "enabled")])
        for part in ("in_force", "fallback") if is_local else ("fallback",):
            tag = inputs.get(tags.pcv(link, part))
            if tag and (value := good_number(tag)) is not None:
                found[link] = value
    return found


def _in_the_site_file_m(site: Site, time: datetime) -> dict[str, float]:
    hour = time.astimezone(site.horizon.tz).hour
    return {v.link: v.fallback_m[hour % len(v.fallback_m)] for v in site.pcv if v.fallback_m}


def shortfall_on_fallback(
    model: SiteModel, shown_m: Mapping[str, float], now: datetime
) -> tuple[int, str | None]:
    """Run the fallback in EPANET. Return how many steps are known, and who would be short.

    `shown_m` is what the plant shows of it now. Only the site file can tell of later steps.
    """
    site = model.site
    stated = any(valve.fallback_m for valve in site.pcv)
    steps = max(DAY_S // site.horizon.step_s, 1) if stated else int(bool(shown_m))
    if not steps:
        return 0, None
    times, own_m = step_times(site, step_start(site, now), steps), own_setpoints_m(model)
    known = [own_m | _in_the_site_file_m(site, time) for time in times]
    known[0] |= shown_m
    series = {link: tuple(step[link] for step in known) for link in own_m}
    shut = {k: v[:1] * steps for k, v in staying_put(site, own_m, now).flow_l_s.items()}
    conditions = Conditions(times[0])
    lowest_m = simulate(
        model, conditions, Schedule(times[0], site.horizon.step_s, steps, series, shut)
    ).lowest_m
    owed_m = minimums_m(model, conditions, simulate(model, conditions, None, steps).lowest_m)
    short_m = owed_m - lowest_m
    count = int(is_broken(MIN_PRESSURE.key, short_m.max(axis=0)).sum())
    if not count:
        return steps, None
    step, junction = np.unravel_index(np.argmax(short_m), short_m.shape)
    others = f", and {count - 1:,} more" if count > 1 else ""
    return steps, (
        f"junction {model.junctions[junction]} {short_m[step, junction]:.1f} m short "
        f"on {when(site, times[step])}{others}"
    )


class FallbackWatch:
    """Notes where the valves stand while the PLC has control. A profile may vary by the hour."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._seen: dict[tuple[str, int], SeenFallback] = {}
        self._local_since: datetime | None = None
        self._settling = _VALVES_TRAVEL + timedelta(seconds=_MOST_BEATS * site.control.heartbeat_s)

    @property
    def seen(self) -> tuple[SeenFallback, ...]:
        return tuple(self._seen.values())

    def restore(self, seen: Iterable[SeenFallback]) -> None:
        links = {valve.link for valve in self._site.pcv}
        self._seen = {(one.link, one.hour): one for one in seen if one.link in links} | self._seen

    def note(self, inputs: Mapping[str, Input], is_remote: bool, now: datetime) -> None:
        """`is_remote` says whether any daemon may be in control."""
        self._local_since = None if is_remote else self._local_since or now
        if self._local_since is None or now - self._local_since < self._settling:
            return
        hour = now.astimezone(self._site.horizon.tz).hour
        for link, value in shown_fallback_m(self._site, inputs, plc_has_control=True).items():
            old = self._seen.get((link, hour))
            earlier = old.setpoint_m if old and now - old.time < timedelta(hours=1) else value
            self._seen[link, hour] = SeenFallback(link, hour, round(min(value, earlier), 3), now)

    def known_m(self, inputs: Mapping[str, Input], now: datetime) -> dict[str, float]:
        """Return by link what the valves would get now. One that is absent is not known."""
        hour = now.astimezone(self._site.horizon.tz).hour
        recent = (one for one in self._seen.values() if abs(now - one.time) < _TRUSTED_FOR)
        seen = {one.link: one.setpoint_m for one in recent if one.hour == hour}
        by_tag = shown_fallback_m(self._site, inputs, plc_has_control=False)
        return seen | _in_the_site_file_m(self._site, now) | by_tag
