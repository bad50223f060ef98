"""Load a year of one-minute readings from 50 tags, and give the CPU time and the peak memory.

`python -m benchmarks.history_year [wide] [long]`. The long file needs 1.5 GB of temporary space.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from mpcd.model.site_model import SiteModel, load_model
from mpcd.site.load import load_site
from mpcd.site.measurements import Logger
from mpcd_adapters.files.history import read_history

TOWN = Path(__file__).parents[1] / "config" / "town.toml"
TAGS, DAYS, MINUTES_A_DAY = 50, 365, 1440
BAD_SHARE = 0.001


def town() -> SiteModel:
    site = load_site(TOWN, ["horizon.timezone=Europe/London"])
    loggers = tuple(Logger(junction=junction) for junction in load_model(site).junctions[:TAGS])
    return load_model(site.model_copy(update={"logger": loggers}))


def write(path: Path, layout: str) -> None:
    """Wide: two decimals. Long: times with milliseconds, six decimals and a quality."""
    tags = [f"logger.{logger.junction}.pressure" for logger in town().site.logger]
    random, start = np.random.default_rng(1), np.datetime64("2025-01-01T00:00")
    with path.open("w") as file:
        file.write(f"time,{','.join(tags)}\n" if layout == "wide" else "tag,time,value,quality\n")
        for day in range(DAYS):
            times = start + np.arange(day * MINUTES_A_DAY, (day + 1) * MINUTES_A_DAY)
            values = random.normal(30, 3, (MINUTES_A_DAY, TAGS))
            if layout == "wide":
                row = "%sZ" + ",%.2f" * TAGS + "\n"
                rows = zip(times.astype(str).tolist(), values.tolist(), strict=True)
                file.writelines(row % (when, *own) for when, own in rows)
                continue
            for tag, own in zip(tags, values.T, strict=True):
                late = random.integers(0, 400, MINUTES_A_DAY).astype("timedelta64[ms]")
                codes = np.where(random.random(MINUTES_A_DAY) < BAD_SHARE, 0, 192).tolist()
                cells = zip((times + late).astype(str).tolist(), own.tolist(), codes, strict=True)
                file.writelines(
                    f"{tag},{when}Z,{value:.6f},{code}\n" for when, value, code in cells
                )


def load(path: Path) -> tuple[float, float]:
    model, began = town(), time.process_time()
    history = read_history(model, path, []).history
    seconds = time.process_time() - began
    assert len(history.read) == TAGS and history.slots == DAYS * 96
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    print("| Layout | File, MB | CPU time, s | Peak memory, GB |\n|---|---|---|---|")
    for layout in sys.argv[1:] or ("wide", "long"):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn")) as fresh,
        ):
            write(path := Path(folder) / "year.csv", layout)
            seconds, gigabytes = fresh.submit(load, path).result()
            print(
                f"| {layout} | {path.stat().st_size / 1e6:,.0f} | {seconds:.0f} | {gigabytes:.2f} |"
            )


if __name__ == "__main__":
    main()
