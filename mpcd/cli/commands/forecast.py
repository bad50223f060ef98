"""`mpcd forecast`: tomorrow's demand, from recorded demand."""

import json
import math
import sys
from datetime import date, datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from mpcd.cli.options import AsJson, DateOrderOption, HistoryPath
from mpcd.errors import InputError

_MOST_HOURS = 24 * 28


def register(app: typer.Typer) -> None:
    app.command()(forecast)


def forecast(
    history: HistoryPath,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Use only rows before this time. [default: the history's end]"
        ),
    ] = None,
    hours: Annotated[int, typer.Option(min=1, max=_MOST_HOURS, help="How far ahead.")] = 24,
    csv: Annotated[
        Path | None, typer.Option(help="Write the forecast to this file, and not to the screen.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The local time zone, such as Europe/Rome.")
    ] = None,
    holidays: Annotated[
        str | None, typer.Option(metavar="DATE,DATE", help="Days that count as Sundays.")
    ] = None,
    site_path: Annotated[
        Path | None, typer.Option("--site", help="Take the time zone and holidays from this site.")
    ] = None,
    date_order: DateOrderOption = None,
    as_json: AsJson = False,
) -> None:
    """Forecast each column of a history, in a form that `mpcd plan --forecast` takes."""
    from mpcd.files import refuse_to_overwrite, write_text
    from mpcd_adapters.files.recorded import forecast_history

    refuse_to_overwrite([csv], [history, site_path])
    zone, days = _calendar(site_path, timezone, holidays)
    table = forecast_history(history, _start(start, zone), hours, zone, days, date_order)
    for warning in table.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if csv:
        write_text(csv, table.csv())
    if as_json:
        columns = {
            heading: {
                key: [None if math.isnan(x) else float(f"{x:.6g}") for x in series]
                for key, series in zip(("forecast", "standard_error"), found, strict=True)
            }
            for heading, found in table.columns.items()
        }
        times = [time.isoformat() for time in table.times]
        minutes = round(table.step.total_seconds() / 60)
        print(json.dumps({"times": times, "step_minutes": minutes, "columns": columns}))
    elif csv:
        print(f"Wrote {csv}: {len(table.times)} steps from {table.times[0]:%Y-%m-%d %H:%M}.")
    else:
        print(table.csv(), end="")


def _start(text: str | None, zone: tzinfo | None) -> datetime | None:
    from mpcd_adapters.files.cells import parse_time

    if text is None:
        return None
    if text == "now":
        return datetime.now().astimezone(zone)
    if text[:4].isdecimal() and (time := parse_time(text)):
        return time
    raise InputError(f"--start {text}: write `now`, or a time such as 2026-03-01T07:00.")


def _calendar(
    site_path: Path | None, timezone: str | None, holidays: str | None
) -> tuple[tzinfo | None, frozenset[date]]:
    from mpcd.site.fields import time_zone
    from mpcd.site.load import load_site

    site = load_site(site_path) if site_path else None
    zone, days = (site.horizon.tz, set(site.control.holidays)) if site else (None, set())
    try:
        zone = time_zone(timezone) if timezone else zone
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    for text in (holidays or "").replace(",", " ").split():
        try:
            days.add(date.fromisoformat(text))
        except ValueError:
            raise InputError(f"--holidays {text}: write dates such as 2026-12-25.") from None
    return zone, frozenset(days)
