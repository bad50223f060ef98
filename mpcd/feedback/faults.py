"""What a plan must assume about the faults that have been found."""

from dataclasses import replace

import numpy as np

from mpcd.feedback.corrections.calibration import Calibration
from mpcd.model.own_profile import own_setpoints_m
from mpcd.model.site_model import SiteModel
from mpcd.records.actuators import PCV, actuators
from mpcd.records.conditions import Conditions
from mpcd.records.field import Suspect

_PROBE_M = 2.0  # well clear of what a logger can resolve
_LEAST_PROBE_M = 1.0  # a smaller step is lost in the model's errors


def with_suspects(model: SiteModel, conditions: Conditions) -> Conditions:
    """Supply each burst, do without each lost pipe, and hold each stuck valve's setpoint."""
    steps = model.site.horizon.steps
    draws, shut = dict(conditions.draw_l_s), dict(conditions.links_shut)
    floors, ceilings = dict(conditions.setpoint_floor_m), dict(conditions.setpoint_ceiling_m)
    corrections, profiles = dict(conditions.demand_correction_l_s), dict(conditions.zone_profile)
    for suspect in conditions.suspects:
        element, zone = suspect.element, suspect.zone or ""
        if suspect.kind == "burst" and element:
            draws[element] = tuple(flow + suspect.size for flow in draws.get(element, (0,) * steps))
        elif suspect.kind == "burst":
            mean = np.add(
                conditions.zone_demand_l_s[zone][: len(corrections[zone])], corrections[zone]
            )[:, None]
            flows = np.reshape(profiles[zone], (len(mean), -1)) * mean + suspect.size
            profiles[zone] = tuple((flows / (mean + suspect.size)).round(3).ravel().tolist())
            corrections[zone] = tuple(round(x + suspect.size, 3) for x in corrections[zone])
        elif suspect.kind == "closed_link":
            shut[element] = (True,) * steps
            # A valve that is left at its own setpoint shows when its feed is back.
            for link in _valves_at(model, element):
                floors[link] = (own_setpoints_m(model)[link],) * steps
        elif suspect.kind == "valve_stuck" and _can_be_probed(model, suspect):
            floors[element] = ceilings[element] = (_held_setpoint_m(model, suspect),) * steps
    return replace(
        conditions,
        draw_l_s=draws,
        links_shut=shut,
        setpoint_floor_m=floors,
        setpoint_ceiling_m=ceilings,
        demand_correction_l_s=corrections,
        zone_profile=profiles,
    )


def with_faulty_valves(calibration: Calibration, conditions: Conditions) -> Calibration:
    """Let each PCV deliver what it was found to. One that is disabled and unread delivers least."""
    model = calibration.model
    droop = model.droop_m.copy()
    for k, valve in enumerate(model.site.pcv):
        for suspect in conditions.suspects:
            if suspect.key == ("valve_droop", valve.link):
                # A valve that seems to deliver too much is not counted on to go on so.
                droop[k] = max(droop[k] + suspect.size, min(droop[k], 0))
            elif suspect.key == ("valve_stuck", valve.link):
                droop[k] += max(_held_setpoint_m(model, suspect) - suspect.size, 0)
        unread = PCV.label(valve.link) in conditions.unread_valves
        if unread and valve.link in conditions.disabled_pcvs:
            droop[k] = conditions.setpoint_in_force_m.get(valve.link, 0) - valve.min_setpoint_m
    return replace(calibration, model=replace(model, droop_m=droop))


def _held_setpoint_m(model: SiteModel, stuck: Suspect) -> float:
    """Return where a stuck valve's setpoint is kept: high enough to show when it comes free."""
    valve = next(one for one in actuators(model.site) if one.label == PCV.label(stuck.element))
    return round(min(max(stuck.setpoint_m or 0, stuck.size + _PROBE_M), valve.travel.highest), 3)


def _can_be_probed(model: SiteModel, stuck: Suspect) -> bool:
    """With no room above, only a lower setpoint can show that a valve has come free.

    Plans may then choose one, since the valve gives no less than that while it stays stuck.
    """
    return _held_setpoint_m(model, stuck) >= stuck.size + _LEAST_PROBE_M


def _valves_at(model: SiteModel, pipe: str) -> list[str]:
    index = model.network.link_index
    ends = set(model.link_ends[index[pipe]])
    return [v.link for v in model.site.pcv if ends & set(model.link_ends[index[v.link]])]
