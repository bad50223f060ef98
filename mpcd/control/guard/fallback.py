"""What the PLC's own profile would give each PCV, as far as that is known."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

from mpcd.control.read.validate import good_number
from mpcd.records import tags
from mpcd.records.guard import SeenFallback
from mpcd.records.run import Input
from mpcd.site.schema import Site

_TRUSTED_FOR = timedelta(days=7)  # someone may have loaded another profile since
_VALVES_TRAVEL = timedelta(minutes=10)
_MOST_BEATS = 6  # a PLC follows mpcd's last plan for at least three


def stated_fallback_m(site: Site, inputs: Mapping[str, Input], now: datetime) -> dict[str, float]:
    """Return by link what the `fallback` tag says now, or else the site file."""
    found, hour = {}, now.astimezone(site.horizon.tz).hour
    for valve in site.pcv:
        tag = inputs.get(tags.pcv(valve.link, "fallback"))
        if tag and (value := good_number(tag)) is not None:
            found[valve.link] = value
        elif valve.fallback_m:
            found[valve.link] = valve.fallback_m[hour % len(valve.fallback_m)]
    return found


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
        for link in (valve.link for valve in self._site.pcv):
            value = good_number(inputs[tags.pcv(link, "in_force")])
            if value is not None and good_number(inputs[tags.pcv(link, "enabled")]):
                if (old := self._seen.get((link, hour))) and now - old.time < timedelta(hours=1):
                    value = min(value, old.setpoint_m)
                self._seen[link, hour] = SeenFallback(link, hour, round(value, 3), now)

    def known_m(self, inputs: Mapping[str, Input], now: datetime) -> dict[str, float]:
        """Return by link what the valves would get now. One that is absent is not known."""
        hour = now.astimezone(self._site.horizon.tz).hour
        recent = (one for one in self._seen.values() if abs(now - one.time) < _TRUSTED_FOR)
        seen = {one.link: one.setpoint_m for one in recent if one.hour == hour}
        return seen | stated_fallback_m(self._site, inputs, now)
