"""Put what is known into a plan's conditions."""

import math
from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.feedback.demand import zone_demand
from mpcd.feedback.estimator import FeedbackState, with_history
from mpcd.feedback.faults import with_suspects
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index
from mpcd.records.conditions import Conditions
from mpcd.records.learned import Learned
from mpcd.site.schema import Site

_OUTRAN_SIGMAS = 2.0
_GROWN = 1.2  # with the next, how much larger a fault must become to be planned for again
_GROWN_BY = 0.5  # in L/s or m
_FLUSH_PUT_OFF = timedelta(days=1)  # after this, plans flush if the limits allow it with the fault


def inform(model: SiteModel, known: FeedbackState, plain: Conditions, now: datetime) -> Conditions:
    """Add the past, the forecast's corrections and errors, and the faults that have been found."""
    site = model.site
    if not site.learns:
        known = replace(known, learned=Learned(), earlier=())
    conditions = with_history(model, known, plain, now)
    learned = zone_demand.committed(site, known.learned)
    conditions = zone_demand.forecast_horizon(model, learned, conditions, now)
    puts_off = any(
        suspect.kind in ("burst", "closed_link") and now - suspect.since < _FLUSH_PUT_OFF
        for suspect in conditions.suspects
    )
    return with_suspects(model, replace(conditions, no_flushing=plain.no_flushing or puts_off))


def outran(site: Site, learned: Learned, planned: Conditions) -> bool:
    """Tell whether the latest reading shows a zone well over the demand that was planned for."""
    for zone, sample in learned.pending.items():
        step = step_index(site, planned.start, sample.time)
        errors = planned.demand_error_l_s.get(zone, ())
        if 0 <= step < len(errors):
            mean = planned.zone_demand_l_s[zone][step] + planned.demand_correction_l_s[zone][step]
            excess = sample.measured - mean - sample.ramp * mean / max(sample.forecast, 1e-9)
            if excess > _OUTRAN_SIGMAS * math.hypot(errors[step], sample.error):
                return True
    return False


def has_news(learned: Learned, planned: Conditions) -> bool:
    """Tell whether the faults differ from those that a plan was made for, by enough to matter."""
    now = {(s.key, s.zone): s for s in learned.suspects if s.established}
    then = {(s.key, s.zone): s for s in planned.suspects}
    return now.keys() != then.keys() or any(
        s.kind in ("burst", "valve_droop") and s.size > _GROWN * then[key].size + _GROWN_BY
        for key, s in now.items()
    )
