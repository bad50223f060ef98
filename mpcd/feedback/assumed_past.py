"""A past for the hours before a takeover, which nobody watched."""

from dataclasses import replace
from datetime import timedelta

from mpcd.feedback.estimator import FeedbackState
from mpcd.feedback.past import DAY
from mpcd.model.boundary_conditions import modelled_conditions
from mpcd.model.simulate import simulate
from mpcd.model.site_model import SiteModel
from mpcd.records.conditions import Conditions, Observation


def with_assumed_past(
    model: SiteModel, known: FeedbackState, conditions: Conditions
) -> FeedbackState:
    """Fill the hours that nobody watched with the model's own course, at the setpoints in force."""
    site, step = model.site, timedelta(seconds=model.site.horizon.step_s)
    first = conditions.start - DAY // step * step
    earlier = [seen for seen in known.past if seen.time < conditions.start]
    first = max(first, earlier[-1].time + step) if earlier else first
    count = (conditions.start - first) // step
    unknown = any(valve.link not in conditions.setpoint_in_force_m for valve in site.pcv)
    if (
        count < 1
        or unknown
        or site.limits.max_range_m is None
        or site.control.takeover != "gradual"
    ):
        return known
    then = modelled_conditions(model, first, count + 1)
    pressure = simulate(model, then, None, count + 1).pressure_m
    setpoints = {}
    for valve in site.pcv:
        outlet = pressure[:, model.junction_index[valve.outlet]]
        # A PRV reports its setting, and any other link its outlet's pressure, which varies.
        swing = (outlet - outlet[-1]) * (valve.link not in model.prvs)
        setpoints[valve.link] = conditions.setpoint_in_force_m[valve.link] + swing
    assumed = [
        Observation(
            first + k * step,
            False,
            {link: round(float(series[k]), 3) for link, series in setpoints.items()},
            {zone: round(series[k], 3) for zone, series in then.zone_demand_l_s.items()},
            source_head_m={s.node: conditions.source_head_m[s.node][0] for s in site.source},
        )
        for k in range(count)
    ]
    return replace(known, past=(*earlier, *assumed, *known.past[len(earlier) :]))
