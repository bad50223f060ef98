"""Arguments and options that several commands share."""

import getpass
from pathlib import Path
from typing import Annotated, Literal

import typer

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file (TOML).")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a site-file key. May be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
HistoryPaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="HISTORY...", help="A historian's exports: CSV or Excel files, or folders."
    ),
]
GoodQuality = Annotated[
    list[str] | None,
    typer.Option(
        "--good-quality",
        metavar="[COLUMN=]CODE,CODE",
        help="The values of a quality column that mean good; * accepts all. May be repeated.",
    ),
]
Renames = Annotated[
    list[str] | None,
    typer.Option("--rename", metavar="OLD=NEW", help="Rename a file's series. May be repeated."),
]
DateOrderOption = Annotated[
    Literal["dmy", "mdy"] | None,
    typer.Option(
        "--date-order", help="How to read a date such as 01/02/2026, if no other row settles it."
    ),
]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
Since = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="From this local date or time, or an age such as 6h or 7d."),
]
Until = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="Before this time. With several sites, a bare time is in UTC."
    ),
]
Limit = Annotated[
    int, typer.Option(min=0, max=10**9, metavar="N", help="The most to list; 0 for all.")
]
OperatorName = Annotated[
    str | None,
    typer.Option("--name", metavar="NAME", help="Who you are. Default: your login name."),
]


def name_or_login(name: str | None) -> str:
    try:
        return name or getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return ""


def listed_ids(text: str) -> list[str]:
    """Split an option such as `A,B` into its IDs, each once."""
    return list(dict.fromkeys(filter(None, (part.strip(" ") for part in text.split(",")))))
