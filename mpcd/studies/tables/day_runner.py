"""Run tables in EPANET as their controllers would, for a day at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.site_model import SiteModel, load_model
from mpcd.model.timeline import step_start, time_zero
from mpcd.simulation.simulation import SimulatedNetwork
from mpcd.site.simulation import Simulation
from mpcd.studies.tables.controllers import MINUTES_A_DAY, Modulation, TimeModulation
from mpcd.studies.tables.response import Recorder, Response

_SLOT_MINUTES = 15
_SLOT_MINUTES_WITH_EVENTS = 5  # so that a pump that starts meets nearly the setpoint of its moment
_SETTLED_M = 0.005
_MOST_ADJUSTMENTS = 60


@dataclass(frozen=True)
class Case:
    """A day of the model, from its time zero and its own tank levels."""

    day: int
    demand: float
    """As a multiple of the forecast."""


class DayRunner:
    """The model as it is, with no errors. `zone_scale` is each zone's forecast over the model's.

    Demand holds through each slot. Where a run is `split`, each slot is two spells: one with the
    setpoints of its first instant and one with those of its last, between which all others lie.
    """

    def __init__(
        self, model: SiteModel, zone_scale: Floats | float, on_run: Callable[[], None]
    ) -> None:
        minutes = _SLOT_MINUTES_WITH_EVENTS if model.has_tanks_or_controls else _SLOT_MINUTES
        exact = model.site.model_copy(update={"simulation": Simulation(solve_minutes=minutes)})
        self.model = load_model(exact, model.inp)
        self._start = step_start(exact, time_zero(model))
        self._network = SimulatedNetwork(self.model, self._start, fast=True)
        self._zone_scale, self._on_run = zone_scale, on_run
        self._links = [valve.link for valve in exact.pcv]
        self.slot_minutes = self._network.slot // timedelta(minutes=1)
        local = self._start.astimezone(exact.horizon.tz)
        offsets = np.arange(0, MINUTES_A_DAY, self.slot_minutes)
        self.minutes: Ints = (60 * local.hour + local.minute + offsets) % MINUTES_A_DAY
        """The local time of day at which each slot begins."""

    def start_of(self, day: int) -> datetime:
        return self._start + timedelta(days=day)

    def peak_l_s(self, day: int) -> float:
        return max(float(self._network.zone_demand_l_s(time).sum()) for time in self._times(day))

    def run_setpoints(
        self, case: Case, setpoints_m: Floats | None, *, split: bool = False
    ) -> tuple[Response, Floats]:
        """Run setpoints as [slot, valve], or None for no control. Return the valves' flows too."""
        recorder, flows = Recorder(self._network), []
        for slot in self._slots(case):
            if setpoints_m is not None:
                self._set(setpoints_m[slot])
            flows.append(self._flows())
            for _ in range(1 + split):
                recorder.hold(60 * self.slot_minutes // (1 + split))
        return recorder.response([]), np.array(flows)

    def run(self, case: Case, modulation: Modulation, table: Floats) -> Response:
        recorder, shares, hunts = Recorder(self._network), [], False
        setpoints = table.max(axis=1)
        for slot in self._slots(case):
            if isinstance(modulation, TimeModulation):
                for minute in (self.minutes[slot], self.minutes[slot] + self.slot_minutes):
                    shares.append(modulation.shares(minute, setpoints))
                    self._set((shares[-1] * table).sum(axis=1))
                    recorder.hold(30 * self.slot_minutes)
            else:
                setpoints, is_settled = self._settle(modulation, table, setpoints, hunts)
                shares.append(modulation.shares(0, self._flows()))
                hunts |= not is_settled
                recorder.hold(60 * self.slot_minutes)
        return recorder.response(shares, hunts=hunts)

    def _settle(
        self, modulation: Modulation, table: Floats, setpoints_m: Floats, is_lost: bool
    ) -> tuple[Floats, bool]:
        """Let the controllers follow their flows from where they are, until none has to move."""
        gain, last = np.ones(len(table)), np.zeros(len(table))
        for _ in range(1 if is_lost else _MOST_ADJUSTMENTS):
            self._set(setpoints_m)
            error = (modulation.shares(0, self._flows()) * table).sum(axis=1) - setpoints_m
            if np.abs(error).max() < _SETTLED_M:
                return setpoints_m, True
            # Real controllers move slowly, so an overshoot here is only the method's.
            gain = np.where(error * last < 0, gain / 2, np.minimum(1.25 * gain, 1))
            setpoints_m, last = setpoints_m + gain * error, error
        return setpoints_m, False

    def _slots(self, case: Case) -> Iterator[int]:
        network = self._network
        network.scale_demand(case.demand * self._zone_scale)
        network.restart(self.start_of(case.day))
        network.apply({}, {})
        for slot, time in enumerate(self._times(case.day)):
            network.jump(time)
            yield slot
        self._on_run()

    def _times(self, day: int) -> list[datetime]:
        return [self.start_of(day) + k * self._network.slot for k in range(len(self.minutes))]

    def _set(self, setpoints_m: Floats) -> None:
        self._network.apply(dict(zip(self._links, setpoints_m.tolist(), strict=True)), {})

    def _flows(self) -> Floats:
        # A link may be drawn against its flow, and a PCV passes none backwards.
        return np.abs([self._network.flow_in_l_s(link) for link in self._links])
