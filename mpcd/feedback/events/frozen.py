"""Find the sensors that repeat one value while the network moves, or that read nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.records.learned import UnchangedReading

_FROZEN_AFTER = timedelta(hours=2)
_SPAN_HOURS = 6.0  # so that a daily swing of 3 m counts all day long
_EXPECTED_CHANGE_M = 0.5
_EXPECTED_CHANGE = 0.1  # of a flow
_EXPECTED_CHANGE_L_S = 1.0
_ZERO_M = 1.5  # a pressure sensor that is open to the air reads within this of zero


def reads_zero(pressure_m: Floats | float) -> Bools:
    return np.less(np.abs(pressure_m), _ZERO_M)


def follow_reading(
    old: UnchangedReading | None, value: float, expected: float, time: datetime
) -> UnchangedReading:
    """`expected` must not depend on the reading, or a frozen meter would agree with itself."""
    if old is None or old.value != value:
        return UnchangedReading(value, time, expected, expected)
    return replace(old, lowest=min(old.lowest, expected), highest=max(old.highest, expected))


def fade_span(still: UnchangedReading, expected: float, hours: float) -> UnchangedReading:
    """The model may have been wrong to expect a change, so that it counts only for a while."""
    kept, middle = math.exp(-hours / _SPAN_HOURS), min(max(expected, still.lowest), still.highest)
    lowest, highest = (middle + kept * (end - middle) for end in (still.lowest, still.highest))
    return replace(still, lowest=round(lowest, 4), highest=round(highest, 4))


def should_have_moved(tag: str, still: UnchangedReading) -> bool:
    """A meter at exactly zero has a shut valve or pipe, which is news and no fault of its own."""
    change = still.highest - still.lowest
    if tag.startswith("logger."):
        return change > _EXPECTED_CHANGE_M
    least = max(_EXPECTED_CHANGE * abs(still.value), _EXPECTED_CHANGE_L_S)
    return abs(still.value) > _EXPECTED_CHANGE * _EXPECTED_CHANGE_L_S and change > least


def frozen_sensors(still: Mapping[str, UnchangedReading], time: datetime) -> dict[str, str]:
    """Say by tag what is wrong with each that has stood still for long enough to be named."""
    return {
        tag: f"is frozen at {reading.value:.4g}"
        for tag, reading in still.items()
        if should_have_moved(tag, reading) and time - reading.since >= _FROZEN_AFTER
    }
