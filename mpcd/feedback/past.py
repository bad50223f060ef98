"""The last 24 hours: which observations are kept, and the pressures that they imply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from mpcd.arrays import Floats
from mpcd.feedback.steady_state import ObservedNetwork, SensorLayout
from mpcd.model.site_model import SiteModel
from mpcd.network.demands import DAY_S
from mpcd.records import tags
from mpcd.records.actuators import KINDS
from mpcd.records.conditions import Conditions, Observation
from mpcd.records.field import Suspect

DAY = timedelta(days=1)
_SAME_SETTING = 0.3  # in m or L/s: a smaller move does not change a day's range noticeably
_MOST_IN_A_STEP = 3  # the plan before the cycle, the cycle's, and one replan
_ENOUGH_READINGS = 6  # of one sensor, to tell its level from the pipes' friction


@dataclass(frozen=True, eq=False)
class Envelope:
    """The highest and lowest past pressure within 24 hours of each step; infinite if none."""

    highest: Floats
    lowest: Floats

    def bounds(self, max_range: float) -> tuple[Floats, Floats]:
        """Return the floor and the ceiling. A range that is already too wide may not widen."""
        known = np.isfinite(self.highest)
        floor = np.minimum(self.highest - max_range, self.lowest)
        ceiling = np.maximum(self.lowest + max_range, self.highest)
        return np.where(known, floor, -np.inf), np.where(known, ceiling, np.inf)


def read_tags(seen: Observation) -> set[str]:
    return {*map(tags.logger_pressure, seen.pressure_m), *map(tags.meter_flow, seen.flow_l_s)}


def add_observation(
    past: Sequence[Observation], seen: Observation, now: datetime
) -> tuple[Observation, ...]:
    """Add an observation. A step keeps one for each setting that its valves had.

    Any that lie in the future are from before a step of the clock, and are dropped.
    """
    others = [old for old in past if old.time != seen.time and old.instant <= now]
    in_step = [old for old in past if old.time == seen.time and old.instant <= now]
    alike = [old for old in in_step if _same_settings(old, seen)]
    outdone = [old for old in alike if _tells_as_much(seen, old)]
    stands_for_it = [old for old in alike if read_tags(seen) <= read_tags(old)]
    if outdone:
        in_step = [old for old in in_step if old not in outdone] + [_spanning(seen, outdone)]
    elif stands_for_it:
        in_step[in_step.index(stands_for_it[-1])] = _spanning(stands_for_it[-1], [seen])
    else:
        in_step.append(seen)
    if len(in_step) > _MOST_IN_A_STEP:
        del in_step[1]
    return tuple(sorted((*others, *in_step), key=lambda one: one.instant))


def _same_settings(one: Observation, other: Observation) -> bool:
    return all(
        abs(kind.observed(one).get(valve, 0) - kind.observed(other).get(valve, 0)) <= _SAME_SETTING
        for kind in KINDS
        for valve in kind.observed(one).keys() | kind.observed(other).keys()
    )


def _tells_as_much(new: Observation, old: Observation) -> bool:
    surer = len(new.setting_error) <= len(old.setting_error) or not read_tags(old)
    return surer and read_tags(new) >= read_tags(old)


def _spanning(kept: Observation, dropped: Sequence[Observation]) -> Observation:
    spans = {}
    for zone in kept.zone_demand_l_s:
        ends = [end for one in (kept, *dropped) for end in _span(one, zone)]
        spans[zone] = (min(ends), max(ends))
    return replace(kept, demand_span_l_s=spans)


def _span(seen: Observation, zone: str) -> tuple[float, ...]:
    if zone not in seen.zone_demand_l_s:
        return ()
    return seen.demand_span_l_s.get(zone) or (seen.zone_demand_l_s[zone],) * 2


def most_telling(observations: Sequence[Observation], count: int) -> list[Observation]:
    """Choose about this many, spread over the time, with some of every sensor and unread valve."""

    def shown(seen: Observation) -> set[str]:
        return read_tags(seen) | set(seen.unread_pcvs)

    sure = [seen for seen in observations if not seen.setting_error and not seen.suspects]
    chosen = _spread(sure if len(sure) >= count // 2 else observations, count)
    for tag in sorted({tag for seen in observations for tag in shown(seen)}):
        if sum(tag in shown(seen) for seen in chosen) < _ENOUGH_READINGS // 2:
            others = [s for s in observations if tag in shown(s) and s not in chosen]
            chosen += _spread(others, _ENOUGH_READINGS)
    return sorted(chosen, key=lambda seen: seen.instant)


def _spread(observations: Sequence[Observation], count: int) -> list[Observation]:
    places = np.linspace(len(observations) - 1, 0, min(count, len(observations)))
    return [observations[place] for place in places.round().astype(int)]


def fits(model: SiteModel, suspect: Suspect) -> bool:
    """Tell whether the model, which may have been reloaded, still has what a suspect names."""
    site = model.site
    if suspect.kind == "burst":
        places = (suspect.element, *suspect.alternatives) if suspect.element else ()
        return suspect.zone in model.zones and all(p in model.junction_index for p in places)
    known = {
        "closed_link": model.network.link_index,
        "logger": [logger.junction for logger in site.logger],
        "meter": [meter.link for meter in site.meter],
    }.get(suspect.kind, [valve.link for valve in site.pcv])
    return all(place in known for place in (suspect.element, *suspect.alternatives))


def usable(model: SiteModel, past: Sequence[Observation]) -> list[Observation]:
    """Keep the observations that fit this model, which may have changed since they were made."""
    site = model.site
    return [
        seen
        for seen in past
        if seen.setpoint_m.keys() == {valve.link for valve in site.pcv}
        and seen.zone_demand_l_s.keys() == model.zones.keys()
        and seen.source_head_m.keys() == {source.node for source in site.source}
        and all(link in model.network.link_index for link in seen.links_shut)
        and all(fits(model, suspect) for suspect in seen.suspects)
    ]


def envelope(
    model: SiteModel, uncorrected: SiteModel, conditions: Conditions, steps: int
) -> Envelope | None:
    """Solve the past at its extremes of demand, and return what it leaves to the next steps."""
    site = model.site
    past = [
        seen
        for seen in usable(model, conditions.past)
        if 0 <= (conditions.start - seen.time).total_seconds() < DAY_S
        and (seen.remote or site.control.takeover == "gradual")
    ]
    if not past or site.limits.max_range_m is None:
        return None
    sensors, state = SensorLayout(model, uncorrected), None
    pressure = np.empty((len(past), 2, len(model.junctions)))
    for row, seen in zip(pressure, past, strict=True):
        network = ObservedNetwork(sensors, seen)
        for end, demand in enumerate(np.array([_span(seen, zone) for zone in model.zones]).T):
            state = network.solve(demand, seen.suspects, state).state
            row[end] = state.heads[: len(model.junctions)] - model.elevation_m
    # A junction that a fault left dry was under no pressure, whatever head the model gives it.
    pressure = np.maximum(pressure, np.minimum(pressure.max(axis=(0, 1)), 0))
    nothing = np.full((1, pressure.shape[2]), np.inf)
    highest = np.vstack([np.maximum.accumulate(pressure.max(axis=1)[::-1])[::-1], -nothing])
    lowest = np.vstack([np.minimum.accumulate(pressure.min(axis=1)[::-1])[::-1], nothing])
    since_start = [(seen.time - conditions.start).total_seconds() for seen in past]
    oldest = np.searchsorted(since_start, np.arange(steps) * site.horizon.step_s - DAY_S, "right")
    return Envelope(highest[oldest], lowest[oldest])
