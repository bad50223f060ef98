"""The nodal equations, linearised, of a whole graph or of its skeleton.

A regulating valve that is active adds one unknown, its throttling, and one equation, the head that
it holds. They stay outside the sparse factor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qdldl

from mpcd.arrays import Floats, Ints
from mpcd.network.hydraulics.elements import Regulators
from mpcd.network.hydraulics.headloss import CLOSED_SLOPE
from mpcd.network.hydraulics.incidence import Incidence

OPEN, ACTIVE, SHUT = 0, 1, 2

_ACTIVE_SLOPE = 0.1  # arbitrary, since the throttling takes up the difference


@dataclass(frozen=True, eq=False)
class Factored:
    """The equations, linearised at one state."""

    conductance: Floats
    active: Ints
    """The branches of the active regulators."""
    held: Ints
    """The nodes whose heads they hold."""
    responses: Floats
    """The heads' response to each one's throttling, as [regulator, node]."""
    inverse: Floats
    """Takes changes in the held heads to the throttling that makes them."""


class NodalEquations:
    """Keeps one symbolic factorisation. Not for use by two threads."""

    def __init__(self, incidence: Incidence) -> None:
        self.incidence = incidence
        self._matrix = incidence.matrix.copy()
        self._conductance: Floats | None = None
        self._padded = np.zeros(incidence.node_count + 1)

    @cached_property
    def _solver(self) -> Any:
        self._matrix.data[:] = self.incidence.assembly @ np.ones(len(self.incidence.start_node))
        return qdldl.Solver(self._matrix, upper=True)

    def drop(self, heads: Floats) -> Floats:
        """Return the drop along each branch, taking fixed heads as zero."""
        self._padded[:-1] = heads
        starts, ends = self.incidence.start_node, self.incidence.end_node
        return self._padded.take(starts) - self._padded.take(ends)

    def factor(self, regulators: Regulators, slope: Floats, status: Ints) -> Factored:
        """Linearise with these slopes of the laws, and this status of each regulator."""
        is_active, incidence = status == ACTIVE, self.incidence
        active, held = regulators.branch[is_active], regulators.node[is_active]
        conductance = 1 / slope
        conductance[regulators.branch[status == SHUT]] = 1 / CLOSED_SLOPE
        conductance[active] = 1 / _ACTIVE_SLOPE
        rows = np.arange(len(active))
        pushes = np.zeros((len(active), len(self._padded)))
        pushes[rows, incidence.start_node[active]] = 1 / _ACTIVE_SLOPE
        pushes[rows, incidence.end_node[active]] = -1 / _ACTIVE_SLOPE
        responses = pushes[:, :-1]
        for row in responses:
            row[:] = self.heads_for(conductance, row)
        coupling = responses[:, held].T
        # The nudge keeps this regular where a valve cannot change the head that it is to hold.
        coupling[rows, rows] -= 1e-9 * regulators.side[is_active]
        inverse = np.linalg.inv(coupling) if len(active) > 1 else 1 / coupling
        return Factored(conductance, active, held, responses, np.asarray(inverse, np.float64))

    def heads_for(self, conductance: Floats, inflow: Floats) -> Floats:
        """Return the heads that these inflows make in a linear network of these conductances."""
        solver = self._solver
        if conductance is not self._conductance:
            self._matrix.data[:] = self.incidence.assembly @ conductance
            solver.update(self._matrix, upper=True)
            self._conductance = conductance
        heads: Floats = solver.solve(inflow)
        return heads

    def respond(
        self, factored: Factored, misfit: Floats, inflow: Floats, held_change: Floats
    ) -> tuple[Floats, Floats]:
        """Return the changes in heads and flows that solve the linearised equations."""
        conductance, balance = factored.conductance, self.incidence.balance
        heads = self.heads_for(conductance, inflow - balance @ (conductance * misfit))
        throttling = factored.inverse @ (held_change - heads[factored.held])
        heads += throttling @ factored.responses
        drop = self.drop(heads) + misfit
        drop[factored.active] -= throttling
        return heads, conductance * drop
