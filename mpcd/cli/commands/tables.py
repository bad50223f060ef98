"""`mpcd tables`: setpoint tables for controllers that need no mpcd."""

import json
from dataclasses import asdict
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpcd.cli.options import AsJson, Overrides, SitePath
from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.model.site_model import SiteModel
    from mpcd.studies.tables.design import TableStudy
    from mpcd.studies.tables.sources import LoggedDays

_RUNS_AT_A_TIME = 50  # A run's record can take a megabyte.


class TableKind(StrEnum):
    TIME = "time"
    FLOW = "flow"


def register(app: typer.Typer) -> None:
    app.command()(tables)


def tables(
    site_path: SitePath,
    kind: Annotated[TableKind | None, typer.Option(help="Make only this kind.")] = None,
    rows: Annotated[int, typer.Option(min=2, max=32, help="The most rows in a table.")] = 32,
    from_log: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=366,
            metavar="DAYS",
            help="Begin from this many days up to the site's last run, not from a plan.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The folder for the CSV files. [default: SITE-tables]"),
    ] = None,
    as_json: AsJson = False,
    overrides: Overrides = None,
) -> None:
    """Make time and flow-modulation tables for ordinary controllers, and check them in EPANET.

    It reports the share of the full fall in AZP that the tables keep on the busiest day. The full
    fall is that of a plan without flushing, or of the log's median setpoints. It exits with 1 if a
    kind of table is refused.
    """
    from rich.console import Console

    from mpcd.cli.views.tables import tables_report
    from mpcd.model.site_model import load_model
    from mpcd.site.load import load_site
    from mpcd.studies.tables.design import make_tables

    model = load_model(load_site(site_path, overrides))
    folder = output or Path(f"{site_path.stem}-tables")
    if not folder.parent.is_dir() or folder.is_file():
        raise InputError(f"{folder}: no folder can be made here. Change --output.")
    for warning in model.warnings:
        typer.echo(f"warning: {warning}", err=True)
    with Console(stderr=True).status("Preparing") as status:
        study = make_tables(
            model,
            [one.value for one in TableKind if kind in (None, one)],
            rows,
            _logged(model, from_log) if from_log else None,
            lambda name, days: status.update(f"Tuning {name} tables: {days} days run in EPANET"),
        )
    files = _write(model, study, folder)
    if as_json:
        print(json.dumps(asdict(study) | {"files": [*map(str, files)]}))
    else:
        console = Console(highlight=False, markup=False, emoji=False)
        for part in tables_report(model.site, study, files):
            console.print(part)
    if any(one.refused for one in study.tables):
        raise typer.Exit(1)


def _logged(model: "SiteModel", days: int) -> "LoggedDays":
    """The days count back from the site's last run."""
    from mpcd.runlog.address import address_of
    from mpcd.runlog.reader import Filter, LogReader
    from mpcd.studies.tables.sources import logged_days

    reader, name = LogReader(address_of(model.site)), model.site.name
    last = reader.entries(Filter(name), 1)
    entries = reader.entries(Filter(name, last[0].started - timedelta(days))) if last else []
    batches = (entries[k : k + _RUNS_AT_A_TIME] for k in range(0, len(entries), _RUNS_AT_A_TIME))
    return logged_days(model, (run for batch in batches for run in reader.runs(batch)))


def _write(model: "SiteModel", study: "TableStudy", folder: Path) -> list[Path]:
    """An older table of a kind that is now refused is removed, lest it be taken for checked."""
    from mpcd.files import write_text
    from mpcd.studies.tables.export import file_name, table_csv

    files = []
    try:
        for one in study.tables:
            for valve in model.site.pcv:
                path = folder / file_name(valve.link, one.kind)
                if one.refused:
                    path.unlink(missing_ok=True)
                else:
                    folder.mkdir(exist_ok=True)
                    write_text(path, table_csv(one, valve.link))
                    files.append(path)
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {error.strerror}. Change --output.") from None
    return files
