"""Old and odd forms of a model are read, and impossible ones are refused by name."""

import pytest

from mpcd.errors import InputError
from mpcd.model.simulate import simulate
from mpcd.model.timeline import time_zero
from mpcd.model.writers.starter_site import propose_site
from mpcd.records.conditions import Conditions
from tests.support.sites import VILLAGE_INP, plan_of, village, village_with

NBSP = "\u00a0"
BOOSTED = "[JUNCTIONS]\nHILL 70 2\n[PUMPS]\nPU F HILL {}\n"
TANK = "[TANKS]\nT 60 1 0 4 5 0 {}\n[JUNCTIONS]\nHILL 30 3\n[PIPES]\nTH T HILL 100 100 120\n"


def pressures(model):
    return simulate(model, Conditions(time_zero(model)), None, 2).pressure_m


@pytest.mark.parametrize(
    ("inp", "name"),
    [
        (VILLAGE_INP.replace("IN2", f"IN{NBSP}-{NBSP}(2)"), f"IN{NBSP}-{NBSP}(2)"),
        (VILLAGE_INP.replace("BC   B", f"B{NBSP}C   B"), f"B{NBSP}C"),
        (VILLAGE_INP.replace("HOMES", f"MY{NBSP}HOMES").replace("BC   B", f"BC B{NBSP}"), "BC"),
        (VILLAGE_INP.replace(" ", NBSP), "IN2"),
        (VILLAGE_INP.replace("IN2   20  0", f"IN2{NBSP}20 0"), "IN2"),
    ],
    ids=["junction", "pipe", "pattern and stray", "every space", "one space"],
)
def test_a_no_break_space_is_part_of_an_id_or_else_a_space(inp, name):
    model = village(inp=inp)
    assert name in (*model.junctions, *model.links)
    assert pressures(model) == pytest.approx(pressures(village()), abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.5 ;kW", "POWER 1.5"),
        ("30 4", "HEAD K\n[CURVES]\nK 4 30"),
        ("45 30 4 10 7 9", "HEAD K\n[CURVES]\nK 0 45\nK 4 30\nK 7 10"),
    ],
)
def test_an_old_pump_row_means_what_it_did_in_epanet_2_2(old, new):
    found, meant = (pressures(village_with(BOOSTED.format(row))) for row in (old, new))
    assert found == pytest.approx(meant, abs=1e-6)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (TANK.format("K") + "[CURVES]\nK 0 200\nK 4 10", "curve 'K' gives tank 'T' a volume that"),
        (TANK.format("K") + "[CURVES]\nK 0 0\nK 2 9\nK 4 9", "does not rise with its level"),
        (TANK.format("K") + "[CURVES]\nK 0 -5\nK 4 9", "a volume under 0"),
        ("[VALVES]\nW B E 100 GPV K\n[CURVES]\nK 0 5\nK 9 1", "curve 'K' gives valve 'W' a head"),
        ("[VALVES]\nW B E 100 PCV 50 1 K\n[CURVES]\nK 10 80\nK 90 20", "valve 'W' a capacity"),
        (BOOSTED.format("HEAD K") + "[CURVES]\nK 0 10\nK 4 30\nK 7 45", "PU"),
        (BOOSTED.format("30 4 5"), "line"),
        ("[DEMANDS]\nG nan", "line .*'G' has 'nan'"),
    ],
)
def test_an_impossible_curve_or_number_is_refused_by_name(sections, message):
    with pytest.raises(InputError, match=f"village.inp.*{message}"):
        village_with(sections)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (TANK.format(""), "junction 'HILL' is at -.* Tank 'T' runs dry"),
        ("[CONTROLS]\nLINK FG CLOSED AT TIME 1.5", "'G' is at -.* after 1.5 h. A shut.*'FG'"),
    ],
)
def test_an_impossible_state_is_refused_offline_and_a_live_plan_still_comes(sections, message):
    model = village_with(sections, "horizon.steps=3")
    with pytest.raises(InputError, match=message):
        plan_of(model, offline=True)
    with pytest.raises(InputError, match=message):
        propose_site(model, "village.inp")
    assert plan_of(model).schedule
