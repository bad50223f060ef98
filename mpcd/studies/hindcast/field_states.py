"""Turn a history's slots into what the daemon would have seen then."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.actuators import KINDS, actuators, by_id
from mpcd.records.conditions import Conditions, Observation
from mpcd.studies.hindcast.history import History

_OVERDUE_S = 3600  # after this, a valve's last setting may no longer hold
_UNREAD_SETTING = 2.0  # how far off it may then be, in m or L/s


def has_forecasts(model: SiteModel, history: History) -> bool:
    return all(tags.forecast(zone) in history.held for zone in model.zones)


def moment(model: SiteModel, history: History, slot: int, basis: Conditions) -> Observation:
    """Return the valves, heads and levels of one slot, without its readings."""
    site, start = model.site, history.step_start(slot)
    settings, errors = {}, {}
    for valve in actuators(site):
        tag, safe = valve.tag("in_force"), valve.kind.safe_value
        if (value := _held(history, tag, slot)) is None:
            value = own_setpoints_m(model)[valve.id] if safe is None else safe
        elif history.age_s[tag][slot] > _OVERDUE_S and value != safe:
            errors[valve.label] = _UNREAD_SETTING
        if value != safe:
            settings[valve] = round(value, 3)
    step = (start - basis.start) // history.step
    heads = {source.node: basis.source_head_m[source.node][step] for source in site.source}
    tanks = [tank.node for tank in site.tank]
    valves: dict[str, Any] = {kind.observed_field: by_id(kind, settings) for kind in KINDS}
    return Observation(
        start,
        remote=False,
        zone_demand_l_s={},
        source_head_m=heads | _values(history, slot, heads, tags.source_head),
        tank_level_m=_values(history, slot, tanks, tags.tank_level),
        measured_at=history.instant(slot),
        setting_error=errors,
        **valves,
    )


def with_readings(model: SiteModel, history: History, slot: int, seen: Observation) -> Observation:
    def read(names: Iterable[str], tag: Callable[[str], str]) -> dict[str, float]:
        values = {name: float(history.readings(tag(name))[slot]) for name in names}
        return {name: value for name, value in values.items() if not math.isnan(value)}

    return replace(
        seen,
        pressure_m=read((logger.junction for logger in model.site.logger), tags.logger_pressure),
        flow_l_s=read((meter.link for meter in model.site.meter), tags.meter_flow),
    )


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


def _held(history: History, tag: str, slot: int) -> float | None:
    value = float(history.held[tag][slot]) if tag in history.held else math.nan
    return None if math.isnan(value) else value


def _values(
    history: History, slot: int, names: Iterable[str], tag: Callable[[str], str]
) -> dict[str, float]:
    values = {name: _held(history, tag(name), slot) for name in names}
    return {name: value for name, value in values.items() if value is not None}
