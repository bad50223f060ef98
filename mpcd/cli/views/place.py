"""A placement in the terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from mpcd.studies.placement.outcome import Placement
from mpcd.studies.placement.report.summary import gain_table, remarks
from mpcd.studies.placement.search import SearchProgress


@contextmanager
def showing_progress() -> Iterator[Callable[[SearchProgress], None]]:
    """Draw a bar on a terminal, and elsewhere print a line after each batch of plans."""
    if not sys.stderr.isatty():
        printed = set()

        def print_if_new(now: SearchProgress) -> None:
            if (line := f"{now.stage}: {_so_far(now)}") not in printed:
                printed.add(line)
                print(line, file=sys.stderr, flush=True)

        yield print_if_new
        return
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[so_far]}")
    with Progress(
        *columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("Starting", total=None, so_far="")
        yield lambda now: bar.update(
            task,
            description=now.stage,
            completed=now.plans,
            total=now.expected_plans,
            so_far=_so_far(now),
        )


def _so_far(now: SearchProgress) -> str:
    return f"best {now.best.objective:.2f} after {now.plans} plan{'s' * (now.plans != 1)}"


def print_placement(placement: Placement, wanted: int) -> None:
    headings, *rows = gain_table(placement)
    table = Table(
        *(Column(name, justify="right" if k else "left") for k, name in enumerate(headings)),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        padding=(0, 0, 0, 1),
    )
    for row in rows:
        table.add_row(*map(Text, row))
    Console(highlight=False, width=None if sys.stdout.isatty() else 200).print(table)
    lines = remarks(placement)
    if len(placement.valves) < wanted and not placement.stopped:
        lines.append(
            f"Placed {len(placement.valves)} of {wanted} valves: no other gained anything."
        )
    if lines:
        print("\n" + "\n".join(lines))
