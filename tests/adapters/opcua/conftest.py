import pytest


@pytest.fixture(autouse=True)
def _quick(quick_servers):
    """Every test here starts a server."""
