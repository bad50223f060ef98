"""Whatever comes from the log is printed as text, never as markup or a terminal's commands."""

import json
import re
import sys
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from mpcd.runlog.codec import plain


def print_json(value: object) -> None:
    print(json.dumps(plain(value), indent=2))


def styled(text: str, style: str = "") -> Text:
    return Text.assemble((re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text), style))


def say(text: Text | str = "", style: str = "") -> None:
    _console().print(text if isinstance(text, Text) else styled(text, style), soft_wrap=True)


def heading(title: str) -> None:
    say()
    say(title, "bold")


def table(columns: Sequence[str] | None, rows: Iterable[Sequence[str | Text]]) -> None:
    """A column whose name begins with `>` is aligned right. Only the last one wraps."""
    made = Table(box=None, pad_edge=False, show_header=any(columns or ()), header_style="dim")
    columns = columns or ("", "")
    for number, name in enumerate(columns, 1):
        made.add_column(
            name.lstrip(">"),
            justify="right" if name.startswith(">") else "left",
            no_wrap=number < len(columns),
            overflow="fold",
        )
    for row in rows:
        made.add_row(*(cell if isinstance(cell, Text) else styled(cell) for cell in row))
    console = _console()
    for line in console.render_lines(made, pad=False):
        text = Text.assemble(*((part.text, part.style or "") for part in line))
        text.rstrip()
        console.print(text)


def say_if_cut(shown: int, total: int) -> None:
    if total > shown:
        say(f"The newest {shown} of {total:,}. Use --limit for more.", "dim")


def _console() -> Console:
    # In a pipe, each row stays on one line for grep.
    return Console(highlight=False, width=None if sys.stdout.isatty() else 1000)
