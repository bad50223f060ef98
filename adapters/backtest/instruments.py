"""Choose loggers and meters for a site that has none."""

import numpy as np

from mpcd.feedback.calibration import prior_resistance_errors
from mpcd.feedback.sensor_model import LOGGER_NOISE_M, ErrorResponse
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.step_data import build_layout, build_steps
from mpcd.optimize.step_model import StepModel
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Schedule
from mpcd.site.measurements import Logger, Meter

_STEPS_SAMPLED = 8
_SIGMAS = 3


def inlet_meters(model: SiteModel) -> tuple[Meter, ...]:
    """Meter every link at a reservoir or a tank, so that the total demand is known."""
    network = model.network
    at_source = np.flatnonzero(network.link_ends.max(axis=1) >= network.junction_count)
    return tuple(
        Meter(link=model.links[link]) for link in np.intersect1d(at_source, model.graph.links)
    )


def critical_loggers(model: SiteModel, schedule: Schedule, count: int) -> tuple[Logger, ...]:
    """Put each logger where wrong roughness could still leave a customer most short."""
    conditions, layout = Conditions(schedule.start), build_layout(model)
    run = simulate(model, conditions, schedule)
    hydraulic = build_steps(model, conditions, schedule.steps, run)
    controls = np.array([*schedule.pressure_m.values(), *schedule.flow_l_s.values()]).T
    by_flow = np.argsort(run.speed_m_s.sum(axis=1))
    steps = by_flow[np.linspace(len(by_flow) // 2, len(by_flow) - 1, _STEPS_SAMPLED).astype(int)]
    doubts, solver = prior_resistance_errors(len(layout.pipes), 128), StepModel(layout)
    linears = (
        ErrorResponse(
            model, solver, hydraulic[step], solver.solve(hydraulic[step], controls[step], None)
        )
        for step in steps
    )
    errors = np.array(
        [[one.to_resistances(doubt)[layout.heads] for doubt in doubts] for one in linears]
    )
    room = np.where(model.min_pressure_m > 0, run.pressure_m[steps] - model.min_pressure_m, np.inf)
    chosen: list[int] = []
    for _ in range(min(count, int(np.isfinite(room[0]).sum()))):
        risk = _SIGMAS * errors.std(axis=1) - room
        risk[:, chosen] = -np.inf
        chosen.append(int(risk.max(axis=0).argmax()))
        seen = errors[:, :, chosen[-1:]]
        variance = (seen**2).mean(axis=1, keepdims=True) + LOGGER_NOISE_M**2
        errors = errors - seen * (seen * errors).mean(axis=1, keepdims=True) / variance
    return tuple(Logger(junction=model.junctions[junction]) for junction in chosen)
