"""How tanks' levels answer the controls, measured from a run of EPANET.

That run gives the levels and the times at which pumps switch. The optimiser keeps those times, and
works out how far each level *rises* over the run's own, from how much more flows in at each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Bools, Floats, Ints
from mpcd.network.hydraulics.elements import Step

_OVERFLOW_M = 1e-6


@dataclass(frozen=True, eq=False)
class TankLinks:
    """The branches that end at tanks."""

    branches: Ints
    outwards: Floats
    """As [tank, branch]: 1 where the branch starts at the tank, and -1 where it ends there."""

    def inflow_l_s(self, flows: Floats) -> Floats:
        """`flows` are those of `branches`, along their last axis."""
        return -flows @ self.outwards.T

    def raise_levels(self, step: Step, rise_m: Floats) -> Step:
        fixed_drop = step.fixed_drop.copy()
        fixed_drop[self.branches] += rise_m @ self.outwards
        return replace(step, fixed_drop=fixed_drop)


@dataclass(frozen=True, eq=False)
class TankRun:
    """What EPANET found under `controls`. Levels are as [step boundary, tank]."""

    controls: Floats
    links: TankLinks
    step_rise_m: Floats
    """How far 1 L/s raises each tank in one step."""
    level_m: Floats
    floor_m: Floats
    full_m: Floats
    switches: Bools
    """As [step, tank]: whether its level switches a link in that step."""


@dataclass(frozen=True, eq=False)
class InflowRates:
    """The derivatives of the tanks' inflows in one step, as [cause, tank]."""

    by_control: Floats
    by_level: Floats


@dataclass(frozen=True, eq=False)
class LevelRates:
    """One step's derivatives by the tanks' levels."""

    gradient: Floats
    jacobian: Floats
    """As [tank, output]."""
    inflow: InflowRates


@dataclass(frozen=True, eq=False)
class Tanks:
    """The tanks that the controls can move. Arrays go by step or step boundary, then by tank."""

    indexes: Ints
    """Their places among all tanks."""
    run: TankRun
    inflow_l_s: Floats
    """In the run, at each step's start."""
    gain: Floats
    """The rise by a step's end for each L/s more at its start, as [step, inflow, level]."""
    surplus_m: Floats
    """How much further a tank would have risen, had it not been full."""

    @property
    def least_rise_m(self) -> Floats:
        return self.run.floor_m - self.run.level_m

    def advance(self, step: int, rise_m: Floats, flows: Floats) -> tuple[Floats, Bools]:
        """Return the rises at a step's end, and mark those that depend on what came before.

        A full tank forgets its past. So, near enough, does one whose level switches a pump.
        """
        run = self.run
        more = run.links.inflow_l_s(flows[run.links.branches]) - self.inflow_l_s[step]
        after = (rise_m + more @ self.gain[step] + self.surplus_m[step]) * ~run.switches[step]
        room = run.full_m - run.level_m[step + 1]
        return np.minimum(after, room), ~run.switches[step] & (after < room + _OVERFLOW_M)


def choose_tanks(
    run: TankRun, inflow_l_s: Floats, rates: Sequence[InflowRates], least_effect_m: float
) -> Tanks | None:
    """Keep the tanks that 1 m or 1 L/s more of some control, in every step, moves by this much."""
    rise, most = np.zeros((run.controls.shape[1], len(run.full_m))), np.zeros(len(run.full_m))
    for step, one in enumerate(rates):
        more = rise @ one.by_level
        more[: len(one.by_control)] += one.by_control
        rise += more @ _find_gain(one.by_level, run.step_rise_m)
        most = np.maximum(most, np.abs(rise).max(axis=0))
        rise *= ~run.switches[step]
    is_full = run.level_m > run.full_m - 1e-3
    # The derivatives at a full tank are zero, yet a lower setpoint may drain it.
    if not len(kept := np.flatnonzero((most > least_effect_m) | is_full.all(axis=0))):
        return None
    run = replace(
        run,
        links=TankLinks(run.links.branches, run.links.outwards[kept]),
        step_rise_m=run.step_rise_m[kept],
        level_m=run.level_m[:, kept],
        floor_m=run.floor_m[:, kept],
        full_m=run.full_m[kept],
        switches=run.switches[:, kept],
    )
    pairs, inflow_l_s = np.ix_(kept, kept), inflow_l_s[:, kept]
    gain = np.array([_find_gain(one.by_level[pairs], run.step_rise_m) for one in rates])
    unchecked = np.einsum("si,sil->sl", inflow_l_s, gain) - np.diff(run.level_m, axis=0)
    return Tanks(kept, run, inflow_l_s, gain, np.maximum(unchecked, 0) * is_full[1:, kept])


def _find_gain(inflow_by_level: Floats, step_rise_m: Floats) -> Floats:
    """Integrate the linear tanks exactly over a step: a rising tank slows its own inflow."""
    from scipy.linalg import expm  # slow to load, and only sites with tanks need it

    count = len(step_rise_m)
    block = np.zeros((2 * count, 2 * count))
    block[:count, count:] = np.diag(step_rise_m)
    block[count:, count:] = inflow_by_level * step_rise_m
    return np.asarray(expm(block)[:count, count:])
