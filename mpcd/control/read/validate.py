"""Judge each value that the plant gives, before anything relies on it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.control.ports import Clock, Plant, PlantError, Reading
from mpcd.control.read.plausible_ranges import PlausibleRange, plausible_ranges
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import tags
from mpcd.records.actuators import (
    KINDS,
)
from mpcd.records.run import Input, Run
from mpcd.records.tags import Tag

CLOCK_TOLERANCE = timedelta(minutes=5)
_DAY = timedelta(days=1)
_LEARNED_FROM = ("logger.", "meter.")
_NO_ANSWER = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadNoCommunication", "BadTimeout")
NOT_MEASURED = {
    "GoodLocalOverride": "is overridden by hand",
    "GoodClamped": "is at a limit of its range",
    "GoodAtLowLimit": "is at the low limit of its range",
    "GoodAtHighLimit": "is at the high limit of its range",
    "GoodConstant": "is held at a constant",
}


class InputReader:
    """Reads a site's inputs, and judges them."""

    def __init__(self, model: SiteModel, plant: Plant, clock: Clock) -> None:
        self._site = model.site
        self._plant = plant
        self._clock = clock
        self._expected = plausible_ranges(model)
        self._tags = [*tags.input_tags(model.site), *tags.fallback_tags(model.site)]
        self._arrays: dict[str, Input] = {}
        """Each array as it was when its present values were first seen."""
        self._frozen: set[str] = set()
        self._absent = {tag.name for tag in self._tags if tag.optional}
        """The optional tags that the plant has never shown that it has."""

    async def everything(self, before: Run | None = None) -> tuple[dict[str, Input], str | None]:
        """Return every input, and why the plant could not be read, if it could not.

        The run that read them `before` shows up an array that only seems to be new.
        """
        if before:
            self._arrays = {old.tag: old for old in before.inputs if old.value} | self._arrays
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
        self._absent -= {name for name, one in readings.items() if one.quality not in _NO_ANSWER}
        present = (tag for tag in wanted if tag.name not in self._absent)
        return {tag.name: self._judged(tag, readings[tag.name], now) for tag in present}

    def _judged(self, tag: Tag, reading: Reading, now: datetime) -> Input:
        expected = self._expected[tag.name]
        # A transmitter at a shut valve reads a little under zero half of the time.
        noise = tags.tolerance(self._site, tag.name) if tag.name.endswith(".in_force") else 0
        if isinstance(reading.value, float) and -noise <= reading.value < 0:
            reading = replace(reading, value=0.0)
        found = check_input(tag, reading, expected, now)
        if found.problem or reading.start or len(set(found.value or ())) < 2:
            return found
        if first_seen := self._unchanged_since(found, now):
            found = check_input(tag, replace(reading, start=first_seen), expected, now)
            if found.problem:
                cause = "since its values have not changed while its timestamp has"
                found = replace(found, problem=f"{found.problem}, {cause}")
        return found

    def _unchanged_since(self, found: Input, now: datetime) -> datetime | None:
        """Date an array by its first sighting: some servers stamp a value whenever it is read."""
        site, stamp = self._site, found.time or now
        first = self._arrays.get(found.tag)
        if first and first.time and first.value == found.value and first.time < stamp:
            since = step_start(site, stamp) - step_start(site, first.time)
            # The same profile may be issued each day, with nobody looking in between.
            if since and (found.tag in self._frozen or since % _DAY):
                self._frozen.add(found.tag)
                return first.time
        self._frozen.discard(found.tag)
        self._arrays[found.tag] = replace(found, time=stamp)
        return None


def check_input(tag: Tag, reading: Reading, expected: PlausibleRange, now: datetime) -> Input:
    """An input with a `problem` is marked as unused, until a fallback is found for it."""
    numbers = _numbers(reading)
    # An array in a PLC may be longer than the horizon.
    numbers = numbers[: tag.length] if tag.length else numbers
    time = latest = reading.start or reading.time or reading.confirmed
    # A steady value keeps the stamp of its last change, for as long as the server confirms it.
    is_steady = tag.length is None or (tag.quantity == "head" and len(set(numbers)) == 1)
    if is_steady and time and reading.confirmed:
        latest = max(time, reading.confirmed)
    problem = (
        _quality_problem(tag, reading)
        or _shape_problem(tag, reading, numbers)
        or _age_problem(latest, expected, now)
        or _range_problem(tag, numbers, expected)
    )
    value = numbers if numbers and all(map(math.isfinite, numbers)) else None

    # A level head holds from now on, however long ago it last changed.
    found = Input(tag.name, value, reading.quality, latest if tag.length else time)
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


def _quality_problem(tag: Tag, reading: Reading) -> str | None:
    if not reading.good:
        return f"has quality {reading.quality}"
    # An operator's entry of a head or a forecast is the best that is known, and is used.
    return NOT_MEASURED.get(reading.quality) if tag.name.startswith(_LEARNED_FROM) else None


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


def _age_problem(time: datetime | None, expected: PlausibleRange, now: datetime) -> str | None:
    if time is None or expected.max_age is None:
        return None
    minutes = abs(now - time).total_seconds() / 60
    if now - time > expected.max_age:
        return f"is stale: {minutes:.0f} minutes old"
    if time - now > CLOCK_TOLERANCE:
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
