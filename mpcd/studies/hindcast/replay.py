"""Go through a history cycle by cycle: predict first, and only then read."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Bools, Floats
from mpcd.control.guard.loggers import WatchedLogger, low_pressure_alarms, recorded
from mpcd.control.read.equipment.watch import EquipmentWatch
from mpcd.feedback.corrections.calibration import Calibration, calibrate
from mpcd.feedback.estimator import Estimator, FeedbackState
from mpcd.feedback.inform import inform
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.limits import standing_minimums_m
from mpcd.model.performance import azp_m
from mpcd.model.site_model import SiteModel
from mpcd.planning.margins.prediction import predict
from mpcd.records import alarms, tags
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.operation.episodes import Episode, EpisodeTracker
from mpcd.records.run import Alarm, Input
from mpcd.studies.hindcast.field_states import forecasts, has_forecasts, moment, read_slot
from mpcd.studies.hindcast.history import History

_LONGEST_SILENCE = timedelta(days=1)  # after this long with no reading, nothing is predicted


@dataclass(frozen=True)
class ReplayedCycle:
    slots: range
    burst_alarm: bool


@dataclass(eq=False)
class ReplayedHistory:
    """What the daemon would have expected and said. Arrays are by slot, with NaN for nothing."""

    model: SiteModel
    history: History
    junctions: tuple[str, ...]
    """The site's loggers, and then those that are only watched."""
    predicted: dict[str, Floats]
    """With `margin`, by tag. A logger's are from the cycle before, a meter's from the reading
    before."""
    margin: dict[str, Floats]
    azp_m: Floats
    cycles: list[ReplayedCycle] = field(default_factory=list)
    episodes: dict[str, Episode] = field(default_factory=dict)
    known: FeedbackState = field(default_factory=FeedbackState)
    """At the end."""
    level_m: dict[str, float] = field(default_factory=dict)
    """By tag, how much too high each of the site's loggers was found to read."""
    last_horizon: tuple[int, FeedbackState] | None = None
    """The first slot of the last cycle whose horizon the history covers, and what was known."""


def replay(
    model: SiteModel,
    history: History,
    watched: Sequence[str] = (),
    progress: Callable[[int], None] = lambda slots: None,
) -> ReplayedHistory:
    """`progress` is told how many slots are done."""
    model = _as_recorded(model, history)
    junctions = (*(logger.junction for logger in model.site.logger), *watched)
    shown = [*map(tags.logger_pressure, junctions), *sensor_tags(model)]
    predicted, margin = ({tag: np.full(history.slots, np.nan) for tag in shown} for _ in range(2))
    found = ReplayedHistory(
        model, history, junctions, predicted, margin, np.full(history.slots, np.nan)
    )
    shadow = _Shadow(found)
    for slots in _cycles(model, history):
        shadow.cycle(slots)
        progress(slots.stop)
    found.known = shadow.estimator.known
    levels = corrections.level if (corrections := found.known.learned.corrections) else {}
    found.level_m = {tag: levels.get(tag, 0.0) for tag in shown[: len(model.site.logger)]}
    return found


def _as_recorded(model: SiteModel, history: History) -> SiteModel:
    """Learn whatever the site file says, and forecast unless the history has forecasts."""
    site = model.site
    uses_tags = site.control.forecast == "scada" and has_forecasts(model, history)
    control = site.control.model_copy(update={"forecast": "scada" if uses_tags else "own"})
    feedback = site.feedback.model_copy(update={"enabled": True})
    return replace(model, site=site.model_copy(update={"control": control, "feedback": feedback}))


def _cycles(model: SiteModel, history: History) -> Iterator[range]:
    """Cut the slots at each cycle, and leave out the cycles of a long silence."""
    horizon, per_step = model.site.horizon, history.slots_per_step
    steps = min(max(model.site.control.interval_minutes // horizon.step_minutes, 1), horizon.steps)
    read = np.flatnonzero(_any_read(history, sensor_tags(model)))
    # Cycles keep to the clock, wherever the history begins.
    into_cycle = int(history.start.timestamp()) // horizon.step_s % steps
    for first in range(-into_cycle * per_step, history.slots, steps * per_step):
        slots = range(max(first, 0), min(first + steps * per_step, history.slots))
        last = read[max(int(np.searchsorted(read, slots.stop)) - 1, 0)]
        if history.instant(slots.start) - history.instant(last) <= _LONGEST_SILENCE:
            yield slots


def _any_read(history: History, wanted: Sequence[str]) -> Bools:
    read = np.zeros(history.slots, dtype=bool)
    for tag in wanted:
        read |= np.isfinite(history.readings(tag))
    return read


class _Shadow:
    """The daemon in shadow mode, with a history for its plant."""

    def __init__(self, found: ReplayedHistory) -> None:
        self._found, self._model, self._history = found, found.model, found.history
        self.estimator = Estimator(found.model)
        self._equipment = EquipmentWatch(found.model)
        self._tracker = EpisodeTracker(found.model.site.name)
        self._minimum_m = standing_minimums_m(found.model)
        self._loggers: dict[str, WatchedLogger] = {}
        self._calibrated: tuple[object, Calibration] | None = None
        self._is_busy = _any_read(found.history, list(found.predicted))
        self._is_busy[:: found.history.slots_per_step] = True

    def cycle(self, slots: range) -> None:
        model, history, found = self._model, self._history, self._found
        plain = forecasts(model, history, slots.start)
        plain = self._equipment.inform(plain, plain.start)
        steps = math.ceil(len(slots) / history.slots_per_step)
        informed = inform(model, self.estimator.known, plain, plain.start, steps)
        busy = (slot for slot in slots if self._is_busy[slot])
        moments = {slot: moment(model, history, slot, informed, self._equipment) for slot in busy}
        self._predict(informed, moments)
        if slots.start + model.site.horizon.steps * history.slots_per_step <= history.slots:
            found.last_horizon = (slots.start, self.estimator.known)
        raised = [
            alarm.code
            for slot, seen in moments.items()
            for alarm in self._read(informed, slot, seen)
        ]
        found.cycles.append(ReplayedCycle(slots, alarms.UNEXPLAINED_FLOW in raised))

    def _predict(self, informed: Conditions, moments: dict[int, Observation]) -> None:
        model, found = self._model, self._found
        inputs = (
            informed.corrections,
            informed.silent_hours.keys(),
            [s.key for s in informed.suspects],
        )
        if not self._calibrated or self._calibrated[0] != inputs:
            self._calibrated = inputs, calibrate(model, informed)
        calibration = self._calibrated[1]
        # With no junction to predict, only the mean pressure is wanted, which each step gives.
        slots = [s for s in moments if found.junctions or not s % found.history.slots_per_step]
        predictions = predict(calibration, informed, [moments[slot] for slot in slots])
        for slot, prediction in zip(slots, predictions, strict=True):
            found.azp_m[slot] = azp_m(model, prediction.pressure_m)
            for junction in found.junctions:
                place, tag = model.junction_index[junction], tags.logger_pressure(junction)
                found.predicted[tag][slot] = prediction.predicted_m[place]
                found.margin[tag][slot] = prediction.predicted_m[place] - prediction.lowest_m[place]

    def _read(self, basis: Conditions, slot: int, seen: Observation) -> list[Alarm]:
        """Fold in one slot's readings, and return the alarms that then stand."""
        found, now = self._found, seen.instant
        seen = read_slot(self._model, self._history, slot, basis, seen, self._equipment)
        # A slot that only a watched junction fills must make no difference.
        if seen.pressure_m or seen.flow_l_s or not slot % self._history.slots_per_step:
            self.estimator.take(basis, seen)
        for tag in map(tags.meter_flow, seen.flow_l_s):
            state = self.estimator.sensors[tag]
            found.predicted[tag][slot], found.margin[tag][slot] = state.predicted, state.margin
        standing = [*self.estimator.known.alarms, *self._low_pressures(seen, now)]
        standing += self._equipment.alarms(now)
        found.episodes |= {episode.id: episode for episode in self._tracker.update(standing, now)}
        return standing

    def _low_pressures(self, seen: Observation, now: datetime) -> list[Alarm]:
        model = self._model
        for junction, pressure in seen.pressure_m.items():
            reading = Input(tags.logger_pressure(junction), (pressure,), "Good", now)
            minimum = float(self._minimum_m[model.junction_index[junction]])
            if record := recorded(self._loggers.get(junction), reading, minimum, now):
                self._loggers[junction] = record
        return low_pressure_alarms(model.site, self._loggers)
