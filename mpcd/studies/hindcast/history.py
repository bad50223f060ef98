"""Recorded readings, laid out on the site's steps."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.timeline import step_start
from mpcd.site.schema import Site

Recorded = Mapping[str, tuple[Floats, Floats]]
"""By tag, Unix seconds in order, and their values in m or L/s. There are no gaps."""

_LONGEST_SLOT_S = 900  # closer readings share their errors, so more of them would teach no more
_STAMP_TOLERANCE_S = 30  # a row stamped 06:59:58 is that of 07:00


@dataclass(frozen=True, eq=False)
class History:
    """Each step is cut into slots of at most a quarter of an hour. Arrays are by slot."""

    start: datetime
    step: timedelta
    slots_per_step: int
    seconds: Floats
    """When each slot's sensors were read; its start if none was."""
    read: dict[str, Floats]
    """By tag, the first reading in each slot, or NaN."""
    held: dict[str, Floats]
    """By tag, the latest value at each of `seconds`; NaN before the first."""
    age_s: dict[str, Floats]
    """How much older that value is than the tag's values usually get."""

    @property
    def slots(self) -> int:
        return len(self.seconds)

    def step_start(self, slot: int) -> datetime:
        return self.start + slot // self.slots_per_step * self.step

    def instant(self, slot: int) -> datetime:
        return datetime.fromtimestamp(self.seconds[slot], UTC)

    def readings(self, tag: str) -> Floats:
        return self.read[tag] if tag in self.read else np.full(self.slots, np.nan)


def lay_out(site: Site, recorded: Recorded, sensors: Collection[str]) -> History:
    """`sensors` are the tags that set the time of each slot."""
    step = timedelta(seconds=site.horizon.step_s)
    per_step = math.ceil(site.horizon.step_s / _LONGEST_SLOT_S)
    slot_s = site.horizon.step_s / per_step
    own = [seconds for tag, (seconds, _) in recorded.items() if tag in sensors]
    first, last = min(s[0] for s in own), max(s[-1] for s in own)
    start = step_start(site, datetime.fromtimestamp(first + _STAMP_TOLERANCE_S, UTC))
    steps = int((last + _STAMP_TOLERANCE_S - start.timestamp()) // site.horizon.step_s) + 1
    edges = start.timestamp() + slot_s * np.arange(steps * per_step + 1)

    read, read_at = {}, np.full(len(edges) - 1, np.inf)
    for tag, (seconds, values) in recorded.items():
        rows = np.searchsorted(seconds, edges - _STAMP_TOLERANCE_S)
        filled = rows[:-1] < rows[1:]
        rows = np.minimum(rows[:-1], len(seconds) - 1)
        read[tag] = np.where(filled, values[rows], np.nan)
        if tag in sensors:
            read_at = np.minimum(read_at, np.where(filled, seconds[rows], np.inf))
    read_at = np.where(np.isfinite(read_at), np.maximum(read_at, edges[:-1]), edges[:-1])

    held, ages = {}, {}
    for tag, (seconds, values) in recorded.items():
        rows = np.searchsorted(seconds, read_at + _STAMP_TOLERANCE_S, side="right") - 1
        held[tag] = np.where(rows >= 0, values[rows], np.nan)
        # A historian that records only changes is silent for long, and its values still hold.
        before = seconds[rows] - seconds[np.maximum(rows - 1, 0)]
        ages[tag] = np.where(rows > 0, np.maximum(read_at - seconds[rows] - before, 0), 0)
    return History(start, step, per_step, read_at, read, held, ages)
