"""The model as it stands, at the recorded setpoints and heads, beside what was measured."""

from dataclasses import dataclass, replace

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.records import tags
from mpcd.studies.hindcast.field_states import moment
from mpcd.studies.hindcast.replay import ReplayedHistory

_SAMPLES = 97  # a prime, so that they fall at all times of the day


@dataclass(frozen=True, eq=False)
class Uncorrected:
    """At a sample of the history's slots."""

    slots: Ints
    expected: dict[str, Floats]
    """By tag, what each logger and meter would read."""
    mean_head_m: Floats
    """By junction."""


def uncorrected(found: ReplayedHistory) -> Uncorrected:
    model, history = found.model, found.history
    predicted = np.flatnonzero(np.isfinite(found.azp_m))
    slots = predicted[np.unique(np.linspace(0, len(predicted) - 1, _SAMPLES).astype(np.intp))]
    sensors, state, readings, heads = SensorLayout(model), None, [], []
    for slot in slots.tolist():
        plain = modelled_conditions(model, history.step_start(slot), 1)
        demands = {zone: series[0] for zone, series in plain.zone_demand_l_s.items()}
        seen = replace(moment(model, history, slot, plain), zone_demand_l_s=demands)
        network = ObservedNetwork(sensors, seen)
        state = network.solve(network.demand_l_s, guess=state).state
        readings.append(sensors.read(state))
        heads.append(state.heads[: len(model.junctions)])
    pressures = np.array(heads) - model.elevation_m
    expected = dict(zip(sensors.tags, np.array(readings).T, strict=True))
    for junction in found.junctions:
        expected[tags.logger_pressure(junction)] = pressures[:, model.junction_index[junction]]
    return Uncorrected(slots, expected, np.mean(heads, axis=0))
