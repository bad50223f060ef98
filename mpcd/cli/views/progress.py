"""What a study says while it works: warnings, and a bar for each stage."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def print_warning(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int | None], None]]:
    from rich.console import Console
    from rich.progress import Progress, TaskID

    bars: dict[str, TaskID] = {}
    with Progress(console=Console(stderr=True), transient=True) as progress:

        def show(stage: str, done: int, total: int | None) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=total)
            progress.update(bars[stage], completed=done)

        yield show
