"""Turn each look at the plant into observations, and run the estimator in the background."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

import structlog

from mpcd.control.ports import Clock
from mpcd.control.read.equipment.watch import EquipmentWatch
from mpcd.control.read.observation import (
    announced_shut,
    left_dry_by_works,
    observed_moment,
    with_ended_works,
    with_readings,
)
from mpcd.control.read.validate import good_number
from mpcd.control.read.valve_history import ValveHistory, ValveLook
from mpcd.control.threads import in_thread
from mpcd.feedback.assumed_past import with_assumed_past
from mpcd.feedback.demand.zone_demand import covers, with_own_forecast
from mpcd.feedback.estimator import Estimator, FeedbackState
from mpcd.feedback.inform import inform
from mpcd.feedback.start_file import first_knowledge
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_start
from mpcd.records import tags
from mpcd.records.actuators import actuators
from mpcd.records.conditions import Conditions
from mpcd.records.field import PressureEstimate, SensorState
from mpcd.records.run import Input, Run
from mpcd.records.schedule import Schedule

log = structlog.get_logger()

_TOGETHER = timedelta(minutes=2)  # readings this close in time count as one moment
_VALVES_NOTED_EVERY = timedelta(minutes=6)  # when no reading comes
_UNREAD_SETPOINT_M = 2.0  # how far off a setpoint may be whose tag is bad
# A value that is still good after this long is steady, and stamped only when it changes.
_STEADY_AFTER = timedelta(hours=1)
_STEADY_READ_EVERY = timedelta(minutes=15)
_KEPT_READINGS = 90
_KEPT_BASES = 6  # a late reading needs the forecast of a step that has passed
_MOST_WAITING = 120  # if the estimator hangs, the oldest observations are dropped
_CYCLE_WAITS_S = 20
_LEAST_WAIT_S = 0.5


class Observer:
    def __init__(self, model: SiteModel, clock: Clock) -> None:
        self._model, self._clock = model, clock
        self._estimator = Estimator(model, first_knowledge(model))
        self._valves = ValveHistory()
        self.equipment = EquipmentWatch(model)
        self._readings: dict[str, deque[tuple[datetime, float]]] = {
            tag: deque(maxlen=_KEPT_READINGS) for tag in sensor_tags(model) if model.site.learns
        }
        self._bases: deque[Conditions] = deque(maxlen=_KEPT_BASES)
        self._last: ValveLook | None = None
        self._waiting: deque[Callable[[], None]] = deque(maxlen=_MOST_WAITING)
        self._worker: asyncio.Task[None] | None = None

    @property
    def known(self) -> FeedbackState:
        return self._estimator.known

    @property
    def sensors(self) -> Mapping[str, SensorState]:
        return self._estimator.sensors

    @property
    def estimate(self) -> PressureEstimate | None:
        return self._estimator.estimate

    @property
    def dry_loggers(self) -> set[str]:
        """The tags of the loggers that announced works have cut off."""
        if not self._bases:
            return set()
        dry = left_dry_by_works(self._model, self._bases[-1], self._clock.now())
        return set(map(tags.logger_pressure, dry))

    def restore(self, run: Run | None) -> None:
        if run and run.conditions:
            self.equipment.restore(run.conditions.equipment_logs)
        if run and run.conditions and run.learned:
            past, earlier = run.conditions.past, run.conditions.earlier_readings
            self._estimator.known = FeedbackState(run.learned, past, earlier)

    def take_over_from(self, old: "Observer") -> None:
        self._estimator.known, self._bases = old.known, old._bases
        self.equipment.restore(old.equipment.logs)

    def rely_on(self, conditions: Conditions) -> None:
        """Compare readings with these forecasts from now on."""
        if self._bases:
            conditions = with_ended_works(conditions, self._bases[-1], self._clock.now())
        if not conditions.demand_error_l_s:  # not yet informed
            conditions = with_own_forecast(self._model.site, self.known.learned, conditions)
        if self._bases and self._bases[-1].start == conditions.start:
            self._bases.pop()
        self._bases.append(conditions)

    def note(self, inputs: Mapping[str, Input], followed: Schedule | None) -> None:
        """Take inputs that have just been read. `followed` is what the valves should be doing."""
        now, site = self._clock.now(), self._model.site
        look = _valve_look(self._model, inputs, followed, now)
        self._valves.add(look)
        basis = self._bases[-1] if self._bases else Conditions(now)
        in_use = (one for tag, one in inputs.items() if tag not in basis.sensors_out_of_service)
        good = {i.tag: (i.time or now, x) for i in in_use if (x := good_number(i)) is not None}
        self.equipment.note(good, now, announced_shut(self._model, basis, now))
        for time in self._new_moments(inputs, now):
            then = self._valves.at(time, step_start(site, time))
            if then and not self.equipment.may_have_switched(time):
                self._queue(then, self._read_near(time))
        last = self._last
        if (
            last is None
            or step_start(site, last.time) != step_start(site, now)
            or abs(now - last.time) >= _VALVES_NOTED_EVERY
            or last.settings != look.settings
        ):
            self._queue(look, {})

    async def settled(self, patience_s: float) -> None:
        """Wait until the estimator has caught up, or for this many real seconds."""
        if self._worker and not self._worker.done():
            await asyncio.wait([self._worker], timeout=patience_s)

    async def inform(self, conditions: Conditions, remote: bool) -> Conditions:
        """Return the conditions with all that is known."""

        def assume_a_past() -> None:
            self._estimator.known = with_assumed_past(self._model, self.known, conditions)

        if not remote:
            self._run(assume_a_past)
        # A backlog of readings must not hold up a plan, however fast the plant's clock runs.
        await self.settled(
            max(_CYCLE_WAITS_S / (self._clock.speed if remote else 1), _LEAST_WAIT_S)
        )
        known, now = self.known, self._clock.now()
        conditions = self.equipment.inform(conditions, now)
        return await in_thread(lambda: inform(self._model, known, conditions, now))

    def doubted(self, inputs: Iterable[Input]) -> tuple[Input, ...]:
        """Mark the sensors that are set aside."""
        reasons = self.known.learned.set_aside if self._model.site.learns else {}
        return tuple(
            replace(found, problem=reasons[found.tag], used="nothing")
            if found.tag in reasons and not found.problem
            else found
            for found in inputs
        )

    def close(self) -> None:
        if self._worker:
            self._worker.cancel()

    def _new_moments(self, inputs: Mapping[str, Input], now: datetime) -> list[datetime]:
        """Remember each new reading. Return one time for each group that belongs together."""
        times = []
        for tag, readings in self._readings.items():
            value, time = good_number(inputs[tag]), min(inputs[tag].time or now, now)
            if now - time > _STEADY_AFTER:
                time = now - (now - time) % _STEADY_READ_EVERY
            if value is not None and (not readings or readings[-1] != (time, value)):
                readings.append((time, value))
                times.append(time)
        moments: list[datetime] = []
        for time in sorted(times, reverse=True):
            if not moments or moments[-1] - time > _TOGETHER:
                moments.append(time)
        return moments[::-1]

    def _read_near(self, time: datetime) -> dict[str, float]:
        found, site = {}, self._model.site
        for tag, readings in self._readings.items():
            nearest = min(reversed(readings), key=lambda one: abs(one[0] - time), default=None)
            near = nearest and abs(nearest[0] - time) <= _TOGETHER
            if nearest and near and step_start(site, nearest[0]) == step_start(site, time):
                found[tag] = nearest[1]
        return found

    def _queue(self, look: ValveLook, readings: Mapping[str, float]) -> None:
        model = self._model
        basis = next((one for one in reversed(self._bases) if covers(model, one, look.time)), None)
        if basis and len(look.settings) == len(actuators(model.site)):
            if self._last is None or not readings or look.time >= self._last.time:
                self._last = look
            seen = observed_moment(
                model,
                basis,
                look.time,
                remote=look.remote,
                settings=look.settings,
                errors=look.errors,
                levels=self.equipment.levels_at(look.time),
                equipment=self.equipment.states_at(look.time),
            )
            seen = with_readings(model, basis, seen, readings)
            self._run(partial(self._estimator.take, basis, seen, self._clock.now()))

    def _run(self, work: Callable[[], None]) -> None:
        self._waiting.append(work)
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())

    async def _work(self) -> None:
        while self._waiting:
            try:
                await in_thread(self._waiting.popleft())
            except Exception:  # control must go on without feedback
                log.exception("The measurements could not be used")


def _valve_look(
    model: SiteModel, inputs: Mapping[str, Input], followed: Schedule | None, now: datetime
) -> ValveLook:
    """A valve whose tag is bad is taken to be where it was sent, give or take."""
    step = followed.step_at(now) if followed else None
    settings, errors, stamps, sent = {}, {}, {}, {}
    for valve in actuators(model.site):
        if followed and step is not None and (rest := valve.series(followed)[step:]):
            sent[valve] = rest[0]
        found, value = inputs[valve.tag("in_force")], sent.get(valve, valve.kind.safe_value)
        if (read := good_number(found)) is not None:
            settings[valve], stamps[valve] = read, found.time or now
        elif value is not None:
            is_flow = valve.kind.quantity == "flow"
            settings[valve] = value
            errors[valve] = valve.travel.highest / 4 if is_flow else _UNREAD_SETPOINT_M
    return ValveLook(now, followed is not None, settings, errors, stamps, sent)
