"""Model predictive control of pressure and self-cleaning in water networks."""

from importlib import import_module
from typing import TYPE_CHECKING

from mpcd.version import __version__ as __version__

if TYPE_CHECKING:
    from mpcd.api import Conditions, InputError, MpcdError, Plan, Schedule, Violation, plan

__all__ = ["Conditions", "InputError", "MpcdError", "Plan", "Schedule", "Violation", "plan"]


def __getattr__(name: str) -> object:
    """Load the API on first use, so that `mpcd --help` and the workers start quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'mpcd' has no attribute '{name}'")
    return getattr(import_module("mpcd.api"), name)
