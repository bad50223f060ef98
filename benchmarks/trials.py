"""The trials of the manual: the real daemon, against the judges' network and PLC.

    python -m benchmarks.trials [days] [troubles] [flicker] [--seeds 1 2 3] [--jobs 3]

Other options go to benchmarks.judges.trial. Each trial takes 6 to 18 minutes and little CPU, but
a slow solve is a late one, so the machine must be idle.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, SHARED, table
from mpcd.runlog.address import Address
from mpcd.runlog.operations import episodes_of
from mpcd.runlog.reader import Filter, LogReader

TOWN = ROOT / "config" / "town.toml"
MODENA = SHARED / "trials" / "modena.toml"
ORDINARY_DAYS = (
    ("`modena`", MODENA, 41, ""),
    ("`modena`", MODENA, 51, ""),
    ("`modena`", MODENA, 61, ""),
    ("`modena`, reports every 30 minutes", MODENA, 52, "--report-minutes 30"),
    ("`modena`, measured demand", MODENA, 53, "--demand measured/fortnight.csv"),
    ("`modena`, no errors, third day", MODENA, 54, "--error 0 --days 3 --from-hour 48"),
    ("Town", TOWN, 64, ""),
    ("Town, reports every 30 minutes", TOWN, 51, "--report-minutes 30"),
)
SCORES = {
    "Minimum kept (% of time)": "time_kept_percent",
    "Widest range (m)": "widest_range_m",
    "Alarm (% of time)": "alarm_percent",
    "Mean AZP (m)": "mean_azp_m",
    "Own profile (m)": "own_mean_azp_m",
}
TROUBLES = {
    "A main is shut for 5 hours": "closed:P270:0:6:5",
    "A fire draws 45 L/s": "draw:T0915:45:18:2",
    "A flushing valve's tag goes bad, and then a burst draws 30 L/s": (
        "bad:afv.T0117.in_force:0:5 draw:T1618:30:12:6"
    ),
    "A PCV delivers 3.5 m too little, and then all loggers fail": (
        "droop:NORTH:3.5:5 bad:logger.*:0:12"
    ),
    "A PCV sticks at its night setting": "stuck:EAST:0:3",
}
FALLBACK_DROPS_M = (0, 5)
FLICKERING = "T0213"
ONE_DAY = ("--days=1", "--from-hour=4")
PARTS = ("days", "troubles", "flicker")


def trial(site: Path, *options: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.judges.trial", str(site), *options]
    command += ["--mpcd", str(Path(sys.executable).with_name("mpcd"))] * ("--mpcd" not in options)
    done = subprocess.run(command, stdout=subprocess.PIPE, cwd=ROOT, check=True)
    scores: dict[str, Any] = json.loads(done.stdout)
    return scores


def ordinary_day(name: str, site: Path, seed: int, words: str, more: Sequence[str]) -> list[object]:
    options = [str(SHARED / word) if word.endswith(".csv") else word for word in words.split()]
    scores = trial(site, f"--seed={seed}", *options, *more)
    return [name, seed, *(scores[key] for key in SCORES.values())]


def trouble(name: str, drop_m: float, seed: int, more: Sequence[str]) -> int:
    options = [f"--trouble={word}" for word in TROUBLES[name].split()]
    scores = trial(TOWN, *ONE_DAY, f"--seed={seed}", f"--fallback-drop={drop_m}", *options, *more)
    return int(scores["minutes_short_and_worse_than_own"])


def flicker(seed: int, more: Sequence[str]) -> list[object]:
    """A logger reads 0 m every other time, and no valve has a highest setpoint."""
    options = [f"--set=pcv.{valve}.max_setpoint_m=inf" for valve in range(3)]
    options += [f"--seed={seed}", f"--trouble=flicker:{FLICKERING}:0:5"]
    with tempfile.TemporaryDirectory() as folder:
        scores = trial(TOWN, *ONE_DAY, f"--keep={folder}", *options, *more)
        with closing(LogReader(Address("trial", file=Path(folder, "runs.sqlite")))) as reader:
            naming = {one.code for one in episodes_of(reader, Filter()) if one.place == FLICKERING}
    return [seed, scores["highest_over_own_m"], ", ".join(sorted(naming)) or "none"]


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="but for days")
    parser.add_argument("--jobs", type=int, default=1, help="how many trials run at a time")
    options, rest = parser.parse_known_args(arguments)
    parts = [word for word in rest if word in PARTS] or PARTS
    more, seeds = [word for word in rest if word not in PARTS], options.seeds
    with ThreadPoolExecutor(options.jobs) as pool:
        days = [
            pool.submit(ordinary_day, *row, more)
            for row in ORDINARY_DAYS
            if "days" in parts and row[1].exists()
        ]
        troubles = {
            name: [
                [pool.submit(trouble, name, drop, seed, more) for seed in seeds]
                for drop in FALLBACK_DROPS_M
            ]
            for name in TROUBLES
            if "troubles" in parts
        }
        flickers = [pool.submit(flicker, seed, more) for seed in seeds if "flicker" in parts]
        if days:
            table("Ordinary days", ["Case", "Seed", *SCORES], (day.result() for day in days))
        if troubles:
            header = [
                "Trouble",
                *(f"Fallback {drop} m under the model" for drop in FALLBACK_DROPS_M),
            ]
            rows = (
                [name, *(", ".join(str(one.result()) for one in cell) for cell in cells)]
                for name, cells in troubles.items()
            )
            table(f"Troubles: minutes short and worse off, on seeds {seeds}", header, rows)
        if flickers:
            header = ["Seed", "Highest over the model's setting (m)", "Alarms that name the logger"]
            table("A flickering logger", header, (one.result() for one in flickers))


if __name__ == "__main__":
    main(sys.argv[1:])
