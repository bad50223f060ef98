"""How the plant differs from the model. Each error depends on the seed and the time alone."""

from datetime import datetime
from enum import IntEnum
from functools import lru_cache

import numpy as np

from mpcd.arrays import Floats
from mpcd.network.codes import Count, Formula, Link, LinkKind, Node, Option
from mpcd.network.epanet.toolkit import Project
from mpcd.site.schema import Site
from mpcd.site.simulation import Simulation

LEAKAGE_EXPONENT = 1.15
"""Between a round hole's 0.5 and a split's 1.5, as is usual for a network of mixed pipes."""
_LEAST_FACTOR = 0.1
_MEMORY = 5  # correlation times, past which a shock has all but gone


class Stream(IntEnum):
    DEMAND = 0
    ROUGHNESS = 1
    LOGGERS = 2
    METERS = 3


def realistic(site: Site) -> Site:
    """Return the site with a plant like one in the field, unless its file says otherwise."""
    given = site.simulation.model_dump(exclude_unset=True, exclude_none=True)
    settings = Simulation.model_validate({"realistic": True} | given)
    return site.model_copy(update={"simulation": settings})


@lru_cache(maxsize=4096)
def noise(seed: int, stream: Stream, tick: int, count: int) -> Floats:
    """Return standard normal draws, the same whenever and in whatever order they are asked for."""
    return np.random.default_rng([seed, stream, tick % 2**64]).standard_normal(count)


def demand_factors(site: Site, time: datetime) -> Floats:
    """Return each zone's true demand over its forecast, at `time`.

    The error is a first-order autoregression, summed from its shocks so that it needs no state.
    """
    settings, zones = site.simulation, len(site.zones)
    if not settings.demand_error:
        return np.ones(zones)
    correlation_s = 3600 * settings.demand_error_hours
    solve_minutes = min(settings.solve_minutes or np.inf, site.horizon.step_minutes)
    tick_s = max(60 * solve_minutes, correlation_s / 100)
    lags = np.arange(int(_MEMORY * correlation_s / tick_s) + 1)
    weights = np.exp(-lags * tick_s / correlation_s)
    tick = int(time.timestamp() // tick_s)
    shocks = [noise(settings.seed, Stream.DEMAND, tick - int(lag), zones) for lag in lags]
    error = weights @ np.array(shocks) / np.linalg.norm(weights)
    factors: Floats = np.maximum(1 + settings.demand_error * error, _LEAST_FACTOR)
    return factors


def roughen(project: Project, settings: Simulation) -> None:
    if not settings.roughness_error and not settings.roughness_bias:
        return
    pipes = _pipes(project)
    errors = settings.roughness_error * noise(settings.seed, Stream.ROUGHNESS, 0, len(pipes))
    # A rougher pipe has a lower Hazen-Williams coefficient, and a higher one in other formulas.
    formula = project.number("getoption", Option.HEADLOSS_FORMULA)
    sign = -1 if formula == Formula.HAZEN_WILLIAMS else 1
    factors = np.maximum(1 + sign * (settings.roughness_bias + errors), _LEAST_FACTOR)
    for pipe, factor in zip(pipes, factors, strict=True):
        roughness = project.number("getlinkvalue", pipe, Link.ROUGHNESS)
        project.call("setlinkvalue", pipe, Link.ROUGHNESS, roughness * float(factor))


def add_leaks(project: Project, nodes: list[int], pressure_m: Floats, total_l_s: float) -> None:
    """Spread leaks over junctions by pipe length, to lose `total_l_s` at these pressures."""
    own = project.node_values(Node.EMITTER)
    if not own.any():  # A model has one exponent, and its own emitters keep theirs.
        project.call("setoption", Option.EMITTER_EXPONENT, LEAKAGE_EXPONENT)
    length = np.zeros(len(own) + 1)
    for pipe in _pipes(project):
        ends = project.get("getlinknodes", "ii", pipe)
        length[ends] += project.number("getlinkvalue", pipe, Link.LENGTH)
    weights = length[nodes] * (pressure_m > 0)
    exponent = project.number("getoption", Option.EMITTER_EXPONENT)
    coefficients = weights * total_l_s / (weights @ np.maximum(pressure_m, 0) ** exponent or 1)
    for node, coefficient in zip(nodes, coefficients, strict=True):
        project.call("setnodevalue", node, Node.EMITTER, float(own[node - 1] + coefficient))


def _pipes(project: Project) -> list[int]:
    links = project.indexes(Count.LINKS)
    return [link for link in links if project.integer("getlinktype", link) <= LinkKind.PIPE]
