"""Prometheus metrics for every site in the log, read afresh at each scrape."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, generate_latest
from starlette.requests import Request
from starlette.responses import Response

from mpcd.console.context import context_of
from mpcd.control.ports import LogError
from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.operation.responses import PRIORITIES, response_to, urgency
from mpcd.records.run import Run
from mpcd.reports.formatting import OUTCOMES
from mpcd.reports.operation.attention import AlarmGroup, fleet_attention
from mpcd.reports.status import FINISHED, Status
from mpcd.runlog.reader import Filter, LogReader
from mpcd.site.control import Mode

Sample = tuple[str, float, *tuple[str, ...]]
"""A metric's name, its value, and its labels after `site`."""

METRICS = {
    "ready": ("Whether the site is ready",),
    "daemon_up": ("Whether the daemon shows signs of life",),
    "in_control": ("Whether the valves follow the plan",),
    "mode": ("1 for the daemon's mode", "mode"),
    "beat_age_seconds": ("Time since the daemon's last sign of life",),
    "alarm": ("1 for each open alarm", "code", "priority", "place"),
    "alarm_acknowledged": ("Whether each open alarm is acknowledged", "code", "priority", "place"),
    "alarm_shelved": ("Whether each open alarm is shelved", "code", "priority", "place"),
    "unacknowledged_alarms": ("Alarms of the last week that await an operator", "priority"),
    "logger_pressure_meters": ("Each logger's latest reading, unless it is stale", "junction"),
    "logger_margin_meters": ("How far that is over its minimum", "junction"),
    "overrides": ("Overrides that are not over", "state"),
    "logged_runs": ("Runs in the log; pruning lowers it", "outcome"),
    "last_run_outcome": ("1 for the last finished run's outcome", "outcome"),
    "last_run_age_seconds": ("Time since the last finished run began",),
    "last_run_stage_seconds": ("Time that each of its stages took", "stage"),
    "last_run_bad_inputs": ("Tags that it could not use",),
    "plan_remaining_seconds": ("Time until the plan in force ends; 0 without one",),
    "plan_age_seconds": ("Time since the plan in force was made",),
    "plan_pressure_margin_meters": ("Its least margin over the minimum pressure",),
    "plan_widest_range_meters": ("Its widest pressure range",),
    "plan_violation": ("Its worst breach of each limit, in the limit's unit", "limit", "element"),
    **{
        kind.metric: (f"Each {kind.name.upper()}'s setting now, by the plan", kind.id_key)
        for kind in KINDS
    },
}


def metrics(request: Request) -> Response:
    context = context_of(request)
    registry = CollectorRegistry()
    log_up = Gauge("mpcd_log_up", "Whether the run log can be read", registry=registry)
    gauges = {
        name: Gauge(f"mpcd_{name}", meaning, ["site", *labels], registry=registry)
        for name, (meaning, *labels) in METRICS.items()
    }
    try:
        statuses = {status.site: status for status in context.statuses()}
        groups = defaultdict(list)
        for group in fleet_attention(context.reader, statuses):
            groups[group[0].site].append(group)
        for status in statuses.values():
            answers = _answers(status, groups[status.site])
            for name, value, *labels in (*_state(status), *answers, *_runs(context.reader, status)):
                gauges[name].labels(status.site, *labels).set(value)
        log_up.set(1)
    except LogError:
        log_up.set(0)
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")


def _state(status: Status) -> Iterator[Sample]:
    yield "ready", status.ready
    yield "daemon_up", status.alive
    yield "in_control", status.state == "in_control"
    for mode in get_args(Mode):
        yield "mode", mode == status.mode, mode
    if status.beat_age_s is not None:
        yield "beat_age_seconds", status.beat_age_s
    for alarm in status.alarms:
        yield "alarm", 1, alarm.code, response_to(alarm.code).priority, alarm.place or ""
    for logger in status.supply.loggers if status.alive else ():
        if not logger.stale:
            yield "logger_pressure_meters", logger.pressure_m, logger.junction
            yield "logger_margin_meters", logger.margin_m, logger.junction
    for state in ("waiting", "scheduled", "in_force", "unmet"):
        yield "overrides", sum(one.state == state for one in status.overrides), state
    end = status.plan.end if status.plan else status.time
    yield "plan_remaining_seconds", (end - status.time).total_seconds()
    for valve in status.valves:
        name = next(kind.metric for kind in KINDS if kind.name == valve.kind)
        yield name, valve.now, valve.id


def _answers(status: Status, groups: list[AlarmGroup]) -> Iterator[Sample]:
    episodes = [one for group in groups for one in group if not one.cleared]
    for alarm in status.alarms:
        # The labels are those of `mpcd_alarm`, though an episode keeps its worst moment's place.
        labels = (alarm.code, response_to(alarm.code).priority, alarm.place or "")
        same = [one for one in episodes if one.code == alarm.code]
        same = [one for one in same if one.place == alarm.place] or same
        yield "alarm_acknowledged", all(one.acknowledged for one in same), *labels
        yield "alarm_shelved", all(one.shelved_until for one in same), *labels
    waiting = ([urgency(one.code) for one in group if one.is_waiting] for group in groups)
    counts = Counter(min(urgencies) for urgencies in waiting if urgencies)
    for rank, priority in enumerate(PRIORITIES):
        yield "unacknowledged_alarms", counts[rank], priority


def _runs(reader: LogReader, status: Status) -> Iterator[Sample]:
    counts = reader.counts(Filter(status.site))
    for outcome in OUTCOMES:
        yield "logged_runs", counts.get(outcome, 0), outcome
    if last := status.last_run:
        yield "last_run_age_seconds", (status.time - last.started).total_seconds()
        for outcome in FINISHED:
            yield "last_run_outcome", outcome == last.outcome, outcome
        for run in reader.runs([last]):
            yield "last_run_bad_inputs", sum(read.problem is not None for read in run.inputs)
            for stage, seconds in run.seconds.items():
                yield "last_run_stage_seconds", seconds, stage
    if maker := status.plan_run:
        yield "plan_age_seconds", (status.time - maker.started).total_seconds()
        for run in reader.runs([maker]):
            yield from _plan(run)


def _plan(run: Run) -> Iterator[Sample]:
    if run.plan and (verdict := run.plan.verdict):
        yield "plan_pressure_margin_meters", verdict.performance.pressure_margin_m
        yield "plan_widest_range_meters", verdict.performance.widest_range_m
        worst = {violation.limit: violation for violation in reversed(verdict.violations)}
        for violation in worst.values():
            yield "plan_violation", violation.amount, violation.limit, violation.element
