"""`mpcd forecast`: tomorrow's demand, from recorded demand."""

import json
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson, DateOrderOption, GoodQuality, HistoryPaths, Renames
from mpcd.errors import InputError


def register(app: typer.Typer) -> None:
    app.command()(forecast)


def forecast(
    history: HistoryPaths,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Use only rows before this time. [default: the history's end]"
        ),
    ] = None,
    hours: Annotated[int, typer.Option(help="How far ahead, up to four weeks.")] = 24,
    csv: Annotated[
        Path | None, typer.Option(help="Write the forecast to this file, and not to the screen.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The local time zone, such as Europe/Rome.")
    ] = None,
    holidays: Annotated[
        str | None,
        typer.Option(metavar="DATE,DATE", help="Days, past and coming, that count as Sundays."),
    ] = None,
    site_path: Annotated[
        Path | None, typer.Option("--site", help="Take the time zone and holidays from this site.")
    ] = None,
    date_order: DateOrderOption = None,
    good_quality: GoodQuality = None,
    rename: Renames = None,
    as_json: AsJson = False,
) -> None:
    """Forecast each column of a history, in a form that `mpcd plan --forecast` takes.

    The forecast's step is the nearest to the history's own, from 15 minutes to a day. With no time
    zone, times are taken as they are written. The JSON has `times`, `step_minutes`, and each
    column's `forecast` and `standard_error`.
    """
    from mpcd.api.forecasting import forecast_demand
    from mpcd.cli.views.progress import print_warning
    from mpcd.files import refuse_to_overwrite, write_text
    from mpcd_adapters.files.sources import paths_in

    refuse_to_overwrite([csv], [*paths_in(history), site_path])
    if csv and any(folder.resolve() in csv.resolve().parents for folder in history):
        raise InputError(
            f"{csv}: a later run would read it as history. Write it to another folder."
        )
    table = forecast_demand(
        history,
        start=start,
        hours=hours,
        timezone=timezone,
        holidays=holidays or (),
        site=site_path,
        date_order=date_order,
        good_quality=good_quality or (),
        rename=rename or (),
        warn=print_warning,
    )
    if csv:
        write_text(csv, table.to_csv())
    if as_json:
        print(json.dumps(table.to_dict()))
    elif csv:
        print(f"Wrote {csv}: {len(table.times)} steps from {table.times[0]:%Y-%m-%d %H:%M}.")
    else:
        print(table.to_csv(), end="")
