"""The pumps and valves that others set, and that mpcd can read."""

from dataclasses import dataclass
from datetime import datetime

from mpcd.site.schema import Site


@dataclass(frozen=True, eq=False)
class EquipmentKind:
    name: str
    """Its section in the site file, and the prefix of its tags."""
    flag: str
    """The last part of the tag that is true while it lets water through."""
    setting: str
    """The same for the tag that gives its setting."""
    closed_word: str


PUMP = EquipmentKind("pump", flag="running", setting="speed", closed_word="stopped")
VALVE = EquipmentKind("valve", flag="open", setting="setting", closed_word="shut")
EQUIPMENT_KINDS = (PUMP, VALVE)
EQUIPMENT_PREFIXES = tuple(f"{kind.name}." for kind in EQUIPMENT_KINDS)


@dataclass(frozen=True)
class Equipment:
    kind: EquipmentKind
    link: str

    @property
    def label(self) -> str:
        return f"{self.kind.name.capitalize()} {self.link}"

    @property
    def flag_tag(self) -> str:
        return f"{self.kind.name}.{self.link}.{self.kind.flag}"

    @property
    def setting_tag(self) -> str:
        return f"{self.kind.name}.{self.link}.{self.kind.setting}"


@dataclass(frozen=True)
class EquipmentState:
    is_open: bool
    """For a pump, whether it runs."""
    setting: float | None = None
    """A pump's relative speed, or a valve's setting; None for the model's."""
    flow_l_s: float | None = None
    """Of a valve that is known only by its meter, from the link's first node to its second."""


@dataclass(frozen=True)
class EquipmentLog:
    """What one pump or valve has done lately."""

    changes: tuple[tuple[datetime, EquipmentState], ...]
    """Each state with the time that it began, oldest first."""
    read_at: datetime
    surprise_since: datetime | None = None
    """Since when neither the model's controls nor recent days have explained its state."""
    expected: EquipmentState | None = None
    """During a surprise, the state that it should be in."""
    may_be_called_for: bool = False
    """It is idle, but no reading has yet shown that its controls have stopped calling for it."""

    @property
    def latest(self) -> EquipmentState:
        return self.changes[-1][1]


def listed_equipment(site: Site) -> tuple[Equipment, ...]:
    """List what the site file names. A model also follows any other pump that has a meter."""
    return tuple(
        Equipment(kind, entry.link)
        for kind in EQUIPMENT_KINDS
        for entry in getattr(site, kind.name)
    )
