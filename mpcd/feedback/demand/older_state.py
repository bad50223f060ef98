"""Take up what an earlier release had learned."""

from dataclasses import replace
from statistics import fmean

from mpcd.feedback.demand.drift import BIAS, LEAK, TERMS, first_drift, lasting_term
from mpcd.feedback.demand.own_forecast import modelled_day
from mpcd.forecast.forecaster import ForecastState
from mpcd.forecast.terms import LEVEL
from mpcd.model.site_model import SiteModel
from mpcd.records.learned import DemandDrift, DemandFilter, Learned


def upgrade_learned(model: SiteModel, learned: Learned) -> Learned:
    """Return the same object if it is of this release."""
    old_forecasts = {zone: state for zone, state in learned.forecasts.items() if state.modelled}
    if not (
        learned.filters or old_forecasts or learned.pending or learned.misfits or learned.events
    ):
        return learned
    days = modelled_day(model)
    drifts = {z: _as_drift(old, days[z]) for z, old in learned.filters.items() if z in days}
    forecasts = {z: _with_pattern(old, days[z]) for z, old in old_forecasts.items() if z in days}
    return replace(
        learned,
        drifts=drifts | learned.drifts,
        forecasts={z: s for z, s in learned.forecasts.items() if not s.modelled} | forecasts,
        suspects=tuple(suspect for suspect in learned.suspects if suspect.established),
        filters={},
        pending={},
        misfits={},
        events={},
    )


def _as_drift(old: DemandFilter, day: tuple[float, ...]) -> DemandDrift:
    terms = [0.0] * len(TERMS)
    terms[BIAS], terms[LEAK] = map(lasting_term, old.mean[:2])
    return replace(first_drift(old.time, fmean(day)), terms=tuple(terms), measured=old.time)


def _with_pattern(old: ForecastState, day: tuple[float, ...]) -> ForecastState:
    """Its level scaled the model's pattern. That pattern now goes into the hours' own terms."""
    level, terms = old.terms[LEVEL][0], dict(old.terms)
    for hour, flow in enumerate(day):
        mean, variance = terms.get(f"{hour:02}", (0.0, 10.0))
        terms[f"{hour:02}"] = (mean + level * (flow / old.size - 1), variance)
    return replace(old, terms=terms, modelled=False)
