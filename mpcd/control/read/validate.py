"""Judge each value that the plant gives, before anything relies on it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.control.ports import Clock, Plant, PlantError, Reading
from mpcd.control.read.plausible_ranges import PlausibleRange, plausible_ranges
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.run import Input, Run
from mpcd.records.tags import Tag

CLOCK_TOLERANCE = timedelta(minutes=5)


class InputReader:
    """Reads a site's inputs, and judges them."""

    def __init__(self, model: SiteModel, plant: Plant, clock: Clock) -> None:
        self._plant = plant
        self._clock = clock
        self._expected = plausible_ranges(model)
        self._tags = tags.input_tags(model.site)

    async def everything(self) -> tuple[dict[str, Input], str | None]:
        """Return every input, and why the plant could not be read, if it could not."""
        # A connection that has died since the last call fails once.
        for _ in range(2):
            try:
                return await self.some(""), None
            except PlantError as error:
                cause = str(error)
        unread = Reading(None, "BadNoCommunication")
        return self._judge(self._tags, {tag.name: unread for tag in self._tags}), cause

    async def some(self, *prefixes: str) -> dict[str, Input]:
        """Read the tags whose names begin so, or raise `PlantError`."""
        wanted = [tag for tag in self._tags if tag.name.startswith(prefixes)]
        return self._judge(wanted, await self._plant.read([tag.name for tag in wanted]))

    async def valves(self) -> dict[str, Input]:
        return await self.some(*(f"{kind.name}." for kind in KINDS))

    def _judge(self, wanted: list[Tag], readings: Mapping[str, Reading]) -> dict[str, Input]:
        now = self._clock.now()
        return {
            tag.name: check_input(tag, readings[tag.name], self._expected[tag.name], now)
            for tag in wanted
        }


def check_input(tag: Tag, reading: Reading, expected: PlausibleRange, now: datetime) -> Input:
    """An input with a `problem` is marked as unused, until a fallback is found for it."""
    numbers = _numbers(reading)
    # An array in a PLC may be longer than the horizon.
    numbers = numbers[: tag.length] if tag.length else numbers
    problem = (
        _quality_problem(reading)
        or _shape_problem(tag, reading, numbers)
        or _age_problem(reading, expected, now)
        or _range_problem(tag, numbers, expected)
    )
    value = numbers if numbers and all(map(math.isfinite, numbers)) else None

    found = Input(tag.name, value, reading.quality, reading.time)
    return replace(found, problem=problem, used="nothing") if problem else found


def dated(inputs: Mapping[str, Input], before: Run | None, now: datetime) -> dict[str, Input]:
    """Note on each bad input when it was last good, from the run that read it `before`."""
    earlier = {old.tag: old.since or before.started for old in before.inputs} if before else {}
    return {
        tag: replace(found, since=min(earlier.get(tag, now), now)) if found.problem else found
        for tag, found in inputs.items()
    }


def good_number(found: Input) -> float | None:
    return found.value[0] if found.value and not found.problem else None


def _numbers(reading: Reading) -> tuple[float, ...]:
    values = reading.value if isinstance(reading.value, tuple) else (reading.value,)
    return tuple(float(value) for value in values if value is not None)


def _quality_problem(reading: Reading) -> str | None:
    return None if reading.quality.startswith("Good") else f"has quality {reading.quality}"


def _shape_problem(tag: Tag, reading: Reading, numbers: tuple[float, ...]) -> str | None:
    if not numbers:
        return "has no value"
    held = tag.quantity == "head" and not isinstance(reading.value, tuple)
    wanted = 1 if held else tag.length or 1
    if len(numbers) != wanted:
        return f"has {len(numbers)} value{'s' * (len(numbers) > 1)}, not {wanted}"
    if not all(map(math.isfinite, numbers)):
        return "holds NaN or infinity"
    return None


def _age_problem(reading: Reading, expected: PlausibleRange, now: datetime) -> str | None:
    if reading.time is None or expected.max_age is None:
        return None
    minutes = abs(now - reading.time).total_seconds() / 60
    if now - reading.time > expected.max_age:
        return f"is stale: {minutes:.0f} minutes old"
    if reading.time - now > CLOCK_TOLERANCE:
        return f"is stamped {minutes:.0f} minutes in the future"
    return None


def _range_problem(tag: Tag, numbers: tuple[float, ...], expected: PlausibleRange) -> str | None:
    low, high = expected.low, expected.high
    # Allow for a Float's rounding, and for a change of units.
    slack = 1e-6 * max(1, abs(low), abs(high))
    for number in numbers:
        if not low - slack <= number <= high + slack:
            return f"reads {number:.4g}, outside {low:.4g} to {high:.4g} {expected.unit}".rstrip()
    # What a PLC's memory holds after a restart.
    if tag.quantity == "flow" and len(numbers) > 1 and high > 0 and not any(numbers):
        return "is all zeros"
    return None
