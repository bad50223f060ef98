"""Make each kind of table: fit it to a day of setpoints, tune it in EPANET, round it, check it."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import count

import numpy as np

from mpcd.arrays import Floats
from mpcd.errors import InputError
from mpcd.model.site_model import SiteModel
from mpcd.optimize.slp.highs import Lp
from mpcd.studies.tables.check import DEMANDS, DemandCheck, Judge
from mpcd.studies.tables.controllers import (
    MOST_ROWS,
    FlowModulation,
    Modulation,
    TimeModulation,
)
from mpcd.studies.tables.day_runner import Case, DayRunner
from mpcd.studies.tables.response import Requirements, Response
from mpcd.studies.tables.sources import LoggedDays, planned_day
from mpcd.studies.tables.tuning import Freedom, Tuned, add_shape, tune

KINDS_OF_TABLE = (TimeModulation.kind, FlowModulation.kind)
_FINEST_M = 0.1  # what a controller's keypad takes
_SPARE_M = 0.02  # so that rounding a neighbour's setpoint up leaves no one short
_RADIUS_M = 4.0
_MOST_STEPS = 8
_MOST_ROUNDS = 4
_WORTH_A_RETRY_M = 5.0  # of penalty: a breach of a few centimetres
_OTHER_CASES_WEIGHT = 0.05


@dataclass(frozen=True)
class TableSet:
    """One table for each PCV. They were checked together, and hold only together."""

    kind: str
    rows: dict[str, list[tuple[str | float, float]]]
    """By PCV: the time of day or the flow in L/s, and the setpoint in m. Empty if refused."""
    mean_azp_m: float
    gain_kept_percent: float | None
    """Of the full fall in AZP; None if there is none to keep."""
    checks: tuple[DemandCheck, ...]
    refused: bool


@dataclass(frozen=True)
class TableStudy:
    site: str
    source: str
    """`plan` or `log`."""
    logged_runs: int
    days_checked: int
    no_control_azp_m: float
    full_azp_m: float
    """With the plan's setpoints, or the log's usual ones. Each AZP is of the busiest day."""
    tables: tuple[TableSet, ...]


def make_tables(
    model: SiteModel,
    kinds: Sequence[str] = KINDS_OF_TABLE,
    rows: int = MOST_ROWS,
    logged: LoggedDays | None = None,
    on_run: Callable[[str, int], None] = lambda kind, days: None,
) -> TableStudy:
    """`on_run` is called after each day that EPANET runs, with the kind and the days so far."""
    if not model.site.pcv:
        raise InputError(
            f"{model.site.path}: there is no valve to make a table for. Add a [[pcv]]."
        )
    kind, days = kinds[0], count(1)
    runner = DayRunner(
        model, logged.zone_scale if logged else 1.0, lambda: on_run(kind, next(days))
    )
    judge = Judge(runner)
    day = max(judge.days, key=runner.peak_l_s)
    if logged:
        slots = runner.minutes[:, None] + np.arange(runner.slot_minutes)
        full_m, guide_m = logged.usual_m[slots].mean(axis=1), logged.high_m[slots].max(axis=1)
    else:
        full_m = guide_m = planned_day(model, runner.start_of(day), runner.slot_minutes)
    own, full = (
        float(runner.run_setpoints(Case(day, 1), one)[0].azp_m.mean()) for one in (None, full_m)
    )
    designer, sets = _Designer(runner, judge, day, guide_m, logged is not None), []
    for kind in kinds:
        modulation, table, checks = designer.design(kind, rows)
        azp_m = float(runner.run(Case(day, 1), modulation, table).azp_m.mean())
        kept = 100 * (own - azp_m) / (own - full) if own - full > _FINEST_M else None
        refused = _is_unsafe(checks)
        by_link = {
            valve.link: modulation.rows(k, table[k].tolist())
            for k, valve in enumerate(model.site.pcv)
        }
        sets.append(TableSet(kind, {} if refused else by_link, azp_m, kept, checks, refused))
    source, runs = ("log", logged.runs) if logged else ("plan", 0)
    return TableStudy(model.site.name, source, runs, len(judge.days), own, full, tuple(sets))


def _is_unsafe(checks: Sequence[DemandCheck]) -> bool:
    return any(check.hunts or check.shortfall for check in checks)


class _Designer:
    """The log's setpoints hold what feedback learned, so tables never go under such a guide."""

    def __init__(
        self, runner: DayRunner, judge: Judge, day: int, guide_m: Floats, is_floor: bool
    ) -> None:
        self._runner, self._judge, self._model = runner, judge, runner.model
        self._day, self._guide_m, self._is_floor = day, guide_m, is_floor
        resolutions = np.array([[valve.resolution_m] for valve in runner.model.site.pcv])
        self._step_m = resolutions * np.ceil(np.round(_FINEST_M / resolutions, 6))

    def design(self, kind: str, rows: int) -> tuple[Modulation, Floats, tuple[DemandCheck, ...]]:
        """Tune on the busiest day, and then on each other case that the check finds wanting."""
        modulation, table = (
            self._by_time(rows) if kind == TimeModulation.kind else self._by_flow(rows)
        )
        freedom = self._freedom(modulation)
        if self._is_floor:
            freedom = replace(freedom, lowest_m=freedom.clip(table))
        starts, demands = [table], [demand for demand in DEMANDS if demand >= 1]
        if isinstance(modulation, FlowModulation):
            # In a shared zone, a valve whose setpoint rises with its flow can take all the flow.
            # With flat tables none can, so begin from the setpoints of the peak.
            peak_m = self._guide_m[self._guide_m.sum(axis=1).argmax()]
            starts, demands = [np.tile(peak_m[:, None], table.shape[1]), table], [*DEMANDS]
        cases, spare_m = [Case(self._day, demand) for demand in demands], _SPARE_M
        for _ in range(_MOST_ROUNDS):
            table = self._tune(modulation, starts, freedom, cases, spare_m)
            starts = [table]
            rounded = (self._step_m * np.ceil(np.round(table / self._step_m, 3))).round(6)
            checks = self._judge.check(modulation, rounded)
            wanting = {Case(one.day, check.demand) for check in checks for one in check.breaches}
            if new := sorted(wanting - {*cases}, key=astuple):
                cases += new
            elif _is_unsafe(checks):
                spare_m += float(self._step_m.max())
            else:
                break
        return modulation, rounded, checks

    def _tune(
        self,
        modulation: Modulation,
        starts: list[Floats],
        freedom: Freedom,
        cases: list[Case],
        spare_m: float,
    ) -> Floats:
        """Try each start in turn, until one leads to a table that keeps the limits."""

        def respond(table: Floats) -> list[Response]:
            return [self._runner.run(case, modulation, table) for case in cases]

        asked = [self._aims(case, modulation, spare_m) for case in cases]
        tuned = []
        for start in starts:
            tuned.append(
                tune(respond, asked, freedom, start, radius_m=_RADIUS_M, most_steps=_MOST_STEPS)
            )
            if tuned[-1].merit() < tuned[-1].azp_m + _WORTH_A_RETRY_M:
                break
        return min(tuned, key=Tuned.merit).table

    def _aims(self, case: Case, modulation: Modulation, spare_m: float) -> Requirements:
        """Return the limits, with the site's margins at forecast demand and room for rounding."""
        asked, limits = self._judge.requirements(case, modulation), self._model.site.limits
        spells = len(self._runner.minutes) * (1 + isinstance(modulation, TimeModulation))
        margin_m = limits.pressure_margin_m if case.demand == 1 else 0
        has_room = (asked.floor_m == self._model.min_pressure_m) & (asked.floor_m > 0)
        return replace(
            asked,
            floor_m=asked.floor_m + has_room * max(margin_m, spare_m),
            max_range_m=asked.max_range_m - max(limits.range_margin_m, 2 * self._step_m.max()),
            # A little weight on every case keeps rows that only it reaches from staying high.
            azp_weights=(1 if case == Case(self._day, 1) else _OTHER_CASES_WEIGHT) / spells,
        )

    def _freedom(self, modulation: Modulation) -> Freedom:
        """Leave room to round each row up."""
        freedom, step_m = modulation.freedom(self._model), self._step_m
        highest_m = step_m * np.floor(np.round(freedom.highest_m / step_m, 3))
        if isinstance(modulation, FlowModulation):
            return replace(freedom, highest_m=highest_m)
        most = np.maximum(freedom.most_rise_m - step_m, 0)
        return Freedom(freedom.lowest_m, highest_m, -most, most)

    def _by_time(self, rows: int) -> tuple[Modulation, Floats]:
        runner, guide_m = self._runner, self._guide_m
        # Where two slots meet, the setpoint has to serve both.
        at_edges_m = np.maximum(guide_m, np.roll(guide_m, 1, axis=0))
        modulation = TimeModulation.following(runner.minutes, at_edges_m, rows)
        shares = np.array([modulation.shares(minute, guide_m[0]) for minute in runner.minutes])
        return modulation, _lowest_over(at_edges_m, shares, self._freedom(modulation))

    def _by_flow(self, rows: int) -> tuple[Modulation, Floats]:
        flows = {
            one: self._runner.run_setpoints(Case(self._day, one), self._guide_m)[1]
            for one in DEMANDS
        }
        modulation = FlowModulation.spanning(np.vstack([*flows.values()]), rows)
        shares = np.array([modulation.shares(0, flow) for flow in flows[1]])
        return modulation, _lowest_over(self._guide_m, shares, self._freedom(modulation))


def _lowest_over(setpoints_m: Floats, shares: Floats, freedom: Freedom) -> Floats:
    """Return the lowest table that gives at least these setpoints, given as [time, valve]."""
    lp, weights = Lp(), shares.mean(axis=0) + _OTHER_CASES_WEIGHT / shares.shape[2]
    columns = lp.add_columns(weights.ravel(), 0, np.inf).reshape(weights.shape)
    for valve, own in enumerate(columns):
        lp.add_rows(np.tile(own, (len(shares), 1)), shares[:, valve], setpoints_m[:, valve])
    add_shape(lp, columns, np.zeros(columns.shape), freedom)
    return freedom.clip(lp.solve()[0][columns])
