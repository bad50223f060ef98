"""A year of hourly runs on SQLite and on Postgres: size, time to read, and time to save meanwhile.

    python -m benchmarks.log_year [--site FILE] [--days N]

A few real cycles against the simulated plant give the records, which are repeated to fill the year.
Each record is compressed on its own, so a repeat takes as much room as a new one.
Readings, alarms and overrides are made up. Noise keeps them from compressing too well.
"""

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields, is_dataclass, replace
from datetime import datetime, timedelta
from itertools import count, cycle
from pathlib import Path
from typing import Any

import httpx

from mpcd.cli import logging_setup
from mpcd.model.site_model import load_model
from mpcd.records import alarms
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.readings import QUARTER, Interval, SensorSummary
from mpcd.records.run import Run
from mpcd.runlog.address import address_of
from mpcd.runlog.codec import encode
from mpcd.runlog.database import Database
from mpcd.runlog.rows import columns_of, row_of
from mpcd.runlog.snapshot import snapshot_of
from mpcd.runlog.tables import episodes, intervals, overrides, runs
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from mpcd.site.schema import Site
from tests.support.postgres import Postgres
from tests.support.samples import sample_override
from tests.support.scenes import control, give_beat

SHARED = Path(os.environ.get("MPCD_SHARED", Path(__file__).parents[2] / "shared"))
HOUR = timedelta(hours=1)
MPCD = (sys.executable, "-m", "mpcd")
READERS = 2
SAVES = 40
SENSORS = (*(f"logger.{n}.pressure" for n in range(8)), *(f"meter.{n}.flow" for n in range(4)))
ALARM_EVERY_H = 3
CODES = (alarms.UNEXPLAINED_FLOW, alarms.LOW_PRESSURE, alarms.BAD_INPUT, alarms.PLAN_RELAXED)
OPENED = 48
"""The newest runs, which the pages open. Only these need their own id and times in the record."""


def shifted(value: Any, by: timedelta) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{f.name: shifted(getattr(value, f.name), by) for f in fields(value)}
        )
    return value + by if isinstance(value, datetime) else value


def fill(site: Site, real: list[Run], hours: int) -> None:
    """Log `hours` runs, the last of which began when the last real one did."""
    rows, templates = [], cycle([(run, row_of(run)) for run in real])
    for back, (run, row) in zip(range(hours - 1, -1, -1), templates, strict=False):
        started, name = real[-1].started - back * HOUR, f"{back:012x}"
        if back < OPENED:
            row = row_of(replace(shifted(run, started - run.started), id=name))
        rows.append({**row, "id": name, "started": started})
    with closing(Database(address_of(site), writable=True)) as database:
        for first in range(0, hours, 200):
            with database.transaction() as connection:
                connection.execute(runs.insert(), rows[first : first + 200])


def fill_operations(site: Site, end: datetime, hours: int) -> None:
    """Log readings for each quarter of an hour, an alarm every few hours and an override a day."""
    noise = random.Random(0)

    def readings(start: datetime) -> dict[str, Any]:
        def near(mean: float) -> float:
            return round(noise.gauss(mean, mean / 10), 3)

        sensors = {
            tag: SensorSummary(
                *map(near, (20, 20, 1)), 3, near(1), near(1), 3, 3, near(19), 15, 900
            )
            for tag in SENSORS
        }
        record = encode(Interval(site.name, start, 900, 900, sensors=sensors))
        return {"site": site.name, "start": start, "record": record}

    def alarm(back: int) -> dict[str, Any]:
        raised, message = end - back * HOUR, "Zone all draws 9.5 L/s more than expected."
        code, key = CODES[back % len(CODES)], f"{back:012x}"
        return columns_of(Episode(key, site.name, code, raised, raised + HOUR, "all", 9.5, message))

    def override(back: int) -> dict[str, Any]:
        span = {"start": end - back * HOUR, "end": end - (back - 1) * HOUR}
        return columns_of(sample_override(id=f"{back:012x}", site=site.name, **span))

    rows = {
        intervals: [readings(end - back * QUARTER) for back in range(4 * hours, 0, -1)],
        episodes: [alarm(back) for back in range(ALARM_EVERY_H, hours, ALARM_EVERY_H)],
        overrides: [override(back) for back in range(2, hours, 24)],
    }
    with closing(Database(address_of(site), writable=True)) as database:
        for table, some in rows.items():
            for first in range(0, len(some), 1000):
                with database.transaction() as connection:
                    connection.execute(table.insert(), some[first : first + 1000])


def seconds(work: Callable[[], object], repeats: int) -> list[float]:
    taken = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        taken.append(time.perf_counter() - began)
    return taken


@contextmanager
def console_process(site: Site) -> Iterator[tuple[httpx.Client, int]]:
    command = [*MPCD, "console", str(site.path), "--port=0", f"--set=log.url={site.log.url}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            url = process.stdout.readline().split()[-1]
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                client.get("/health/live")
                yield client, process.pid
        finally:
            process.terminate()


def reading_times(site: Site, client: httpx.Client) -> dict[str, str]:
    def page(*paths: str, repeats: int = 3) -> str:
        taken = seconds(lambda: [client.get(path).raise_for_status() for path in paths], repeats)
        return f"{statistics.median(taken):.2f} s"

    def command(*words: str) -> str:
        line = [*MPCD, *words, "--log", site.log.url]
        taken = seconds(lambda: subprocess.run(line, check=True, capture_output=True), 3)
        return f"{statistics.median(taken):.2f} s"

    def the_map(run: str) -> tuple[str, ...]:
        return f"/map?run={run}", f"/parts/{run}/network", f"/parts/{run}/steps/0"

    first, second, third = (f"{back:012x}" for back in range(3))
    return {
        "Overview": page("/"),
        "History": page("/runs"),
        "History, last page, filtered": page("/runs?outcome=ok&outcome=relaxed&page=9999"),
        "Alarms": page("/alarms"),
        "An alarm": page(f"/alarms/{ALARM_EVERY_H:012x}"),
        "Overrides": page("/overrides"),
        "Model against measurement, a month": page("/model?period=month"),
        "Sites": page("/sites"),
        "Metrics": page("/metrics"),
        "Map, first visit": page(*the_map(first), repeats=1),
        "Map of another run": page(*the_map(second), repeats=1),
        "Map, one move of the slider": page(f"/parts/{second}/steps/1"),
        "A run, with its pressures": page(f"/runs/{third}", f"/parts/{third}/pressures", repeats=1),
        "`mpcd runs list`, whole command": command("runs", "list"),
        "`mpcd runs show`, whole command": command("runs", "show"),
        "`mpcd alarms`, whole command": command("alarms"),
        "`mpcd report` on a month, whole command": command("report"),
    }


def saving_times(log: SqlRunLog, run: Run, client: httpx.Client) -> dict[str, str]:
    numbers, done = count(), threading.Event()

    def saves() -> str:
        taken = seconds(lambda: log.save(replace(run, id=f"new{next(numbers)}")), SAVES)
        return f"{1000 * statistics.median(taken):.0f} ms, {1000 * max(taken):.0f} ms"

    def keep_reading() -> None:
        while not done.is_set():
            for path in ("/", "/api/v1/runs?limit=10000", "/metrics"):
                client.get(path).raise_for_status()

    alone = saves()
    readers = [threading.Thread(target=keep_reading) for _ in range(READERS)]
    for reader in readers:
        reader.start()
    try:
        busy = saves()
    finally:
        done.set()
        for reader in readers:
            reader.join()
    return {"Saving a run (median, worst)": alone, f"The same, with {READERS} busy readers": busy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--site", type=Path, default=SHARED / "cases" / "bwfl.toml")
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    logging_setup.configure()

    def site_with(url: object) -> Site:
        return load_site(options.site, ["control.mode=control", f"log.url={url}"])

    with tempfile.TemporaryDirectory() as folder, Postgres(durable=True) as postgres:
        print("Running three real cycles...", file=sys.stderr)
        real, beat = control(site_with(Path(folder, "real.sqlite")), [None] * 3)
        file = Path(folder, "year.sqlite")
        size_query = "SELECT pg_database_size(current_database())"
        sizes: dict[str, Callable[[], int]] = {
            str(file): lambda: file.stat().st_size,
            postgres.url: lambda: postgres.execute(size_query, postgres.url)[0][0],
        }
        columns = []
        for url, size in sizes.items():
            site = site_with(url)
            print(f"Filling and reading {address_of(site).name}...", file=sys.stderr)
            with closing(SqlRunLog(site)) as log:
                log.save_snapshot(snapshot_of(load_model(site)))
                log.close()  # so that SQLite's file is all there is to measure
                empty = size()
                fill(site, real[1:], 24 * options.days)
                with_runs = size()
                fill_operations(site, real[-1].started, 24 * options.days)
                growth = {
                    f"Growth per year: {what}": f"{grown * 365 / options.days / 1e6:.0f} MB"
                    for what, grown in (
                        ("runs", with_runs - empty),
                        (f"{len(SENSORS)} sensors, alarms and overrides", size() - with_runs),
                    )
                }
                give_beat(site, beat)
                with console_process(site) as (client, _):
                    times = reading_times(site, client) | saving_times(log, real[-1], client)
            columns.append(growth | times)
    print(f"| {24 * options.days:,} runs of `{site.name}` | SQLite | Postgres |\n|---|---|---|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")


if __name__ == "__main__":
    main()
