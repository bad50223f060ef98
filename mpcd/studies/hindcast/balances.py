"""Each metered area's water balance against the model's, and what would explain a misfit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from mpcd.arrays import Floats
from mpcd.model.metered_zones import MeteredArea, metered_areas
from mpcd.model.site_model import SiteModel
from mpcd.network.hydraulics.graph import passable_links
from mpcd.records import tags
from mpcd.studies.hindcast.instruments import Defect
from mpcd.studies.hindcast.replay import ReplayedHistory
from mpcd.studies.hindcast.uncorrected import Uncorrected
from mpcd.units import LITRES_A_SECOND_IN

_USUAL_FACTOR = 1.5  # how far from the model a zone's demand may well be
_LEAST_MISFIT_L_S = 0.5  # a smaller one is within what meters resolve
_LEFT_OVER = 0.25  # a meter is blamed only if mending it leaves this little of the misfit
_LISTED = 5  # links named in one sentence
_METER_FACTORS = {
    "": -1.0,
    **{unit: size for unit, size in LITRES_A_SECOND_IN.items() if size != 1},
}
"""What a reading may have to be multiplied by, and its unit if so."""


@dataclass(frozen=True)
class Balance:
    """The mean net inflow of one metered area, in L/s."""

    name: str
    metered_l_s: float
    modelled_l_s: float
    meters: tuple[str, ...]

    @property
    def excess_l_s(self) -> float:
        return self.metered_l_s - self.modelled_l_s

    @property
    def is_odd(self) -> bool:
        return _misfit(self.metered_l_s, self.modelled_l_s) > 0


@dataclass(frozen=True, eq=False)
class _Area:
    area: MeteredArea
    balance: Balance
    inflow_l_s: dict[str, float]
    """By meter."""


def balances(found: ReplayedHistory, plain: Uncorrected) -> tuple[list[Balance], list[Defect]]:
    model = found.model
    every = metered_areas(model, [meter.link for meter in model.site.meter])
    areas = [one for area in every if (one := _balanced(found, plain, area))]
    defects, unexplained = [], [area for area in areas if area.balance.is_odd]
    while blamed := _wrong_meter(areas, unexplained):
        defects.append(blamed[1])
        unexplained = [area for area in unexplained if blamed[0] not in area.inflow_l_s]
    for defect, pair in _open_boundaries(model, areas, unexplained, plain.mean_head_m):
        defects.append(defect)
        unexplained = [area for area in unexplained if area not in pair]
    defects += (_odd_demand(area.balance) for area in unexplained)
    return [area.balance for area in areas], defects


def _balanced(found: ReplayedHistory, plain: Uncorrected, area: MeteredArea) -> _Area | None:
    """Return None unless every inlet has a meter with readings."""
    model, metered = found.model, [tags.meter_flow(link) for link in area.meters]
    measured = np.array([found.history.readings(tag)[plain.slots] for tag in metered])
    if area.unmetered or not metered or not (known := np.isfinite(measured).all(axis=0)).any():
        return None
    inside = {model.junctions[junction] for junction in area.junctions}
    second_ends = (model.link_ends[model.network.link_index[link]][1] for link in area.meters)
    inward = np.array([1 if end in inside else -1 for end in second_ends])
    inflows = inward * measured[:, known].mean(axis=1)
    modelled = float(inward @ [plain.expected[tag][known].mean() for tag in metered])
    zones = [zone for zone, own in model.zones.items() if np.isin(own, area.junctions).mean() > 0.5]
    whole = len(zones) == 1 and np.isin(area.junctions, model.zones[zones[0]]).mean() > 0.5
    alone = whole and len(model.zones[zones[0]]) < 1.1 * len(area.junctions)
    name = f"zone {zones[0]}" if alone else f"the area around {area.around}"
    balance = Balance(name, round(float(inflows.sum()), 2), round(modelled, 2), area.meters)
    return _Area(area, balance, dict(zip(area.meters, inflows.tolist(), strict=True)))


def _misfit(metered: float, modelled: float) -> float:
    """Return how far a net inflow lies outside what is usual, in L/s."""
    low = min(modelled / _USUAL_FACTOR, modelled - _LEAST_MISFIT_L_S)
    high = max(modelled * _USUAL_FACTOR, modelled + _LEAST_MISFIT_L_S)
    return max(low - metered, metered - high, 0)


def _wrong_meter(areas: list[_Area], odd: list[_Area]) -> tuple[str, Defect] | None:
    """Find the meter whose sign or unit, if changed, would best balance the areas beside it."""

    def error(link: str, factor: float) -> float:
        beside = (area for area in areas if link in area.inflow_l_s)
        return sum(abs(a.balance.excess_l_s + (factor - 1) * a.inflow_l_s[link]) for a in beside)

    trials = [
        (error(link, factor) - error(link, 1), link, unit)
        for link in dict.fromkeys(link for area in odd for link in area.inflow_l_s)
        for unit, factor in _METER_FACTORS.items()
        if error(link, factor) < _LEFT_OVER * error(link, 1)
    ]
    if not trials:
        return None
    _, link, unit = min(trials)
    tag, factor = tags.meter_flow(link), _METER_FACTORS[unit]
    if not unit:
        message = f"Meter {link} seems to have the wrong sign: reversed, it balances its zones."
        remedy = "Flow is positive from the link's first node to its second. Reverse the column."
        return link, Defect("sign", tag, factor, message, remedy)
    message = f"Meter {link} would balance its zones if it read {factor:.3g} times as much."
    remedy = f"If it is in {unit}, add ({unit}) to its heading. If not, check its calibration."
    return link, Defect("scale", tag, 1 / factor, message, remedy)


def _open_boundaries(
    model: SiteModel, areas: list[_Area], odd: list[_Area], head_m: Floats
) -> Iterator[tuple[Defect, tuple[_Area, _Area]]]:
    """Find closed links through which one area's excess could supply another's shortfall."""
    shut = {
        model.links[link]: [model.junction_index.get(end, -1) for end in model.link_ends[link]]
        for link in np.flatnonzero(~passable_links(model.network))
    }
    for giver, taker in permutations(areas, 2):
        flow = min(giver.balance.excess_l_s, -taker.balance.excess_l_s)
        if flow < _LEAST_MISFIT_L_S or not (giver in odd or taker in odd):
            continue
        links = [
            link
            for link, ends in shut.items()
            for high, low in (ends, ends[::-1])
            if high in giver.area.junctions and low in taker.area.junctions
            if head_m[high] > head_m[low]
        ]
        if links:
            named = ", ".join(links[:_LISTED]) + " and others" * (len(links) > _LISTED)
            message = (
                f"About {flow:.1f} L/s seems to pass unmetered from {giver.balance.name} to "
                f"{taker.balance.name}. The model has {named} shut between them."
            )
            remedy = "Check that boundary in the field, and shut it or open it in the model."
            yield Defect("boundary", ", ".join(links), flow, message, remedy), (giver, taker)


def _odd_demand(balance: Balance) -> Defect:
    factor = balance.metered_l_s / balance.modelled_l_s if balance.modelled_l_s else math.inf
    message = (
        f"The meters of {balance.name} give it {balance.metered_l_s:.1f} L/s, where the model has "
        f"{balance.modelled_l_s:.1f} L/s."
    )
    remedy = "mpcd learns this. Check whether a boundary has moved since the model was built."
    return Defect("demand", balance.name, min(factor, 1e3), message, remedy)
