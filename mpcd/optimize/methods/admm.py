"""The two ADMM schemes of Jenks, Ulusoy, Pecci and Stoianov (arXiv:2311.05180).

Each is an endless generator of iterations over any `update_heads`, which solves the steps'
subproblems. `docs/equations.md` states the updates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.optimize.range_limit import RangeLimit

UpdateHeads = Callable[[Floats, Floats], Floats]
"""Given prices and each step's penalty, minimise `f + prices d + penalty / 2 d²` in each step,
where `d` is the change in the heads, and return the new heads."""

_PENALTY_GROWTH = 1.25
_SUFFICIENT_DECREASE = 0.75
_LARGEST_PENALTY = 1e5
_LARGEST_DUAL = 1e5
_STEADY_SLACK = 1e-5
_FURTHER_SHARE = 0.5  # of the iterations that the residual took


@dataclass(frozen=True, eq=False)
class AdmmStart:
    heads: Floats
    duals: Floats
    penalty: float
    """The two-level scheme's on the slack, or the standard scheme's only one."""
    held: Bools
    """The steps that the first iteration pulls to the consensus. The others go their own ways."""


@dataclass(frozen=True, eq=False)
class AdmmIteration:
    """Where an iteration leaves the scheme. Another solve can go on from its duals and penalty."""

    heads: Floats
    duals: Floats
    penalty: float
    residual: float
    may_stop: bool
    """False inside the two-level scheme's inner loop."""


def standard(
    update_heads: UpdateHeads, start: AdmmStart, band: RangeLimit
) -> Iterator[AdmmIteration]:
    heads, duals, penalty = start.heads, start.duals, start.penalty
    pull = np.where(start.held, penalty, 0.0)
    consensus = band.project(heads + duals / penalty)
    while True:
        heads = update_heads(duals + pull[:, None] * (heads - consensus), pull)
        pull = np.full(len(heads), penalty)
        consensus = band.project(heads + duals / penalty)
        duals = duals + penalty * (heads - consensus)
        yield AdmmIteration(heads, duals, penalty, _rms(heads - consensus), may_stop=True)


def two_level(
    update_heads: UpdateHeads, start: AdmmStart, band: RangeLimit
) -> Iterator[AdmmIteration]:
    """Yield each iteration of the inner loop."""
    heads, slack_duals, slack_penalty, held = start.heads, -start.duals, start.penalty, start.held
    last_size = np.inf
    for outer in count(1):
        penalty = 2 * slack_penalty
        consensus, slack, duals = heads, np.zeros_like(heads), -slack_duals
        settled = False
        while not settled:
            pull, held = np.where(held, penalty, 0.0), np.ones_like(held)
            heads = update_heads(duals + pull[:, None] * (heads - consensus + slack), pull)
            consensus = band.project(heads + slack + duals / penalty)
            gap, last_slack = heads - consensus, slack
            slack = -(slack_duals + duals + penalty * gap) / (slack_penalty + penalty)
            duals = duals + penalty * (gap + slack)
            steady = penalty * np.linalg.norm(slack - last_slack) <= _STEADY_SLACK
            settled = bool(steady or _rms(gap + slack) <= 0.01 / outer)
            yield AdmmIteration(heads, duals, slack_penalty, _rms(gap), may_stop=settled)
        slack_duals = np.clip(slack_duals + slack_penalty * slack, -_LARGEST_DUAL, _LARGEST_DUAL)
        if (size := _rms(slack)) > _SUFFICIENT_DECREASE * last_size:
            slack_penalty = min(_PENALTY_GROWTH * slack_penalty, _LARGEST_PENALTY)
        last_size = size


def until_converged(
    iterations: Iterator[AdmmIteration], band: RangeLimit, tolerance: float, largest_excess: float
) -> Iterator[AdmmIteration]:
    """End once the residual is within the tolerance, and no junction is far over the range.

    The residual is an average, which hides the worst junctions. Their excess may never go, so it
    gets only so many further iterations.
    """
    last = np.inf
    for number, done in enumerate(iterations, 1):
        yield done
        if done.may_stop and done.residual <= tolerance:
            last = min(last, number * (1 + _FURTHER_SHARE))
            if number + 1 > last or band.excess(done.heads).max() <= largest_excess:
                return


def _rms(values: Floats) -> float:
    return float(np.linalg.norm(values) / np.sqrt(values.size))
