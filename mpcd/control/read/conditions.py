"""From checked inputs to the conditions that a plan is made for, with fallbacks for bad ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import fmean
from typing import Any, Literal

from mpcd.control.history import RunHistory
from mpcd.control.read.validate import good_number
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    actuators,
    by_id,
)
from mpcd.records.conditions import Conditions
from mpcd.records.run import Input
from mpcd.records.schedule import Schedule, Series
from mpcd.site.schema import Site

Kind = Literal["demand", "head"]


@dataclass(frozen=True)
class Situation:
    """What a cycle knows about the network."""

    inputs: tuple[Input, ...]
    conditions: Conditions
    obstacle: str | None
    """Why no new plan may be made for these conditions."""


def assemble(
    model: SiteModel,
    inputs: Mapping[str, Input],
    history: RunHistory,
    in_force: Schedule | None,
    now: datetime,
) -> Situation:
    """The one place where conditions are made. `in_force` is what the plant follows, if known."""
    site = model.site
    judged = dict(inputs)
    conditions = modelled_conditions(model, step_start(site, now))
    conditions = _with_forecasts(conditions, site, judged, history, now)
    conditions = _with_tanks(conditions, site, judged, history)
    conditions = with_valves(conditions, site, judged, in_force, now)
    obstacle = valve_obstacle(site, judged, conditions) or _worn_out_fallback(site, judged, now)
    return Situation(tuple(judged.values()), conditions, obstacle)


def with_valves(
    conditions: Conditions,
    site: Site,
    inputs: Mapping[str, Input],
    in_force: Schedule | None,
    now: datetime,
) -> Conditions:
    """Add the valves' state. One whose enable is in doubt counts as disabled."""
    step = in_force.step_at(now) if in_force else None
    values, disabled = {}, {}
    for valve in actuators(site):
        value, safe = good_number(inputs[valve.tag("in_force")]), valve.kind.safe_value
        if is_disabled := not good_number(inputs[valve.tag("enabled")]):
            disabled[valve] = True
        if value is None and safe is None and in_force and step is not None:
            value = next(iter(valve.series(in_force)[step:]), None)
        # With a safe value, only a disabled valve that is away from it matters to a plan.
        if value is not None and (safe is None or (is_disabled and value != safe)):
            values[valve] = value
    fields: dict[str, Any] = {kind.in_force_field: by_id(kind, values) for kind in KINDS}
    fields |= {kind.disabled_field: tuple(by_id(kind, disabled)) for kind in KINDS}
    return replace(conditions, **fields)


def with_enables_of(earlier: Conditions, conditions: Conditions) -> Conditions:
    """Take the valves that were disabled to be as they were, while the plant cannot be read."""
    fields: dict[str, Any] = {kind.disabled_field: kind.disabled(earlier) for kind in KINDS}
    fields |= {k.in_force_field: k.in_force(earlier) for k in KINDS if k.safe_value is not None}
    return replace(conditions, **fields)


def valve_obstacle(site: Site, inputs: Mapping[str, Input], conditions: Conditions) -> str | None:
    """Say what is unknown about a valve that a new plan depends on."""
    for valve in site.pcv:
        setpoint = inputs[tags.pcv(valve.link, "in_force")]
        if setpoint.problem and (valve.max_move_m or valve.link in conditions.disabled_pcvs):
            return f"{setpoint.tag} {setpoint.problem}"
    return None


def _with_forecasts(
    conditions: Conditions, site: Site, inputs: dict[str, Input], history: RunHistory, now: datetime
) -> Conditions:
    before = history.last_read
    was = before.conditions if before and before.conditions else Conditions(conditions.start)
    trusted = {i.tag for i in before.inputs if i.used in ("tag", "last good")} if before else ()

    def choose(tag: str, modelled: Series, last: Series | None, kind: Kind) -> Series:
        if (found := inputs.get(tag)) is None:
            return modelled
        if found.value and not found.problem:
            if len(found.value) == 1 and kind == "head":
                return found.value * len(modelled)
            return _aligned(found.value, steps_since(found.time or now), modelled, kind)
        recent = _bad_for(found, now) <= timedelta(hours=site.control.last_good_hours)
        if last and tag in trusted and recent:
            inputs[tag] = replace(found, used="last good")
            return _aligned(last, steps_since(was.start), modelled, kind)
        inputs[tag] = replace(found, used="model")
        return modelled

    def steps_since(time: datetime) -> int:
        seconds = (conditions.start - step_start(site, time)).total_seconds()
        return round(seconds / site.horizon.step_s)

    return replace(
        conditions,
        zone_demand_l_s={
            zone: choose(tags.forecast(zone), modelled, was.zone_demand_l_s.get(zone), "demand")
            for zone, modelled in conditions.zone_demand_l_s.items()
        },
        source_head_m={
            node: choose(tags.source_head(node), modelled, was.source_head_m.get(node), "head")
            for node, modelled in conditions.source_head_m.items()
        },
    )


def _aligned(values: Series, shift: int, modelled: Series, kind: Kind) -> Series:
    """Drop the `shift` steps that have passed, and fill the gap with the model at their level."""
    known = {t: values[t + shift] for t in range(len(modelled)) if 0 <= t + shift < len(values)}
    if not known:
        return modelled
    level, modelled_level = fmean(known.values()), fmean(modelled[t] for t in known)
    if kind == "demand" and modelled_level > 0:
        return tuple(known.get(t, m * level / modelled_level) for t, m in enumerate(modelled))
    return tuple(known.get(t, m + level - modelled_level) for t, m in enumerate(modelled))


def _with_tanks(
    conditions: Conditions, site: Site, inputs: dict[str, Input], history: RunHistory
) -> Conditions:
    """Take measured levels, and otherwise what the last plan expected for this step."""
    levels, link_open = dict(conditions.tank_level_m), dict(conditions.link_open)
    plan = history.plan
    if plan and plan.schedule and (step := plan.schedule.step_at(conditions.start)) is not None:
        levels |= {node: series[step] for node, series in plan.tank_level_m.items()}
        link_open |= {link: series[step] for link, series in plan.link_open.items()}
    for tank in site.tank:
        found = inputs[tags.tank_level(tank.node)]
        if (level := good_number(found)) is not None:
            levels[tank.node] = level
        else:
            inputs[found.tag] = replace(found, used="model")
    return replace(conditions, tank_level_m=levels, link_open=link_open)


def _worn_out_fallback(site: Site, inputs: Mapping[str, Input], now: datetime) -> str | None:
    hours = site.control.fallback_hours
    for found in inputs.values():
        if found.used in ("last good", "model") and _bad_for(found, now) >= timedelta(hours=hours):
            return f"{found.tag} {found.problem}, and its {hours:g} hours of fallback are over"
    return None


def _bad_for(found: Input, now: datetime) -> timedelta:
    return now - (found.since or now)
