"""A linear program that grows by rows and columns, and keeps its basis as it does."""

import highspy
import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.errors import MpcdError

# At a jump in pressure, a derivative is as large as a shut link's resistance. HiGHS can fail on
# that, and only its sign matters.
_STEEPEST = 1e5
_OPTIONS: dict[str, bool | int | str] = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    # A program that cycles would otherwise outlast any deadline.
    "simplex_iteration_limit": 100_000,
    "ipm_iteration_limit": 300,
}
_NO_INDEXES = np.zeros(0, dtype=np.int32)


class LpError(MpcdError):
    """HiGHS found no optimum."""


class Lp:
    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._columns = self._rows = 0

    def add_columns(self, cost: Floats, lower: Floats | float, upper: Floats | float) -> Ints:
        count = len(cost)
        bounds = (np.full(count, bound, dtype=float) for bound in (lower, upper))
        self._highs.addCols(count, cost, *bounds, 0, _NO_INDEXES, _NO_INDEXES, np.zeros(0))
        self._columns += count
        return np.arange(self._columns - count, self._columns)

    def add_rows(
        self, columns: Ints, values: Floats, lower: Floats, upper: Floats | float = np.inf
    ) -> Ints:
        """Add `lower <= sum(values * x[columns]) <= upper` for each row of the arrays."""
        values = values.clip(-_STEEPEST, _STEEPEST)
        kept = np.abs(values) > 1e-9
        counts = kept.sum(axis=1)
        starts = (np.cumsum(counts) - counts).astype(np.int32)
        entries = columns[kept].astype(np.int32), values[kept]
        count, upper = len(lower), np.full(len(lower), upper, dtype=float)
        self._highs.addRows(count, lower, upper, int(counts.sum()), starts, *entries)
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def solve(self) -> tuple[Floats, Floats]:
        """Return the columns' values and the rows' duals."""
        for solver in ("simplex", "ipm"):
            self._highs.setOptionValue("solver", solver)
            self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self._highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            self._highs.clearSolver()
        raise LpError("the linear program has no solution")
