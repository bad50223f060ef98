"""Name an export's series: by its heading, by what the user calls it, or by its file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mpcd_adapters.files.formats.headings import UNNAMED, bare
from mpcd_adapters.files.formats.table import Table
from mpcd_adapters.files.sources import Source
from mpcd_adapters.files.units import heading_key, name_in, split_unit

_PERIOD = re.compile(
    r"(^|[ _-]+)((week|wk|w|part)[ _-]?\d+|(19|20)\d\d([-_]?w?\d\d){1,2}([-_t ]?\d{4,6})?)$",
    re.IGNORECASE,
)


def file_label(source: Source, sheet: str | None) -> str:
    """Return `north` for north.csv, north_2026-06.csv and north/week25.csv."""
    if sheet or not isinstance(source, Path):
        return sheet or str(source)
    label = Path(source.name.removesuffix(".gz")).stem
    while (shorter := _PERIOD.sub("", label)) != label:
        label = shorter
    return label or source.absolute().parent.name


def labelled(heading: str, label: str) -> str:
    """Name a series that is headed only `value` or `flow` after its file."""
    name, unit = split_unit(heading)
    name = f"{label} {name}" if re.match("flow|pressure|level|head|ch", bare(name)) else label
    return f"{name} ({unit})" if unit else name


def is_unnamed(heading: str) -> bool:
    return bool(UNNAMED.fullmatch(bare(heading)))


def tag_paths(table: Table) -> dict[str, str] | None:
    """Read Ignition's list of tags, `sqlth_te`, which names each `tagid` of its other tables."""
    names = [bare(heading) for heading in table.header]
    if "id" not in names or "tagpath" not in names or any("value" in name for name in names):
        return None
    return {
        str(number): str(path)
        for block in (table.first, *table.rest)
        for number, path in zip(
            block.columns[names.index("id")], block.columns[names.index("tagpath")], strict=True
        )
    }


@dataclass
class Namer:
    is_wanted: Callable[[str], bool] | None
    rename: Mapping[str, str]
    ignored: dict[str, None] = field(default_factory=dict)
    """The headings that were not wanted, in order."""
    unused: set[str] = field(init=False)
    """What `rename` lists, and no file has had yet."""

    def __post_init__(self) -> None:
        self._old = {heading_key(old): old for old in self.rename}
        self.unused = set(self.rename)

    def knows(self, text: str) -> bool:
        """Tell whether a cell is likely to name a series."""
        if name_in(text, self._old):
            return True
        return self.is_wanted(text) if self.is_wanted else text.lstrip("[\\/")[:1].isalpha()

    def name(self, heading: str, label: str, is_only: bool) -> str | None:
        """A file's only series may go by the file's name alone."""
        unit = split_unit(heading)[1]
        names = [heading, *([labelled(heading, label)] if is_unnamed(heading) else [])]
        names += [f"{label} ({unit})" if unit else label] if is_only else []
        for name in names:
            if key := name_in(name, self._old):
                self.unused.discard(self._old[key])
                new = self.rename[self._old[key]]
                names = [f"{new} ({unit})" if unit and not split_unit(new)[1] else new]
                break
        found = next((name for name in names if not self.is_wanted or self.is_wanted(name)), None)
        if found is None:
            self.ignored[names[is_unnamed(names[0]) and len(names) > 1]] = None
        return found
