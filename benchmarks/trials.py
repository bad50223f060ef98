"""The trials of the manual: the real daemon, against the judges' network and PLC.

    python -m benchmarks.trials [days | troubles] [options of benchmarks.judges.trial]

Each row takes 6 to 18 minutes, and needs an idle machine.
"""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, SHARED, table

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
    "A main is shut for 5 hours": "closed:P148:0:6:5",
    "A fire draws 45 L/s": "draw:T0213:45:12:2",
    "A flushing valve's tag goes bad, and then a burst draws 30 L/s": (
        "bad:afv.T0117.*:0:5 draw:T1618:30:12:6"
    ),
    "A PCV delivers 3.5 m too little, and then all loggers fail": (
        "droop:NORTH:3.5:5 bad:logger.*:0:12"
    ),
    "A PCV sticks at its night setting": "stuck:EAST:0:3",
}


def trial(site: Path, *options: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.judges.trial", str(site), *options]
    done = subprocess.run(command, stdout=subprocess.PIPE, cwd=ROOT, check=True)
    scores: dict[str, Any] = json.loads(done.stdout)
    return scores


def ordinary_days(more: Sequence[str]) -> Iterator[list[object]]:
    for name, site, seed, words in ORDINARY_DAYS:
        options = [str(SHARED / word) if word.endswith(".csv") else word for word in words.split()]
        if site.exists():
            scores = trial(site, f"--seed={seed}", *options, *more)
            yield [name, seed, *(scores[key] for key in SCORES.values())]


def troubles(more: Sequence[str]) -> Iterator[list[object]]:
    for name, words in TROUBLES.items():
        options = [f"--trouble={word}" for word in words.split()]
        scores = trial(TOWN, "--days=1", "--from-hour=4", *options, *more)
        yield [name, scores["minutes_short_and_worse_than_own"]]


def main(arguments: Sequence[str] = ()) -> None:
    part = arguments[0] if arguments and arguments[0] in ("days", "troubles") else None
    more = arguments[1:] if part else arguments
    if part != "troubles":
        table("Ordinary days", ["Case", "Seed", *SCORES], ordinary_days(more))
    if part != "days":
        table("Troubles", ["Trouble", "Minutes"], troubles(more))


if __name__ == "__main__":
    main(sys.argv[1:])
