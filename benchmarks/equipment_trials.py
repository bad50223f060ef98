"""The trials of equipment and works: the real daemon, against the judges' network and PLC.

    python -m benchmarks.equipment_trials [trip | draw] [options of benchmarks.judges.trial]

Each row takes 4 minutes, and needs an idle machine.
"""

import csv
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.common import ROOT, table
from benchmarks.judges.trial import MONDAY, SCAN_S
from benchmarks.judges.trial import options as trial_options
from benchmarks.trials import TOWN, trial
from mpcd.records.operation.episodes import Episode
from mpcd.records.operation.overrides import TimedOverride
from mpcd.records.run import ADOPTED, Run
from mpcd.runlog.address import address_of
from mpcd.runlog.operations import episodes_of
from mpcd.runlog.operator import add_override
from mpcd.runlog.reader import Filter, LogReader
from mpcd.runlog.writer import SqlRunLog
from mpcd.site.load import load_site

HILLSIDE = ROOT / "tests" / "data" / "hillside.toml"
TRIP_HOUR, PUMP = 7.25, "WELL"
DRAW_HOUR, DRAW_HOURS, JUNCTION, DRAW_L_S = 10.5, 2, "T0213", 20
DRAWS = {"As announced": (0, 1), "Half an hour late, and half as much": (0.5, 0.5)}
"""By name, how late the crew is in hours, and the share of the announced flow that it draws."""
SHORT_M = 0.1


@dataclass(frozen=True)
class Outcome:
    runs: list[Run]
    """Oldest first."""
    alarms: list[Episode]
    shortfall_m: dict[datetime, float]

    def scores(self, since: datetime) -> list[object]:
        short = [amount for time, amount in self.shortfall_m.items() if time >= since]
        alarms = [f"`{one.code}` {one.place or ''}".strip() for one in self.alarms]
        minutes = sum(amount > SHORT_M for amount in short) * SCAN_S // 60
        return [minutes, round(max(short), 2), ", ".join(alarms) or "none"]


def at(hour: float) -> datetime:
    return MONDAY + timedelta(hours=hour)


def play(path: Path, options: Sequence[str], announced: TimedOverride | None = None) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        site, trace = load_site(path, [f"log.url={folder}/runs.sqlite"]), Path(folder, "trace.csv")
        with closing(SqlRunLog(site)) as log:
            log.recent(1)  # which creates the tables
            if announced:
                add_override(address_of(site), announced)
        usual = ("--days=0.6", "--from-hour=4")
        trial(path, *usual, *options, f"--keep={folder}", f"--trace={trace}")
        with closing(SqlRunLog(site)) as log, closing(LogReader(address_of(site))) as reader:
            runs, alarms = log.recent(1000)[::-1], episodes_of(reader, Filter(site.name))
        rows = list(csv.reader(trace.read_text().splitlines()[1:]))
    # The trial's end stops the daemon, perhaps within a cycle.
    alarms = [one for one in alarms if one.code != "interrupted"]
    return Outcome(runs, alarms, {at(float(row[0]) + 1e-3): float(row[1]) for row in rows})


def trips(more: Sequence[str]) -> Iterator[list[object]]:
    found = play(HILLSIDE, [f"--trouble=closed:{PUMP}:0:{TRIP_HOUR}:3", *more])
    speed = trial_options().parse_args([str(HILLSIDE), *more]).speed
    in_force = (
        run.started
        + speed * timedelta(seconds=sum(s for k, s in run.seconds.items() if k != "early"))
        for run in found.runs
        if run.outcome in ADOPTED and run.conditions and PUMP in run.conditions.equipment
        if not run.conditions.equipment[PUMP].is_open
    )
    wait = next(((time - at(TRIP_HOUR)) / timedelta(minutes=1) for time in in_force), None)
    yield ["never" if wait is None else round(wait, 1), *found.scores(at(TRIP_HOUR))]


def draws(more: Sequence[str]) -> Iterator[list[object]]:
    start, end = at(DRAW_HOUR), at(DRAW_HOUR + DRAW_HOURS)
    announced = TimedOverride(
        *("trial", load_site(TOWN).name, "draw", JUNCTION, None),
        *(start, end, "trial", "A hydrant test", MONDAY),
        flow_l_s=DRAW_L_S,
    )
    for name, (late_hours, share) in DRAWS.items():
        trouble = f"{share * DRAW_L_S}:{DRAW_HOUR + late_hours}:{DRAW_HOURS - late_hours}"
        found = play(TOWN, [f"--trouble=draw:{JUNCTION}:{trouble}", *more], announced)
        yield [name, *found.scores(start)]


def main(arguments: Sequence[str] = ()) -> None:
    part = arguments[0] if arguments and arguments[0] in ("trip", "draw") else None
    more, scores = arguments[1:] if part else arguments, ["Minutes short", "Worst (m)", "Alarms"]
    if part != "draw":
        table("A pump trips", ["Minutes to a new plan", *scores], trips(more))
    if part != "trip":
        table("An announced draw", ["The crew", *scores], draws(more))


if __name__ == "__main__":
    main(sys.argv[1:])
