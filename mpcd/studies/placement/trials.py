"""The work that goes to the pool: a real plan for a scheme, and a screen of what to add to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from mpcd.errors import MpcdError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import time_zero
from mpcd.planning.check import check
from mpcd.planning.planner import Planner
from mpcd.records.actuators import actuators, build_schedule
from mpcd.records.conditions import Conditions
from mpcd.records.limits import LIMITS
from mpcd.records.plan import Performance, Status, Violation
from mpcd.records.schedule import Schedule
from mpcd.site.schema import Site
from mpcd.studies.placement.operation import Operation
from mpcd.studies.placement.scheme import Lead, Scheme, Siting, with_scheme

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# Breaches are compared in these steps, in m or m/s, so that a trace of one buys no valve.
_BREACH_STEP = 0.25
_LEAST_TIMEOUT_S = 600


@dataclass(frozen=True)
class SchemeTrial:
    """What `mpcd plan` finds for a site with a scheme. Only a failed one has no performance."""

    scheme: Scheme
    status: Status
    message: str = ""
    schedule: Schedule | None = None
    performance: Performance | None = None
    violations: tuple[Violation, ...] = ()
    """The worst of each limit."""

    @property
    def objective(self) -> float:
        return self.performance.objective if self.performance else float("inf")

    @property
    def breaches(self) -> tuple[float, ...]:
        """By the limits' rank, after the failure to find any plan."""
        worst = {violation.limit: violation.amount for violation in self.violations}
        return self.status == "failed", *(-(-worst.get(key, 0) // _BREACH_STEP) for key in LIMITS)

    @property
    def rank(self) -> tuple[float, ...]:
        """The lower, the better."""
        return *self.breaches, self.objective, len(self.scheme)


@dataclass(frozen=True)
class Subject:
    """A site and the text of its model, from which a worker builds any scheme's model."""

    site: Site
    inp: str

    def model(self, scheme: Scheme) -> SiteModel:
        return load_model(with_scheme(self.site, scheme), self.inp)

    def plan(self, scheme: Scheme) -> SchemeTrial:
        """Plan cold, with the site's own settings, so that the written site plans the same."""
        try:
            model = self.model(scheme)
            if not actuators(model.site):
                return _without_valves(model)
            plan = Planner(model, _OwnProcess()).plan()
        except MpcdError as error:
            if not scheme:
                raise
            return SchemeTrial(
                scheme, "failed", str(error)
            )  # as where EPANET refuses two PRVs together
        if plan.status == "failed" or plan.verdict is None:
            return SchemeTrial(scheme, "failed", plan.message)
        performance, worst = plan.verdict.performance, _worst(plan.violations)
        return SchemeTrial(scheme, plan.status, plan.message, plan.schedule, performance, worst)

    def timeout_s(self, tasks: int) -> float:
        """Plans end by their own deadline, so this only catches a worker that hangs."""
        return (tasks + 1) * max(self.site.solver.deadline_s, _LEAST_TIMEOUT_S)

    def screen(self, task: tuple[SchemeTrial, Siting, int]) -> list[Lead]:
        trial, siting, most = task
        try:
            return siting.screen(Operation(self.model(trial.scheme), trial.schedule), most)
        except MpcdError:
            return []  # a scheme with no steady state leads nowhere


def _without_valves(model: SiteModel) -> SchemeTrial:
    start, horizon = time_zero(model), model.site.horizon
    schedule = build_schedule(start, horizon.step_s, horizon.steps, {})
    verdict = check(model, Conditions(start), schedule)
    status: Status = "relaxed" if verdict.violations else "feasible"
    return SchemeTrial(
        frozenset(), status, "", schedule, verdict.performance, _worst(verdict.violations)
    )


def _worst(violations: Sequence[Violation]) -> tuple[Violation, ...]:
    first: dict[str, Violation] = {}
    for violation in violations:
        first.setdefault(violation.limit, violation)
    return tuple(first.values())


class _OwnProcess:
    """The pool is busy with whole plans, so each solves its subproblems itself."""

    count = 1

    @property
    def pids(self) -> list[int]:
        return []

    def map(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task], timeout_s: float
    ) -> list[_Result]:
        return [function(task) for task in tasks]

    def close(self) -> None:
        pass
