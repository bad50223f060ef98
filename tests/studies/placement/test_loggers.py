import numpy as np

from mpcd.studies.placement.loggers import critical_loggers, inlet_meters
from tests.support.sites import model_of, plan_of

# The hill sets the pressure at night, and the far end of the narrow branch does by day.
INP = """
[JUNCTIONS]
IN 0 0
FOOT 10 1 DAY
HILL 30 1 DAY
MID 0 1 DAY
NEAR 5 1 DAY
FAR 10 3 DAY
LOW 0 1 DAY
[RESERVOIRS]
R 90
[PIPES]
IN R IN 100 300 110
1 IN FOOT 800 100 110
2 FOOT HILL 800 80 110
3 IN MID 1500 100 110
4 MID NEAR 1500 80 110
5 NEAR FAR 50 80 110
6 IN LOW 500 100 110
[PATTERNS]
DAY 0.3 0.5 1.2 1.1
[OPTIONS]
Units LPS
[END]
"""
TABLES = {"horizon": {"steps": 4}, "pcv": [{"link": "IN", "outlet": "IN"}]}


def chosen(count, never=(), **tables):
    schedule = plan_of(model_of(INP, **TABLES)).schedule
    model = model_of(INP, **TABLES, **tables)
    allowed = ~np.isin(model.junctions, never)
    return [logger.junction for logger in critical_loggers(model, schedule, count, allowed)]


def test_loggers_cover_the_junctions_that_set_the_pressure_by_day_and_by_night():
    holds = plan_of(model_of(INP, **TABLES)).holds["IN"]
    assert [hold.element for hold in holds] == ["HILL", "HILL", "FAR", "FAR"]
    assert chosen(2) == ["FAR", "HILL"]


def test_the_sites_own_loggers_count():
    assert chosen(1, logger=[{"junction": "FAR"}]) == ["HILL"]


def test_a_forbidden_junction_is_watched_from_the_one_that_says_most_about_it():
    assert chosen(1, never=["FAR"]) == ["NEAR"]


def test_no_junction_gets_two_loggers():
    assert sorted(chosen(20, never=["LOW"])) == ["FAR", "FOOT", "HILL", "IN", "MID", "NEAR"]


def test_meters_go_on_the_inlets():
    assert [meter.link for meter in inlet_meters(model_of(INP))] == ["IN"]
