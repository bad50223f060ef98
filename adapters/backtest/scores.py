"""How a strategy did, from the plant's true state."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from mpcd.model.performance import azp_m, threshold_m_s
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import cleaning_steps
from mpcd.network.demands import DAY_S
from mpcd.records.schedule import Series
from mpcd_adapters.simulator.simulation import TrueState

UNDER_BY_M = 0.1


@dataclass(frozen=True)
class Score:
    mean_azp_m: float
    """Outside the cleaning windows."""
    leakage_m3_day: float
    cleaned_percent: float
    """The share of pipe length that passes the threshold at least once in a day."""
    flushed_m3_day: float
    widest_range_m: float
    """At any junction, over any 24 hours."""
    steps_under_percent: float
    """With a customer over 0.1 m under the minimum; after the first day, if there are more."""
    worst_shortfall_m: float
    """Over the same steps."""
    first_day_shortfall_m: float
    valve_travel_m_day: float
    """The mean of the PCVs'."""


@dataclass(frozen=True)
class Traces:
    """One value for each step."""

    azp_m: Series
    least_margin_m: Series
    widest_range_m: Series
    """Over the 24 hours that end with the step."""


def score(model: SiteModel, steps: Sequence[TrueState]) -> tuple[Score, Traces]:
    step_s = model.site.horizon.step_s
    day, days = max(DAY_S // step_s, 1), len(steps) * step_s / DAY_S
    pressure = np.array([step.pressure_m for step in steps])
    azp = azp_m(model, pressure)
    ordinary = ~cleaning_steps(model.site, steps[0].time, len(steps))
    customers = model.min_pressure_m > 0
    margin = (pressure - model.min_pressure_m)[
        :, customers if customers.any() else slice(None)
    ].min(axis=1)
    settled = margin[day:] if len(margin) > day else margin
    trailing = {"size": day, "axis": 0, "mode": "nearest", "origin": (day - 1) // 2}
    ranges = (maximum_filter1d(pressure, **trailing) - minimum_filter1d(pressure, **trailing)).max(
        axis=1
    )
    fastest = [
        np.max([step.speed_m_s for step in steps[k : k + day]], axis=0)
        for k in range(0, len(steps), day)
    ]
    travel = [
        abs(after.setpoint_m[link] - before.setpoint_m[link])
        for before, after in pairwise(steps)
        for link in {*before.remote, *after.remote}
    ]
    to_m3_day = step_s / 1000 / days
    return (
        Score(
            mean_azp_m=float(azp[ordinary].mean()),
            leakage_m3_day=sum(step.leakage_l_s for step in steps) * to_m3_day,
            cleaned_percent=float(
                np.mean((np.array(fastest) > threshold_m_s(model)) @ model.scc_weights)
            ),
            flushed_m3_day=sum(step.flushed_l_s for step in steps) * to_m3_day,
            widest_range_m=float(ranges.max()),
            steps_under_percent=100 * float(np.mean(settled < -UNDER_BY_M)),
            worst_shortfall_m=max(-float(settled.min()), 0.0),
            first_day_shortfall_m=max(-float(margin[:day].min()), 0.0),
            valve_travel_m_day=sum(travel) / max(len(model.site.pcv), 1) / days,
        ),
        Traces(*(tuple(values.round(3).tolist()) for values in (azp, margin, ranges))),
    )
