"""Demands and source heads over a horizon: the model's patterns, scaled to the forecasts."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from scipy import sparse

from mpcd.arrays import Bools, Floats, Ints
from mpcd.errors import InputError, suggestion
from mpcd.model.shut_links import cut_off
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import model_seconds, step_times
from mpcd.records.conditions import Conditions
from mpcd.records.schedule import Series

_NO_ZONE = -1


@dataclass(frozen=True, eq=False)
class BoundaryConditions:
    """Arrays have one row for each step."""

    model_s: Ints
    zone_of_demand: Ints
    """The column of `zone_scale` for each of the model's demands."""
    zone_scale: Floats
    """The last column is 1, for inflows and for junctions in no zone."""
    zone_demand: Floats
    fixed_heads: Floats
    """Of reservoirs and tanks; those of tanks mean nothing."""
    profiles: dict[int, Floats]
    """By column of `zone_scale`, the ratio to the step's own demand, as [step, part]."""
    cut_off: Bools
    """The network's junctions that shut links leave with no supply, and so with no demand."""


def boundary_conditions(model: SiteModel, conditions: Conditions, steps: int) -> BoundaryConditions:
    times = step_times(model.site, conditions.start, steps)
    model_s = np.array([model_seconds(model, instant) for instant in times])
    factors = model.patterns.at(model_s)
    demands, network = model.demands, model.network
    zone_of_junction = np.full(network.junction_count, _NO_ZONE)
    for zone, members in enumerate(model.zones.values()):
        zone_of_junction[model.supplied[members]] = zone
    zone_of_demand = np.where(demands.base > 0, zone_of_junction[demands.junction], _NO_ZONE)
    bases = np.zeros((factors.shape[1], len(model.zones) + 1))
    np.add.at(bases, (demands.pattern, zone_of_demand), demands.base)
    modelled = factors @ bases

    scale = np.ones_like(modelled)
    for name, forecast in conditions.zone_demand_l_s.items():
        zone = _place(name, "zone", tuple(model.zones))
        wanted = _series(forecast, steps, f"zone '{name}'")
        if correction := conditions.demand_correction_l_s.get(name):
            wanted += correction[:steps]
        np.divide(wanted, modelled[:, zone], out=scale[:, zone], where=modelled[:, zone] > 0)
    heads = network.elevation[network.junction_count :] * factors[:, model.head_patterns]
    for name, series in conditions.source_head_m.items():
        _place(name, "reservoir", model.sources)
        column = network.node_index[name] - network.junction_count
        heads[:, column] = _series(series, steps, f"reservoir '{name}'")
    heads += model.head_error_m
    profiles = {
        _place(name, "zone", tuple(model.zones)): _profile(model, conditions, name, steps)
        for name in conditions.zone_profile
    }
    zone_demand = (modelled * scale)[:, :-1]
    dry = np.zeros((steps, network.junction_count), dtype=bool)
    dry[:, model.supplied] = cut_off(model, conditions, steps)
    return BoundaryConditions(model_s, zone_of_demand, scale, zone_demand, heads, profiles, dry)


def pattern_factors(model: SiteModel, load: BoundaryConditions, seconds: Ints) -> Floats:
    """Return the model's patterns at these times since the horizon's start, as [time, pattern]."""
    step, into_step = np.divmod(seconds, model.site.horizon.step_s)
    # The horizon's first time decides how patterns repeat.
    return model.patterns.at(np.append(load.model_s[0], load.model_s[step] + into_step))[1:]


def demand_kinds(load: BoundaryConditions, patterns: Ints) -> tuple[Ints, Ints]:
    """Demands of one pattern and zone move together. Return each such pair, and each demand's."""
    zones = load.zone_scale.shape[1]
    kinds, kind = np.unique(patterns * zones + load.zone_of_demand % zones, return_inverse=True)
    return np.column_stack(np.divmod(kinds, zones)), kind


def demand_factors(
    model: SiteModel, load: BoundaryConditions, kinds: Ints, seconds: Ints | None
) -> Floats:
    """Return what multiplies each kind's base demand at these times, or as each step's own."""
    patterns, zones = kinds.T
    own = model.patterns.at(load.model_s)[:, patterns] * load.zone_scale[:, zones]
    if seconds is None:
        return own
    step_s = model.site.horizon.step_s
    step, into_step = np.divmod(seconds, step_s)
    factors = pattern_factors(model, load, seconds)[:, patterns] * load.zone_scale[step][:, zones]
    for zone, ratios in load.profiles.items():
        ratio = ratios[step, into_step * ratios.shape[1] // step_s]
        factors[:, zones == zone] = own[step][:, zones == zone] * ratio[:, None]
    return factors


def junction_demands(
    model: SiteModel, load: BoundaryConditions, seconds: Ints | None = None
) -> Floats:
    """Return the demand at each of the network's junctions, in each step or at these times."""
    demands = model.demands
    kinds, kind = demand_kinds(load, demands.pattern)
    shape = (model.network.junction_count, len(kinds))
    bases = sparse.csr_array((demands.base, (demands.junction, kind)), shape)
    found = np.ascontiguousarray((bases @ demand_factors(model, load, kinds, seconds).T).T)
    steps = slice(None) if seconds is None else seconds // model.site.horizon.step_s
    found[load.cut_off[steps]] = 0
    return found


def modelled_conditions(model: SiteModel, start: datetime, steps: int | None = None) -> Conditions:
    """Return each zone's demand and each reservoir's head as the model's patterns give them."""
    load = boundary_conditions(model, Conditions(start), steps or model.site.horizon.steps)
    first = model.network.junction_count
    return Conditions(
        start,
        {name: tuple(load.zone_demand[:, k].tolist()) for k, name in enumerate(model.zones)},
        {
            name: tuple(load.fixed_heads[:, model.network.node_index[name] - first].tolist())
            for name in model.sources
        },
    )


def _place(name: str, what: str, known: tuple[str, ...]) -> int:
    if name not in known:
        remedy = suggestion(name, known, f"It has {', '.join(known[:10]) or 'none'}.")
        raise InputError(f"The site has no {what} '{name}'. {remedy}")
    return known.index(name)


def _profile(model: SiteModel, conditions: Conditions, zone: str, steps: int) -> Floats:
    horizon, ratios = model.site.horizon, np.array(conditions.zone_profile[zone], dtype=float)
    covered = len(conditions.zone_demand_l_s.get(zone, ())) or max(horizon.steps, steps)
    parts, left_over = divmod(len(ratios), covered)
    if left_over or not parts or horizon.step_s % parts:
        raise InputError(
            f"The profile of zone '{zone}' has {len(ratios)} ratios. Give the same number for each "
            f"of its {covered} steps, and one that splits a step into whole seconds."
        )
    if not (np.isfinite(ratios) & (ratios >= 0)).all():
        raise InputError(f"The profile of zone '{zone}' has gaps or ratios under 0. Mend them.")
    return ratios.reshape(covered, parts)[:steps]


def _series(values: Series, steps: int, owner: str) -> Floats:
    series = np.array(values[:steps], dtype=float)
    if len(series) < steps or not np.isfinite(series).all():
        raise InputError(f"The series for {owner} is short or has gaps. Give {steps} numbers.")
    return series
