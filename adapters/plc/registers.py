"""Turn a register's count into the thousandths that mpcd puts in its checksum, with DINTs alone.

A REAL has too few figures for this, and some PLCs have no LREAL.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpcd.errors import InputError
from mpcd.records.actuators import Actuator
from mpcd_adapters.opcua.points import Point

BASE = 1024
_DIGITS = 5  # of a fraction, in that base: as exact as a double, over any span of counts
_MOST_COUNTS = 2**20  # so that a count times a digit fits a DINT
_USUAL_COUNTS = 2**16
_USUAL_HIGHEST = 200.0  # in m or L/s
_ROUNDS_UP = Fraction(1, 2) + Fraction(1, 10**8)  # A half rounds up, whatever the error.
_WHOLE = 1e-9  # the rounding error of a double, with room to spare
_MOST_WORDS = 1024


@dataclass(frozen=True)
class RegisterRounding:
    """With `n = count - first`, the thousandths are `n * slope + offset`, rounded down."""

    first: int
    last: int
    slope: int
    offset: int
    digits: list[tuple[int, int]]
    """The fractions of the slope and the offset, least significant first."""
    first_half: int
    half_period: int
    halves: list[int]
    """Bits for every `half_period`th n from `first_half`: 1 where mpcd rounds a half down."""


def register_rounding(point: Point, valve: Actuator, where: str) -> RegisterRounding | None:
    """Return None if each value is a whole number of thousandths, which a REAL gets right."""
    sizes = (1000 * point.scale, 1000 * point.datum_m)
    if not point.is_register or all(abs(size - round(size)) <= _WHOLE for size in sizes):
        return None
    # A disabled valve may be held outside its bounds, so these are not the only values.
    highest = valve.travel.highest if math.isfinite(valve.travel.highest) else _USUAL_HIGHEST
    highest = max(highest, min(_USUAL_HIGHEST, _USUAL_COUNTS * abs(point.scale)))
    ends = [
        (value - point.datum_m) / point.scale for value in (min(valve.travel.lowest, 0), highest)
    ]
    first, last = math.floor(min(ends)) - 1, math.ceil(max(ends)) + 1
    too_fine = InputError(
        f'{where}: tags."{point.tag.name}".scale is too fine for the PLC\'s checksum. Use counts '
        "that are whole thousandths of a metre or of a L/s, or a tag of REALs."
    )
    if last - first >= _MOST_COUNTS:
        raise too_fine
    slope = 1000 * Fraction(point.scale)
    offset = first * slope + 1000 * Fraction(point.datum_m) + _ROUNDS_UP
    digits = list(zip(_digits(slope), _digits(offset), strict=True))
    n, carry = np.arange(last - first + 1), np.zeros(last - first + 1, dtype=np.int64)
    for of_slope, of_offset in digits:
        carry = (n * of_slope + of_offset + carry) // BASE
    ours = np.round(1000 * ((n + first) * point.scale + point.datum_m))
    # Which way mpcd rounds a half depends on the last bit of a double, so the PLC gets a list.
    halves = np.flatnonzero(n * math.floor(slope) + math.floor(offset) + carry != ours)
    first_half = int(halves[0]) if len(halves) else 0
    period = int(np.gcd.reduce(halves - first_half, initial=0)) or 1
    bits = sum(1 << bit for bit in ((halves - first_half) // period).tolist())
    words = [bits >> shift & 0xFFFFFFFF for shift in range(0, bits.bit_length(), 32)]
    if len(words) > _MOST_WORDS:
        raise too_fine
    return RegisterRounding(
        first, last, math.floor(slope), math.floor(offset), digits, first_half, period, words
    )


def _digits(number: Fraction) -> list[int]:
    fraction = math.floor(number % 1 * BASE**_DIGITS)
    return [fraction // BASE**place % BASE for place in range(_DIGITS)]
