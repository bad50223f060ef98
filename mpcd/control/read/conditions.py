"""From checked inputs to the conditions that a plan is made for, with fallbacks for bad ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import fmean
from typing import Any, Literal

from mpcd.control.history import RunHistory
from mpcd.control.read.validate import good_number
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.planning.flushing import last_flush
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
    PCV,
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
    start: datetime | None = None,
) -> Situation:
    """The one place where conditions are made. `in_force` is what the plant follows, if known.

    They begin with the present step, unless `start` names a later one.
    """
    site = model.site
    judged = dict(inputs)
    conditions = modelled_conditions(model, start or step_start(site, now))
    conditions = _with_forecasts(conditions, site, judged, history, now)
    conditions = _with_tanks(conditions, site, judged, history)
    if history.last_read and (before := history.last_read.conditions):
        conditions = replace(conditions, last_flush=last_flush(before))
    conditions = _with_assumed_setpoints(model, conditions, judged)
    conditions = with_valves(conditions, site, judged, in_force, now)
    return Situation(
        tuple(judged.values()),
        _never_lowering_unread(site, conditions),
        _worn_out_fallback(site, judged, now),
    )


def with_valves(
    conditions: Conditions,
    site: Site,
    inputs: Mapping[str, Input],
    in_force: Schedule | None,
    now: datetime,
) -> Conditions:
    """Add the valves' state. One whose enable is in doubt counts as disabled.

    One whose setting is in doubt is where it does most harm, if it has a safe value: fully open,
    and disabled. Any other is where it was sent, or else where `conditions` have it.
    """
    step = in_force.step_at(now) if in_force else None
    values, disabled, unread = {}, {}, []
    for valve in actuators(site):
        value, safe = good_number(inputs[valve.tag("in_force")]), valve.kind.safe_value
        enabled = good_number(inputs[valve.tag("enabled")])
        # With both tags bad the telemetry is down, and nothing says that anyone has moved a PCV.
        if value is None and (enabled is not None or safe is not None):
            unread.append(valve.label)
        if not enabled or (value is None and safe is not None):
            disabled[valve] = True
        if value is None:
            sent = valve.series(in_force)[step:] if in_force and step is not None else ()
            value = (
                next(iter(sent), valve.in_force(conditions))
                if safe is None
                else valve.travel.highest
            )
        # With a safe value, only a disabled valve that is away from it matters to a plan.
        if value is not None and (safe is None or (valve in disabled and value != safe)):
            values[valve] = value
    fields: dict[str, Any] = {kind.in_force_field: by_id(kind, values) for kind in KINDS}
    fields |= {kind.disabled_field: tuple(by_id(kind, disabled)) for kind in KINDS}
    return replace(conditions, unread_valves=tuple(unread), **fields)


def _with_assumed_setpoints(
    model: SiteModel, conditions: Conditions, inputs: Mapping[str, Input]
) -> Conditions:
    """A PCV that cannot be read, and follows no plan, is at the plant's own profile."""
    assumed = {
        valve.id: min(
            max(own_setpoints_m(model)[valve.id], valve.travel.lowest), valve.travel.highest
        )
        for valve in actuators(model.site, PCV)
        if inputs[valve.tag("in_force")].problem
    }
    return replace(conditions, setpoint_in_force_m=assumed)


def _never_lowering_unread(site: Site, conditions: Conditions) -> Conditions:
    floors = {
        valve.id: (conditions.setpoint_in_force_m[valve.id],) * site.horizon.steps
        for valve in actuators(site, PCV)
        if valve.label in conditions.unread_valves
    }
    return replace(conditions, setpoint_floor_m=floors)


def with_enables_of(earlier: Conditions, conditions: Conditions) -> Conditions:
    """Take the valves that were disabled to be as they were, while the plant cannot be read."""
    fields: dict[str, Any] = {kind.disabled_field: kind.disabled(earlier) for kind in KINDS}
    fields |= {k.in_force_field: k.in_force(earlier) for k in KINDS if k.safe_value is not None}
    return replace(conditions, unread_valves=earlier.unread_valves, **fields)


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
