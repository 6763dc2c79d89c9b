import logging
import os
import subprocess
import sys

import pytest

from featurestore.models.learners import base, threads
from featurestore.models.learners.registry import get_learner

FRESH = {name: text for name, text in os.environ.items() if not name.startswith("OMP_")}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="GNU OpenMP and affinity")


@linux_only
def test_lightgbms_threads_do_not_spin_and_keep_to_the_affinity():
    script = """
import os
from featurestore.models.learners import threads
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with threads.limited(None, lambda: None):
    import lightgbm
    print(threads.allowed())
print("OMP_WAIT_POLICY" in os.environ)
"""
    environment = FRESH | {"OMP_DISPLAY_ENV": "verbose"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["1", "False"]
    spins = {line.split()[-1] for line in done.stderr.splitlines() if "GOMP_SPINCOUNT" in line}
    assert spins == {"'0'"}


def test_threads_that_may_spin_leave_out_the_busy_cores(monkeypatch):
    monkeypatch.delenv("OMP_WAIT_POLICY", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    monkeypatch.setattr(threads, "_idle_cores", lambda: 3)
    for loaded, asked, expected in [(set(), None, 8), ({"early"}, None, 3), ({"early"}, 5, 5)]:
        monkeypatch.setattr(threads, "_runtimes", loaded.copy)
        with threads.limited(asked, lambda: None):
            assert threads.allowed() == expected


@pytest.mark.parametrize("name", ["lightgbm", "xgboost", "forest", "adaboost-m2", "mlp"])
def test_a_slow_training_says_how_far_it_is(name, features, monkeypatch, caplog):
    monkeypatch.setattr(base, "PROGRESS_EVERY_S", 0)
    with caplog.at_level(logging.INFO, "featurestore"):
        get_learner(name).fit(features(60, spread=1), {"epochs" if name == "mlp" else "trees": 3})
    assert caplog.messages[-1].endswith(" of 3")
