"""Judge a model against a utility's own recorded data."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpcd.api.inputs import SiteLike, Warn, inp_text, listed, log_warning, read_site
from mpcd.errors import InputError, suggestion
from mpcd.feedback.start_file import start_file_text
from mpcd.frames import frame_of_rows
from mpcd.model.site_model import SiteModel, load_model
from mpcd.optimize.workers import start_workers
from mpcd.records.operation.episodes import Episode
from mpcd.studies.hindcast import report
from mpcd.studies.hindcast.outcome import Grade, Hindcast, judge
from mpcd.studies.hindcast.replay import ReplayedHistory, replay
from mpcd.studies.hindcast.savings import estimate_savings
from mpcd_adapters.files.history import read_history
from mpcd_adapters.files.sources import DateOrder, TablesLike, hints_of, sources_of

if TYPE_CHECKING:
    from mpcd.frames import DataFrame


@dataclass(frozen=True)
class HindcastResult:
    summary: Hindcast
    """Scores, defects, balances and savings, under the names that the JSON gives them."""
    warnings: list[str]
    _replayed: ReplayedHistory = field(repr=False)

    @property
    def grade(self) -> Grade:
        """`good`, `mend_first`, `not_good` or `unknown`."""
        return self.summary.grade

    @property
    def verdict(self) -> str:
        return self.summary.verdict

    @property
    def alarms(self) -> list[Episode]:
        return self.summary.alarms

    def to_frame(self) -> "DataFrame":
        """Give a row for each step and junction: `predicted_m`, `lowest_m` and `measured_m`."""
        return frame_of_rows(report.prediction_rows(self._replayed), report.PREDICTION_COLUMNS)

    def to_csv(self) -> str:
        return report.predictions_csv(self._replayed)

    def to_dict(self) -> dict[str, Any]:
        """Give the command's JSON."""
        return report.hindcast_json(self.summary, self.warnings)

    def to_html(self) -> str:
        """Give the report, as a page that needs no other file."""
        return report.hindcast_html(self.summary, self._replayed, self.warnings)

    def learned_text(self) -> str:
        """Give what was learned, as the file that `feedback.start_from` names."""
        return start_file_text(self._replayed.model, self._replayed.known)


def hindcast(
    site: SiteLike,
    history: TablesLike,
    *,
    network: Any = None,
    watch: Iterable[str] | str = (),
    savings: bool = True,
    date_order: DateOrder | None = None,
    good_quality: Iterable[object] | str = (),
    rename: Mapping[Any, str] | Iterable[str] = (),
    progress: Callable[[str, int, int | None], None] = lambda stage, done, total: None,
    warn: Warn = log_warning,
) -> HindcastResult:
    """Run the daemon's estimator, margins and alarms over a history, and judge the model.

    `watch` lists further junctions to predict, whose readings mpcd never sees; "all" stands for
    every other logger in the history. `savings` makes one plan, on spawned workers, so a script
    calls this under `if __name__ == "__main__":`.
    """
    settings = read_site(site, network)
    if not (settings.logger or settings.meter):
        raise InputError(
            f"{settings.path}: there is no sensor to replay. Add a [[logger]] or [[meter]]."
        )
    model = load_model(settings, inp_text(network))
    hints = hints_of(date_order, good_quality, rename)
    file = read_history(model, sources_of(history), _watched(model, watch), hints)
    warnings = [*model.warnings, *file.warnings]
    for warning in warnings:
        warn(warning)
    slots = file.history.slots
    found = replay(model, file.history, file.watched, lambda n: progress("Replaying", n, slots))
    if not savings:
        return HindcastResult(judge(found, "It was not asked for."), warnings, found)
    progress("Planning the last day", 0, None)
    with closing(start_workers(settings.solver.workers, None)) as workers:
        return HindcastResult(judge(found, estimate_savings(found, workers)), warnings, found)


def _watched(model: SiteModel, watch: Iterable[str] | str) -> list[str] | None:
    junctions = listed(watch)
    if junctions == ["all"] and "all" not in model.junction_index:
        return None
    for junction in junctions:
        if junction not in model.junction_index:
            remedy = suggestion(junction, model.junctions, "Check the ID in the model.")
            raise InputError(f"--watch: there is no supplied junction '{junction}'. {remedy}")
    return junctions
