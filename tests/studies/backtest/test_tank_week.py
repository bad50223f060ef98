"""A plan that refills a tank only at the end of its horizon never gets there: each hour, the next
plan puts the refill off again. Only many cycles in a row can show that."""

import numpy as np

from mpcd.studies.backtest.scores import Tally
from mpcd.studies.backtest.strategies import Period, closed_loop
from tests.support.kit import START
from tests.support.sites import model_of

INP = """
[JUNCTIONS]
IN  20 0
OUT 20 0
LOW 10 6 HOMES
TOP 25 4 HOMES
[RESERVOIRS]
R 90
[TANKS]
T 58 5 0 8 14 0
[PIPES]
MAIN  R   IN  300  200 120
DOWN  OUT LOW 900  150 120
UP    LOW TOP 900  150 120
RISER TOP T   300  150 120
[VALVES]
V IN OUT 200 PRV 47 0
[PATTERNS]
HOMES 0.4 0.3 0.3 0.3 0.4 0.8 1.4 1.8 1.6 1.3 1.1 1.0
HOMES 1.1 1.0 1.0 1.0 1.2 1.5 1.6 1.4 1.2 1.0 0.7 0.6
[TIMES]
Duration 24:00
[OPTIONS]
Units LPS
[END]
"""


def test_a_tank_holds_up_over_a_week_of_hourly_cycles(monkeypatch):
    model = model_of(
        INP,
        horizon={"steps": 4},  # A short horizon is quick, and the more tempted to borrow.
        pcv=[{"link": "V", "outlet": "OUT"}],
        tank=[{"node": "T"}],
        control={"mode": "control", "takeover": "immediate"},
        solver={"workers": 1},
        simulation={"demand_error": 0.1, "seed": 5},
    )
    week, levels, add = Period(START, 168), {}, Tally.add

    def watched(tally, state):
        levels.setdefault((state.time - START).days, []).append(state.tank_level_m["T"])
        add(tally, state)

    monkeypatch.setattr(Tally, "add", watched)
    tally, conduct = closed_loop(model, week)
    daily_high, daily_low = (np.array([*map(f, levels.values())]) for f in (max, min))
    assert conduct.outcomes["ok"] == conduct.outcomes.total() >= 168
    assert daily_high.min() > 5 and daily_low.min() > 4  # It starts at 5 m.
    assert tally.score().valve_travel_m_day > 0.1
