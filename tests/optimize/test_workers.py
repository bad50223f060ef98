import operator
import os
import signal
import time
from contextlib import closing

import psutil
import pytest

from mpcd.optimize.workers import start_workers
from mpcd.optimize.workers.port import OutOfTime, WorkersLost
from mpcd.optimize.workers.processes import ProcessPool
from mpcd.planning.planner import Planner
from tests.support.sites import plan_of, village


@pytest.fixture(scope="module")
def expected():
    return plan_of(village()).schedule


@pytest.mark.parametrize("count", [1, 3])
def test_the_plan_is_the_same_whatever_the_number_of_workers(count, expected):
    with Planner(village(f"solver.workers={count}")) as planner:
        assert planner.plan().schedule == expected
        assert len(planner.worker_pids) == count


def test_a_killed_worker_is_replaced_and_the_plan_is_the_same(expected):
    with Planner(village()) as planner:
        (first,) = planner.worker_pids

        def kill(progress):
            if (progress.stage, progress.iteration) == ("two-level", 0):
                os.kill(first, signal.SIGKILL)

        assert planner.plan(progress=kill).schedule == expected
        assert planner.worker_pids != [first]


def test_a_hung_worker_is_killed_at_the_deadline_and_the_pool_goes_on():
    with closing(start_workers(1, None)) as pool:
        (hung,) = pool.pids
        with pytest.raises(OutOfTime):
            pool.map(time.sleep, [600], 0.5)
        assert pool.map(abs, [-1, -2], 60) == [1, 2]
        assert hung not in pool.pids


def test_idle_workers_leave_and_light_work_brings_back_only_one():
    with closing(ProcessPool(2, idle_s=0.5)) as pool:
        first = [psutil.Process(pid) for pid in pool.pids]
        assert pool.map(abs, [-1, -2], 60) == [1, 2]
        _, alive = psutil.wait_procs(first, 60)
        assert (len(first), alive, pool.map(abs, [], 60), pool.pids) == (2, [], [], [])
        assert len(set(pool.map(operator.call, [os.getpid] * 6, 60))) == 1


def test_workers_that_keep_dying_are_reported():
    with closing(start_workers(1, None)) as pool, pytest.raises(WorkersLost):
        pool.map(os._exit, [1], 120)


def test_a_dask_cluster_gives_the_same_plan_although_a_worker_dies_in_mid_task(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = str(tmp_path / "died")

    class DiesOnce(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing":
                try:
                    os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
                except FileExistsError:
                    return
                os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(DiesOnce())
        with Planner(village(f"solver.scheduler={cluster.scheduler_address}")) as planner:
            plan = planner.plan()
    assert (tmp_path / "died").exists()
    assert (plan.message, plan.schedule) == ("", expected)
