import subprocess

import pytest

from featurestore.extraction import warmup
from featurestore.features.registry import resolve


@pytest.fixture
def started(monkeypatch):
    """The processes that compiling starts, on two cores and as if nothing had been compiled."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(warmup.subprocess, "Popen", start)
    monkeypatch.setattr(warmup.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(warmup, "compile_once", lambda _purpose, work: work())
    return processes


@pytest.mark.parametrize(("features", "statuses"), [("hrv,rhythm", [0]), ("af", [])])
def test_a_second_core_compiles_the_slowest_sets(started, features, statuses):
    warmup.compile_kernels(resolve(features))
    assert [process.returncode for process in started] == statuses


def test_ctrl_c_while_compiling_leaves_no_process(started, monkeypatch):
    def interrupt(_sets):
        raise KeyboardInterrupt

    monkeypatch.setattr(warmup, "warm_up", interrupt)
    with pytest.raises(KeyboardInterrupt):
        warmup.compile_kernels(resolve("hrv,rhythm"))
    assert started[0].wait() < 0
