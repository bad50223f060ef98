"""`mpcd runs list|show|export|replay`"""

import os
import sys
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.choose_log import (
    LogOption,
    RunArguments,
    SiteArgument,
    SiteOption,
    open_for_run,
    open_source,
)
from mpcd.cli.options import AsJson, Limit, Since, Until
from mpcd.errors import InputError

Outcomes = Annotated[
    list[str] | None,
    typer.Option(
        "--outcome",
        metavar="OUTCOME",
        help="ok, degraded, relaxed, carried, failed or running. May be repeated.",
    ),
]


class ExportTable(StrEnum):
    runs = "runs"
    schedules = "schedules"
    inputs = "inputs"
    writes = "writes"
    violations = "violations"


def register(app: typer.Typer) -> None:
    runs = typer.Typer(help="See what mpcd did, and why.", no_args_is_help=True)
    runs.command("list")(list_runs)
    for command in (show, export, replay):
        runs.command()(command)
    app.add_typer(runs, name="runs")


def list_runs(
    argument: SiteArgument = None,
    site: SiteOption = None,
    log: LogOption = None,
    since: Since = None,
    until: Until = None,
    outcomes: Outcomes = None,
    limit: Limit = 24,
    as_json: AsJson = False,
) -> None:
    """List runs, newest first."""
    from mpcd.cli.views.runs import print_entries
    from mpcd.cli.views.terminal import print_json
    from mpcd.reports.status import filter_of

    source = open_source(site, log, argument)
    reader = source.reader
    wanted = filter_of(reader, source.site, since, until, outcomes or [])
    entries = reader.entries(wanted, limit or None)
    total = sum(reader.counts(wanted).values())
    if as_json:
        print_json({"total": total, "runs": entries})
    elif entries:
        fingerprints = {entry.fingerprint for entry in entries}
        print_entries(entries, {key: reader.settings(key) for key in fingerprints}, total)
    else:
        print("No runs match." if since or until or outcomes else "No runs yet.")


def show(
    arguments: RunArguments = None,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Explain one run: the latest, unless an id is given."""
    from mpcd.cli.views.runs import print_run
    from mpcd.cli.views.terminal import print_json
    from mpcd.reports.explain import explain

    source, run_id = open_for_run(site, log, arguments)
    explanation = explain(source.reader, source.run(run_id))
    if as_json:
        print_json(explanation.as_json())
    else:
        print_run(explanation)


def export(
    arguments: RunArguments = None,
    site: SiteOption = None,
    log: LogOption = None,
    since: Since = None,
    until: Until = None,
    outcomes: Outcomes = None,
    table: Annotated[
        ExportTable | None,
        typer.Option(help="What the CSV holds. Default: runs, or schedules if an id is given."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write here; .json means JSON."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write runs as CSV or JSON, oldest first: all that match, unless an id is given.

    JSON holds whole records. CSV holds one table, in UTC, with a row for each run, each valve or
    tag and step, or each broken limit and element. Text that a spreadsheet would take for a formula
    gets a leading apostrophe.
    """
    from mpcd.reports import export
    from mpcd.reports.status import filter_of

    as_json = as_json or (output is not None and output.suffix.lower() == ".json")
    if as_json and table:
        raise InputError("--table is for CSV; JSON always holds whole runs. Drop one of the two.")
    source, run_id = open_for_run(site, log, arguments)
    if run_id and (since or until or outcomes):
        raise InputError("an id already chooses the run. Drop it, or the filters.")
    if output and output.resolve() == source.reader.address.file:
        raise InputError(f"{output}: this is the run log itself. Choose another path.")
    if run_id:
        runs = iter([source.run(run_id)])
    else:
        wanted = filter_of(source.reader, source.site, since, until, outcomes or [])
        runs = export.records(source.reader, source.reader.entries(wanted)[::-1])
    table = table or (ExportTable.schedules if run_id else ExportTable.runs)
    pieces = export.as_json(runs) if as_json else export.as_csv(runs, table)
    if output:
        _write(output, pieces)
    else:
        sys.stdout.writelines(pieces)


def replay(
    arguments: RunArguments = None,
    site: SiteOption = None,
    log: LogOption = None,
    as_json: AsJson = False,
) -> None:
    """Solve a run again from the log alone, and show the difference. Writes nothing.

    It gives the same plan, unless the version has changed or a deadline cut either solve short. It
    exits with 0 either way, so a script should read `same` from the JSON.
    """
    from mpcd.cli.views.runs import print_replay
    from mpcd.cli.views.terminal import print_json
    from mpcd.reports.formatting import zone_of
    from mpcd.reports.replay import replay
    from mpcd.reports.units import Units

    source, run_id = open_for_run(site, log, arguments)
    run = source.run(run_id, solved=True)
    if sys.stderr.isatty():
        print(f"Solving run {run.id} again...", file=sys.stderr)
    result = replay(source.reader, run)
    if as_json:
        print_json(result)
    else:
        settings = source.reader.settings(run.fingerprint)
        print_replay(result, zone_of(settings), Units.logged(settings))


def _write(path: Path, pieces: Iterable[str]) -> None:
    """Write whole or not at all, without holding a year of runs in memory."""
    draft = path.parent / f".{path.name}.{os.getpid()}"
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            try:
                file.writelines(pieces)
                file.flush()
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Choose another path.") from None
