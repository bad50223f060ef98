"""Model predictive control of pressure and self-cleaning in water networks.

`plan`, `forecast_demand`, `hindcast`, `backtest`, `place` and `read_runs` take paths, wntr models
and pandas tables. Each result has `to_frame()`. Every other module may change between releases.

A `history` or `forecast` is a path, a folder or a DataFrame, or a list of them, in any layout that
a file may have. A table's times may be its index. `warn` receives each warning, which by default
goes to the `mpcd` logger.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mpcd.version import __version__ as __version__

if TYPE_CHECKING:
    from mpcd.api.backtesting import BacktestResult, backtest
    from mpcd.api.forecasting import DemandForecast, forecast_demand
    from mpcd.api.hindcasting import HindcastResult, hindcast
    from mpcd.api.placing import PlacementResult, place
    from mpcd.api.planning import plan
    from mpcd.api.runs import LoggedRuns, read_runs
    from mpcd.errors import InputError, MpcdError
    from mpcd.records.conditions import Conditions
    from mpcd.records.plan import Plan, Violation
    from mpcd.records.schedule import Schedule

__all__ = [
    "BacktestResult",
    "Conditions",
    "DemandForecast",
    "HindcastResult",
    "InputError",
    "LoggedRuns",
    "MpcdError",
    "PlacementResult",
    "Plan",
    "Schedule",
    "Violation",
    "backtest",
    "forecast_demand",
    "hindcast",
    "place",
    "plan",
    "read_runs",
]

_NAMES_BY_MODULE = {
    "api.backtesting": ("BacktestResult", "backtest"),
    "api.forecasting": ("DemandForecast", "forecast_demand"),
    "api.hindcasting": ("HindcastResult", "hindcast"),
    "api.placing": ("PlacementResult", "place"),
    "api.planning": ("plan",),
    "api.runs": ("LoggedRuns", "read_runs"),
    "errors": ("InputError", "MpcdError"),
    "records.conditions": ("Conditions",),
    "records.plan": ("Plan", "Violation"),
    "records.schedule": ("Schedule",),
}


def __getattr__(name: str) -> object:
    """Load each name on first use, so that the daemon and its workers load no study."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"mpcd.{module}"), name)
    raise AttributeError(f"module 'mpcd' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
