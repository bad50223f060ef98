"""The PLC's side of the handover as an IEC 61131-3 function block, for one site's valves."""

import math
import re
import textwrap
import zlib
from dataclasses import dataclass

import jinja2

from mpcd.errors import InputError
from mpcd.records.actuators import Actuator, actuators
from mpcd.site.schema import Site
from mpcd_adapters.opcua.points import Point, locate
from mpcd_adapters.plc.registers import BASE, RegisterRounding, register_rounding

MISSED_BEATS = 3
EARLY_S = 300
"""A plan may start this far ahead of the PLC's clock, since no two clocks agree."""
ROUNDING = 0.002
"""In m or L/s: what the PLC allows on bounds and moves."""
LARGEST = 1e6
"""In m or L/s: stands for no bound, and its thousandths still fit a DINT."""
LONGEST_NAME = 32
MOST_PARAMETERS = 32
"""Common PLCs take no longer names, and no more inputs or outputs on one block."""
_LONGEST_STEM = LONGEST_NAME - len("_in_force")
_PLAN_INPUTS, _PLAN_OUTPUTS = 7, 5  # The heartbeat is both.
_WORDS_IN_A_SCAN = 100  # about as much work as copying 10 valves' 96 steps
_MOST_CHECKSUM_SCANS = 20  # so that a task of 100 ms answers well within control.acknowledge_s


@dataclass(frozen=True)
class BlockValve:
    """A valve as the function block knows it. `name` begins each of its variables."""

    actuator: Actuator
    name: str
    points: dict[str, Point]
    rounding: RegisterRounding | None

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

    def converted(self, part: str, text: str) -> str:
        """Write the expression that turns `text`, a tag's value, into m or L/s."""
        point = self.points[self.actuator.tag(part)]
        if point.scale != 1:
            scale = _real(point.scale)
            text += f" * {scale}" if point.scale > 0 else f" * ({scale})"
        if point.datum_m:
            text += f" {'+' if point.datum_m > 0 else '-'} {_real(abs(point.datum_m))}"
        return text


@dataclass(frozen=True)
class ScanLoad:
    """What the block asks of its task."""

    most_turns: int
    """Of all its loops together, in one scan."""
    scans: int = 1
    """From a commit to its answer."""
    words_in_a_scan: int = 0


def scan_load(site: Site) -> ScanLoad:
    valves = len(actuators(site))
    if site.control.handover == "scalar":
        return ScanLoad(3 * valves)
    values = valves * site.horizon.steps
    words = values + 3  # with the times
    in_a_scan = max(_WORDS_IN_A_SCAN, math.ceil(words / _MOST_CHECKSUM_SCANS))
    most_turns = max(values + valves, min(in_a_scan, words)) + valves
    return ScanLoad(most_turns, math.ceil(words / in_a_scan) + 2, in_a_scan)


def wire_unit(point: Point) -> str:
    return f"counts of {point.unit_text}" if point.is_register else point.unit


def block_valves(site: Site) -> list[BlockValve]:
    """Name each valve in ST, which ignores letter case and forbids two underscores in a row."""
    points, taken, valves = locate(site), set(), []
    for actuator in actuators(site):
        stem = "_".join([actuator.kind.name, *re.findall("[A-Za-z0-9]+", actuator.id)])
        name, count = stem[:_LONGEST_STEM].rstrip("_"), 1
        while name.lower() in taken:
            count += 1
            name = f"{stem[: _LONGEST_STEM - 1 - len(str(count))].rstrip('_')}_{count}"
        taken.add(name.lower())
        rounding = None
        if site.control.handover == "schedule":
            rounding = register_rounding(points[actuator.tag("schedule")], actuator, str(site.path))
        valves.append(BlockValve(actuator, name, points, rounding))
    return valves


def function_block(site: Site) -> str:
    valves = block_valves(site)
    if not valves:
        raise InputError(f"{site.path}: there is nothing for a PLC to control. Add a [[pcv]].")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mpcd_adapters.plc", ""),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(real=_real, comment=_comment, words=_words)
    inputs = _PLAN_INPUTS + sum(2 + valve.holds for valve in valves)
    outputs = _PLAN_OUTPUTS + (2 + (site.control.handover == "scalar")) * len(valves)
    return environment.get_template("handover.st").render(
        site=site,
        valves=valves,
        io="io." if max(inputs, outputs) > MOST_PARAMETERS else "",
        scalar=site.control.handover == "scalar",
        steps=site.horizon.steps,
        load=scan_load(site),
        crc_table=[zlib.crc32(bytes([byte])) ^ zlib.crc32(bytes(1)) for byte in range(256)],
        base=BASE,
        timeout_ms=round(1000 * MISSED_BEATS * site.control.heartbeat_s),
        early_s=EARLY_S,
        tolerance=ROUNDING,
        largest=LARGEST,
    )


def _real(value: float) -> str:
    """A REAL literal needs its decimal point, before an exponent too."""
    digits, e, exponent = f"{min(value, LARGEST):.9G}".partition("E")
    return f"{digits}{'' if '.' in digits else '.0'}{e}{exponent}"


def _words(words: list[int]) -> str:
    text = ", ".join(f"16#{word:08X}" for word in words)
    return "\n" + textwrap.indent(textwrap.fill(text, 92), 8 * " ")


def _comment(text: str) -> str:
    """Keep a name from ending its comment, and the file in ASCII."""
    return re.sub(r"[^A-Za-z0-9 _.,/-]|/(?=/)", "?", text)
