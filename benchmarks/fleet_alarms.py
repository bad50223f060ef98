"""How long the alarm list of a whole fleet takes to open, on Postgres with a year of runs.

    python -m benchmarks.fleet_alarms [--sites N] [--days N]

Each site has the demo town's settings, sign of life and last run. Its earlier runs are rows with
an empty record, which the list never reads. Every site has an alarm each few hours, and one open.
"""

import argparse
import statistics
import sys
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from importlib.resources import files
from pathlib import Path

import psutil

from benchmarks.log_year import ALARM_EVERY_H, CODES, console_process, seconds
from mpcd.cli import logging_setup
from mpcd.runlog.address import address_of
from mpcd.runlog.database import Database
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site
from tests.support.postgres import Postgres
from tests.support.scenes import control, give_beat

REPEATS = 5
RUNS = """INSERT INTO mpcd_runs (id, site, started, mode, trigger, outcome, summary, fingerprint,
record, alarms) SELECT s || '-' || h, 'zone' || s, timestamptz '{now}' - h * interval '1h',
'control', 'schedule', 'ok', '', '{fingerprint}', '', ''
FROM generate_series({hours}, 1, -1) h, generate_series(1, {sites}) s"""
ALARMS = """INSERT INTO mpcd_alarms (id, site, code, raised, cleared, place, value, message)
SELECT s || 'x' || h, 'zone' || s, (ARRAY{codes})[1 + (h + s) % {count}], t,
CASE WHEN h > 0 THEN t + interval '1h' END, 'all', 9.5, 'Zone all draws 9.5 L/s more than expected.'
FROM generate_series(0, {hours}, {every}) h, generate_series(1, {sites}) s,
LATERAL (SELECT timestamptz '{now}' - h * interval '1h' AS t) raised"""
ACKNOWLEDGE = """UPDATE mpcd_alarms SET acknowledged = cleared, acknowledged_by = 'Day shift'
WHERE cleared BETWEEN '{since}' AND '{until}'"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    logging_setup.configure()
    with Postgres() as postgres:
        town = Path(str(files("mpcd_config") / "town.toml"))
        site = load_site(town, ["control.mode=control", f"log.url={postgres.url}"])
        (run,), beat = control(site, [None])

        def execute(statement: str) -> None:
            database = Database(address_of(site), writable=True, timeout_s=3600)
            with closing(database), database.transaction() as connection:
                connection.exec_driver_sql(statement.replace("%", "%%"))
                connection.exec_driver_sql("ANALYZE")

        print("Filling the log...", file=sys.stderr)
        sizes = {"now": run.started, "hours": 24 * options.days, "sites": options.sites}
        execute(RUNS.format(fingerprint=run.fingerprint, **sizes))
        execute(ALARMS.format(codes=list(CODES), count=len(CODES), every=ALARM_EVERY_H, **sizes))
        names = [f"zone{number}" for number in range(1, options.sites + 1)]
        with closing(SqlRunLog(site)) as log:
            for name in names:
                log.save(replace(run, id=name, site=name))

        print(f"| {options.sites} sites | Alarms listed | Median | Worst | The console's CPU |")
        print("|---|---|---|---|---|")
        with console_process(site) as (client, pid):
            for case in ("Nobody has acknowledged for a week", "Nobody has for 12 hours"):
                beat = give_beat(site, beat)
                with closing(SqlRunLog(site)) as log:
                    for name in names:
                        log.save_beat(replace(beat, site=name))
                listed = client.get("/api/v1/fleet?limit=1").json()["total"]
                began_s = sum(psutil.Process(pid).cpu_times()[:2])
                taken = seconds(lambda: client.get("/fleet").raise_for_status(), REPEATS)
                cpu_s = (sum(psutil.Process(pid).cpu_times()[:2]) - began_s) / REPEATS
                times = (f"{one:.2f} s" for one in (statistics.median(taken), max(taken), cpu_s))
                print(f"| {case} | {listed:,} | {' | '.join(times)} |")
                since, until = (beat.time - timedelta(hours=hours) for hours in (24 * 8, 12))
                execute(ACKNOWLEDGE.format(since=since, until=until))


if __name__ == "__main__":
    main()
