"""Place valves and loggers for a site, and say what each valve gains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mpcd.errors import InputError, MpcdError
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import cleaning_steps, step_times, time_zero
from mpcd.optimize.workers.port import OutOfTime, Workers, WorkersLost
from mpcd.site.measurements import Logger
from mpcd.studies.placement.choice import Choice
from mpcd.studies.placement.loggers import critical_loggers
from mpcd.studies.placement.operation import Operation
from mpcd.studies.placement.scheme import Addition, Siting
from mpcd.studies.placement.search import Search, SearchProgress
from mpcd.studies.placement.trials import SchemeTrial, Subject

_WINDOW_MINUTES = 120


@dataclass(frozen=True)
class Increment:
    """Further valves: one, unless the search was cut short."""

    valves: tuple[Addition, ...]
    trial: SchemeTrial
    """The plan with these and all before them."""
    gain: float
    """The fall in the objective."""


@dataclass(frozen=True)
class Placement:
    model: SiteModel
    """With the new valves and loggers."""
    before: SchemeTrial
    increments: tuple[Increment, ...]
    loggers: tuple[Logger, ...]
    after: SchemeTrial
    """With the margins that sensors bring, unless the search was cut short."""
    plans: int
    stopped: str = ""
    """Why the search was cut short."""

    @property
    def best(self) -> SchemeTrial:
        """The plan with every new valve, and no margins."""
        return self.increments[-1].trial if self.increments else self.before

    @property
    def valves(self) -> list[Addition]:
        """In the order in which to install them."""
        return [valve for increment in self.increments for valve in increment.valves]


@dataclass(frozen=True)
class Wishes:
    sitings: Sequence[Siting]
    loggers: int = 0
    logger_choice: Choice | None = None
    most_plans: int | None = None


def place(
    model: SiteModel,
    wishes: Wishes,
    workers: Workers,
    report: Callable[[SearchProgress], None] = lambda _: None,
) -> Placement:
    """On Ctrl-C, or the loss of the workers, close them and return the best scheme so far."""
    _check(model, wishes)
    # Margins for a model's errors shrink as the site learns, so they should not decide a scheme.
    trusting = model.site.feedback.model_copy(update={"enabled": False})
    subject = Subject(model.site.model_copy(update={"feedback": trusting}), model.inp)
    search = Search(subject, wishes.sitings, workers, wishes.most_plans, report)
    try:
        search.run()
        report(replace(search.progress, stage="Placing loggers" if wishes.loggers else "Finishing"))
        found = _with_loggers(model, search, wishes, stopped="")
        if not found.model.site.learns:
            return found
        whole = Subject(found.model.site, model.inp)
        (after,) = workers.map(whole.plan, [frozenset()], whole.timeout_s(1))
        if after.status == "failed":
            raise MpcdError(f"{model.site.path}: with its sensors: {after.message}")
        return replace(found, after=after)
    except (KeyboardInterrupt, OutOfTime, WorkersLost) as error:
        if not search.trials:
            raise
        workers.close()
        return _with_loggers(model, search, wishes, stopped=str(error) or "it was interrupted")


def peak_window(model: SiteModel) -> tuple[str, str]:
    """Propose a cleaning window: about two hours from the fastest flows, in whole steps."""
    horizon, start = model.site.horizon, time_zero(model)
    length = max(min(_WINDOW_MINUTES // horizon.step_minutes, horizon.steps // 2), 1)
    speed = Operation(model, None).run.speed_m_s @ model.scc_weights
    first = int(np.convolve(speed, np.ones(length), "valid").argmax())
    times = step_times(model.site, start, first + length + 1)
    opens, closes = (f"{times[k].astimezone(horizon.tz):%H:%M}" for k in (first, -1))
    return opens, closes


def _check(model: SiteModel, wishes: Wishes) -> None:
    site = model.site
    for siting in wishes.sitings:
        name = siting.kind.name
        if siting.count and not siting.candidates(model):
            raise InputError(
                f"{site.path}: there is no place for a further {name.upper()}. "
                f"Widen --{name}-at or --{name}-diameter."
            )
        flushes = siting.count and siting.kind.quantity == "flow"
        if flushes and not cleaning_steps(site, time_zero(model), site.horizon.steps).any():
            raise InputError(
                f"{site.path}: cleaning: no step of the horizon begins in a cleaning window, so "
                f"an {name.upper()} would never open. Change cleaning.window or cleaning.days."
            )
    if wishes.logger_choice and not wishes.logger_choice.junctions(model).any():
        raise InputError(f"{site.path}: there is no place for a logger. Widen --logger-at.")


def _with_loggers(model: SiteModel, search: Search, wishes: Wishes, stopped: str) -> Placement:
    chain = search.build_up()
    model, best = Subject(model.site, model.inp).model(chain[-1].scheme), chain[-1]
    allowed = wishes.logger_choice.junctions(model) if wishes.logger_choice else None
    loggers = critical_loggers(model, best.schedule, wishes.loggers, allowed)
    site = model.site.model_copy(update={"logger": (*model.site.logger, *loggers)})
    increments = tuple(
        Increment(tuple(sorted(more.scheme - less.scheme)), more, less.objective - more.objective)
        for less, more in pairwise(chain)
    )
    model = load_model(site, model.inp) if loggers else model
    return Placement(model, chain[0], increments, loggers, best, len(search.trials), stopped)
