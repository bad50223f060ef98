"""The plant's own profile, as far as the model tells it."""

from functools import lru_cache

import numpy as np

from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import time_zero
from mpcd.network.codes import LinkKind
from mpcd.records.conditions import Conditions


@lru_cache(4)
def own_setpoints_m(model: SiteModel) -> dict[str, float]:
    """Return by link each PRV's setting; for any other PCV, a setpoint that leaves it wide open."""
    network, found = model.network, {}
    for valve in model.site.pcv:
        link = network.link_index[valve.link]
        setting = float(network.initial.setting[link])
        is_prv = network.link_kind[link] == LinkKind.PRV
        if is_prv and np.isfinite(setting) and not network.switched[link]:
            found[valve.link] = setting
    if others := [valve for valve in model.site.pcv if valve.link not in found]:
        highest = simulate(model, Conditions(time_zero(model)), None).highest_m.max(axis=0)
        found |= {v.link: round(float(highest[model.junction_index[v.outlet]]), 3) for v in others}
    return found
