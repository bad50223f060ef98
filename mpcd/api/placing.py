"""Choose where to install valves and loggers."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpcd.api.inputs import SiteLike, Warn, check_count, inp_text, log_warning, read_site
from mpcd.errors import InputError, MpcdError
from mpcd.frames import frame_of_rows
from mpcd.model.site_model import SiteModel, load_model
from mpcd.optimize.workers import start_workers
from mpcd.optimize.workers.port import Workers
from mpcd.site.planning import Cleaning
from mpcd.site.schema import Site
from mpcd.studies.placement import outcome
from mpcd.studies.placement.afv_sites import AfvSiting
from mpcd.studies.placement.choice import Choice, read_choice
from mpcd.studies.placement.pcv_sites import PcvSiting
from mpcd.studies.placement.report.summary import placement_html, placement_json
from mpcd.studies.placement.search import SearchProgress
from mpcd.studies.placement.site_file import site_text

if TYPE_CHECKING:
    from mpcd.frames import DataFrame

Ids = Iterable[str] | str | None
Diameters = tuple[float, float] | str | None


@dataclass(frozen=True)
class PlacementResult:
    placement: outcome.Placement = field(repr=False)
    _searched: Site = field(repr=False)

    @property
    def site(self) -> Site:
        """With the new equipment. `plan`, `hindcast` and `backtest` take it as their site."""
        return self.placement.model.site

    def to_frame(self) -> "DataFrame":
        """Give a row for each new valve, in the order in which to install them, then each logger.

        `objective` is that of the plan with the valve and all before it, and `gain` is its fall.
        """
        rows: list[tuple[Any, ...]] = [
            (valve.kind, valve.id, valve.junction, increment.gain, increment.trial.objective)
            for increment in self.placement.increments
            for valve in increment.valves
        ]
        junctions = (logger.junction for logger in self.placement.loggers)
        rows += (("logger", junction, junction, math.nan, math.nan) for junction in junctions)
        return frame_of_rows(rows, ("kind", "id", "junction", "gain", "objective"))

    def to_dict(self) -> dict[str, Any]:
        """Give the command's JSON."""
        return placement_json(self.placement)

    def to_html(self) -> str:
        """Give the report, as a page that needs no other file."""
        return placement_html(self.placement)

    def site_text(self, path: str | os.PathLike[str]) -> str:
        """Give the new site file, for saving at `path`."""
        return site_text(self._searched, self.placement, Path(path))


def place(
    site: SiteLike,
    *,
    network: Any = None,
    pcvs: int = 0,
    afvs: int = 0,
    loggers: int = 0,
    afv_flow: float = 10.0,
    pcv_at: Ids = None,
    pcv_not_at: Ids = None,
    pcv_diameter: Diameters = None,
    afv_at: Ids = None,
    afv_not_at: Ids = None,
    afv_diameter: Diameters = None,
    logger_at: Ids = None,
    logger_not_at: Ids = None,
    plans: int | None = None,
    workers: Workers | None = None,
    progress: Callable[[SearchProgress], None] = lambda now: None,
    warn: Warn = log_warning,
) -> PlacementResult:
    """Add up to `pcvs` and `afvs` valves, and `loggers` loggers, where they gain most.

    The arguments are the flags of `mpcd place`: `afv_flow` is in L/s, and diameters are in mm, as
    in `(100, 300)`. An interrupt returns the best scheme so far.
    Workers are spawned, so a script calls this under `if __name__ == "__main__":`.
    """
    for name, count, most in (("pcvs", pcvs, 50), ("afvs", afvs, 50), ("loggers", loggers, 200)):
        check_count(name, count, 0, most)
    if not pcvs + afvs + loggers:
        raise InputError("say what to place, as in --pcvs 3 --afvs 4 --loggers 8.")
    if not 0 < afv_flow < math.inf:
        raise InputError(f"--afv-flow {afv_flow:g}: give a flow above 0 L/s.")
    settings = read_site(site, network)
    has_valves = bool(settings.pcv or settings.afv)
    if not (pcvs or afvs or has_valves):
        raise InputError(
            f"{settings.path}: loggers follow the valves, and it has none. Add --pcvs."
        )
    sitings = (
        PcvSiting(pcvs, _choice("pcv", pcv_at, pcv_not_at, pcv_diameter)),
        AfvSiting(afvs, afv_flow, _choice("afv", afv_at, afv_not_at, afv_diameter)),
    )
    wishes = outcome.Wishes(sitings, loggers, _choice("logger", logger_at, logger_not_at), plans)
    model = _model(settings, inp_text(network), afvs > 0, warn)
    with ExitStack() as stack:
        if workers is None:
            solver = settings.solver
            workers = stack.enter_context(closing(start_workers(solver.workers, solver.scheduler)))
        placement = outcome.place(model, wishes, workers, progress)
    if not (placement.valves or has_valves):
        why = placement.stopped or "none gains anything within the limits"
        raise MpcdError(
            f"{settings.path}: no valve was placed, because {why}. Nothing was written."
        )
    return PlacementResult(placement, model.site)


def _choice(name: str, only: Ids, never: Ids, diameters: Diameters = None) -> Choice:
    def as_list(ids: Ids) -> list[str] | None:
        return None if ids is None else [ids] if isinstance(ids, str) else list(map(str, ids))

    if diameters is not None and not isinstance(diameters, str):
        diameters = "-".join(map(str, diameters))
    return read_choice(name, as_list(only), as_list(never), diameters)


def _model(site: Site, inp: str | None, needs_window: bool, warn: Warn) -> SiteModel:
    model = load_model(site, inp)
    for warning in model.warnings:
        warn(warning)
    if not needs_window or site.cleaning is not None:
        return model
    opens, closes = outcome.peak_window(model)
    warn(
        f"{site.path} has no [cleaning], so the new site flushes from {opens} to {closes}, "
        "when flows are fastest."
    )
    cleaning = Cleaning.model_validate({"window": [opens, closes]})
    return load_model(site.model_copy(update={"cleaning": cleaning}), model.inp)
