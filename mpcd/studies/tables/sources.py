"""The day of setpoints that tables begin from: a plan's, or what the log says that mpcd did."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.errors import InputError, MpcdError
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import cleaning_steps
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.records.run import ADOPTED, Run
from mpcd.records.schedule import Schedule
from mpcd.studies.tables.controllers import MINUTES_A_DAY

_HIGH_PERCENTILE = 90  # of the days, so that one with a burst does not set the table
_LONGEST_GAP_MINUTES = 360  # room for a cleaning window, whose setpoints are no guide


@dataclass(frozen=True, eq=False)
class LoggedDays:
    """Setpoints by local minute of the day, as [minute, valve]."""

    usual_m: Floats
    high_m: Floats
    zone_scale: Floats
    """Each zone's corrected forecast over the model's demand."""
    runs: int


def planned_day(model: SiteModel, start: datetime, slot_minutes: int) -> Floats:
    """Return the best setpoints for a day without flushing, as [slot, valve]."""
    site = model.site
    steps = -(-MINUTES_A_DAY // site.horizon.step_minutes)
    feedback = site.feedback.model_copy(update={"enabled": False})
    horizon = site.horizon.model_copy(update={"steps": steps})
    site = site.model_copy(update={"cleaning": None, "horizon": horizon, "feedback": feedback})
    with Planner(load_model(site, model.inp)) as planner:
        plan = planner.plan(Conditions(start))
    if plan.status == "failed" or plan.schedule is None:
        raise MpcdError(plan.message)
    setpoints = np.array([plan.schedule.pressure_m[valve.link] for valve in site.pcv]).T
    day: Floats = setpoints[np.arange(0, MINUTES_A_DAY, slot_minutes) // site.horizon.step_minutes]
    return day


def logged_days(model: SiteModel, runs: Iterable[Run]) -> LoggedDays:
    """Take from each run that made a plan the steps until the next was due."""
    site, links = model.site, [valve.link for valve in model.site.pcv]
    by_step: dict[datetime, list[float]] = {}
    logged, modelled, count = np.zeros(len(model.zones)), np.zeros(len(model.zones)), 0
    for run in runs:
        schedule, conditions = run.in_force, run.conditions
        if run.outcome not in ADOPTED or not schedule or not {*links} <= {*schedule.pressure_m}:
            continue
        count += 1
        for step in _steps_in_force(model, schedule, run.started):
            for minute in range(0, schedule.step_s // 60):
                time = schedule.time_of(step) + timedelta(minutes=minute)
                by_step.setdefault(time, [schedule.pressure_m[link][step] for link in links])
        if conditions:
            own = modelled_conditions(model, conditions.start).zone_demand_l_s
            for k, zone in enumerate(model.zones):
                forecast = conditions.zone_demand_l_s.get(zone, own[zone])[0]
                logged[k] += forecast + conditions.demand_correction_l_s.get(zone, (0,))[0]
                modelled[k] += own[zone][0]
    local = [time.astimezone(site.horizon.tz) for time in by_step]
    minutes = np.array([60 * time.hour + time.minute for time in local], dtype=np.intp)
    seen, setpoints = np.unique(minutes), np.array([*by_step.values()])
    _check_coverage(site.name, seen, count)

    def by_minute(percentile: int) -> Floats:
        known = [
            np.percentile(setpoints[minutes == m], percentile, 0, method="higher") for m in seen
        ]
        day = np.arange(MINUTES_A_DAY)
        return np.transpose(
            [np.interp(day, seen, one, period=MINUTES_A_DAY) for one in np.transpose(known)]
        )

    scale = np.divide(logged, modelled, out=np.ones_like(logged), where=modelled > 0)
    return LoggedDays(by_minute(50), by_minute(_HIGH_PERCENTILE), scale, count)


def _steps_in_force(model: SiteModel, schedule: Schedule, since: datetime) -> list[int]:
    first = schedule.step_at(since) or 0
    count = -(-60 * model.site.control.interval_minutes // schedule.step_s)
    cleaning = cleaning_steps(model.site, schedule.start, schedule.steps)
    return [k for k in range(first, min(first + count, schedule.steps)) if not cleaning[k]]


def _check_coverage(site: str, minutes: Ints, runs: int) -> None:
    remedy = "Let `mpcd run` work for a day, look further back, or leave out --from-log."
    if not len(minutes):
        raise InputError(f"the log has no plan for the PCVs of {site} in that time. {remedy}")
    gaps = np.diff(minutes, append=minutes[0] + MINUTES_A_DAY) - 1
    if gaps.max() > _LONGEST_GAP_MINUTES:
        hour, minute = divmod((int(minutes[gaps.argmax()]) + 1) % MINUTES_A_DAY, 60)
        raise InputError(
            f"the log's {runs} plans for {site} leave {gaps.max() / 60:.0f} hours of the day"
            f" without setpoints, from {hour:02}:{minute:02}. {remedy}"
        )
