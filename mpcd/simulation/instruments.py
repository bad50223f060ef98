"""The plant's measured tags: noisy, late, and at times wrong."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

from mpcd.control.ports import Reading, Value
from mpcd.control.read.plausible_ranges import plausible_ranges
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.network.codes import LinkKind
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.equipment import Equipment, listed_equipment
from mpcd.simulation.disturbances import Stream, noise
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.simulation.troubles import NEVER

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SHORTEST_PERIOD = timedelta(seconds=10)  # More reports than this would only cost time.


class Instruments:
    """Call `keep_up` at `next_report`, and whenever a trouble begins or ends."""

    def __init__(self, network: SimulatedNetwork) -> None:
        self._network = network
        site = network.model.site
        self._settings = site.simulation
        self._sensors: dict[str, Callable[[datetime], Value]] = {
            **{
                tags.logger_pressure(logger.junction): partial(self._logger, logger.junction, k)
                for k, logger in enumerate(site.logger)
            },
            **{
                tags.meter_flow(meter.link): partial(self._meter, meter.link, k)
                for k, meter in enumerate(site.meter)
            },
        }
        self._wired = _wired(network)
        self._delay = timedelta(minutes=self._settings.report_delay_minutes)
        period = timedelta(minutes=self._settings.report_minutes)
        self._is_live = not self._sensors or not (period or self._delay)
        self._period = max(period or network.slot, _SHORTEST_PERIOD)
        self._reports: deque[tuple[datetime, dict[str, Value]]] = deque()
        self._held: dict[str, Reading] = {}
        """What each frozen or silent tag showed when its trouble began."""
        self.restart()

    def __contains__(self, name: str) -> bool:
        return name in self._sensors or name in self._wired

    def restart(self) -> None:
        """Begin with a report that has already arrived, as at the start or after a jump."""
        self._reports.clear()
        self.next_report = NEVER if self._is_live else self._network.now
        self.keep_up()

    def keep_up(self) -> None:
        now, troubles = self._network.now, self._network.troubles
        if now >= self.next_report:
            self._reports.append((now, {tag: read(now) for tag, read in self._sensors.items()}))
            # A slot's demand is that of its middle, so sensors measure there.
            phase = min(self._network.slot, self._period) / 2
            self.next_report = now + self._period - (now - _EPOCH - phase) % self._period
        while len(self._reports) > 1 and self._reports[1][0] + self._delay <= now:
            self._reports.popleft()
        if troubles.active or self._held:
            self._held = {
                name: self._held.get(name) or self._sound(name, now)
                for name in (*self._sensors, *self._wired)
                if troubles.covers("tag_frozen", name) or troubles.covers("tag_silent", name)
            }

    def read(self, name: str, now: datetime) -> Reading:
        found, held = self._sound(name, now), self._held.get(name)
        if held is None:
            return found
        is_silent = self._network.troubles.covers("tag_silent", name)
        return held if is_silent else replace(found, value=held.value)

    def _sound(self, name: str, now: datetime) -> Reading:
        if name in self._wired:
            return Reading(self._wired[name](), time=now)
        if self._is_live:
            return Reading(self._sensors[name](now), time=now)
        arrived = (report for report in reversed(self._reports) if report[0] + self._delay <= now)
        time, values = next(arrived, self._reports[0])
        return Reading(values[name], time=time)

    def _logger(self, junction: str, place: int, now: datetime) -> Value:
        network = self._network
        error = self._error(Stream.LOGGERS, len(network.model.site.logger), place, now)
        offset_m = network.troubles.sizes("logger_offset").get(junction, 0.0)
        return network.pressure_at_m(junction) + self._settings.pressure_noise_m * error + offset_m

    def _meter(self, link: str, place: int, now: datetime) -> Value:
        network = self._network
        error = self._error(Stream.METERS, len(network.model.site.meter), place, now)
        scale = network.troubles.sizes("meter_scale").get(link, 1.0)
        return network.flow_in_l_s(link) * scale * (1 + self._settings.flow_noise * error)

    def _error(self, stream: Stream, count: int, place: int, now: datetime) -> float:
        return float(noise(self._settings.seed, stream, int(now.timestamp()), count)[place])


def _wired(network: SimulatedNetwork) -> dict[str, Callable[[], Value]]:
    """Return the tags that are always exact and up to date."""
    site = network.model.site

    def demand(zone: str) -> Value:
        return network.forecast().zone_demand_l_s[zone]

    def head(node: str) -> Value:
        return network.forecast().source_head_m[node]

    def is_open(link: str) -> Value:
        return network.equipment_state(link).is_open

    def setting(one: Equipment) -> Value:
        state = network.equipment_state(one.link)
        is_fully_open = state.is_open and state.setting is None
        return wide_open[one.setting_tag] if is_fully_open else state.setting or 0.0

    equipment, wide_open = listed_equipment(site), _wide_open_settings(network.model)
    return {
        **{one.flag_tag: partial(is_open, one.link) for one in equipment},
        **{one.setting_tag: partial(setting, one) for one in equipment},
        **{tags.forecast(zone.name): partial(demand, zone.name) for zone in site.zones},
        **{tags.source_head(source.node): partial(head, source.node) for source in site.source},
        **{tags.tank_level(t.node): partial(network.tank_level_m, t.node) for t in site.tank},
        **{
            tag: partial(float, own_setpoints_m(network.model)[valve.link])
            for valve in site.pcv
            if (tag := tags.pcv(valve.link, "fallback")) in site.tags
        },
        **{valve.tag("in_force"): partial(network.in_force, valve) for valve in actuators(site)},
    }


def _wide_open_settings(model: SiteModel) -> dict[str, float]:
    """Return by tag a setting at which each valve does not throttle."""
    ranges = plausible_ranges(model) if model.site.valve else {}
    opens_upwards = (LinkKind.PRV, LinkKind.FCV, LinkKind.POSITIONAL)
    return {
        tag: ranges[tag].high if one.link_kind in opens_upwards else 0.0
        for one in model.equipment
        for tag in [one.equipment.setting_tag]
    }
