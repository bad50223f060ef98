"""Solve a logged run again from the log alone. Nothing here can reach a plant."""

from dataclasses import dataclass

from mpcd.errors import InputError
from mpcd.planning.planner import Planner
from mpcd.records.plan import Plan
from mpcd.records.run import Run
from mpcd.reports.explain import Change, changes_between
from mpcd.runlog.reader import LogReader
from mpcd.runlog.snapshot import model_of
from mpcd.version import __version__


@dataclass(frozen=True)
class Result:
    version: str
    status: str | None
    objective: float | None
    timed_out: bool


@dataclass(frozen=True)
class Replay:
    run: str
    same: bool
    """Whether the status and every setpoint and flow are exactly as logged."""
    logged: Result
    replayed: Result
    changes: tuple[Change, ...]
    plan: Plan


def replay(reader: LogReader, run: Run) -> Replay:
    if run.conditions is None:
        raise InputError(f"run {run.id} never reached the solver. Choose another.")
    with Planner(model_of(reader.snapshot(run.fingerprint))) as planner:
        plan = planner.plan(run.conditions, run.warm_start)
    logged = run.plan
    changes = changes_between(logged.schedule if logged else None, plan.schedule)
    return Replay(
        run=run.id,
        same=logged is not None
        and (logged.status, logged.schedule) == (plan.status, plan.schedule),
        logged=_result(run.version, logged),
        replayed=_result(__version__, plan),
        changes=tuple(change for change in changes if change.amount),
        plan=plan,
    )


def _result(version: str, plan: Plan | None) -> Result:
    if plan is None:
        return Result(version, None, None, timed_out=False)
    return Result(version, plan.status, plan.objective, plan.timed_out)
