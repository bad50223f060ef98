"""The release, apart from `mpcd/__init__.py` so that any layer may import it."""

__version__ = "0.2.0"
