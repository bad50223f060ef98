"""Where to send a crew: the pipes that together hold most of a burst's probability."""

import numpy as np

from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions
from mpcd.records.field import Suspect


def burst_area(
    model: SiteModel, conditions: Conditions, suspect: Suspect, share: float = 0.9
) -> dict[str, float]:
    """Return each pipe of the area with its probability, the likeliest for its length first.

    A junction's probability is shared among its pipes by their lengths. What the suspect does not
    place is spread over its zone, as is all of a burst in an old log.
    """
    network, members = model.network, model.zones.get(suspect.zone or "")
    if suspect.kind != "burst" or members is None:
        return {}
    chances = np.zeros(len(model.junctions))
    for junction in suspect.places.keys() & model.junction_index.keys():
        chances[model.junction_index[junction]] = suspect.places[junction]
    weights = model.azp_weights[members] + 1e-12
    chances[members] += max(1 - chances.sum(), 0) * weights / weights.sum()

    length = np.where(network.is_pipe, network.length, 0)
    by_node = np.zeros(len(network.node_ids))
    by_node[model.supplied] = chances
    touching = np.bincount(network.link_ends.ravel(), np.repeat(length, 2), len(by_node))
    density = (by_node / np.maximum(touching, 1e-9))[network.link_ends].sum(axis=1) * (length > 0)
    order = np.argsort(-density, kind="stable")
    probability = (density * length)[order] / max(float(density @ length), 1e-12)
    count = min(int(np.searchsorted(probability.cumsum(), share)) + 1, np.count_nonzero(density))
    return {model.links[k]: float(p) for k, p in zip(order[:count], probability, strict=False)}
