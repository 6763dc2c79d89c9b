"""How many threads a learner takes, and how they wait for each other.

Boosting meets at an OpenMP barrier several times for each split. By default, a thread that arrives
early spins. If the one that it waits for has lost its core to another program, it spins away the
very time that the other needs, and training takes many times as long. So ours sleep instead.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

WAIT_POLICY = "OMP_WAIT_POLICY"
# Long enough for the system's ticks to tell a busy core from an idle one.
LOAD_SAMPLE_S = 0.1

_allowed: ContextVar[int | None] = ContextVar("threads", default=None)
# An OpenMP runtime reads the policy once, as it is loaded. These are the files of those that did.
_sleeping_runtimes: set[str] = set()


def allowed() -> int:
    """Return how many threads a learner may take now."""
    return _allowed.get() or usable_cores()


def usable_cores() -> int:
    """Return `OMP_NUM_THREADS`, else the physical cores that affinity and cgroup limits leave."""
    import joblib

    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if limit.isdecimal() and int(limit):
        return int(limit)
    return int(joblib.cpu_count(only_physical_cores=True))


@contextmanager
def limited(threads: int | None, load_library: Callable[[], object]) -> Iterator[None]:
    """Let learners take so many threads, by default one for each usable core.

    Where the program has loaded OpenMP before, it is too late to make its threads sleep. The
    default then leaves out the cores that are busy.
    """
    from threadpoolctl import threadpool_limits

    is_users_policy, loaded = WAIT_POLICY in os.environ, _runtimes()
    if threads is None:
        threads = usable_cores()
        if threads > 1 and not is_users_policy and loaded - _sleeping_runtimes:
            threads = min(threads, _idle_cores())
    os.environ.setdefault(WAIT_POLICY, "passive")
    token = _allowed.set(threads)
    try:
        load_library()
        with threadpool_limits(threads):
            yield
    finally:
        _allowed.reset(token)
        _sleeping_runtimes.update(_runtimes() - loaded)
        if not is_users_policy:
            os.environ.pop(WAIT_POLICY, None)


def _runtimes() -> set[str]:
    from threadpoolctl import threadpool_info

    return {pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "openmp"}


def _idle_cores() -> int:
    import psutil

    busy_percent = psutil.cpu_percent(LOAD_SAMPLE_S, percpu=True)
    if hasattr(os, "sched_getaffinity"):
        own = os.sched_getaffinity(0)
        busy_percent = [busy for core, busy in enumerate(busy_percent) if core in own]
    return max(1, round(len(busy_percent) - sum(busy_percent) / 100))
