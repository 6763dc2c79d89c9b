"""Tasks here are closures, which travel by value: children can't import a test module."""

import asyncio
import ctypes
import os
import signal
import time

import psutil
import pytest

from featurestore.errors import FeatureStoreError, UsageError
from featurestore.execution.cluster import open_cluster
from featurestore.execution.options import ClusterOptions


def hazardous_task():
    def task(partition, heartbeat):
        outcomes = {}
        for index, item in enumerate(partition):
            if crash := heartbeat.begin(index):
                outcomes[item] = crash.kind
                continue
            if item == "segfault":
                ctypes.string_at(0)
            if item == "hang":
                time.sleep(600)
            hoard = []
            while item == "hoard":
                hoard.append(b"x" * 10**7)
                time.sleep(0.01)
            for _ in range(8 if item == "slow" else 0):
                time.sleep(0.2)
                heartbeat.step()
            print("tasks may print")
            outcomes[item] = "done"
        return outcomes

    return task


@pytest.fixture(scope="module")
def cluster():
    with open_cluster(ClusterOptions(workers=2, timeout_s=1, memory_limit="200MB")) as opened:
        yield opened


def test_an_item_that_crashes_hangs_or_hoards_costs_only_itself(cluster):
    partitions = [["a", "segfault", "b", "hoard"], ["c", "hang", "d"], ["slow"]]
    outcomes = {}
    for result in cluster.map(hazardous_task(), partitions):
        outcomes |= result
    crashes = {"segfault": "crash", "hang": "timeout", "hoard": "out of memory"}
    assert outcomes == dict.fromkeys([*"abcd", "slow"], "done") | crashes


def test_an_item_is_not_blamed_for_a_process_that_is_killed_once(cluster, tmp_path):
    def task(partition, heartbeat):
        crash = heartbeat.begin(0)
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return crash

    assert list(cluster.map(task, [["innocent"]])) == [None]


def test_deaths_that_no_item_explains_end_the_run(cluster):
    with pytest.raises(FeatureStoreError, match=r"exit status 7.*no file to blame"):
        list(cluster.map(lambda partition, heartbeat: os._exit(7), [[1]]))


def test_what_a_task_raises_reaches_the_caller(cluster):
    with pytest.raises(ZeroDivisionError):
        list(cluster.map(lambda partition, heartbeat: 1 / partition, [0]))


def test_only_a_few_partitions_are_drawn_ahead(cluster):
    drawn = []
    partitions = (drawn.append(number) or number for number in range(30))
    results = []
    for result in cluster.map(lambda partition, heartbeat: partition, partitions):
        assert len(drawn) - len(results) <= 2 * cluster.slots
        results.append(result)
    assert sorted(results) == list(range(30))


def test_a_local_cluster_listens_on_loopback_alone_and_leaves_no_process():
    before = set(psutil.Process().children())
    with open_cluster(ClusterOptions(workers=1)) as cluster:
        [process_id] = cluster.map(lambda partition, heartbeat: os.getpid(), [0])
        connections = psutil.Process().net_connections()
        assert {c.laddr.ip for c in connections if c.status == "LISTEN"} <= {"127.0.0.1"}
        assert process_id != os.getpid()
    assert set(psutil.Process().children()) <= before


def test_it_works_where_an_event_loop_is_running_as_in_a_notebook():
    async def cell():
        with open_cluster(ClusterOptions(workers=1)) as cluster:
            return list(cluster.map(lambda partition, heartbeat: partition + 1, [1]))

    assert asyncio.run(cell()) == [2]


def test_a_cluster_that_gets_no_work_starts_no_process():
    before = set(psutil.Process().children())
    with open_cluster(ClusterOptions(workers=2)) as cluster:
        assert list(cluster.map(print, [])) == []
        assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 2, "scheduler": "tcp://127.0.0.1:1"},
        {"workers": -1},
        {"timeout_s": 0},
        {"memory_limit": "plenty"},
    ],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(UsageError), open_cluster(ClusterOptions(**options)):
        pass
