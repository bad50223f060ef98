"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file (TOML).")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a site-file key. May be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
HistoryPath = Annotated[
    Path, typer.Argument(metavar="HISTORY", help="A historian's export, as CSV or Excel.")
]
DateOrderOption = Annotated[
    Literal["dmy", "mdy"] | None,
    typer.Option("--date-order", help="How the file writes a date such as 01/02/2026."),
]


def listed_ids(text: str) -> list[str]:
    """Split an option such as `A,B` into its IDs, each once."""
    return list(dict.fromkeys(filter(None, (part.strip(" ") for part in text.split(",")))))
