"""The two kinds of ordinary controller. Both interpolate between the rows of a table."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.site_model import SiteModel
from mpcd.studies.tables.tuning import Freedom

MINUTES_A_DAY = 1440
MOST_ROWS = 32
"""What common battery controllers take."""
FLOW_DECIMALS = 2
_FLOW_ROWS = 12  # few enough that many checked flows lie between each two
_WIDE_OPEN_M = 300.0  # more than any main is built for
_STRAIGHT_M = 0.05  # Where no row would mend more than this, rows go into the widest gaps.


def setpoint_bounds(model: SiteModel) -> Freedom:
    valves = model.site.pcv
    lowest = np.array([[valve.min_setpoint_m] for valve in valves], dtype=float)
    return Freedom(lowest, np.array([[valve.max_setpoint_m or _WIDE_OPEN_M] for valve in valves]))


@dataclass(frozen=True, eq=False)
class TimeModulation:
    """Setpoints by local time of day. All valves share their times, so that they move together."""

    kind: ClassVar[str] = "time"
    minutes: Ints
    """Of each row, from 0. A further row at 23:59 repeats the first."""

    @classmethod
    def following(cls, minutes: Ints, setpoints_m: Floats, rows: int) -> "TimeModulation":
        """Put each row where the others miss most of a day's setpoints, given as [time, valve]."""
        chosen = [int(minutes.argmin())]
        while len(chosen) < min(rows - 1, len(minutes)):
            lines = [
                np.interp(minutes, minutes[chosen], values, period=MINUTES_A_DAY)
                for values in setpoints_m[chosen].T
            ]
            missed_m = np.abs(setpoints_m - np.transpose(lines)).max(axis=1)
            apart = np.abs(minutes[:, None] - minutes[chosen])
            gap = np.minimum(apart, MINUTES_A_DAY - apart).min(axis=1)
            chosen.append(int((missed_m if missed_m.max() > _STRAIGHT_M else gap).argmax()))
        return cls(np.sort(minutes[chosen]))

    def shares(self, minute: float, flow_l_s: Floats) -> Floats:
        """Return how much each row counts in each valve's setpoint, as [valve, row]."""
        shares = _between(np.append(self.minutes, MINUTES_A_DAY - 1), minute)
        shares[0] += shares[-1]
        return np.tile(shares[:-1], (len(flow_l_s), 1))

    def freedom(self, model: SiteModel) -> Freedom:
        """No valve moves faster than its largest move in a step."""
        steps = np.diff(self.minutes, append=MINUTES_A_DAY - 1) / model.site.horizon.step_minutes
        most = np.outer([valve.max_move_m or np.inf for valve in model.site.pcv], steps)
        return replace(setpoint_bounds(model), least_rise_m=-most, most_rise_m=most)

    def rows(self, valve: int, setpoints_m: list[float]) -> list[tuple[str | float, float]]:
        clocks = [f"{m // 60:02}:{m % 60:02}" for m in (*self.minutes, MINUTES_A_DAY - 1)]
        return list(zip(clocks, [*setpoints_m, setpoints_m[0]], strict=True))


@dataclass(frozen=True, eq=False)
class FlowModulation:
    """Setpoints by the flow through the valve. Beyond the end rows, their setpoints hold."""

    kind: ClassVar[str] = "flow"
    flow_l_s: Floats
    """Of each row, rising, as [valve, row]."""

    @classmethod
    def spanning(cls, flow_l_s: Floats, rows: int) -> "FlowModulation":
        """Spread the rows over the flows that were seen, given as [time, valve]."""
        shares = np.linspace(0, 1, min(rows, _FLOW_ROWS))
        seen = np.maximum(flow_l_s, 0)
        # Halfway between equal widths and equal counts, so that no interval is wide or empty.
        even = np.linspace(seen.min(axis=0), seen.max(axis=0), len(shares))
        flows = (even + np.quantile(seen, shares, axis=0)).T / 2
        apart = np.arange(len(shares)) * 10.0**-FLOW_DECIMALS
        return cls((flows.round(FLOW_DECIMALS) + apart).round(FLOW_DECIMALS))

    def shares(self, minute: float, flow_l_s: Floats) -> Floats:
        return np.array([*map(_between, self.flow_l_s, flow_l_s)])

    def freedom(self, model: SiteModel) -> Freedom:
        """More flow never means less pressure."""
        least = np.zeros(self.flow_l_s.shape)
        least[:, -1] = -np.inf
        return replace(setpoint_bounds(model), least_rise_m=least)

    def rows(self, valve: int, setpoints_m: list[float]) -> list[tuple[str | float, float]]:
        return list(zip(self.flow_l_s[valve].tolist(), setpoints_m, strict=True))


Modulation = TimeModulation | FlowModulation


def _between(rows: Floats | Ints, value: float) -> Floats:
    place = np.interp(value, rows, np.arange(len(rows)))
    shares: Floats = np.maximum(1 - np.abs(np.arange(len(rows)) - place), 0)
    return shares
