"""A two-day backtest with pumps and tanks: `python -m benchmarks.backtest [LINK:OUTLET]...`.

The network is wntr's Net3, and each argument puts a PCV on one of its pipes.
"""

import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import mpcd
from benchmarks.common import table

DAYS = 2
PCVS = ("329:123", "247:215")  # the main from the river, which fills the tanks, and a branch
SITE = """\
network = { inp = "Net3.inp" }
horizon = { steps = 24, step_minutes = 60 }
solver = { workers = 1 }

[limits]
min_pressure_m = 15
# These stand at a pump or under a tank, and supply nobody.
override = [{ junctions = ["10", "20", "40", "50", "60", "601", "61"], exempt = true }]
"""


def write_site(folder: Path, pcvs: Sequence[str]) -> Path:
    shutil.copy(str(files("wntr") / "library" / "networks" / "Net3.inp"), folder)
    valves = ('[[pcv]]\nlink = "{}"\noutlet = "{}"\n'.format(*pcv.split(":")) for pcv in pcvs)
    path = folder / "Net3.toml"
    path.write_text("\n".join((SITE, *valves)))
    return path


def main(pcvs: Sequence[str] = PCVS) -> None:
    cpu_s, began, last = Counter[str](), time.perf_counter(), time.process_time()

    def note(stage: str, *_: object) -> None:
        nonlocal last
        cpu_s[stage], last = cpu_s[stage] + time.process_time() - last, time.process_time()

    with tempfile.TemporaryDirectory() as folder:
        study = mpcd.backtest(write_site(Path(folder), pcvs), days=DAYS, progress=note).study
    print(f"{time.perf_counter() - began:.0f} s; mpcd's cycles: {study.outcomes}, {study.triggers}")
    rows = (
        [name, f"{seconds:.1f}", f"{score.mean_azp_m:.2f}"]
        for (name, seconds), score in zip(cpu_s.items(), study.scores.values(), strict=True)
    )
    table("A backtest of Net3", ["Strategy", "CPU (s)", "Mean AZP (m)"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or PCVS)
