"""Read the demand from the loggers and meters, without those that are frozen or wild."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from mpcd.feedback.demand_estimate import estimate
from mpcd.model.site_model import SiteModel
from mpcd.records import tags
from mpcd.records.conditions import Observation
from mpcd.records.learned import UnchangedReading

_FROZEN_AFTER = timedelta(hours=2)
_EXPECTED_CHANGE_M = 0.5
_EXPECTED_CHANGE = 0.1  # of a flow


@dataclass(frozen=True)
class Screened:
    seen: Observation
    """With the trusted readings only, and the demands that they imply."""
    error_l_s: dict[str, float]
    still: dict[str, UnchangedReading]
    set_aside: dict[str, str]
    frozen: set[str]


def screen(
    model: SiteModel,
    seen: Observation,
    typical_l_s: dict[str, float],
    still: Mapping[str, UnchangedReading],
    now: datetime,
) -> Screened:
    """`seen` holds every reading of good quality, and the expected demands."""
    site = model.site
    readings = {
        tags.logger_pressure(g.junction): seen.pressure_m.get(g.junction) for g in site.logger
    }
    readings |= {tags.meter_flow(m.link): seen.flow_l_s.get(m.link) for m in site.meter}
    # What a sensor should read is judged without those that stand still, or a frozen meter would
    # set the demand and then agree with it.
    unchanged = {tag for tag, was in still.items() if readings.get(tag) == was.value}
    found = estimate(model, _without(seen, unchanged), typical_l_s)
    now_still, set_aside = {}, {}
    for (tag, value), predicted in zip(readings.items(), found.predicted.tolist(), strict=True):
        if value is None:
            continue
        was = still[tag] if tag in unchanged else UnchangedReading(value, now, predicted, predicted)
        was = now_still[tag] = replace(
            was, lowest=min(was.lowest, predicted), highest=max(was.highest, predicted)
        )
        change = (
            _EXPECTED_CHANGE_M
            if tag.startswith("logger.")
            else max(_EXPECTED_CHANGE * abs(value), 1)
        )
        if now - was.since >= _FROZEN_AFTER and was.highest - was.lowest > change:
            set_aside[tag] = f"is frozen at {value:.4g}"
    frozen = set(set_aside)
    if unchanged - frozen:
        found = estimate(model, _without(seen, frozen), typical_l_s)
    for (tag, value), predicted, wild in zip(
        readings.items(), found.predicted, found.wild, strict=True
    ):
        if wild:
            set_aside[tag] = (
                f"reads {value:.4g} where the model and the other sensors give {predicted:.4g}"
            )
    demands = {zone: round(value, 3) for zone, value in found.demand_l_s.items()}
    trusted = replace(_without(seen, set(set_aside)), zone_demand_l_s=demands)
    return Screened(trusted, found.error_l_s, now_still, set_aside, frozen)


def _without(seen: Observation, unwanted: set[str]) -> Observation:
    return replace(
        seen,
        pressure_m={
            j: round(p, 3)
            for j, p in seen.pressure_m.items()
            if tags.logger_pressure(j) not in unwanted
        },
        flow_l_s={
            k: round(q, 3) for k, q in seen.flow_l_s.items() if tags.meter_flow(k) not in unwanted
        },
    )
