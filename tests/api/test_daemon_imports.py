"""What a real `mpcd run` and its workers load, which the static contracts cannot see."""

import pytest

from tests.daemon.test_service import PLANT_TIME, service
from tests.support.kit import asynchronous
from tests.support.rig import serving

NOT_FOR_THE_DAEMON = ("pandas", "wntr", "matplotlib", "mpcd.studies", "mpcd.api", "mpcd.simulation")


@pytest.mark.slow
@asynchronous
async def test_a_cycle_loads_no_study_and_no_table_library(tmp_path):
    async with serving(tmp_path, PLANT_TIME) as (_, _, path, settings):
        with service(path, settings, "--once", PYTHONPROFILEIMPORTTIME="1") as daemon:
            assert await daemon.exit_code() == 0
            lines = [line for line in daemon.lines() if line.startswith("import time:")]
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert {"mpcd.control.cycle", "cyipopt", "asyncua"} <= loaded
    assert [name for name in loaded if name.startswith(NOT_FOR_THE_DAEMON)] == []
