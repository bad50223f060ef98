"""A small site with a well pump, a booster that fills a tank, and a boundary valve."""

from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from mpcd.model.site_model import load_model
from mpcd.site.load import load_site
from tests.support.rig import Bench

HILLSIDE = Path(__file__).parents[1] / "data" / "hillside.toml"
HILLSIDE_INP = HILLSIDE.with_suffix(".inp").read_text()
LEVEL_CONTROLS = (
    "LINK BOOSTER OPEN IF NODE TOWER BELOW 2.0\nLINK BOOSTER CLOSED IF NODE TOWER ABOVE 4.2"
)
MONDAY = datetime(2025, 6, 2, tzinfo=UTC)


def hillside(*overrides, controls=LEVEL_CONTROLS):
    inp = HILLSIDE_INP.replace(LEVEL_CONTROLS, controls)
    return load_model(load_site(HILLSIDE, overrides), inp)


@asynccontextmanager
async def hillside_bench(folder, *settings, hour=6, level=3.0, **options):
    (folder / HILLSIDE.name).write_text(HILLSIDE.read_text())
    (folder / "hillside.inp").write_text(HILLSIDE_INP.replace("80  3.0", f"80  {level}"))
    settings = ("horizon.steps=6", "control.mode=control", "control.takeover=immediate", *settings)
    made = Bench(folder / HILLSIDE.name, settings, MONDAY + timedelta(hours=hour), **options)
    try:
        yield made
    finally:
        await made.controller.close()
        made.log.close()


async def run_for(bench, minutes, every=5):
    """Drive the controller as the daemon does. Return the runs, and every alarm that stood."""
    runs, alarms = [], set()
    for _ in range(minutes // every):
        bench.clock.advance(timedelta(minutes=every))
        trigger = await bench.controller.tick()
        if trigger or not bench.clock.now().minute:
            runs.append(await bench.controller.cycle(trigger or "schedule"))
        alarms |= {(alarm.code, alarm.place) for alarm in bench.controller.alarms}
    return runs, alarms
