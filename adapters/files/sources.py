"""Where a table comes from: a file, or pandas."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.frames import DataFrame

TableLike: TypeAlias = "str | os.PathLike[str] | DataFrame"


@dataclass(frozen=True)
class InMemory:
    """A caller's table as CSV, so that it follows the same rules as a file."""

    raw: bytes

    def __str__(self) -> str:
        return "the table"


Source = Path | InMemory


def source_of(given: Any) -> Source:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    table = given.to_frame() if hasattr(given, "to_frame") else given
    if not hasattr(table, "to_csv"):
        raise InputError(f"give a file's path or a pandas DataFrame, not {type(given).__name__}.")
    only_counts_rows = table.index.dtype.kind in "iu"
    label = (table.index.name or "time") if table.index.nlevels == 1 else None
    return InMemory(table.to_csv(index=not only_counts_rows, index_label=label).encode())
