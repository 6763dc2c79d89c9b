"""Tasks here are closures, which travel by value: children can't import a test module."""

import asyncio
import ctypes
import errno
import logging
import os
import pickle
import re
import signal
import tempfile
import time
import urllib.request
import warnings

import psutil
import pytest
from dask.utils import key_split
from distributed.batched import BatchedSend

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, UsageError
from featurestore.execution.client import start_local
from featurestore.execution.cluster import open_cluster
from featurestore.execution.options import ClusterOptions
from featurestore.execution.supervisor import SupervisedProcess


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
                heartbeat.step()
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


def test_partitions_run_in_order_and_a_result_may_add_more():
    with open_cluster(ClusterOptions(workers=1)) as cluster:
        results = cluster.map(
            lambda partition, heartbeat: (time.monotonic(), partition),
            range(12),
            more=lambda result: [12, 13] if result[1] == 0 else [],
        )
        order = [partition for _, partition in sorted(results)]
    assert [each for each in order if each < 12] == list(range(12))
    assert sorted(order) == list(range(14))


def test_a_childs_warnings_and_log_messages_reach_the_caller(cluster, caplog):
    def task(partition, heartbeat):
        warnings.warn("Two ids matched nothing.", FeatureStoreWarning, stacklevel=1)
        logging.getLogger("featurestore").info("Matched 100%% of %s.", "them")

    with caplog.at_level(logging.INFO), pytest.warns(FeatureStoreWarning, match="Two ids"):
        list(cluster.map(task, [0]))
    assert "Matched 100% of them." in caplog.messages


def test_a_child_does_not_inherit_the_nannys_malloc_setting(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with open_cluster(ClusterOptions(workers=1)) as cluster:
        [environment] = cluster.map(lambda partition, heartbeat: dict(os.environ), [0])
    assert "MALLOC_TRIM_THRESHOLD_" not in environment
    assert "PATH" in environment


def test_the_heartbeat_file_goes_though_a_mapped_file_cannot_be_deleted(monkeypatch, tmp_path):
    def unlink_as_windows_does(path, unlink=os.unlink):
        if any(each.path == path for each in psutil.Process().memory_maps()):
            raise PermissionError(path)
        unlink(path)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "unlink", unlink_as_windows_does)
    # Closed before it has got as far as deleting the file itself.
    process = SupervisedProcess(pickle.dumps(int), idle_s=None)
    process.close()
    deadline = time.monotonic() + 60
    while list(tmp_path.iterdir()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_no_timer_of_dasks_is_about_to_fire_when_the_event_loop_ends(monkeypatch):
    """One that fires in the loop's last turn prints "Future exception was never retrieved"."""
    waits, close = [], asyncio.BaseEventLoop.close
    senders, start = [], BatchedSend.start

    def closing(loop):
        waits.append([each.next_deadline for each in senders if not each.stopped.is_set()])
        close(loop)

    monkeypatch.setattr(BatchedSend, "start", lambda *a: senders.append(a[0]) or start(*a))
    monkeypatch.setattr(asyncio.BaseEventLoop, "close", closing)
    with start_local(1) as client:
        assert client.submit(abs, -1).result() == 1
    assert senders
    assert len(waits) == 1
    assert not any(waits[0])


def test_a_workers_own_oserror_is_no_lost_scheduler(monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with start_local(1) as client, open_cluster(ClusterOptions(client=client)) as cluster:
        monkeypatch.setattr(tempfile, "mkstemp", full)
        with pytest.raises(FeatureStoreError, match=r"can't start a process.*No space left"):
            list(cluster.map(lambda partition, heartbeat: None, [0]))


def test_the_scheduler_knows_all_partitions_by_name_and_asks_for_workers(tmp_path):
    def task(partition, heartbeat):
        while not (tmp_path / "open").exists():
            time.sleep(0.02)

    def look(_done):
        state = client.run_on_scheduler(
            lambda dask_scheduler: (list(dask_scheduler.tasks), dask_scheduler.adaptive_target())
        )
        if state[0] and not seen:
            seen.append(state)
            (tmp_path / "open").touch()

    seen = []
    with start_local(1) as client, open_cluster(ClusterOptions(client=client)) as cluster:
        assert len(list(cluster.map(task, range(60), look, name="extract"))) == 60
    [(keys, target)] = seen
    assert [key_split(key) for key in keys] == ["extract"] * 60
    assert target >= 6


def test_the_dashboard_is_served_on_loopback_alone(caplog):
    pytest.importorskip("bokeh")
    options = ClusterOptions(workers=1, dashboard=True)
    with caplog.at_level(logging.INFO, "featurestore"), open_cluster(options) as cluster:
        list(cluster.map(lambda partition, heartbeat: None, [0]))
        [link] = re.findall(r"The dashboard is at (http://127\.0\.0\.1:\S+)", caplog.text)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
            assert b"<title>Dask" in page.read()
        connections = psutil.Process().net_connections()
        assert {c.laddr.ip for c in connections if c.status == "LISTEN"} == {"127.0.0.1"}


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
        {"workers": 0, "dashboard": True},
        {"timeout_s": 0},
        {"memory_limit": "plenty"},
    ],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(UsageError), open_cluster(ClusterOptions(**options)):
        pass
