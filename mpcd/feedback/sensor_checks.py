"""Set aside the readings that no state of the network could give, before they teach anything."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.feedback.events import frozen
from mpcd.feedback.events.alarms import misreading
from mpcd.feedback.events.hypotheses import sensor_of
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records.actuators import PCV
from mpcd.records.conditions import Observation
from mpcd.records.learned import Learned

_DEAD_TAG_M = 5.0  # a valve that delivers this much has a dead tag, if that reads zero


def mark_dead_valve_tags(seen: Observation) -> Observation:
    """Under the plant's own control, a PCV that reports no pressure may only have a dead sensor."""
    zero = [link for link, value in seen.setpoint_m.items() if frozen.reads_zero(value)]
    if seen.remote or not zero:
        return seen
    return replace(seen, unread_pcvs=tuple(dict.fromkeys((*seen.unread_pcvs, *zero))))


def is_far_off(model: SiteModel, learned: Learned) -> Bools:
    """Mark the loggers whose level is too far from the model's to be believed."""
    levels = learned.corrections.level if learned.corrections else {}
    sizes = np.abs([levels.get(tag, 0.0) for tag in sensor_tags(model)])
    is_logger = np.arange(len(sizes)) < len(model.site.logger)
    far_off: Bools = is_logger & (sizes > model.site.feedback.max_offset_m)
    return far_off


def is_frozen(model: SiteModel, learned: Learned, values: Floats) -> Bools:
    still = [(tag, learned.still.get(tag)) for tag in sensor_tags(model)]
    return np.array(
        [
            bool(old and old.value == value and frozen.should_have_moved(tag, old))
            for (tag, old), value in zip(still, values.tolist(), strict=True)
        ],
        dtype=bool,
    )


def check_sensors(
    model: SiteModel,
    learned: Learned,
    values: Floats,
    expected: Floats,
    time: datetime,
    hours: float,
) -> Learned:
    """Follow unchanged readings, and forget the level of a logger that has come back within bounds.

    `hours` have passed since the last check.
    """
    tags, still = sensor_tags(model), {}
    for tag, value, predicted in zip(tags, values.tolist(), expected.tolist(), strict=True):
        if tag in learned.still:
            still[tag] = frozen.fade_span(learned.still[tag], predicted, hours)
        if np.isfinite(value):
            still[tag] = frozen.follow_reading(still.get(tag), value, round(predicted, 2), time)
    corrections = learned.corrections
    is_back = np.abs(values - expected) < model.site.feedback.max_offset_m / 2
    if corrections and (back := set(np.compress(is_back & is_far_off(model, learned), tags))):
        levels = {tag: level for tag, level in corrections.level.items() if tag not in back}
        corrections = replace(corrections, level=levels)
    return replace(learned, still=still, corrections=corrections)


def sensor_problems(model: SiteModel, learned: Learned, reported: Observation) -> dict[str, str]:
    """Say by tag why each sensor is set aside. `reported` has the valves' tags as read."""
    problems, corrections = {}, learned.corrections
    for suspect in learned.suspects:
        if suspect.confirmed and (tag := sensor_of(suspect)):
            problems[tag] = misreading(suspect.kind, suspect.size)
    if corrections:
        for tag in np.compress(is_far_off(model, learned), sensor_tags(model)).tolist():
            problems[tag] = misreading("logger", corrections.level[tag])
        for link, delivered in corrections.unread_setpoint_m.items():
            if frozen.reads_zero(reported.setpoint_m.get(link, np.nan)) and delivered > _DEAD_TAG_M:
                problem = f"reads about zero, while the loggers show about {delivered:.0f} m"
                problems[PCV.tag(link, "in_force")] = problem
    return problems | frozen.frozen_sensors(learned.still, reported.instant)
