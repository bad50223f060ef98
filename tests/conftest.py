import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPCD_SOLVES_AT_ONCE"] = "0"  # or tests would queue behind every daemon on the host

import pytest
import structlog
from hypothesis import settings

pytest_plugins = [
    "tests.support.quick",
    *(f"tests.support.{name}_fixtures" for name in ("console", "log", "opcua")),
]

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def default_logging():
    """A command that a test runs in this process sets logging up for all later tests."""
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def shared():
    """The folder of public networks, which are not ours to distribute."""
    folder = Path(os.environ.get("MPCD_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(f"no reference networks in {folder}; set MPCD_SHARED")
    return folder
