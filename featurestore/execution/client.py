"""Getting a Dask client: to a cluster inside this process, or to a scheduler elsewhere."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import os
import socket
from collections.abc import Iterator
from typing import Any

from featurestore.errors import FeatureStoreError

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787
# Longer than Dask waits between two batches of messages.
LAST_BATCH_S = 0.015

# One worker whose threads only supervise has nothing to balance, profile or lose.
_ONE_WORKER: dict[str, object] = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
}
_NO_DASHBOARD = {
    "distributed.scheduler.http.routes": [],
    "distributed.admin.system-monitor.disk": False,
}


def usable_cores() -> int:
    """Return the number of cores that this process may use, within a container's quota."""
    from dask.system import cpu_count

    return cpu_count()


@contextlib.contextmanager
def start_local(threads: int, dashboard: bool = False) -> Iterator[Any]:
    """Give a client of a scheduler and one worker that live in this process.

    They talk through queues, so there is no port on which another user could hand in code.
    """
    import dask
    from distributed import Client, Scheduler, Security, Worker
    from distributed.comm.inproc import global_manager
    from distributed.utils import silence_logging_cmgr

    # Dask would look up the route to a public address, only to put ours into the queues' names.
    if not getattr(global_manager, "_ip", None):
        global_manager._ip = LOOPBACK
    security = Security(require_encryption=False)
    shared = {"protocol": "inproc", "security": security}

    async def start(server: Any, *arguments: Any, port: int = 0, **options: Any) -> Any:
        # Each opens an HTTP port even without pages, by default on every interface.
        return await server(*arguments, dashboard_address=f"{LOOPBACK}:{port}", **shared, **options)

    with (
        silence_logging_cmgr(logging.CRITICAL),
        _event_loop() as runner,
        contextlib.ExitStack() as stack,
    ):
        with dask.config.set(_ONE_WORKER | ({} if dashboard else _NO_DASHBOARD)):
            port = _dashboard_port() if dashboard else 0
            scheduler = runner.run_sync(start, Scheduler, port=port, dashboard=dashboard)
            stack.callback(runner.run_sync, scheduler.close)
            worker = runner.run_sync(
                start, Worker, scheduler.address, nthreads=threads, memory_limit=0, dashboard=False
            )
            stack.callback(runner.run_sync, worker.close)
            client = Client(
                scheduler.address, loop=runner.loop, security=security, set_as_default=False
            )
            stack.callback(client.close)
        if not dashboard:
            # They would feed pages and failure detectors that don't exist, for 5 ms a second.
            for timer in (
                *scheduler.periodic_callbacks.values(),
                *worker.periodic_callbacks.values(),
            ):
                runner.loop.add_callback(timer.stop)
        yield client


@contextlib.contextmanager
def connect(scheduler: str) -> Iterator[Any]:
    """Give a client of the scheduler at an address or in a file. Dask's TLS settings apply."""
    from distributed import Client
    from distributed.utils import silence_logging_cmgr

    address = _address_in(scheduler) if _is_file(scheduler) else scheduler
    with _event_loop() as runner:
        try:
            client = Client(address, loop=runner.loop, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise FeatureStoreError(
                f"Can't reach a Dask scheduler at {address} ({error}); check the address, "
                "that the scheduler runs, and Dask's TLS settings."
            ) from error
        # A client logs tracebacks while it loses its scheduler, of which we make one sentence.
        with silence_logging_cmgr(logging.CRITICAL), contextlib.closing(client):
            yield client


def dashboard_link(client: Any) -> str | None:
    """Return the address of the scheduler's dashboard, if it serves one."""
    if not client.scheduler.address.startswith("inproc"):
        with contextlib.suppress(KeyError):
            return str(client.dashboard_link)
        return None
    return f"http://{LOOPBACK}:{client.scheduler_info()['services']['dashboard']}/status"


@contextlib.contextmanager
def _event_loop() -> Iterator[Any]:
    """Give an event loop in a thread, which outlives the timers that Dask leaves on it.

    A closed client still waits for its next batch of messages. If that wait times out in the
    loop's very last turn, asyncio prints "Future exception was never retrieved".
    """
    from distributed.utils import LoopRunner

    runner = LoopRunner()
    runner.start()
    try:
        yield runner
    finally:
        runner.run_sync(asyncio.sleep, LAST_BATCH_S)
        runner.stop()


def _dashboard_port() -> int:
    """Return Dask's usual port if it is free, and else 0 for any."""
    try:
        socket.create_server((LOOPBACK, DASHBOARD_PORT)).close()
    except OSError:
        return 0
    return DASHBOARD_PORT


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


# One partition running and one waiting keep a slot busy while results travel.
PARTITIONS_A_SLOT = 2
TICK_S = 0.25
COUNT_WORKERS_EVERY_S = 2.0
# Long enough for machines to boot. After that, a job under cron should fail rather than hang.
MOST_WAIT_FOR_WORKERS_S = 600.0
FETCH_S = 10.0

logger = logging.getLogger("featurestore")
