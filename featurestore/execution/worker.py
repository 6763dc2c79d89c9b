"""The functions that a Dask worker itself runs. They import little, and do no work of their own."""

from __future__ import annotations

import asyncio
import pickle
import threading
from dataclasses import dataclass
from typing import Any

import featurestore
from featurestore.errors import FeatureStoreError
from featurestore.execution.child import Reply
from featurestore.execution.supervisor import ProcessLimits, ProcessPool

# The rest is left to Dask, the driver and the page cache.
MEMORY_SHARE = 0.8
# Shares rarely peak together, so a machine of many cores still lets one item have this much.
LEAST_MEMORY_BYTES = 2 * 10**9

_pools: dict[str, ProcessPool] = {}
_pools_lock = threading.Lock()


@dataclass(frozen=True)
class WorkerSetup:
    """What a worker must know of one use of the cluster. Functions travel as pickles."""

    token: str
    version: str
    prepare: bytes
    check: bytes
    timeout_s: float
    memory_bytes: int | None


def open_pool(setup: WorkerSetup) -> ProcessPool:
    """Return this process's children for the run, after checking once that it can take part."""
    with _pools_lock:
        if setup.token not in _pools:
            _check(setup)
            _pools[setup.token] = ProcessPool(setup.prepare)
        return _pools[setup.token]


def _check(setup: WorkerSetup) -> None:
    if featurestore.__version__ != setup.version:
        raise FeatureStoreError(
            f"It has featurestore {featurestore.__version__}; install {setup.version} there."
        )
    pickle.loads(setup.check)()


def close_pool(token: str) -> None:
    """End this process's children for the run."""
    with _pools_lock:
        pool = _pools.pop(token, None)
    if pool is not None:
        pool.close()


async def find_problem(setup: WorkerSetup) -> str | None:
    """Return why this worker can't take part in the run, or None if it can."""
    try:
        await asyncio.to_thread(_check, setup)
    except (FeatureStoreError, OSError) as error:
        return str(error)
    return None


class SupervisedTask:
    """What Dask calls for each partition of a bag."""

    def __init__(self, setup: WorkerSetup, task: bytes) -> None:
        self._setup = setup
        self._task = task

    def __call__(self, partition: bytes) -> list[Reply]:
        """Return what the pickled task makes of the pickled partition, in a child."""
        from distributed import get_worker

        worker = get_worker()
        try:
            pool = open_pool(self._setup)
        except (FeatureStoreError, OSError) as error:
            raise FeatureStoreError(f"The worker {worker.name} can't take part. {error}") from None
        try:
            return [pool.run(self._task, partition, self._limits(worker))]
        except OSError as error:
            # The driver takes an OSError for its own connection's.
            raise FeatureStoreError(
                f"The worker {worker.name} can't start a process ({error}); "
                "check its temporary folder, and its limits on memory, processes and open files."
            ) from None

    def _limits(self, worker: Any) -> ProcessLimits:
        from distributed.system import MEMORY_LIMIT

        if self._setup.memory_bytes:
            return ProcessLimits(self._setup.timeout_s, self._setup.memory_bytes)
        whole_bytes = worker.memory_manager.memory_limit or MEMORY_LIMIT
        share_bytes = int(MEMORY_SHARE * whole_bytes / worker.state.nthreads)
        memory_bytes = min(max(share_bytes, LEAST_MEMORY_BYTES), whole_bytes)
        return ProcessLimits(self._setup.timeout_s, memory_bytes, without_item_bytes=whole_bytes)
