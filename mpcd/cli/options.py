"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file (TOML).")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a site-file key. May be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
