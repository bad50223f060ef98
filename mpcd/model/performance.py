"""The two objectives, for each step of a simulation."""

from mpcd.arrays import Floats
from mpcd.model.site_model import SiteModel
from mpcd.optimize.objectives import cleaning_share
from mpcd.site.planning import DEFAULT_THRESHOLD_M_S

_M3_AN_HOUR_PER_L_S = 3.6


def azp_m(model: SiteModel, pressure_m: Floats) -> Floats:
    """Return the average zone pressure."""
    return pressure_m @ model.azp_weights


def scc_percent(model: SiteModel, speed_m_s: Floats) -> Floats:
    """Return the self-cleaning capacity."""
    return cleaning_share(speed_m_s, threshold_m_s(model)) @ model.scc_weights


def threshold_m_s(model: SiteModel) -> float:
    return model.site.cleaning.threshold_m_s if model.site.cleaning else DEFAULT_THRESHOLD_M_S


def flush_price(model: SiteModel) -> float:
    """Return what each L/s adds to a step's objective. The step's length cancels out."""
    return _M3_AN_HOUR_PER_L_S * model.site.cleaning.water_price if model.site.cleaning else 0.0
