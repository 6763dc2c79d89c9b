"""The functions that a Dask worker itself runs. They import little, and do no work of their own."""

from __future__ import annotations

import asyncio
import pickle
import threading
from dataclasses import dataclass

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


def open_pool(run: WorkerSetup) -> ProcessPool:
    """Return this process's children for the run, after checking once that it can take part."""
    with _pools_lock:
        if run.token not in _pools:
            _check(run)
            _pools[run.token] = ProcessPool(run.prepare)
        return _pools[run.token]


def _check(run: WorkerSetup) -> None:
    if featurestore.__version__ != run.version:
        raise FeatureStoreError(
            f"It has featurestore {featurestore.__version__}; install {run.version} there."
        )
    pickle.loads(run.check)()


def close_pool(token: str) -> None:
    """End this process's children for the run."""
    with _pools_lock:
        pool = _pools.pop(token, None)
    if pool is not None:
        pool.close()


async def find_problem(run: WorkerSetup) -> str | None:
    """Return why this worker can't take part in the run, or None if it can."""
    try:
        await asyncio.to_thread(_check, run)
    except (FeatureStoreError, OSError) as error:
        return str(error)
    return None


def run_partition(partition: bytes, run: WorkerSetup, task: bytes) -> Reply:
    """Return what the task makes of the partition, in a child."""
    from distributed import get_worker
    from distributed.system import MEMORY_LIMIT

    worker = get_worker()
    try:
        pool = open_pool(run)
    except (FeatureStoreError, OSError) as error:
        raise FeatureStoreError(f"The worker {worker.name} can't take part. {error}") from None
    whole_bytes = worker.memory_manager.memory_limit or MEMORY_LIMIT
    share_bytes = int(MEMORY_SHARE * whole_bytes / worker.state.nthreads)
    memory_bytes = run.memory_bytes or min(max(share_bytes, LEAST_MEMORY_BYTES), whole_bytes)
    return pool.run(task, partition, ProcessLimits(run.timeout_s, memory_bytes))
