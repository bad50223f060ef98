"""The units that a site shows. Records keep m and L/s; only what people read is converted."""

import re
from dataclasses import dataclass
from typing import Any

from mpcd.records.actuators import KINDS
from mpcd.site.records import Display
from mpcd.units import SIZES


@dataclass(frozen=True)
class Unit:
    name: str
    factor: float = 1.0
    """How many of it make one m, or one L/s."""
    more_decimals: int = 0
    """How many more than in m or L/s keep about the same precision."""

    def number(self, value: float, decimals: int = 2, sign: str = "") -> str:
        return f"{value * self.factor:{sign}z.{max(decimals + self.more_decimals, 0)}f}"

    def text(self, value: float, decimals: int = 2, sign: str = "") -> str:
        return f"{self.number(value, decimals, sign)} {self.name}"


def _shown_units(more_decimals: dict[str, int]) -> dict[str, Unit]:
    return {
        name: Unit(name.replace("3", "³"), 1 / SIZES[name], more)
        for name, more in more_decimals.items()
    }


_PRESSURES = _shown_units({"m": 0, "bar": 1, "kPa": -1, "psi": 0})
_FLOWS = _shown_units({"L/s": 0, "m3/h": 0, "Ml/d": 1, "gpm": -1})
_VOLUMES = _shown_units({"m3": 0, "Ml": 3, "gal": -2})
_VOLUME_OF_FLOW = {"Ml/d": "Ml", "gpm": "gal"}
_LENGTH = Unit("m")

_NUMBER = r"[-+]?\d+(?:\.\d+)?"
_AMOUNT = re.compile(rf"(?<![\w.-])(?:({_NUMBER}) to )?({_NUMBER}) (m|L/s)(?![\w/³])")
_ABOUT_A_HEIGHT = re.compile(r"\b[Tt]ank\b|\bsource\.")


@dataclass(frozen=True)
class Units:
    pressure_unit: Unit = _PRESSURES["m"]
    flow_unit: Unit = _FLOWS["L/s"]
    volume_unit: Unit = _VOLUMES["m3"]

    @classmethod
    def of(cls, display: Display) -> "Units":
        return cls.logged({"display": display.model_dump()})

    @classmethod
    def logged(cls, settings: dict[str, Any]) -> "Units":
        """Read a snapshot's settings. A unit that only a later release knows gives m or L/s."""
        display = settings.get("display", {})
        return cls(
            _PRESSURES.get(display.get("pressure"), cls.pressure_unit),
            _FLOWS.get(display.get("flow"), cls.flow_unit),
            _VOLUMES[_VOLUME_OF_FLOW.get(display.get("flow"), "m3")],
        )

    def pressure(self, value_m: float, decimals: int = 2, sign: str = "") -> str:
        return self.pressure_unit.text(value_m, decimals, sign)

    def flow(self, value_l_s: float, decimals: int = 2, sign: str = "") -> str:
        return self.flow_unit.text(value_l_s, decimals, sign)

    def volume(self, value_m3: float, decimals: int = 1) -> str:
        return self.volume_unit.text(value_m3, decimals)

    def in_place_of(self, stored: str) -> Unit:
        """Give the unit to show for a stored one, where `m` is a pressure."""
        return {"m": self.pressure_unit, "L/s": self.flow_unit}.get(stored) or Unit(stored)

    def of_tag(self, tag: str) -> Unit | None:
        """Heads and levels are heights, so they stay in metres."""
        return {
            **{kind.name: self.in_place_of(kind.unit) for kind in KINDS},
            "logger": self.pressure_unit,
            **dict.fromkeys(("meter", "zone"), self.flow_unit),
            **dict.fromkeys(("source", "tank"), _LENGTH),
        }.get(tag.partition(".")[0])

    def sentence(self, text: str) -> str:
        """Convert the amounts in a sentence that mpcd logged. Never give it what a user wrote."""
        return "; ".join(self._clause(clause) for clause in text.split("; "))

    def _clause(self, clause: str) -> str:
        def converted(found: re.Match[str]) -> str:
            *numbers, stored = found.groups()
            unit = self.in_place_of(stored)
            if unit.name == stored or (stored == "m" and _ABOUT_A_HEIGHT.search(clause)):
                return found[0]
            texts = (
                unit.number(float(n), max(len(n.partition(".")[2]), 1), "+" * n.startswith("+"))
                for n in numbers
                if n
            )
            return f"{' to '.join(texts)} {unit.name}"

        return _AMOUNT.sub(converted, clause)


def pressure_units() -> dict[str, Unit]:
    """By name in lower case."""
    return {name.lower(): unit for name, unit in _PRESSURES.items()}
