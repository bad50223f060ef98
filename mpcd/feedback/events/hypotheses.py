"""What can go wrong in the field: how often, for how long, and how large."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.feedback.demand.own_forecast import modelled_day
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.field import Suspect, SuspectKind

HOURS_A_YEAR = 8760


@dataclass(frozen=True)
class EventKind:
    per_year: float
    """For each zone, valve or sensor; for shut pipes, in the whole network."""
    lasts_days: float
    planned_from: float
    """The probability from which plans allow for it. It is low where that only adds pressure."""
    changes_a_day: float = 0.0
    """How often its size jumps, or a valve's fault turns into this one."""
    wander: float = 0.0
    """The share by which its size wanders in an hour."""


KINDS: dict[SuspectKind, EventKind] = {
    "burst": EventKind(2, 3, planned_from=0.2, changes_a_day=0.3, wander=0.03),
    "closed_link": EventKind(4, 2, planned_from=0.5),
    "valve_droop": EventKind(0.5, 7, planned_from=0.2, changes_a_day=1, wander=0.03),
    "valve_stuck": EventKind(0.5, 7, planned_from=0.5, changes_a_day=1),
    "logger": EventKind(0.25, 1, planned_from=0.5, changes_a_day=4, wander=0.2),
    "meter": EventKind(0.5, 3, planned_from=0.5, changes_a_day=2, wander=0.05),
}
SHUT_PIPES = 3
"""How many pipes are weighed at a time."""

_SIZE_RATIO = 1.5  # between neighbouring sizes, so that they are even on a logarithmic scale
_SIZE_ERROR = 0.2  # of each, which fills the gaps between them
_BURST_SHARES = (0.12, 10.0)  # of a zone's mean demand; a smaller burst is learned as demand
_BURST_L_S = (1.0, 50.0)  # the least of the smallest, and of the largest
_DROOP_M = (2.0, 30.0)
LOGGER_ERROR_M = (2.0, 100.0)
_METER_ERROR_L_S = (1.0, 300.0)
_METER_FACTORS = (-1.0, 0.0, 0.3, 0.5, 2.0, 3.6, 10.0)  # reversed, dead, or in other units
_METER_OFFSETS = 0.03  # of meters' faults. A meter that fails seldom adds a steady flow
_HIGH_VALVES = 0.3  # of droops, in which the valve delivers too much
_STUCK_ERROR_M = 0.3


@dataclass(frozen=True)
class Cause:
    kind: SuspectKind
    element: str
    """A burst's zone, a sensor's or a valve's id, or nothing for a pipe yet to be chosen."""
    place: int
    """Among the site's zones, PCVs or sensors, or among the pipes that are being weighed."""


@dataclass(frozen=True, eq=False)
class Hypotheses:
    """Arrays have one row for each cause and size. Row 0, whose cause is -1, is "no event"."""

    causes: tuple[Cause, ...]
    cause: Ints
    size: Floats
    size_variance: Floats
    is_factor: Floats
    """1 where the size is a share of the meter's flow."""
    least: Floats
    """An event whose size falls under this is over."""
    onsets_an_hour: Floats
    ends_an_hour: Floats
    changes_an_hour: Floats
    wander: Floats

    def by_cause(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.cause[1:], values[1:], len(self.causes)), np.float64)

    def likeliest_row(self, cause: int, probability: Floats) -> int:
        return int(np.where(self.cause == cause, probability, -1).argmax())

    def of_kind(self, kind: SuspectKind) -> list[int]:
        return [k for k, cause in enumerate(self.causes) if cause.kind == kind]


Sizes = list[tuple[float, float, bool]]
"""Each size, its share of the onsets, and whether it is a factor."""


@lru_cache(4)
def hypotheses_of(model: SiteModel) -> Hypotheses:
    causes, sizes = zip(*_causes(model), strict=True)
    rows = [
        (index, *_row(cause, own, *size))
        for index, (cause, own) in enumerate(zip(causes, sizes, strict=True))
        for size in own
    ]
    indexes, *columns = np.array([(-1, *[0] * (len(rows[0]) - 1)), *rows]).T
    return Hypotheses(causes, indexes.astype(np.intp), *columns)


def _row(cause: Cause, sizes: Sizes, size: float, share: float, is_factor: bool) -> list[float]:
    """Return the columns of `Hypotheses` that follow `cause`."""
    kind, smallest = KINDS[cause.kind], min(abs(one[0]) for one in sizes if one[2] == is_factor)
    error, least = _SIZE_ERROR * size, (1 - _SIZE_ERROR) * smallest
    if cause.kind in ("valve_stuck", "closed_link"):
        error, least = _STUCK_ERROR_M * (cause.kind == "valve_stuck"), 0
    rates = [
        share * kind.per_year / HOURS_A_YEAR,
        1 / (24 * kind.lasts_days),
        share * kind.changes_a_day / 24,
    ]
    return [size, error**2, is_factor, least, *rates, kind.wander]


def _causes(model: SiteModel) -> Iterator[tuple[Cause, Sizes]]:
    site = model.site
    for place, (zone, day) in enumerate(modelled_day(model).items()):
        least, most = np.maximum(np.multiply(_BURST_SHARES, fmean(day)), _BURST_L_S)
        least = min(site.feedback.burst_l_s or least, least)
        yield Cause("burst", zone, place), _sizes((1.25 * least, most), 1)
    for place, valve in enumerate(site.pcv):
        droops = _sizes(_DROOP_M, 1 - _HIGH_VALVES) + _sizes(_DROOP_M, _HIGH_VALVES, -1)
        yield Cause("valve_droop", valve.link, place), droops
        yield Cause("valve_stuck", valve.link, place), [(0, 1, False)]
    for place in range(SHUT_PIPES):
        yield Cause("closed_link", "", place), [(1, 0, False)]
    for place, logger in enumerate(site.logger):
        offsets = _sizes(LOGGER_ERROR_M, 0.5) + _sizes(LOGGER_ERROR_M, 0.5, -1)
        yield Cause("logger", logger.junction, place), offsets
    share = (1 - _METER_OFFSETS) / len(_METER_FACTORS)
    errors: Sizes = [(factor - 1, share, True) for factor in _METER_FACTORS]
    # Like a burst, an error that is small beside a zone's demand is learned as demand.
    usual = fmean([*map(fmean, modelled_day(model).values())] or [0.0])
    least = max(_BURST_SHARES[0] * usual, _METER_ERROR_L_S[0])
    for sign in (1, -1):
        errors += _sizes((least, max(_METER_ERROR_L_S[1], 4 * least)), _METER_OFFSETS / 2, sign)
    for place, meter in enumerate(site.meter, len(site.logger)):
        yield Cause("meter", meter.link, place), errors


def _sizes(span: tuple[float, float], share: float, sign: int = 1) -> Sizes:
    sizes = np.exp(np.arange(math.log(span[0]), math.log(span[1]), math.log(_SIZE_RATIO)))
    return [(sign * size, share / len(sizes), False) for size in sizes.tolist()]


def sensor_of(suspect: Suspect) -> str | None:
    """Return the tag of the sensor that a suspect blames, if it blames one."""
    name = {"logger": tags.logger_pressure, "meter": tags.meter_flow}.get(suspect.kind)
    return name(suspect.element) if name else None
