"""Do customers have pressure, is mpcd in control, and what happens next? From the log alone."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, Literal
from zoneinfo import ZoneInfo

from mpcd.records.actuators import (
    PCV,
    ActuatorKind,
    scheduled,
)
from mpcd.records.corrections import ModelFinding
from mpcd.records.field import FieldState, Suspect
from mpcd.records.operation.responses import urgency
from mpcd.records.plan import Plan, SetpointReason
from mpcd.records.run import ADOPTED, Alarm, DaemonStatus, Run
from mpcd.records.schedule import Schedule, Series
from mpcd.reports.formatting import (
    OUTCOMES,
    duration_text,
    hold_text,
    parse_outcomes,
    parse_time,
    pressure_cost_texts,
    zone_of,
)
from mpcd.reports.overrides import ListedOverride, listed_overrides
from mpcd.reports.supply import Supply, supply_of
from mpcd.reports.units import Units
from mpcd.runlog.reader import Entry, Filter, LogReader
from mpcd.site.control import Control

State = Literal[
    "in_control", "shadow", "advisory", "not_in_control", "stopped", "silent", "never_run"
]

FINISHED = tuple(outcome for outcome in OUTCOMES if outcome != "running")
SILENT_AFTER_S = 90

_NOTABLE_CHANGE = 0.1
_FALLBACK = "The plant runs its own profile, with the flushing valves shut."
_DISK_FULL = "The run log's disk is full, so this may be old. A running daemon goes on controlling."
_WORDS: dict[State, tuple[str, str]] = {
    "in_control": ("In control", "The valves follow mpcd's plan."),
    "shadow": ("Shadow mode", "mpcd plans, and writes nothing to the plant."),
    "advisory": ("Advisory mode", "mpcd writes its plan as advice, and moves no valve."),
    "not_in_control": ("Not in control", _FALLBACK),
    "stopped": ("Stopped", "Without heartbeats, the plant runs its own profile."),
    "silent": ("No sign of life", "Check the daemon, and its connection to the run log."),
    "never_run": ("No runs yet", "Start the daemon with `mpcd run`."),
}


@dataclass(frozen=True)
class Valve:
    """A valve's setting under the plan in force, and its next change that is worth a mention."""

    kind: str
    id: str
    unit: str
    now: float
    next: float | None
    next_time: datetime | None
    reason: str
    in_force: float | None = None
    """As the plant reports it."""
    holder: str | None = None


@dataclass(frozen=True)
class Status:
    site: str
    state: State
    time: datetime
    """Now, by the plant's clock."""
    timezone: str = "UTC"
    headline: str = ""
    detail: str = ""
    ready: bool = False
    problems: tuple[str, ...] = ()
    """Why it is not ready."""
    mode: str | None = None
    speed: float = 1.0
    beat_age_s: float | None = None
    next_run: datetime | None = None
    last_run: Entry | None = None
    """The last that finished."""
    plan_run: Entry | None = None
    """The run that made the plan in force."""
    plan: Schedule | None = None
    valves: tuple[Valve, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    """The most urgent first."""
    supply: Supply = Supply()  # noqa: RUF009
    field: FieldState | None = None
    overrides: tuple[ListedOverride, ...] = ()
    """Those that are not over."""
    display: dict[str, str] | None = None
    """The units that people are shown."""
    held_by_margins_m: float = 0.0
    """With `held_by_past_m`, as in the plan in force."""
    held_by_past_m: float = 0.0
    findings: tuple[ModelFinding, ...] = ()
    """The modeller's list, as of the last run."""

    @property
    def crs(self) -> str:
        return (self.display or {}).get("crs", "")

    @property
    def pressure_costs(self) -> list[str]:
        return pressure_cost_texts(self.held_by_margins_m, self.held_by_past_m, self.units)

    @property
    def units(self) -> Units:
        return Units.logged({"display": self.display or {}})

    @property
    def suspects(self) -> tuple[Suspect, ...]:
        return self.field.suspects if self.field and self.alive else ()

    @property
    def last_heard(self) -> datetime:
        """Now, or else the last time that the log knows anything of."""
        if self.alive:
            return self.time
        if self.beat_age_s is None:
            return self.last_run.started + timedelta(seconds=1) if self.last_run else self.time
        heard = self.time - timedelta(seconds=self.beat_age_s)
        return max(heard, self.last_run.started if self.last_run else heard) + timedelta(seconds=1)

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @property
    def alive(self) -> bool:
        return self.state not in ("stopped", "silent", "never_run")


def status_of(reader: LogReader, site: str, wall_time: datetime | None = None) -> Status:
    beat = reader.beat(site)
    last = next(iter(reader.latest(Filter(site, outcomes=FINISHED))), None)
    newest = last or next(iter(reader.latest(Filter(site))), None)
    settings = reader.settings(newest.fingerprint) if newest else {}
    control = Control.model_construct(**settings.get("control", {}))
    wall_time = wall_time or datetime.now(UTC)
    status = Status(site, "silent" if newest else "never_run", wall_time, zone_of(settings).key)
    status = replace(status, last_run=last, mode=newest.mode if newest else None)
    if beat:
        status = _with_beat(status, beat, control)
    status = _with_field(_with_plan(status, reader), settings)
    overrides = listed_overrides(reader, Filter(site, since=status.time), status.time)
    status = replace(status, overrides=tuple(one for one in overrides[::-1] if not one.over))
    problems = tuple(_problems(status, control))
    headline, detail = _WORDS[status.state]
    if reader.address.disk_is_full():
        problems = (_DISK_FULL, *problems)
        detail = _DISK_FULL if status.state == "silent" else detail
    return replace(status, headline=headline, detail=detail, ready=not problems, problems=problems)


def brief_statuses(reader: LogReader) -> dict[str, Status]:
    """Give every site's state, clock, units and open alarms. Two queries serve a whole fleet."""
    settings, beats, now = reader.latest_settings(), reader.beats(), datetime.now(UTC)
    found = {}
    for site in sorted({*settings, *beats}):
        own = settings.get(site, {})
        status = Status(site, "silent", now, zone_of(own).key, display=own.get("display"))
        if beat := beats.get(site):
            status = _with_beat(status, beat, Control.model_construct(**own.get("control", {})))
        found[site] = replace(status, headline=_WORDS[status.state][0])
    return found


def _with_beat(status: Status, beat: DaemonStatus, control: Control) -> Status:
    age_s = (status.time - beat.wall_time).total_seconds()
    state: State
    if beat.next_run is None:
        state = "stopped"
    elif abs(age_s) > max(SILENT_AFTER_S, 3 * control.heartbeat_s / max(beat.speed, 1)):
        state = "silent"
    elif beat.mode == "control":
        state = "in_control" if beat.in_control else "not_in_control"
    else:
        state = beat.mode
    alarms = tuple(sorted(beat.alarms, key=lambda alarm: urgency(alarm.code)))
    status = replace(status, state=state, mode=beat.mode, speed=beat.speed, beat_age_s=age_s)
    status = replace(status, alarms=alarms, field=beat.field)
    time = beat.time + timedelta(seconds=age_s)
    if not status.alive or beat.next_run is None:
        return replace(status, time=time)
    # A simulation's clock may slow down for a run, so it is not taken to race past one.
    hurried = min(beat.time + timedelta(seconds=age_s * beat.speed), beat.next_run)
    return replace(status, time=max(time, hurried), next_run=beat.next_run)


def _with_plan(status: Status, reader: LogReader) -> Status:
    last = _record(reader, status.last_run)
    schedule = last.in_force if last else None
    status = replace(status, findings=last.learned.findings if last and last.learned else ())
    if last is None or schedule is None or status.time >= schedule.end:
        return status
    if status.state in ("stopped", "not_in_control"):
        return status
    entry, maker = status.last_run, last
    if last.outcome not in ADOPTED:
        entry = next(iter(reader.latest(Filter(status.site, outcomes=ADOPTED))), None)
        maker = _record(reader, entry) or last
    step = schedule.step_at(status.time) or 0
    time = schedule.time_of(step)
    valves = []
    for kind, name, values in scheduled(schedule):
        if kind is PCV:
            reason = _pcv_reason(maker.plan, name, time)
        else:
            disabled = last.conditions is not None and name in kind.disabled(last.conditions)
            reason = _flush_reason(values[step], disabled)
        valves.append(_valve(kind, name, values, schedule, step, reason))
    if plan := maker.plan:
        status = replace(
            status, held_by_margins_m=plan.held_by_margins_m, held_by_past_m=plan.held_by_past_m
        )
    return replace(status, plan=schedule, plan_run=entry, valves=tuple(valves))


def _with_field(status: Status, settings: dict[str, Any]) -> Status:
    field = status.field
    reported = {(one.kind, one.id): one for one in field.valves} if field and status.alive else {}
    valves = tuple(
        replace(valve, in_force=state.in_force, holder=state.holder)
        if (state := reported.get((valve.kind, valve.id)))
        else valve
        for valve in status.valves
    )
    supply = supply_of(field, settings, status.time, alive=status.alive)
    return replace(status, valves=valves, supply=supply, display=settings.get("display"))


def _record(reader: LogReader, entry: Entry | None) -> Run | None:
    return next(iter(reader.runs([entry])), None) if entry else None


def _valve(
    of: ActuatorKind, name: str, values: Series, plan: Schedule, step: int, reason: str
) -> Valve:
    kind, unit = of.name, of.unit
    for later in range(step + 1, len(values)):
        opens_or_shuts = (values[later] > 0) != (values[step] > 0)
        if opens_or_shuts or round(abs(values[later] - values[step]), 6) >= _NOTABLE_CHANGE:
            return Valve(kind, name, unit, values[step], values[later], plan.time_of(later), reason)
    return Valve(kind, name, unit, values[step], None, None, reason)


def _pcv_reason(plan: Plan | None, link: str, time: datetime) -> str:
    holds = plan.holds.get(link, ()) if plan else ()
    step = plan.schedule.step_at(time) if plan and plan.schedule else None
    return hold_text(holds[step]) if step is not None and step < len(holds) else ""


def _flush_reason(flow_l_s: float, disabled: bool) -> str:
    if disabled:
        return hold_text(SetpointReason("disabled"))
    return "flushing, for self-cleaning" if flow_l_s > 0 else "shut"


def _problems(status: Status, control: Control) -> list[str]:
    last, age_s = status.last_run, status.beat_age_s
    if status.state == "never_run":
        return ["No daemon has logged this site."]
    if age_s is None:
        return ["The daemon has left no sign of life."]
    if status.state == "stopped":
        return [f"The daemon stopped {duration_text(age_s)} ago."]
    if status.state == "silent" and age_s < 0:
        return [f"The daemon's clock is {duration_text(age_s)} ahead of this host's."]
    if status.state == "silent":
        return [f"The daemon was last heard from {duration_text(age_s)} ago."]
    if last is None:
        return ["The first run has not finished."]
    problems = []
    if status.plan is None:
        problems.append("No plan is in force.")
    if last.outcome not in ADOPTED:
        problems.append("The last run put no new plan in force.")
    age_s = (status.time - last.started).total_seconds()
    # On a fast clock, a solve of a few seconds takes hours.
    if age_s > 2 * 60 * control.interval_minutes + SILENT_AFTER_S * status.speed:
        problems.append(f"The plan is stale: no run has finished for {duration_text(age_s)}.")
    return problems


def filter_of(
    reader: LogReader, site: str | None, since: str | None, until: str | None, outcomes: list[str]
) -> Filter:
    """Read a user's filters. Times and ages go by the site's zone and clock, if there is one."""
    zone, now = ZoneInfo("UTC"), datetime.now(UTC)
    if since or until:
        sites = [site] if site is not None else reader.sites()
        if len(sites) == 1:
            status = status_of(reader, sites[0])
            zone, now = status.zone, status.time
    times = (parse_time(text, zone, now) for text in (since, until))
    return Filter(site, next(times), next(times), parse_outcomes(outcomes))


def summary_of(statuses: list[Status]) -> dict[str, object]:
    return {"ready": bool(statuses) and all(one.ready for one in statuses), "sites": statuses}
