"""The PLC's side of the handover as an IEC 61131-3 function block, for one site's valves."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files

import jinja2

from mpcd.errors import InputError
from mpcd.records.actuators import Actuator, actuators
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import Point, locate

MISSED_BEATS = 3
EARLY_S = 300
"""A plan may start this far ahead of the PLC's clock, since no two clocks agree."""
ROUNDING = 0.002
"""In m or L/s: what the PLC allows on bounds and moves."""
LARGEST = 1e6
"""In m or L/s: stands for no bound, and its thousandths still fit a DINT."""
_WHOLE = 1e-9  # the rounding error of a double, with room to spare


@dataclass(frozen=True)
class BlockValve:
    """A valve as the function block knows it. `name` begins each of its variables."""

    actuator: Actuator
    name: str
    points: dict[str, Point]

    @property
    def holds(self) -> bool:
        return self.actuator.kind.safe_value is None

    @property
    def max_move(self) -> float:
        return self.actuator.travel.max_move or 0.0

    def about(self, part: str) -> str:
        point = self.points[self.actuator.tag(part)]
        text = f"{point.tag.name}, in {wire_unit(point)}" if point.unit else point.tag.name
        return _comment(text)

    def converted(self, part: str, index: str = "") -> str:
        """Write the expression for a tag's value in m or L/s."""
        point = self.points[self.actuator.tag(part)]
        text = f"{self.name}_{part}{index}"
        literal: Callable[[float], str] = _real
        is_long = part == "schedule" and self.needs_lreal
        if is_long:
            text, literal = f"REAL_TO_LREAL({text})", _long_real
        if point.scale != 1:
            scale = literal(point.scale)
            text += f" * {scale}" if point.scale > 0 else f" * ({scale})"
        if point.datum_m:
            text += f" {'+' if point.datum_m > 0 else '-'} {literal(abs(point.datum_m))}"
        return f"MPCD_THOUSANDTHS({text})" if is_long else text

    @property
    def needs_lreal(self) -> bool:
        """Whether its counts fall between thousandths, where a REAL could round the wrong way."""
        point = self.points[self.actuator.tag("schedule")]
        thousandths = (1000 * point.scale, 1000 * point.datum_m)
        return point.is_register and any(abs(n - round(n)) > _WHOLE for n in thousandths)


def wire_unit(point: Point) -> str:
    return f"counts of {point.unit_text}" if point.is_register else point.unit


def block_valves(site: Site) -> list[BlockValve]:
    """Name each valve in ST, which ignores letter case and forbids two underscores in a row."""
    points, taken, valves = locate(site), set(), []
    for actuator in actuators(site):
        name = stem = "_".join([actuator.kind.name, *re.findall("[A-Za-z0-9]+", actuator.id)])
        count = 1
        while name.lower() in taken:
            count += 1
            name = f"{stem}_{count}"
        taken.add(name.lower())
        valves.append(BlockValve(actuator, name, points))
    return valves


def function_block(site: Site) -> str:
    valves = block_valves(site)
    if not valves:
        raise InputError(f"{site.path}: there is nothing for a PLC to control. Add a [[pcv]].")
    environment = jinja2.Environment(
        trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(real=_real, comment=_comment)
    template = (files("mpcd_adapters.plc") / "handover.st").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        site=site,
        valves=valves,
        scalar=site.control.handover == "scalar",
        last_step=site.horizon.steps - 1,
        timeout_ms=round(1000 * MISSED_BEATS * site.control.heartbeat_s),
        early_s=EARLY_S,
        tolerance=ROUNDING,
        largest=LARGEST,
    )


def _real(value: float, figures: int = 9) -> str:
    """A REAL literal needs its decimal point, before an exponent too."""
    digits, e, exponent = f"{min(value, LARGEST):.{figures}G}".partition("E")
    return f"{digits}{'' if '.' in digits else '.0'}{e}{exponent}"


def _long_real(value: float) -> str:
    return f"LREAL#{_real(value, 17)}"


def _comment(text: str) -> str:
    """Keep a name from ending its comment, and the file in ASCII."""
    return re.sub(r"[^A-Za-z0-9 _.,/-]|/(?=/)", "?", text)
