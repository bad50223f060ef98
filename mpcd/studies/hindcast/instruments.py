"""Which loggers and meters look wrong: a level, a unit, a frozen value, or too few readings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

import numpy as np

from mpcd.feedback.events import frozen
from mpcd.records.learned import UnchangedReading
from mpcd.records.operation.readings import is_logger, sensor_id, sensor_name
from mpcd.studies.hindcast.replay import ReplayedHistory
from mpcd.studies.hindcast.scores import first_judged
from mpcd.studies.hindcast.uncorrected import Uncorrected
from mpcd.units import METRES_IN

DefectKind = Literal["sign", "scale", "frozen", "boundary", "missing", "level", "demand"]
"""In the order in which they are worth mending."""

_LEVEL_ERROR_M = 1.5  # more than a survey and a fair model would leave
_STEADY = 0.5  # of an error: one whose quartiles lie further apart has to do with the flow
_UNIT_FITS = 0.1  # of the pressure, which a level error may also move
_OFF_FOR_A_UNIT_M = 8.0  # a smaller error is more likely one of level
_LONG_FROZEN = timedelta(hours=6)
_MOSTLY_READ = 0.5  # of the days


@dataclass(frozen=True)
class Defect:
    """Something in the field or the model that the readings speak against."""

    kind: DefectKind
    element: str
    """A tag, or the zones or links that it is about."""
    size: float
    """In m for a level, hours for a frozen value, and otherwise a factor or a share."""
    message: str
    remedy: str


def instrument_defects(found: ReplayedHistory, plain: Uncorrected) -> Iterator[Defect]:
    for tag in found.predicted:
        defect = _missing(found, tag) or _frozen(found, tag)
        if is_logger(tag):
            defect = defect or _unit(found, plain, tag) or _level(found, tag)
        if defect:
            yield defect


def _missing(found: ReplayedHistory, tag: str) -> Defect | None:
    history = found.history
    if is_logger(tag) and tag not in found.level_m:  # a watched junction needs no readings
        return None
    days = (history.seconds - history.seconds[0]) // 86_400
    replayed = np.unique(days[np.isfinite(found.azp_m)])
    share = len(np.unique(days[np.isfinite(history.readings(tag))])) / len(replayed)
    if share >= _MOSTLY_READ:
        return None
    message = f"{sensor_name(tag)} has believable readings on {share:.0%} of the days."
    return Defect("missing", tag, share, message, "Check its column, its unit and its telemetry.")


def _frozen(found: ReplayedHistory, tag: str) -> Defect | None:
    history, values = found.history, found.history.readings(tag)
    still: UnchangedReading | None = None
    longest, worst = _LONG_FROZEN, None
    for slot in np.flatnonzero(np.isfinite(values + found.predicted[tag])).tolist():
        time = history.instant(slot)
        still = frozen.follow_reading(still, values[slot], found.predicted[tag][slot], time)
        if time - still.since >= longest and frozen.should_have_moved(tag, still):
            longest, worst = time - still.since, still
    if worst is None:
        return None
    hours, since = longest / timedelta(hours=1), worst.since.astimezone(found.model.site.horizon.tz)
    message = (
        f"{sensor_name(tag)} stood at {worst.value:.2f} {'m' if is_logger(tag) else 'L/s'} for "
        f"{hours:.0f} hours from {since:%Y-%m-%d %H:%M}, while the network moved."
    )
    return Defect("frozen", tag, hours, message, "Check its telemetry, which may repeat a value.")


def _unit(found: ReplayedHistory, plain: Uncorrected, tag: str) -> Defect | None:
    measured = found.history.readings(tag)[plain.slots]
    if not (known := np.isfinite(measured)).any():
        return None
    # Where the model's pressure is highest, it depends least on the model's demands.
    known &= plain.expected[tag] >= np.quantile(plain.expected[tag][known], 0.9)
    read, modelled = float(np.median(measured[known])), float(np.median(plain.expected[tag][known]))
    if abs(read - modelled) < _OFF_FOR_A_UNIT_M or min(read, modelled) <= 0:
        return None
    for unit, metres in METRES_IN.items():
        if abs(math.log(read * metres / modelled)) < _UNIT_FITS:
            message = f"{sensor_name(tag)} reads {read / modelled:.3g} times the model's pressure."
            remedy = f"It seems to be in {unit}: if so, add ({unit}) to its heading."
            return Defect("scale", tag, read / modelled, message, remedy)
    return None


def _level(found: ReplayedHistory, tag: str) -> Defect | None:
    """The estimator takes a level out of the site's own loggers. What is left shows in the rest."""
    errors = (found.history.readings(tag) - found.predicted[tag])[first_judged(found) :]
    if np.isnan(errors).all():
        return None
    level = found.level_m.get(tag, 0.0) + float(np.nanmedian(errors))
    if abs(level) < _LEVEL_ERROR_M:
        return None
    side = "over" if level > 0 else "under"
    if np.ptp(np.nanquantile(errors, (0.25, 0.75))) > _STEADY * abs(level):
        message = (
            f"{sensor_name(tag)} reads about {abs(level):.1f} m {side} the corrected model, by an "
            "amount that varies through the day."
        )
        remedy = "Check the pipes, valves and large customers on the way to it, then its height."
        return Defect("level", tag, level, message, remedy)
    message = f"{sensor_name(tag)} steadily reads {abs(level):.1f} m {side} the corrected model."
    remedy = f"Survey its height, and check the elevation of {sensor_id(tag)} in the model."
    return Defect("level", tag, level, message, remedy)
