"""What a believable value of each input looks like: from the model, unless the site file says."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import timedelta

from mpcd.arrays import Bools, Floats
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.network.codes import LinkKind, Node
from mpcd.network.epanet.toolkit import open_project
from mpcd.records import tags
from mpcd.records.actuators import actuators

FORECAST_AGE = timedelta(hours=3)
MEASUREMENT_AGE = timedelta(hours=1)
HEAD_TOLERANCE_M = 15
DEMAND_FACTORS = (0.2, 3.0)
TANK_OVERFLOW = 1.1
TOP_SPEED = 2.0  # of the speed of a pump's curve; more is a percentage or a frequency
TOP_LOSS_COEFFICIENT = 1e12


@dataclass(frozen=True)
class PlausibleRange:
    low: float
    high: float
    unit: str
    max_age: timedelta | None = None
    """None for a setting, whose timestamp stands still for as long as nobody changes it."""

    def holds(self, values: Floats) -> Bools:
        return (self.low <= values) & (values <= self.high)


def plausible_ranges(model: SiteModel) -> dict[str, PlausibleRange]:
    """Return one for each input tag, and for the forecast of every zone and reservoir."""
    found = {}
    for name, expected in _from_model(model).items():
        given = tags.mapping(model.site, name)
        if given and given.min is not None:
            expected = replace(expected, low=given.min)
        if given and given.max is not None:
            expected = replace(expected, high=given.max)
        if given and given.max_age_minutes is not None:
            expected = replace(expected, max_age=timedelta(minutes=given.max_age_minutes))
        found[name] = expected
    return found


def _from_model(model: SiteModel) -> dict[str, PlausibleRange]:
    site = model.site
    demands, heads = _a_week_of_patterns(model)
    forecast_age = max(FORECAST_AGE, timedelta(minutes=2 * site.horizon.step_minutes))
    highest_head = max((max(values) for values in heads.values()), default=0)
    top_pressure = max(200, 2 * (highest_head - float(model.elevation_m.min())))
    peak = sum(max(map(abs, values)) for values in demands.values())
    draws = sum(v.travel.highest for v in actuators(site) if v.kind.quantity == "flow")
    top_flow = 20 * (peak + draws) + 100

    found = {}
    for zone, values in demands.items():
        ends = [end * factor for end in (min(values), max(values)) for factor in DEMAND_FACTORS]
        found[tags.forecast(zone)] = PlausibleRange(min(ends), max(ends), "L/s", forecast_age)
    for node, values in heads.items():
        low, high = min(values) - HEAD_TOLERANCE_M, max(values) + HEAD_TOLERANCE_M
        found[tags.source_head(node)] = PlausibleRange(low, high, "m", forecast_age)
    for tank, full_m in _full_levels_m(model).items():
        found[tags.tank_level(tank)] = PlausibleRange(
            0, TANK_OVERFLOW * full_m, "m", MEASUREMENT_AGE
        )
    for logger in site.logger:
        name = tags.logger_pressure(logger.junction)
        found[name] = PlausibleRange(-10, top_pressure, "m", MEASUREMENT_AGE)
    for meter in site.meter:
        name = tags.meter_flow(meter.link)
        found[name] = PlausibleRange(-top_flow, top_flow, "L/s", MEASUREMENT_AGE)
    for one in model.equipment:
        found[one.equipment.flag_tag] = PlausibleRange(0, 1, "")
        pressure, flow = (top_pressure, "m"), (top_flow, "L/s")
        by_kind = {
            LinkKind.PUMP: (TOP_SPEED, ""),
            LinkKind.FCV: flow,
            LinkKind.POSITIONAL: (100, ""),
        }
        by_kind |= dict.fromkeys((LinkKind.PRV, LinkKind.PSV, LinkKind.PBV), pressure)
        top, unit = by_kind.get(one.link_kind, (TOP_LOSS_COEFFICIENT, ""))
        found[one.equipment.setting_tag] = PlausibleRange(0, top, unit)
    for valve in actuators(site):
        top = top_pressure if valve.kind.quantity == "pressure" else 2 * valve.travel.highest
        found[valve.tag("enabled")] = PlausibleRange(0, 1, "")
        found[valve.tag("in_force")] = PlausibleRange(0, top, valve.kind.unit)
    found |= {tag.name: PlausibleRange(0, top_pressure, "m") for tag in tags.fallback_tags(site)}
    return found


def _full_levels_m(model: SiteModel) -> dict[str, float]:
    if not model.site.tank:
        return {}
    with open_project(model.inp) as project:
        levels = project.node_values(Node.MAX_LEVEL)
    return {tank: float(levels[model.network.node_index[tank]]) for tank in model.tanks}


def _a_week_of_patterns(model: SiteModel) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    horizon = model.site.horizon
    span = timedelta(seconds=horizon.steps * horizon.step_s)
    week = timedelta(days=7)
    # A short horizon only samples the week, each time at another hour of the day.
    stride = max(span, week / 24)
    demands, heads = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list)
    for index in range(max(1, round(week / stride))):
        conditions = modelled_conditions(model, time_zero(model) + index * stride)
        for zone, values in conditions.zone_demand_l_s.items():
            demands[zone] += values
        for node, values in conditions.source_head_m.items():
            heads[node] += values
    return demands, heads
