"""Put what is known into a plan's conditions."""

from dataclasses import replace
from datetime import datetime, timedelta

from mpcd.feedback import past
from mpcd.feedback.demand import zone_demand
from mpcd.feedback.demand.older_state import upgrade_learned
from mpcd.feedback.estimator import FeedbackState
from mpcd.feedback.faults import with_suspects
from mpcd.feedback.steady_state import sensor_tags
from mpcd.model.site_model import SiteModel
from mpcd.model.timeline import step_index
from mpcd.records.conditions import Conditions
from mpcd.records.field import Suspect
from mpcd.records.learned import Learned
from mpcd.site.schema import Site

_SILENT_AFTER = timedelta(minutes=90)  # longer than any ordinary reporting interval
_OVER_PLAN_SIGMAS = 2.0
_GROWN = 1.2  # with the next, how much larger a fault must become to be planned for again
_GROWN_BY = 0.5  # in L/s or m
_FLUSH_PUT_OFF = timedelta(days=1)  # after this, plans flush if the limits allow it with the fault
_PUTS_OFF_FROM = 0.5  # a fault's probability; a less likely one is only supplied


def inform(
    model: SiteModel,
    known: FeedbackState,
    plain: Conditions,
    now: datetime,
    steps: int | None = None,
) -> Conditions:
    """Add the past, the corrections, the forecast's errors, and the faults that are likely enough.

    Demand is corrected for the whole horizon, or only for its first `steps`.
    """
    site = model.site
    learned = upgrade_learned(model, known.learned) if site.learns else Learned()
    conditions = replace(
        plain,
        past=tuple(s for s in known.past if plain.start - past.DAY <= s.time <= plain.start),
        earlier_readings=known.earlier if site.learns else (),
        suspects=tuple(s for s in learned.suspects if s.established and past.fits(model, s)),
        silent_hours=_silent_hours(model, learned, now),
        corrections=learned.corrections,
        margin_factor=learned.margin_factor,
    )
    conditions = zone_demand.forecast_horizon(
        model, learned, conditions, now, steps or site.horizon.steps
    )
    puts_off = any(
        suspect.kind in ("burst", "closed_link")
        and now - suspect.since < _FLUSH_PUT_OFF
        and (suspect.confirmed or (suspect.probability or 1) >= _PUTS_OFF_FROM)
        for suspect in conditions.suspects
    )
    return with_suspects(model, replace(conditions, no_flushing=plain.no_flushing or puts_off))


def _silent_hours(model: SiteModel, learned: Learned, now: datetime) -> dict[str, float]:
    """Say how long each sensor that once was in use has been overdue."""
    ages = {
        tag: now - learned.last_used.get(tag, now) - _SILENT_AFTER for tag in sensor_tags(model)
    }
    return {
        tag: round(age / timedelta(hours=1), 2) for tag, age in ages.items() if age > timedelta()
    }


def is_demand_over_plan(site: Site, learned: Learned, planned: Conditions) -> bool:
    """Tell whether the latest reading shows a zone well over the demand that was planned for."""
    for zone, drift in learned.drifts.items():
        step = step_index(site, planned.start, drift.measured) if drift.measured else -1
        errors = planned.demand_error_l_s.get(zone, ())
        if 0 <= step < len(errors):
            excess = drift.excess_l_s - planned.demand_correction_l_s[zone][step]
            if excess > _OVER_PLAN_SIGMAS * errors[step]:
                return True
    return False


def has_news(learned: Learned, planned: Conditions) -> bool:
    """Tell whether the faults differ from those that a plan was made for, by enough to matter.

    A burst that was merely possible, and has gone, can wait for the next cycle.
    """
    now = {(s.key, s.zone): s for s in learned.suspects if s.established}
    then = {(s.key, s.zone): s for s in planned.suspects}
    gone = (s for key, s in then.items() if key not in now or s.confirmed > now[key].confirmed)
    return any(s.confirmed or s.kind != "burst" for s in gone) or any(
        key not in then or _has_grown(s, then[key]) for key, s in now.items()
    )


def _has_grown(fault: Suspect, planned: Suspect) -> bool:
    """A droop is negative where a valve delivers too much, and no plan counts on that."""
    is_larger = fault.size > _GROWN * max(planned.size, 0) + _GROWN_BY
    return fault.kind in ("burst", "valve_droop") and is_larger
