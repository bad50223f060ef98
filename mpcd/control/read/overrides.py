"""What an operator's override or answer does to a plan's conditions, and whether a plan met it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.control import summaries
from mpcd.control.read.observation import CREWS_TOLERANCE, left_dry_by_works
from mpcd.model.shut_links import cut_off
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.conditions import Conditions, Works
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.plan import Plan, Violation
from mpcd.records.schedule import Schedule, Series

_NO_CEILING_M = 1e4
_HELD_WITHIN_M = 0.05


def elements_for(model: SiteModel, kind: str) -> Collection[str | None]:
    """List what an override of this kind can name. A kind from a later release names nothing."""
    site = model.site
    sensors = [tags.logger_pressure(logger.junction) for logger in site.logger]
    sensors += [tags.meter_flow(meter.link) for meter in site.meter]
    elements: dict[str, Collection[str | None]] = {
        "raise": model.zones,
        "hold": [valve.link for valve in site.pcv],
        "stop-flushing": [None],
        "shut": model.links,
        "draw": model.junctions,
        "out-of-service": [*sensors, *(tag.name for tag in tags.equipment_tags(site))],
        "not-a-burst": model.zones,
        "repaired": model.zones,
    }
    return elements.get(kind, ())


def fits_the_site(model: SiteModel, override: TimedOverride) -> bool:
    """A reload may have taken its element away."""
    return override.element in elements_for(model, override.kind)


def steps_of(override: TimedOverride, start: datetime, step_s: int, steps: int) -> list[bool]:
    """A setpoint lasts for a whole step, so an override takes each step that it touches."""
    if override.kind == "draw":
        override = replace(override, start=override.start - CREWS_TOLERANCE)
    step = timedelta(seconds=step_s)
    return [override.overlaps(start + k * step, start + (k + 1) * step) for k in range(steps)]


def with_override(
    model: SiteModel,
    conditions: Conditions,
    override: TimedOverride,
    now: datetime,
    may_rise: bool = False,
) -> Conditions:
    """With `may_rise`, a held valve may go over its setpoint, for its customers' sake."""
    horizon, element = model.site.horizon, override.element or ""
    steps = steps_of(override, conditions.start, horizon.step_s, horizon.steps)
    if not any(steps) or not fits_the_site(model, override):
        return conditions
    pressure_m = override.pressure_m or 0.0

    def raised(bounds: dict[str, Series]) -> dict[str, Series]:
        old = (*bounds.get(element, ()), *[0.0] * len(steps))
        new = tuple(max(m, pressure_m) if on else m for m, on in zip(old, steps, strict=False))
        return bounds | {element: new}

    def lowered(bounds: dict[str, Series]) -> dict[str, Series]:
        old = (*bounds.get(element, ()), *[_NO_CEILING_M] * len(steps))
        new = tuple(min(m, pressure_m) if on else m for m, on in zip(old, steps, strict=False))
        return bounds | {element: new}

    match override.kind:
        case "raise":
            return replace(conditions, zone_min_pressure_m=raised(conditions.zone_min_pressure_m))
        case "hold":
            ceilings = conditions.setpoint_ceiling_m
            return replace(
                conditions,
                setpoint_floor_m=raised(conditions.setpoint_floor_m),
                setpoint_ceiling_m=ceilings if may_rise else lowered(ceilings),
            )
        case "stop-flushing":
            stopped = _either(conditions.no_flushing_steps, steps)
            return replace(conditions, no_flushing_steps=stopped)
        case "shut":
            return _with_shut_link(model, conditions, override, steps, now)
        case "draw":
            return _with_draw(conditions, override, steps)
    return _with_answer(conditions, override) if override.in_force(now) else conditions


def unmet_because(
    model: SiteModel, override: TimedOverride, plan: Plan | None, schedule: Schedule | None
) -> str | None:
    """Say how a plan, as it was handed over in `schedule`, falls short of the override."""
    if not fits_the_site(model, override):
        return f"the site no longer has '{override.element}'"
    if plan is None or schedule is None:
        return None
    covered = steps_of(override, schedule.start, schedule.step_s, schedule.steps)
    steps = [step for step, on in enumerate(covered) if on]
    if override.kind == "hold":
        return _setpoint_missed(model, override, schedule, steps)
    if override.kind == "raise":
        zone = {model.junctions[number] for number in model.zones[override.element or ""]}
        for violation in plan.violations:
            meant = violation.element in zone and schedule.step_at(violation.time) in steps
            if meant and violation.limit == MIN_PRESSURE.key:
                return summaries.breach(model.site, violation)
    return None


def not_from_works(
    model: SiteModel, conditions: Conditions, violations: Iterable[Violation]
) -> list[Violation]:
    """Leave out the breaches that come with announced works, and so are no news to an operator.

    A customer who would be short, and is not one whom the works cut off, is always news.
    """
    dry, step = left_dry_by_works(model, conditions), timedelta(seconds=model.site.horizon.step_s)

    def is_foreseen(one: Violation) -> bool:
        if one.limit == MAX_RANGE.key:  # which spans a day
            return bool(conditions.works)
        if one.limit == MAX_VELOCITY.key:
            return any(w.start - 2 * step < one.time < w.end + step for w in conditions.works)
        return one.element in dry

    return [one for one in violations if not is_foreseen(one)]


def _with_shut_link(
    model: SiteModel,
    conditions: Conditions,
    override: TimedOverride,
    steps: Sequence[bool],
    now: datetime,
) -> Conditions:
    """Customers whom the link cuts off are owed their pressure in any step that they have water."""
    link, step = override.element or "", timedelta(seconds=model.site.horizon.step_s)
    if cut_off(model, Conditions(now, links_shut={link: (True,)}), 1)[0, model.draws_water].any():
        starts = [conditions.start + k * step for k in range(len(steps))]
        steps = [override.start <= max(t, now) and t + step <= override.until for t in starts]
    shut = conditions.links_shut | {link: _either(conditions.links_shut.get(link, ()), steps)}
    works = Works(link, override.start, override.until)
    return replace(conditions, links_shut=shut, works=(*conditions.works, works))


def _with_draw(
    conditions: Conditions, override: TimedOverride, steps: Sequence[bool]
) -> Conditions:
    junction, flow = override.element or "", override.flow_l_s or 0.0
    old = (*conditions.draw_l_s.get(junction, ()), *[0.0] * len(steps))
    draws = {junction: tuple(other + flow * on for other, on in zip(old, steps, strict=False))}
    works = Works(junction, override.start, override.until, flow)
    return replace(
        conditions, draw_l_s=conditions.draw_l_s | draws, works=(*conditions.works, works)
    )


def _with_answer(conditions: Conditions, answer: TimedOverride) -> Conditions:
    element = answer.element or ""

    def latest(said: dict[str, datetime]) -> dict[str, datetime]:
        return said | {element: max(said.get(element, answer.start), answer.start)}

    if answer.kind == "not-a-burst":
        return replace(conditions, not_a_burst=latest(conditions.not_a_burst))
    if answer.kind == "repaired":
        return replace(conditions, repaired=latest(conditions.repaired))
    sensors = tuple(dict.fromkeys((*conditions.sensors_out_of_service, element)))
    return replace(conditions, sensors_out_of_service=sensors)


def _either(flags: Sequence[bool], steps: Sequence[bool]) -> tuple[bool, ...]:
    return tuple(on or any(flags[step : step + 1]) for step, on in enumerate(steps))


def _setpoint_missed(
    model: SiteModel, override: TimedOverride, schedule: Schedule, steps: Sequence[int]
) -> str | None:
    valve = next(valve for valve in model.site.pcv if valve.link == override.element)
    for step in steps:
        setpoint_m = schedule.pressure_m[valve.link][step]
        if abs(setpoint_m - (override.pressure_m or 0)) > max(valve.resolution_m, _HELD_WITHIN_M):
            when = summaries.when(model.site, schedule.time_of(step))
            return f"the limits keep its setpoint at {setpoint_m:.1f} m on {when}"
    return None
