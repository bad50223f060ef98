"""Tune a table of setpoints for the least AZP within the limits, by sequential linear programs.

A table is an array [valve, row], and fixed setpoints are a table with one row. Every trial is a
run of EPANET. Shifting one valve's whole table gives its effect in every spell at once, so the
derivatives cost one run for each valve, however many rows there are.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.optimize.slp.highs import Lp
from mpcd.records.limits import MAX_RANGE, MAX_VELOCITY, MIN_PRESSURE, TANK_LEVEL
from mpcd.studies.tables.response import Requirements, Response

Respond = Callable[[Floats], Sequence[Response]]

# Metres of AZP that are worth one unit of a limit's worst breach, in the order of their rank.
_PENALTY = {
    MIN_PRESSURE.key: 300.0,
    TANK_LEVEL.key: 100.0,
    MAX_VELOCITY.key: 100.0,
    MAX_RANGE.key: 30.0,
}
LENIENT = 0.02
"""A strictness at which a metre under the minimum still costs more than it can gain."""
_HUNTING_PENALTY = 1e6  # more than any breach, since such a table cannot be judged at all
_MOVE_COST = 1e-4  # per metre, so that a row that does nothing stays where it is
_LEAST_GAIN_M = 0.002  # of AZP, for a step to be worth its runs
_LEAST_RADIUS_M = 0.02
_SHIFT_M = (0.02, 0.2)  # for derivatives: above EPANET's noise, and within the radius
_CUT_TOLERANCE = 1e-4
_MOST_CUT_ROUNDS = 40
_MEASURES = ("lowest_m", "highest_m", "speed_m_s", "azp_m", "tank_level_m")


@dataclass(frozen=True, eq=False)
class Freedom:
    """The tables that may be chosen. Each array is by valve, or as [valve, row]."""

    lowest_m: Floats
    highest_m: Floats
    least_rise_m: Floats | float = -np.inf
    """From each row to the next, and from the last to the first."""
    most_rise_m: Floats | float = np.inf

    def clip(self, table: Floats) -> Floats:
        return np.clip(table, self.lowest_m, self.highest_m)


@dataclass(frozen=True, eq=False)
class Tuned:
    table: Floats
    runs: Sequence[Response]
    azp_m: float
    breaches: dict[str, float]
    """The worst of each limit, or 0."""

    def merit(self, strictness: float = 1.0) -> float:
        """Lower is better."""
        penalties = strictness * sum(_PENALTY[key] * size for key, size in self.breaches.items())
        return self.azp_m + penalties + _HUNTING_PENALTY * any(run.hunts for run in self.runs)


def judge_table(table: Floats, runs: Sequence[Response], asked: Sequence[Requirements]) -> Tuned:
    breaches, azp = dict.fromkeys(_PENALTY, 0.0), 0.0
    for run, requirements in zip(runs, asked, strict=True):
        azp += float(np.sum(requirements.azp_weights * run.azp_m))
        for limit, excess in requirements.excesses(run.reached).items():
            breaches[limit] = float(excess.max(initial=breaches[limit]))
    return Tuned(table, runs, azp, breaches)


def tune(
    respond: Respond,
    asked: Sequence[Requirements],
    freedom: Freedom,
    start: Floats,
    *,
    radius_m: float,
    most_steps: int,
    strictness: float = 1.0,
) -> Tuned:
    """Return a local optimum near `start`. `respond` gives one run for each of `asked`.

    With a `strictness` under 1, the search moves faster along a limit, but may end past it.
    """

    def merit(tuned: Tuned) -> float:
        return tuned.merit(strictness)

    def try_table(table: Floats) -> Tuned:
        return judge_table(table, respond(table), asked)

    best, slopes, is_fresh = try_table(freedom.clip(start)), None, False
    for _ in range(most_steps):
        if slopes is None:
            slopes, is_fresh = _slopes(respond, best, float(np.clip(radius_m / 4, *_SHIFT_M))), True
        move = _best_move(best, slopes, asked, freedom, radius_m, strictness)
        promised = merit(best) - merit(
            judge_table(best.table, _predict_runs(best, slopes, move), asked)
        )
        if promised < _LEAST_GAIN_M:
            if is_fresh:
                break
            slopes = None
            continue
        trial = try_table(best.table + move)
        if merit(trial) > merit(best) - promised / 2:
            # The limits curve away from their tangents, so step back within them from the trial.
            back = _best_move(trial, slopes, asked, freedom, radius_m / 3, strictness)
            trial = min(trial, try_table(trial.table + back), key=merit)
        gained = merit(best) - merit(trial)
        if gained > promised / 2:  # The derivatives still serve.
            radius_m = max(radius_m, 2 * float(np.abs(move).max()))
        elif is_fresh:
            radius_m = float(np.abs(move).max()) / 3
        if gained <= promised / 2 and (gained > 0 or not is_fresh):
            slopes = None
        if gained > 0:
            best, is_fresh = trial, False
        if radius_m < _LEAST_RADIUS_M:
            break
    return best


def add_shape(lp: Lp, columns: Ints, table: Floats, freedom: Freedom) -> None:
    """Keep the rises between rows within their bounds, where `columns` are added to `table`."""
    pairs = np.stack((np.roll(columns, -1, axis=1), columns), axis=-1)
    rise = np.roll(table, -1, axis=1) - table
    # A table that is already outside its bounds may stay there, so that there is always a move.
    least = np.minimum(freedom.least_rise_m - rise, 0)
    most = np.maximum(freedom.most_rise_m - rise, 0)
    bound = np.isfinite(least) | np.isfinite(most)
    if table.shape[1] > 1 and bound.any():
        lp.add_rows(pairs[bound], np.tile([1.0, -1.0], (bound.sum(), 1)), least[bound], most[bound])


def _slopes(respond: Respond, at: Tuned, shift_m: float) -> list[dict[str, Floats]]:
    """Return, for each run, each measure's derivative by each valve's setpoint."""
    # Downwards, since a valve that is just wide open has no derivative upwards.
    shifted = [respond(at.table - shift_m * one[:, None]) for one in np.eye(len(at.table))]
    return [
        {
            name: np.array([getattr(run, name) - getattr(runs[k], name) for runs in shifted])
            / shift_m
            for name in _MEASURES
        }
        for k, run in enumerate(at.runs)
    ]


def _predict_runs(at: Tuned, slopes: list[dict[str, Floats]], move: Floats) -> list[Response]:
    runs = []
    for run, slope in zip(at.runs, slopes, strict=True):
        setpoints = np.einsum("svr,vr->vs", run.shares, move)
        changes = {
            name: np.einsum("vs,vs...->s...", setpoints, slope[name]) for name in _MEASURES[:-1]
        }
        changes["tank_level_m"] = setpoints.mean(axis=1) @ slope["tank_level_m"]
        runs.append(replace(run, **{k: getattr(run, k) + change for k, change in changes.items()}))
    return runs


def _best_move(
    at: Tuned,
    slopes: list[dict[str, Floats]],
    asked: Sequence[Requirements],
    freedom: Freedom,
    radius_m: float,
    strictness: float,
) -> Floats:
    """Solve the linear program. Of its millions of rows, only those that break are added."""
    table, lp = at.table, Lp()
    cost = np.zeros(table.shape)
    for run, slope, requirements in zip(at.runs, slopes, asked, strict=True):
        cost += np.einsum("vs,svr->vr", requirements.azp_weights * slope["azp_m"], run.shares)
    room = (
        np.clip(bound - table, -radius_m, radius_m)
        for bound in (freedom.lowest_m, freedom.highest_m)
    )
    moves = lp.add_columns(cost.ravel(), *(side.ravel() for side in room))
    sizes = lp.add_columns(np.full(table.size, _MOVE_COST), 0, np.inf)
    for sign in (1.0, -1.0):
        values = np.tile([1.0, sign], (table.size, 1))
        lp.add_rows(np.column_stack((sizes, moves)), values, np.zeros(table.size))
    slacks = dict(
        zip(
            _PENALTY,
            lp.add_columns(strictness * np.array([*_PENALTY.values()]), 0, np.inf),
            strict=True,
        )
    )
    add_shape(lp, moves.reshape(table.shape), table, freedom)

    for _ in range(_MOST_CUT_ROUNDS):
        solution, _duals = lp.solve()
        move, is_cut = solution[moves], False
        predicted = _predict_runs(at, slopes, move.reshape(table.shape))
        for run, slope, requirements in zip(predicted, slopes, asked, strict=True):
            for limit, excess, gradient in _worst_rows(run, slope, requirements):
                broken = excess > solution[slacks[limit]] + _CUT_TOLERANCE
                if broken.any():
                    rows, is_cut = gradient[broken].reshape(broken.sum(), -1), True
                    columns = np.tile(np.append(moves, slacks[limit]), (len(rows), 1))
                    values = np.column_stack((-rows, np.ones(len(rows))))
                    lp.add_rows(columns, values, excess[broken] - rows @ move)
        if not is_cut:
            break
    return move.reshape(table.shape)


def _worst_rows(
    run: Response, slope: dict[str, Floats], requirements: Requirements
) -> Iterator[tuple[str, Floats, Floats]]:
    """Give each limit's worst excess in each spell, and its derivative as [spell, valve, row]."""

    def by_table(name: str, spells: Ints, elements: Ints) -> Floats:
        derivative: Floats = slope[name][:, spells, elements].T[:, :, None] * run.shares[spells]
        return derivative

    for limit, excess in requirements.excesses(run.reached).items():
        if limit == TANK_LEVEL.key:
            yield limit, excess[0], -slope["tank_level_m"].T[:, :, None] * run.shares.mean(axis=0)
            continue
        spells, worst = np.arange(len(excess)), excess.argmax(axis=1)
        if limit == MIN_PRESSURE.key:
            gradient = -by_table("lowest_m", spells, worst)
        elif limit == MAX_VELOCITY.key:
            gradient = by_table("speed_m_s", spells, worst)
        else:
            troughs = run.lowest_m[:, worst].argmin(axis=0)
            gradient = by_table("highest_m", spells, worst) - by_table("lowest_m", troughs, worst)
        yield limit, excess[spells, worst], gradient
