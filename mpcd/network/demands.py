"""A model's demands, and the patterns that vary them and its source heads."""

from dataclasses import dataclass

import numpy as np

from mpcd.arrays import Floats, Ints

DAY_S = 86_400
WEEK_S = 7 * DAY_S


@dataclass(frozen=True, eq=False)
class Patterns:
    """Pattern 0 is the constant 1; the others have EPANET's indexes."""

    factors: tuple[Floats, ...]
    step_s: int
    start_s: int
    clock_s: int
    """The time of day at the model's time zero."""

    def at(self, model_s: Ints) -> Floats:
        """Return each pattern's factor at each time, as [time, pattern].

        From time zero, patterns repeat as in EPANET. From a later time they follow the calendar:
        each keeps its whole days, and starts again with the week unless it is longer than one.
        """
        columns = []
        for factors in self.factors:
            period = len(factors) * self.step_s
            seconds = model_s
            if model_s[0] != 0 and WEEK_S % period:
                whole_days = max(period // DAY_S, 1) * DAY_S
                seconds = (model_s if whole_days > WEEK_S else model_s % WEEK_S) % whole_days
            columns.append(factors[(seconds + self.start_s) // self.step_s % len(factors)])
        return np.column_stack(columns)


@dataclass(frozen=True, eq=False)
class Demands:
    """One entry for each demand category of each junction."""

    junction: Ints
    category: Ints
    base: Floats
    """With the model's demand multiplier applied."""
    pattern: Ints
