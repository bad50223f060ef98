"""Fit the model's slow errors to a day of readings, all at once.

Only an error that grows with the flow is put down to the pipes. One that a zone's loggers share is
put down to its source or its valve. What is left at one logger is its level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from mpcd.arrays import Floats, Ints
from mpcd.feedback.channels import channels_of
from mpcd.feedback.corrections.corrected_model import corrected_model, pipe_links, pipe_zones
from mpcd.feedback.corrections.robust_fit import LinearFit, fit_errors
from mpcd.feedback.events.frozen import reads_zero
from mpcd.feedback.past import most_telling
from mpcd.feedback.sensor_model import LOGGER_NOISE_M, SensorResponse, setting_errors
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout, readings, sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Observation
from mpcd.records.corrections import Corrections

# Standard deviations of what is not known, before any measurement.
PIPE_ERROR = 0.2  # of the logarithm of one pipe's resistance
COMMON_PIPE_ERROR = 0.15  # of all pipes' together, and again of each zone's
DROOP_M = 0.3
_SOURCE_HEAD_M = 0.5
_UNREAD_SETPOINT_M = 3.0  # about what the last fit found
_LEVEL_M = 1.5  # of a logger; real ones are this far from a model
_METER_SCALE = 0.3
_TRADED_FLOW = 0.05  # of all demand, between two ways into a zone
_DEMAND_ERROR = 0.05  # of an observation's own estimate

_LARGEST_FACTOR = 4.0  # on a resistance; more is a fault, and no roughness
_LEAST_LOGGED = 0.005  # a pipe's smaller correction is dropped, to keep the log small
_MOST_OBSERVATIONS = 20
_FIRST_PASSES = 3  # head loss is not linear in the errors; a later fit starts near its answer
_CLEARLY_BETTER = 4.0  # standard errors, by which a setpoint must beat the one that was assumed
_WIDE_OPEN_M = 1000.0
_SEARCHED_SETPOINTS = 16
_SIGMA_OVER_MEAN = 1.25  # a normal error's standard deviation over its mean size


def fit_corrections(
    model: SiteModel, observations: Sequence[Observation], last: Corrections | None = None
) -> Corrections:
    """Start from the `last` corrections. A sensor with no reading here keeps its own."""
    chosen = most_telling(observations, _MOST_OBSERVATIONS)
    found = _with_unread_setpoints(model, chosen, last or Corrections(chosen[-1].instant))
    is_settled = last and last.hours >= 6 and last.unread_setpoint_m == found.unread_setpoint_m
    for _ in range(1 if is_settled else _FIRST_PASSES):
        found = _improve(model, chosen, found)
    hours = (chosen[-1].instant - chosen[0].instant).total_seconds() / 3600
    return replace(found, time=chosen[-1].instant, hours=round(max(hours, found.hours), 2))


def with_setpoints(corrections: Corrections | None, seen: Observation) -> Observation:
    """Put the fitted setpoints in place of those that could not be read."""
    fitted = corrections.unread_setpoint_m if corrections else {}
    known = {link: fitted[link] for link in seen.unread_pcvs if link in fitted}
    return replace(seen, setpoint_m=seen.setpoint_m | known) if known else seen


def _with_unread_setpoints(
    model: SiteModel, chosen: Sequence[Observation], start: Corrections
) -> Corrections:
    for link in dict.fromkeys(link for seen in chosen for link in seen.unread_pcvs):
        read = [seen for seen in chosen if link in seen.unread_pcvs and seen.pressure_m]
        if read and link not in start.unread_setpoint_m:
            found = {link: _search_setpoint(model, start, with_setpoints(start, read[-1]), link)}
            start = replace(start, unread_setpoint_m=start.unread_setpoint_m | found)
    return start


def _search_setpoint(model: SiteModel, start: Corrections, seen: Observation, link: str) -> float:
    """Try a valve from shut to wide open, since first order says nothing at either end."""
    sensors = SensorLayout(corrected_model(model, start), model)
    values, place = readings(model, seen), [valve.link for valve in model.site.pcv].index(link)
    singles = channels_of(model, tuple(np.isfinite(values).tolist())).singles
    used = singles[~(sensors.is_logger & reads_zero(values))[singles]]
    traded = _TRADED_FLOW * sum(map(abs, seen.zone_demand_l_s.values())) + 1e-3
    sigma = np.where(sensors.is_logger, _LEVEL_M, traded)

    def attempt(setpoint: float) -> tuple[float, float]:
        network = ObservedNetwork(
            sensors, replace(seen, setpoint_m=seen.setpoint_m | {link: setpoint})
        )
        state = network.solve(network.demand_l_s).state
        misfit = np.abs((values - sensors.read(state)) / sigma)[used].sum()
        return float(misfit), float(sensors.solver.outlet_pressures(state)[place])

    shut, wide_open = max(attempt(0)[1], 0), attempt(_WIDE_OPEN_M)[1]
    # Beside another way into its zone, a valve takes all the flow within a metre or two.
    tried = shut + (wide_open - shut) * np.linspace(0.1, 1, _SEARCHED_SETPOINTS) ** 2
    misfits = {setpoint: attempt(setpoint)[0] for setpoint in tried.tolist()}
    assumed = seen.setpoint_m[link]
    misfits[assumed] = (
        attempt(assumed)[0] - _CLEARLY_BETTER * (not reads_zero(assumed)) * len(used) ** 0.5
    )
    return round(float(min(misfits, key=lambda one: (round(misfits[one], 1), one))), 3)


@dataclass(frozen=True, eq=False)
class _Rows:
    """One observation's loggers, and its meters on loops."""

    sensor: Ints
    residual: Floats
    by_resistance: Floats
    by_others: Floats
    shared_noise: Floats
    noise: Floats
    weight: Floats
    """How far a residual shows the model's misfit, and not doubt about a valve's setting."""


def _improve(model: SiteModel, chosen: Sequence[Observation], old: Corrections) -> Corrections:
    """Take one Gauss-Newton step."""
    sensors, site = SensorLayout(corrected_model(model, old), model), model.site
    tags, links = sensor_tags(model), [valve.link for valve in site.pcv]
    rows, total_l_s = _linearise(sensors, chosen, old)
    sensor = np.concatenate([one.sensor for one in rows])
    if not len(sensor):
        return old
    zones, in_zones = ["", *model.zones], pipe_zones(model)
    by_resistance = np.vstack([one.by_resistance for one in rows])
    many = np.hstack([by_resistance @ in_zones.T * COMMON_PIPE_ERROR, by_resistance * PIPE_ERROR])
    few = np.vstack([one.by_others for one in rows])

    names = [model.sources, links, links, tags, tags]
    stored = [old.source_head_m, old.droop_m, {}, {}, {}]  # what the linearised model already has
    applied = [
        kept.get(name, 0.0) for group, kept in zip(names, stored, strict=True) for name in group
    ]
    pipes = pipe_links(model)
    in_pipes = np.log(sensors.model.fitted.length[pipes] / model.fitted.length[pipes])
    residual = np.concatenate([one.residual for one in rows]) + few @ applied
    residual += by_resistance @ np.nan_to_num(in_pipes)
    is_logger, counts = sensors.is_logger, [len(group) for group in names]
    latest = np.array([_latest(model, chosen, k) for k in range(len(tags))])
    # A logger that reads nothing says nothing of the network.
    is_dead = is_logger & reads_zero(latest)
    levels = np.where(is_logger, np.where(is_dead, 1e3, _LEVEL_M), _TRADED_FLOW * total_l_s + 1e-3)
    scale = np.repeat([_SOURCE_HEAD_M, DROOP_M, _UNREAD_SETPOINT_M], counts[:3])
    shown_by = np.array(
        [(np.abs(few[sensor == k]) > 0.5).any(axis=0) for k in np.flatnonzero(is_logger & ~is_dead)]
    )
    is_common = shown_by.reshape(-1, few.shape[1]).sum(axis=0) > 1
    small, errors, unshrunk = fit_errors(
        LinearFit(
            residual,
            many,
            few,
            np.concatenate([scale, levels, _METER_SCALE * ~is_logger + 1e-9]),
            np.concatenate([0 * scale, is_logger & ~is_dead, 0 * levels]) > 0,
            is_common,
            block_diag(*(one.shared_noise for one in rows)),
            np.concatenate([one.noise for one in rows]),
            sensor,
        )
    )

    heads, droops, unread, level, factor = (
        {name: round(value, 3) for name, value in zip(group, part.tolist(), strict=True)}
        for group, part in zip(names, np.split(errors, np.cumsum(counts)[:-1]), strict=True)
    )
    left_out = dict(zip(tags, unshrunk[sum(counts[:3]) :].round(3).tolist(), strict=False))
    largest = np.log(_LARGEST_FACTOR)
    by_zone = np.clip(COMMON_PIPE_ERROR * small[: len(zones)], -largest / 2, largest / 2)
    by_pipe = np.clip(PIPE_ERROR * small[len(zones) :], -largest, largest)
    read = [tags[k] for k in np.unique(sensor)]
    weight = np.concatenate([one.weight for one in rows])
    left = np.bincount(sensor, weight * np.abs(residual - many @ small - few @ errors), len(tags))
    left = left * _SIGMA_OVER_MEAN / np.maximum(np.bincount(sensor, weight, len(tags)), 1e-9)
    misfits, loggers = (
        dict(zip(tags, left.round(3).tolist(), strict=True)),
        np.compress(is_logger & ~is_dead, tags).tolist(),
    )
    return replace(
        old,
        zone_resistance=dict(zip(zones, by_zone.round(3).tolist(), strict=True)),
        pipe_resistance={
            model.fitted.link_ids[pipes[k]]: round(float(by_pipe[k]), 3)
            for k in np.flatnonzero(np.abs(by_pipe) >= _LEAST_LOGGED)
        },
        source_head_m=heads,
        droop_m={
            link: droop
            for link, droop in droops.items()
            if any(link not in seen.unread_pcvs for seen in chosen)
        },
        unread_setpoint_m={
            link: round(setpoint + unread[link], 3)
            for link, setpoint in old.unread_setpoint_m.items()
            if any(link in seen.unread_pcvs for seen in chosen)
        },
        level=old.level | {tag: level[tag] for tag in read},
        scale=old.scale | {tag: factor[tag] for tag in read if factor[tag]},
        left_out_m=old.left_out_m | {tag: left_out[tag] for tag in read if tag in loggers},
        misfit_m=old.misfit_m | {tag: misfits[tag] for tag in read if tag in loggers},
    )


def _latest(model: SiteModel, chosen: Sequence[Observation], sensor: int) -> float:
    values = (float(readings(model, seen)[sensor]) for seen in reversed(chosen))
    return next((value for value in values if np.isfinite(value)), np.nan)


def _linearise(
    sensors: SensorLayout, chosen: Sequence[Observation], old: Corrections
) -> tuple[list[_Rows], float]:
    """Also return the mean demand of the whole network."""
    model, rows, totals, state = sensors.uncorrected, [], [], None
    for observation in chosen:
        seen = with_setpoints(old, observation)
        values, network = readings(model, seen), ObservedNetwork(sensors, seen)
        singles = channels_of(model, tuple(np.isfinite(values).tolist())).singles
        solved = network.solve(network.demand_l_s, seen.suspects, state)
        response, state = SensorResponse(sensors, solved), solved.state
        totals.append(total := float(np.abs(solved.demand).sum()))
        is_unread = np.array([v.link in seen.unread_pcvs for v in model.site.pcv], dtype=bool)
        by_others = [
            response.by_loss @ _source_ends(model),
            -response.by_setpoint * ~is_unread,
            response.by_setpoint * is_unread,
            np.eye(len(values)),
            np.diag(response.predicted),
        ]
        by_demand = response.by_node_demand @ network.shares.T * _DEMAND_ERROR * network.demand_l_s
        by_settings = setting_errors(sensors, seen, response)
        shared = np.hstack([by_demand, by_settings])[singles]
        noise = np.where(sensors.is_logger, LOGGER_NOISE_M, _TRADED_FLOW * total + 1e-3) ** 2
        rows.append(
            _Rows(
                singles,
                (values - response.predicted)[singles],
                response.by_resistance[singles],
                np.hstack(by_others)[singles],
                shared @ shared.T,
                noise[singles],
                (noise / (noise + (by_settings**2).sum(axis=1)))[singles],
            )
        )
    return rows, float(np.mean(totals))


@lru_cache(4)
def _source_ends(model: SiteModel) -> Floats:
    """Return the loss that a metre more head at each reservoir stands for, in each branch."""
    fitted, graph = model.fitted, model.graph
    ends = fitted.link_ends[graph.links, :, None] == [fitted.node_index[s] for s in model.sources]
    found = np.zeros((len(graph.start_node), len(model.sources)))
    found[: len(ends)] = ends[:, 1].astype(float) - ends[:, 0]
    return found
