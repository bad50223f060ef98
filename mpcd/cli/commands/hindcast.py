"""`mpcd hindcast`: would mpcd have been right on a utility's own recorded data?"""

import json
import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.options import AsJson, DateOrderOption, HistoryPath, Overrides, SitePath, listed_ids
from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.model.site_model import SiteModel
    from mpcd.studies.hindcast.outcome import Hindcast
    from mpcd.studies.hindcast.replay import ReplayedHistory
    from mpcd_adapters.files.history import HistoryFile


def register(app: typer.Typer) -> None:
    app.command()(hindcast)


def hindcast(
    site_path: SitePath,
    history: HistoryPath,
    watch: Annotated[
        str,
        typer.Option(
            metavar="ID,ID",
            help="Further junctions to predict, whose readings mpcd never sees; `all` for every "
            "other logger in the history.",
        ),
    ] = "",
    csv: Annotated[Path | None, typer.Option(help="Write each prediction to this file.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="Write OUTPUT.json and OUTPUT.html. [default: SITE-hindcast]"
        ),
    ] = None,
    learned: Annotated[
        Path | None, typer.Option(help="Write what was learned, for feedback.start_from.")
    ] = None,
    savings: Annotated[
        bool, typer.Option(help="Whether to make the plan that estimates the savings.")
    ] = True,
    date_order: DateOrderOption = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Run the daemon's estimator, margins and alarms over recorded data, and judge the model."""
    from rich.console import Console

    from mpcd.cli.views.hindcast import hindcast_summary
    from mpcd.feedback.start_file import start_file_text
    from mpcd.files import refuse_to_overwrite, write_text
    from mpcd.model.site_model import load_model
    from mpcd.site.load import load_site
    from mpcd.studies.hindcast.report import hindcast_html, hindcast_json, predictions_csv
    from mpcd_adapters.files.history import read_history

    site = load_site(site_path, overrides)
    if not (site.logger or site.meter):
        raise InputError(
            f"{site.path}: there is no sensor to replay. Add a [[logger]] or [[meter]]."
        )
    output = output or Path(f"{site_path.stem}-hindcast")
    stem = output.with_suffix("") if output.suffix in (".json", ".html") else output
    page, data = Path(f"{stem}.html"), Path(f"{stem}.json")
    inputs = [site_path, history, site.resolve(site.network.inp)]
    refuse_to_overwrite([page, data, csv, learned], inputs)
    model = load_model(site)
    file = read_history(model, history, _watched(model, watch), date_order)
    warnings = [*model.warnings, *file.warnings]
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)

    found, result = _run(model, file, savings)
    document = json.dumps(hindcast_json(result, warnings))
    if csv:
        write_text(csv, predictions_csv(found))
    if learned:
        write_text(learned, start_file_text(found.model, found.known))
    write_text(data, document)
    write_text(page, hindcast_html(result, found, warnings))
    if as_json:
        print(document)
        return
    console = Console(highlight=False, width=None if sys.stdout.isatty() else 200)
    for part in hindcast_summary(site, result):
        console.print(part)
    print(f"\nWrote {', '.join(str(path) for path in (page, data, csv, learned) if path)}.")
    if result.grade == "good":
        check = f"mpcd check {shlex.quote(str(site_path))}"
        print(f"Next, connect to the plant as docs/commissioning.md describes: {check}")


def _watched(model: "SiteModel", watch: str) -> list[str] | None:
    from mpcd.errors import suggestion

    if watch == "all" and watch not in model.junction_index:
        return None
    for junction in (junctions := listed_ids(watch)):
        if junction not in model.junction_index:
            remedy = suggestion(junction, model.junctions, "Check the ID in the model.")
            raise InputError(f"--watch: there is no supplied junction '{junction}'. {remedy}")
    return junctions


def _run(
    model: "SiteModel", file: "HistoryFile", savings: bool
) -> tuple["ReplayedHistory", "Hindcast"]:
    from rich.console import Console
    from rich.progress import Progress

    from mpcd.optimize.workers import start_workers
    from mpcd.studies.hindcast.outcome import judge
    from mpcd.studies.hindcast.replay import replay
    from mpcd.studies.hindcast.savings import estimate_savings

    with Progress(console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task("Replaying", total=file.history.slots)
        found = replay(
            model, file.history, file.watched, lambda done: progress.update(bar, completed=done)
        )
        if not savings:
            return found, judge(found, "It was not asked for.")
        progress.add_task("Planning the last day", total=None)
        with closing(start_workers(model.site.solver.workers, None)) as workers:
            return found, judge(found, estimate_savings(found, workers))
