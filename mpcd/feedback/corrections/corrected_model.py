"""Put corrections into a model."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mpcd.arrays import Floats, Ints
from mpcd.model.site_model import SiteModel
from mpcd.records.corrections import Corrections


def corrected_model(model: SiteModel, corrections: Corrections) -> SiteModel:
    """Friction is proportional to length in every head-loss formula, so lengths stand in for it."""
    fitted, network = model.fitted, model.network
    by_zone = [corrections.zone_resistance.get(zone, 0.0) for zone in ("", *model.zones)]
    logs = np.zeros(len(fitted.length))
    logs[pipe_links(model)] = by_zone @ pipe_zones(model)
    for pipe, log in corrections.pipe_resistance.items():
        if pipe in fitted.link_index:  # the model may have been reloaded since
            logs[fitted.link_index[pipe]] += log
    fixed_nodes = network.node_ids[network.junction_count :]
    return replace(
        model,
        fitted=replace(fitted, length=fitted.length * np.exp(logs)),
        droop_m=np.array([corrections.droop_m.get(valve.link, 0.0) for valve in model.site.pcv]),
        head_error_m=np.array([corrections.source_head_m.get(node, 0.0) for node in fixed_nodes]),
    )


def pipe_links(model: SiteModel) -> Ints:
    """Return the fitted network's index of each pipe that has a supply."""
    pipes: Ints = model.graph.links[model.fitted.is_pipe[model.graph.links]]
    return pipes


@lru_cache(4)
def pipe_zones(model: SiteModel) -> Floats:
    """Mark every pipe in a first row, and then each zone's in a row of its own."""
    ends = model.fitted.link_ends[pipe_links(model)]
    inside = [np.isin(ends, model.supplied[zone]).all(axis=1) for zone in model.zones.values()]
    return np.array([np.ones(len(ends)), *inside], dtype=float)
