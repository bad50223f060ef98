"""Find what control would save, in simulation."""

import asyncio
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, astuple, dataclass, field, fields
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import structlog

from mpcd.api.inputs import SiteLike, Warn, check_count, inp_text, log_warning, read_site
from mpcd.errors import InputError
from mpcd.frames import frame_of_rows, frame_over_time
from mpcd.reports.units import Units
from mpcd.site.schema import Site
from mpcd.studies.backtest.report import report_html
from mpcd.studies.backtest.scores import Score, Traces
from mpcd.studies.backtest.study import NAMES, Study, prepare, run_study, step_count

if TYPE_CHECKING:
    from mpcd.frames import DataFrame


@dataclass(frozen=True)
class BacktestResult:
    study: Study
    """All that was found, under the names that the JSON gives it."""
    _site: Site = field(repr=False)

    @property
    def scores(self) -> dict[str, Score]:
        """By strategy: `no_control`, `fixed`, `open_loop`, `mpcd` and `perfect`."""
        return self.study.scores

    def to_frame(self, table: Literal["scores", "traces"] = "scores") -> "DataFrame":
        """Give the `scores` by strategy, or the `traces` by time, as `frame["azp_m"]["mpcd"]`."""
        study = self.study
        if table == "scores":
            rows = ((name, *astuple(score)) for name, score in study.scores.items())
            columns = ["strategy", *(key.name for key in fields(Score))]
            return frame_of_rows(rows, columns).set_index("strategy")
        if table != "traces":
            raise InputError(f"a backtest has no table '{table}'. Ask for scores or traces.")
        series = {
            (key.name, name): getattr(traces, key.name)
            for key in fields(Traces)
            for name, traces in study.traces.items()
        }
        step, steps = timedelta(minutes=study.step_minutes), step_count(self._site, study.days)
        return frame_over_time((study.start + k * step for k in range(steps)), series)

    def to_dict(self) -> dict[str, Any]:
        """Give the command's JSON."""
        return asdict(self.study) | {"start": self.study.start.isoformat()}

    def to_html(self) -> str:
        """Give the report, as a page that needs no other file."""
        return report_html(self.study, Units.of(self._site.display))


def backtest(
    site: SiteLike,
    *,
    network: Any = None,
    days: int = 7,
    seed: int | None = None,
    loggers: int = 8,
    progress: Callable[[str, int, int | None], None] = lambda stage, done, total: None,
    warn: Warn = log_warning,
) -> BacktestResult:
    """Run the real cycle against a simulated plant, and compare it with simpler control.

    `seed` replaces `simulation.seed`. A site with no sensors gets `loggers` loggers.
    Workers are spawned, so a script calls this under `if __name__ == "__main__":`.
    """
    check_count("days", days, 1, 366)
    check_count("loggers", loggers, 0, 10**6)
    settings = read_site(site, network)
    if seed is not None:
        check_count("seed", seed, 0, 2**63 - 1)
        simulation = settings.simulation.model_copy(update={"seed": int(seed)})
        settings = settings.model_copy(update={"simulation": simulation})
    done, interrupted = Counter[str](), threading.Event()

    def advance(key: str) -> None:
        if interrupted.is_set():
            raise CancelledError
        done[key] += 1
        progress(NAMES[key], done[key], step_count(settings, days))

    with _without_cycle_log():
        model = prepare(settings, loggers, inp_text(network))
        for warning in model.warnings:
            warn(warning)
        study = _outside_event_loop(lambda: run_study(model, int(days), advance), interrupted)
    return BacktestResult(study, settings)


@contextmanager
def _without_cycle_log() -> Iterator[None]:
    """The result counts the cycles' outcomes; a line for each would bury all else."""
    before = structlog.get_config()["wrapper_class"]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    try:
        yield
    finally:
        structlog.configure(wrapper_class=before)


def _outside_event_loop(run: Callable[[], Study], interrupted: threading.Event) -> Study:
    """The cycle needs an event loop of its own, and a notebook's thread already runs one."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            try:
                return thread.submit(run).result()
            finally:
                interrupted.set()
    return run()
