"""The modeller's list: what has been implausibly wrong for as long as mpcd has read it."""

from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.channels import channels_of
from mpcd.feedback.demand.own_forecast import modelled_day
from mpcd.feedback.steady_state import readings, sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation
from mpcd.records.corrections import Corrections, ModelFinding
from mpcd.records.operation.readings import sensor_id

_LEVEL_M = 1.5  # more than a survey and a fair model would leave; the same for a head
_DEMAND_FACTOR = 1.5  # how far from the model a zone's demand may well be
_LEAST_FLOW_L_S = 0.5  # a smaller mismatch is within what meters resolve
_DIVIDED_SHARE = 0.1  # of all demand: a loop's flow that is further out suggests a boundary
_WHOLE_DAY_HOURS = 20.0
_SHIFTS_MINUTES = (30, 120)  # the least and the most by which a clock is looked for
_MOVES_WITH = 0.6  # the correlation of two sensors' changes that shows them to share a flow
_CLEARLY_BETTER = 0.25  # of that correlation, with the clock shifted


def list_findings(
    model: SiteModel, corrections: Corrections, read: Sequence[Observation]
) -> tuple[ModelFinding, ...]:
    """`read` holds the last day's observations."""
    found = list(_heads(model, corrections))
    if read and (read[-1].instant - read[0].instant).total_seconds() >= 3600 * _WHOLE_DAY_HOURS:
        found += [*_flows(model, corrections, read), *_clocks(model, read)]
    if not any(seen.pressure_m for seen in read):
        message = (
            "No logger has given a reading that could be used in the last day, so the margins are "
            "unproven. They are kept wide until one does."
        )
        found.append(ModelFinding("unproven", "", 0.0, message))
    return tuple(found)


def _side(size: float) -> str:
    return f"{abs(size):.1f} m {'over' if size > 0 else 'under'}"


def _heads(model: SiteModel, corrections: Corrections) -> Iterator[ModelFinding]:
    for source, error in corrections.source_head_m.items():
        if abs(error) >= _LEVEL_M:
            message = (
                f"The loggers together show the head at source {source} to be {_side(error)} what "
                "mpcd is given. Check that sensor's datum, or the reservoir's head in the model."
            )
            yield ModelFinding("head", source, error, message)
    for link, droop in corrections.droop_m.items():
        if abs(droop) >= _LEVEL_M:
            message = (
                f"Valve {link} delivers {_side(-droop)} its setpoint. Check its outlet sensor, and "
                "the elevation of its outlet in the model."
            )
            yield ModelFinding("setpoint", link, -droop, message)
    for tag in sensor_tags(model)[: len(model.site.logger)]:
        if abs(level := corrections.level.get(tag, 0.0)) >= _LEVEL_M:
            message = (
                f"Logger {sensor_id(tag)} steadily reads {_side(level)} the corrected model. "
                "Survey its height, and check its elevation in the model."
            )
            yield ModelFinding("level", tag, level, message)


def _flows(
    model: SiteModel, corrections: Corrections, read: Sequence[Observation]
) -> Iterator[ModelFinding]:
    tags, total = sensor_tags(model), sum(map(fmean, modelled_day(model).values()))
    channels = channels_of(model, (True,) * len(tags))
    for covered, row in zip(channels.zones, channels.matrix, strict=False):
        zones = np.compress(covered, list(model.zones)).tolist()
        modelled = sum(fmean(modelled_day(model)[zone]) for zone in zones)
        measured = fmean(sum(seen.zone_demand_l_s[zone] for zone in zones) for seen in read)
        is_usual = modelled / _DEMAND_FACTOR <= measured <= modelled * _DEMAND_FACTOR
        if not is_usual and abs(measured - modelled) > _LEAST_FLOW_L_S:
            meters = ", ".join(sensor_id(tags[k]) for k in np.flatnonzero(row))
            message = (
                f"Zone {' and '.join(zones)} draws {measured:.1f} L/s, where the model has "
                f"{modelled:.1f} L/s. Check its boundary, and the sign and unit of meters {meters}."
            )
            factor = round(measured / max(modelled, 1e-3), 3)
            yield ModelFinding("demand", " and ".join(zones), factor, message)
    for tag in tags[len(model.site.logger) :]:
        if abs(error := corrections.level.get(tag, 0.0)) > _DIVIDED_SHARE * total + _LEAST_FLOW_L_S:
            side = "more" if error > 0 else "less"
            message = (
                f"Meter {sensor_id(tag)} reads {abs(error):.1f} L/s {side}"
                " than the model sends that way. Check the valves on the other ways into its zone."
            )
            yield ModelFinding("meter", tag, 1 + corrections.scale.get(tag, 0.0), message)


def _clocks(model: SiteModel, read: Sequence[Observation]) -> Iterator[ModelFinding]:
    """A meter's changes match some other sensor's at the same time, unless its clock is shifted."""
    tags, minutes = sensor_tags(model), model.site.horizon.step_minutes
    steps = np.array([(seen.time - read[0].time).total_seconds() for seen in read]) // (
        60 * minutes
    )
    values = np.full((int(steps.max()) + 1, len(tags)), np.nan)
    values[steps.astype(np.intp)] = [readings(model, seen) for seen in read]
    # The second difference takes out the day's own shape, which all zones roughly share.
    changes, most = np.diff(values, 2, axis=0), _SHIFTS_MINUTES[1] // minutes
    shifts = [k for k in range(-most, most + 1) if abs(k) * minutes >= _SHIFTS_MINUTES[0]]
    if len(tags) < 3 or not shifts:  # of two sensors, either could be the shifted one
        return
    matches = np.array([_best_matches(changes, shift) for shift in (0, *shifts)])
    for meter in range(len(model.site.logger), len(tags)):
        best = int(matches[:, meter].argmax())
        if matches[best, meter] > max(_MOVES_WITH, matches[0, meter] + _CLEARLY_BETTER) and best:
            late = shifts[best - 1] * minutes
            message = (
                f"The readings of meter {sensor_id(tags[meter])} are stamped about {abs(late)} "
                f"minutes {'late' if late > 0 else 'early'}. Check its clock and its time zone."
            )
            yield ModelFinding("clock", tags[meter], late, message)


def _best_matches(changes: Floats, shift: int) -> Floats:
    """Return each sensor's highest correlation with another that is this many steps earlier."""
    own, others = changes, np.roll(changes, shift, axis=0)
    known, known_others = np.isfinite(own).astype(float), np.isfinite(others).astype(float)
    own, others = np.nan_to_num(own), np.nan_to_num(others)
    spread = np.sqrt(((own**2).T @ known_others) * (known.T @ others**2)) + 1e-9
    correlation = np.abs(own.T @ others) / spread * (known.T @ known_others > len(changes) / 2)
    np.fill_diagonal(correlation, 0)
    best: Floats = correlation.max(axis=1)
    return best
