import subprocess

import pytest

from featurestore.extraction import preparation
from featurestore.features.registry import resolve


@pytest.fixture
def started(monkeypatch):
    """The processes that compiling starts, on two cores and as if nothing had been compiled."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(preparation.subprocess, "Popen", start)
    monkeypatch.setattr(preparation.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(preparation, "compile_once", lambda _purpose, work: work())
    return processes


@pytest.mark.parametrize(("features", "statuses"), [("hrv,rhythm", [0]), ("af", [])])
def test_a_second_core_compiles_the_slowest_sets(started, features, statuses):
    preparation.compile_kernels(resolve(features))
    assert [process.returncode for process in started] == statuses


def test_ctrl_c_while_compiling_leaves_no_process(started, monkeypatch):
    def interrupt(_sets):
        raise KeyboardInterrupt

    monkeypatch.setattr(preparation, "warm_up", interrupt)
    with pytest.raises(KeyboardInterrupt):
        preparation.compile_kernels(resolve("hrv,rhythm"))
    assert started[0].wait() < 0
