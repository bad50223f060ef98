"""Networks of the kinds that are slow to solve: `python -m benchmarks.hard [MODEL.inp]...`."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path

from benchmarks.common import SHARED, case_path, plan_command, referee, table
from benchmarks.generated import HARD
from mpcd.site.load import load_site

WNTR_NETWORKS = ("ky10", "Net6")  # its others have nothing to control


def site_from_init(model: Path, folder: Path) -> Path:
    copy = Path(shutil.copy(model, folder))
    command = [sys.executable, "-m", "mpcd", "init", copy.name]
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return copy.with_suffix(".toml")


def sites(folder: Path, more: Sequence[Path]) -> Iterator[tuple[str, Path]]:
    for name, write in HARD.items():
        yield name, write(folder)
    yield "`bwfl`", case_path("bwfl")
    yield "`bristol.toml`", SHARED / "measured" / "bristol.toml"
    pacific = load_site(case_path("pacific"))
    library = Path(str(files("wntr"))) / "library" / "networks"
    models = [pacific.resolve(pacific.network.inp), *(library / f"{n}.inp" for n in WNTR_NETWORKS)]
    for model in (*models, *more):
        yield f"`{model.stem}`, from `init`", site_from_init(model, folder)


def rows(more: Sequence[Path], only: Sequence[str]) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        for name, site in sites(Path(folder), more):
            if only and not any(word in name for word in only):
                continue
            run = plan_command(site)
            broken = referee(site, run.plan)["broken"] if run.plan["pcv"] else ["no plan"]
            yield [
                name,
                len(run.plan["pcv"]),
                run.plan["status"],
                f"{run.plan['objective']:.2f}",
                ", ".join(broken) or "passed",
                f"{run.seconds:.1f}",
                f"{run.epanet_days:.0f}",
            ]


def main(more: Sequence[Path] = (), only: Sequence[str] = ()) -> None:
    header = ["Case", "PCVs", "Plan", "Objective", "Referee", "Command (s)", "EPANET days"]
    table("Hard cases", header, rows(more, only))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("more", nargs="*", type=Path, metavar="MODEL.inp")
    parser.add_argument("--only", nargs="+", default=[], help="words of the cases' names")
    main(**vars(parser.parse_args()))
