"""Where tables come from: files, folders or pandas. And what a user says about their reading."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from mpcd.errors import InputError

if TYPE_CHECKING:
    from mpcd.frames import DataFrame

TableLike: TypeAlias = "str | os.PathLike[str] | DataFrame"
TablesLike: TypeAlias = "TableLike | Iterable[TableLike]"
DateOrder = Literal["dmy", "mdy"]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".prn", ".dat", ".sli", ".gz", ".xlsx", ".xlsm", ".xls")


@dataclass(frozen=True)
class InMemory:
    """A caller's table as CSV, so that it follows the same rules as a file."""

    name: str
    raw: bytes = field(repr=False)

    def __str__(self) -> str:
        return self.name


Source = Path | InMemory
Sources = Source | Sequence[Source]


@dataclass(frozen=True)
class Hints:
    """What only the user can know of an export."""

    date_order: DateOrder | None = None
    good_quality: tuple[str, ...] = ()
    """Each is `CODE,CODE`, or `COLUMN=CODE,CODE`."""
    rename: Mapping[str, str] = field(default_factory=dict)


NO_HINTS = Hints()


def hints_of(
    date_order: DateOrder | None,
    good_quality: Iterable[object] | str = (),
    rename: Mapping[Any, str] | Iterable[str] = (),
) -> Hints:
    """Take `rename` as a mapping, or as a command's `OLD=NEW`."""
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order {date_order}: write dmy or mdy.")
    names = {str(old): new for old, new in rename.items()} if isinstance(rename, Mapping) else {}
    for text in () if isinstance(rename, Mapping) else _several(rename):
        old, _, new = text.rpartition("=")
        if not (old.strip() and new.strip()):
            raise InputError(f"--rename {text}: write OLD=NEW, as in PT101=logger.J1.pressure.")
        names[old.strip()] = new.strip()
    return Hints(date_order, _several(good_quality), names)


def _several(items: Iterable[object] | str) -> tuple[str, ...]:
    return (items,) if isinstance(items, str) else tuple(map(str, items))


def sources_of(given: Any) -> list[Source]:
    """Take a path or a table, or several of them."""
    is_one = isinstance(given, str | Mapping) or hasattr(given, "to_csv")
    if is_one or not isinstance(given, Iterable):
        return [_source_of(given, "the table")]
    if found := [_source_of(one, f"table {number}") for number, one in enumerate(given, 1)]:
        return found
    raise InputError("the list of files is empty. Give at least one.")


def _source_of(given: Any, name: str) -> Source:
    if isinstance(given, str | os.PathLike):
        return Path(given)
    table = given.to_frame() if hasattr(given, "to_frame") else given
    if not hasattr(table, "to_csv"):
        raise InputError(f"give a file's path or a pandas DataFrame, not {type(given).__name__}.")
    index = table.index
    # A plain index only counts the rows, unless it has a name, as Unix times would.
    has_index = index.dtype.kind not in "iu" or bool(index.name)
    label = (index.name or "time") if index.nlevels == 1 else None
    return InMemory(name, table.to_csv(index=has_index, index_label=label).encode())


def listed_sources(sources: Sources) -> Sequence[Source]:
    return sources if isinstance(sources, Sequence) else [sources]


def sources_text(sources: Sources) -> str:
    first, *others = listed_sources(sources)
    return f"{first} and {len(others):,} more" if others else str(first)


def files_in(sources: Sources) -> Iterator[Source]:
    """List each file once, with each folder's tables in its place, at any depth."""
    seen = set()
    for source in listed_sources(sources):
        for file in _tables_in(source) if _is_folder(source) else [source]:
            if (key := file.resolve() if isinstance(file, Path) else file) not in seen:
                seen.add(key)
                yield file


def paths_in(sources: Sources) -> list[Path]:
    return [file for file in files_in(sources) if isinstance(file, Path)]


def _is_folder(source: Source) -> bool:
    return isinstance(source, Path) and os.path.isdir(source)  # noqa: PTH112, as it never raises


def _tables_in(source: Source) -> list[Source]:
    folder = Path(str(source))
    found: list[Source] = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _TABLE_SUFFIXES
        and path.is_file()
        # Hidden files, and the locks that Excel keeps beside open workbooks.
        and not any(p.startswith((".", "~$", "__MACOSX")) for p in path.relative_to(folder).parts)
    ]
    if not found:
        raise InputError(
            f"{folder}: the folder has no file that ends in {', '.join(_TABLE_SUFFIXES)}. "
            "Name the files themselves."
        )
    return found
