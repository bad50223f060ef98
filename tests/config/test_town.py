"""The demo town and the site files that ship with it."""

from importlib.resources import files

import pytest

from mpcd.model.site_model import load_model
from mpcd.model.timeline import time_zero
from mpcd.planning.planner import Planner
from mpcd.records.conditions import Conditions
from mpcd.site.load import load_site
from mpcd_adapters.opcua.points import mapping_problems
from mpcd_config.generate_town import generate

CONFIG = files("mpcd_config")


def test_the_shipped_network_is_what_the_generator_writes():
    assert (CONFIG / "town.inp").read_text() == generate()


@pytest.mark.parametrize("name", ["town.toml", "site.toml"])
def test_the_shipped_sites_fit_the_network_and_set_margins(name):
    site = load_site(CONFIG / name)
    assert load_model(site).warnings == ()
    assert mapping_problems(site) == []
    assert site.limits.pressure_margin_m > 0
    assert site.limits.range_margin_m > 0


def test_with_water_to_spare_the_towns_plan_uses_its_range_and_clearly_beats_no_control():
    settings = ["solver.workers=1", "cleaning.budget_m3=1000"]
    model = load_model(load_site(CONFIG / "town.toml", settings))
    with Planner(model) as planner:
        plan = planner.plan(Conditions(time_zero(model)))
    assert plan.status == "feasible"
    planned, before, limits = plan.verdict.performance, plan.verdict.no_control, model.site.limits
    aim_m = limits.max_range_m - limits.range_margin_m
    assert aim_m - 2 < planned.widest_range_m <= aim_m  # Margins for errors take some of it.
    assert planned.mean_azp_m < before.mean_azp_m - 5
    assert planned.mean_scc_percent > 1.5 * before.mean_scc_percent
