"""Getting a Dask client: to a cluster inside this process, or to a scheduler elsewhere."""

from __future__ import annotations

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from typing import Any

from featurestore.errors import FeatureStoreError

LOOPBACK = "127.0.0.1"

# A local cluster needs no web pages, profiler or watchers: each costs start-up time or CPU.
_LEAN = {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
}


def usable_cores() -> int:
    """Return the number of cores that this process may use, within a container's quota."""
    from dask.system import cpu_count

    return cpu_count()


@contextlib.contextmanager
def start_local(threads: int) -> Iterator[Any]:
    """Give a client of a scheduler and one worker that live in this process.

    They talk through queues, so there is no port on which another user could hand in code.
    """
    import dask
    from distributed import Client, Scheduler, Security, SpecCluster, Worker
    from distributed.comm.inproc import global_manager

    # Dask would look up the route to a public address, only to put ours into the queues' names.
    if not getattr(global_manager, "_ip", None):
        global_manager._ip = LOOPBACK
    security = Security(require_encryption=False)
    shared = {
        "protocol": "inproc",
        "security": security,
        "dashboard": False,
        # Each opens an HTTP port even without pages, by default on every interface.
        "dashboard_address": f"{LOOPBACK}:0",
    }
    worker = {"cls": Worker, "options": {**shared, "nthreads": threads, "memory_limit": 0}}
    with contextlib.ExitStack() as stack:
        with dask.config.set(_LEAN):
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": shared},
                workers={"local": worker},
                security=security,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
        yield client


@contextlib.contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """Give a client of the scheduler at an address or in a file. Dask's TLS settings apply."""
    from distributed import Client
    from distributed.utils import silence_logging_cmgr

    address = _address_in(scheduler) if _is_file(scheduler) else scheduler
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise FeatureStoreError(
            f"Can't reach a Dask scheduler at {address} ({error}); check the address, "
            "that the scheduler runs, and Dask's TLS settings."
        ) from error
    # A client logs tracebacks while it loses its scheduler, of which we make one sentence.
    with silence_logging_cmgr(logging.CRITICAL), contextlib.closing(client):
        yield client


def _is_file(scheduler: str) -> bool:
    return os.path.isfile(scheduler) or ":" not in scheduler


def _address_in(path: str) -> str:
    # Dask would wait for a missing file for ever, and without a word.
    try:
        with open(path, encoding="utf-8") as file:
            return json.load(file)["address"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise FeatureStoreError(
            f"{path} is no Dask scheduler file ({error}); give the file that "
            "`dask scheduler --scheduler-file` wrote, or an address such as tcp://host:8786."
        ) from error
