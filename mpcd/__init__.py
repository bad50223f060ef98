"""Model predictive control of pressure and self-cleaning in water networks."""

__version__ = "0.1.0"
