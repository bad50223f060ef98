"""Turn a history's slots into what the daemon would have seen then."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from mpcd.control.read.equipment.watch import EquipmentWatch, Values
from mpcd.control.read.observation import observed_moment, with_readings
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.conditions import Conditions, Observation
from mpcd.studies.hindcast.history import History

_OVERDUE_S = 3600  # after this, a valve's last setting may no longer hold
_UNREAD_SETTING = 2.0  # how far off it may then be, in m or L/s
_WIDE_OPEN_M = 20.0


def has_forecasts(model: SiteModel, history: History) -> bool:
    return all(tags.forecast(zone) in history.held for zone in model.zones)


def moment(
    model: SiteModel,
    history: History,
    slot: int,
    basis: Conditions,
    equipment: EquipmentWatch | None = None,
) -> Observation:
    """Return the valves, heads and levels of one slot, without its readings.

    Equipment that has only a meter is as the watch expects it, or with no watch as it was.
    """
    site, time = model.site, history.instant(slot)
    values = _equipment_values(model, history, slot, with_meters=equipment is None)
    settings, errors, unread = {}, {}, []
    for valve in actuators(site):
        tag, safe = valve.tag("in_force"), valve.kind.safe_value
        value, is_overdue = _held(history, tag, slot), False
        if value is not None and value != safe and history.age_s[tag][slot] > _OVERDUE_S:
            errors[valve], is_overdue = _UNREAD_SETTING, True
        if safe is None and (value is None or is_overdue):
            unread.append(valve.id)
        if value is None:
            value = _own_setpoint_m(model, valve.id) if safe is None else safe
        settings[valve] = value
    seen = observed_moment(
        model,
        basis,
        time,
        remote=False,
        settings=settings,
        errors=errors,
        levels=_values(history, slot, (tank.node for tank in site.tank), tags.tank_level),
        equipment=(equipment or EquipmentWatch(model)).expected_at(basis, values, time),
        heads=_values(history, slot, (source.node for source in site.source), tags.source_head),
    )
    return replace(seen, unread_pcvs=tuple(unread))


def read_slot(
    model: SiteModel,
    history: History,
    slot: int,
    basis: Conditions,
    seen: Observation,
    equipment: EquipmentWatch,
) -> Observation:
    """Add a slot's readings to its moment, with what they show of the equipment."""
    time, site = seen.instant, model.site
    names = [tags.logger_pressure(logger.junction) for logger in site.logger]
    names += [tags.meter_flow(meter.link) for meter in site.meter]
    values = {tag: float(history.read[tag][slot]) for tag in names if tag in history.read}
    readings = {tag: value for tag, value in values.items() if not math.isnan(value)}
    if model.equipment:
        equipment.note(_equipment_values(model, history, slot, with_meters=True), time)
        seen = replace(seen, equipment=equipment.states_at(time))
    return with_readings(model, basis, seen, readings)


def forecasts(model: SiteModel, history: History, slot: int) -> Conditions:
    """Return the horizon that starts at a slot: the recorded forecasts, or else the model's."""
    plain = modelled_conditions(model, history.step_start(slot))
    if model.site.control.forecast == "own":
        return plain
    recorded = {}
    for zone, modelled in plain.zone_demand_l_s.items():
        values = history.held[tags.forecast(zone)][slot :: history.slots_per_step][: len(modelled)]
        known = (m if math.isnan(v) else v for v, m in zip(values.tolist(), modelled, strict=False))
        recorded[zone] = (*known, *modelled[len(values) :])
    return replace(plain, zone_demand_l_s=recorded)


def _own_setpoint_m(model: SiteModel, link: str) -> float:
    """A link that is no PRV stays wide open, even if the real heads lie over the model's."""
    return own_setpoints_m(model)[link] + _WIDE_OPEN_M * (link not in model.prvs)


def _held(history: History, tag: str, slot: int) -> float | None:
    value = float(history.held[tag][slot]) if tag in history.held else math.nan
    return None if math.isnan(value) else value


def _values(
    history: History, slot: int, names: Iterable[str], tag: Callable[[str], str]
) -> dict[str, float]:
    values = {name: _held(history, tag(name), slot) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _equipment_values(model: SiteModel, history: History, slot: int, with_meters: bool) -> Values:
    """A historian may record equipment's tags only when they change, so the last value holds."""
    names = [tag.name for tag in tags.equipment_tags(model.site)]
    names += [tags.tank_level(tank.node) for tank in model.site.tank]
    meters = (tags.meter_flow(one.link) for one in model.equipment if with_meters)
    names += [
        tag for tag in meters if tag in history.read and math.isfinite(history.read[tag][slot])
    ]
    time = history.instant(slot)
    return {tag: (time, value) for tag, value in _values(history, slot, names, str).items()}
