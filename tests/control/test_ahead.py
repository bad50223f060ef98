"""A plan that was solved early is used only while it fits."""

from dataclasses import replace
from datetime import timedelta

import pytest

from mpcd.control.ports import Reading
from mpcd.planning.check import check
from tests.support.kit import asynchronous
from tests.support.rig import FORECAST, HOUR, START, bench

LEAD = timedelta(minutes=4)
HEAD = "source.NORTH.head"


def scaled(site, tag, factor=1.0, added=0.0):
    found = site.plant.reading(tag, site.clock.now())
    site.plant.lies[tag] = replace(found, value=tuple(factor * x + added for x in found.value))


async def happen(site, change, asked):
    match change:
        case "new forecast":
            scaled(site, FORECAST, factor=1.2)
        case "new head":
            scaled(site, HEAD, added=-1.0)
        case "bad tag":
            site.plant.lies["pcv.S2.in_force"] = Reading(None, "BadSensorFailure")
        case "valve disabled":
            site.plc.enable("pcv.S2.enabled", False)
        case "override":
            asked["no_flushing"] = True
        case "step passed":
            site.clock.advance(HOUR)


@pytest.mark.parametrize(
    "change",
    [None, "new forecast", "new head", "bad tag", "valve disabled", "override", "step passed"],
)
@asynchronous
async def test_an_early_plan_is_used_unless_something_has_changed(tmp_path, change):
    asked = {}
    async with bench(tmp_path, amend=lambda conditions: replace(conditions, **asked)) as site:
        await site.cycle()
        site.clock.advance(HOUR - LEAD)
        site.plant.written.clear()
        await site.controller.prepare(START + HOUR)
        early = site.controller.early
        assert early.plan.schedule.start == START + HOUR and site.plant.written == []
        site.clock.advance(LEAD)
        await happen(site, change, asked)
        run = await site.cycle()
    assert (run.plan is early.plan) == (change is None)
    assert run.handover.acknowledged
    assert check(site.model, run.conditions, run.plan.schedule).violations == run.plan.violations
