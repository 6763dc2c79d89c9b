"""Dask clusters, ours or the user's, and a bag that is fed to them a few partitions at a time.

Dask is imported late, so that local processes are already starting while that takes place.
"""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import functools
import itertools
import json
import logging
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

import featurestore
from featurestore.errors import FeatureStoreError, UsageError, counted, listed
from featurestore.execution import worker
from featurestore.execution.child import Reply
from featurestore.execution.cluster import Partition, Result, do_nothing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.options import ClusterOptions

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
    threaded = {"cls": Worker, "options": {**shared, "nthreads": threads, "memory_limit": 0}}
    with contextlib.ExitStack() as stack:
        with dask.config.set(_LEAN):
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": shared},
                workers={"local": threaded},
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


# One partition running and one waiting keep a slot busy while results travel.
PARTITIONS_A_SLOT = 2
TICK_S = 0.25
COUNT_WORKERS_EVERY_S = 2.0
# Long enough for machines to boot. After that, a job under cron should fail rather than hang.
MOST_WAIT_FOR_WORKERS_S = 600.0
FETCH_S = 10.0

logger = logging.getLogger("featurestore")


class _DaskExecutor(abc.ABC):
    def __init__(
        self,
        options: ClusterOptions,
        prepare: Callable[[], object],
        cleanup: contextlib.ExitStack,
    ) -> None:
        self._options = options
        self._cleanup = cleanup
        self._maps: list[_Running] = []
        self._run = worker.WorkerSetup(
            token=uuid.uuid4().hex,
            version=featurestore.__version__,
            prepare=cloudpickle.dumps(prepare),
            check=cloudpickle.dumps(do_nothing),
            timeout_s=options.timeout_s,
            memory_bytes=_parse_memory(options.memory_limit),
        )

    @property
    @abc.abstractmethod
    def slots(self) -> int:
        """How many partitions can be worked on at once."""

    @functools.cached_property
    def _client(self) -> Any:
        return self._open_client()

    @abc.abstractmethod
    def _open_client(self) -> Any: ...

    @abc.abstractmethod
    def _look_around(self) -> int:
        """Attend to the workers, and return the items known to be done in running partitions."""

    def map(
        self,
        task: Callable[[Partition, Heartbeat], Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
    ) -> Iterator[Result]:
        """Yield the task's result for each partition; see `Executor.map`."""
        # As pickles, tasks and partitions mean nothing to Dask, which then neither hashes nor
        # walks them, and only the children import what they refer to.
        waiting = (cloudpickle.dumps(partition) for partition in partitions)
        sent_task = None
        running = _Running()
        self._maps.append(running)
        while True:
            room = max(PARTITIONS_A_SLOT * self.slots - len(running), 0)
            if wave := list(itertools.islice(waiting, room)):
                self.expect(len(running) + len(wave))
                if sent_task is None:
                    sent_task = self._client.submit(bytes, cloudpickle.dumps(task), pure=False)
                running.add(self._submit(wave, sent_task))
            if not running:
                return
            if reply := running.next_reply():
                yield reply.unpack()
            tick(self._look_around())

    @abc.abstractmethod
    def expect(self, partitions: int) -> None:
        """Start what so many partitions will need."""

    def _submit(self, wave: list[bytes], task: Any) -> list[Any]:
        import dask.bag

        bag = dask.bag.from_sequence(wave, partition_size=1)
        replies = bag.map(worker.run_partition, run=self._run, task=task)
        # A future for each partition: one for the bag would lose them all if one failed.
        return self._client.compute(replies.to_delayed())


class LocalDaskExecutor(_DaskExecutor):
    """A scheduler and a worker inside this process, whose threads each drive a child."""

    def __init__(
        self, options: ClusterOptions, prepare: Callable[[], object], cleanup: contextlib.ExitStack
    ) -> None:
        super().__init__(options, prepare, cleanup)
        self._slots = options.workers or usable_cores()
        self._pool = worker.open_pool(self._run)
        cleanup.callback(worker.close_pool, self._run.token)

    @property
    def slots(self) -> int:
        """The number of processes asked for."""
        return self._slots

    def expect(self, partitions: int) -> None:
        """Start a process for each, up to the number asked for."""
        self._pool.grow(min(partitions, self._slots))

    def require(self, check: Callable[[], object]) -> None:
        """Check nothing: the processes run on the caller's own machine."""

    def _open_client(self) -> Any:
        client = self._cleanup.enter_context(start_local(self._slots))
        # First the children, or Dask would wait for the threads that supervise them.
        self._cleanup.callback(self._pool.close)
        return client

    def _look_around(self) -> int:
        return self._pool.items_done


class RemoteDaskExecutor(_DaskExecutor):
    """A cluster that someone else runs. Its workers may come and go."""

    _threads = 0
    _counted_at = 0.0
    _empty_since: float | None = None

    @property
    def slots(self) -> int:
        """The threads of its workers at the last count, and one while there are none."""
        self._look_around()
        return max(self._threads, 1)

    def expect(self, partitions: int) -> None:
        """Connect, so that a wrong address shows early. Children start where partitions go."""
        self._look_around()

    def require(self, check: Callable[[], object]) -> None:
        """Run the check on every worker; see `Executor.require`."""
        self._run = dataclasses.replace(self._run, check=cloudpickle.dumps(check))
        client = self._client
        with _cluster_errors():
            _check_workers(client, self._run)

    def _open_client(self) -> Any:
        client = self._options.client
        if client is None:
            client = self._cleanup.enter_context(connect(str(self._options.scheduler)))
        self._cleanup.callback(self._close_children, client)
        return client

    def _close_children(self, client: Any) -> None:
        # With the scheduler gone there is nobody to ask, and the children end by themselves.
        with contextlib.suppress(Exception):
            if client.status == "running":
                client.cancel([future for running in self._maps for future in running])
                client.run(worker.close_pool, self._run.token, on_error="ignore")

    def _look_around(self) -> int:
        now = time.monotonic()
        if now - self._counted_at < COUNT_WORKERS_EVERY_S and self._counted_at:
            return 0
        client = self._client
        with _cluster_errors():
            self._threads, self._counted_at = sum(client.nthreads().values()), now
        if self._threads:
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
            logger.warning(
                "The cluster has no workers; waiting up to %.0f minutes for one. "
                "Start one with: dask worker %s",
                MOST_WAIT_FOR_WORKERS_S / 60,
                client.scheduler.address,
            )
        elif now - self._empty_since > MOST_WAIT_FOR_WORKERS_S:
            raise FeatureStoreError("No worker joined the cluster; start some, and run this again.")
        return 0


class _Running:
    """The futures in flight. Unlike `distributed.as_completed`, it gives up a wait in time."""

    def __init__(self) -> None:
        self._futures: set[Any] = set()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._futures)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._futures)

    def add(self, futures: Iterable[Any]) -> None:
        for future in futures:
            self._futures.add(future)
            future.add_done_callback(self._done.put)

    def next_reply(self) -> Reply | None:
        """Return the reply of a future that finishes within a tick, if one does."""
        try:
            future = self._done.get(timeout=TICK_S)
        except queue.Empty:
            return None
        try:
            with _cluster_errors():
                [reply] = future.result(FETCH_S)
        except TimeoutError:
            # Lost with its worker before we could fetch it: Dask runs it again.
            self.add([future])
            return None
        self._futures.remove(future)
        future.release()
        return reply


@contextlib.contextmanager
def _cluster_errors() -> Iterator[None]:
    """Turn the ways in which Dask reports a lost cluster into one sentence."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        yield
    except TimeoutError:
        raise
    except KilledWorker as error:
        raise FeatureStoreError(
            f"Workers keep dying (the last was {error.last_worker.name}); see their logs, "
            "then run this again to go on from here."
        ) from None
    except (CancelledError, OSError) as error:
        raise FeatureStoreError(
            "The connection to the scheduler was lost; run this again to go on from here."
        ) from error


def _check_workers(client: Any, run: worker.WorkerSetup) -> None:
    """Raise an error that names every worker that can't take part, and why."""
    answers = client.run(worker.find_problem, run, on_error="return")
    workers = client.scheduler_info(n_workers=-1)["workers"]
    names_by_problem: dict[str, list[str]] = {}
    for address, answer in sorted(answers.items()):
        # A worker that is dying doesn't answer, and is no reason to stop.
        if answer is None or isinstance(answer, OSError):
            continue
        if isinstance(answer, Exception):
            answer = f"It can't load featurestore ({answer}); install {run.version} there."
        name = str(workers.get(address, {}).get("name", address))
        shown = address if name == address else f"{name} at {address}"
        names_by_problem.setdefault(answer, []).append(shown)
    if names_by_problem:
        raise FeatureStoreError(
            " ".join(
                f"{counted(len(names), 'worker')} can't take part ({listed(names)}). {problem}"
                for problem, names in names_by_problem.items()
            )
        )


def _parse_memory(limit: str | int | None) -> int | None:
    if limit is None:
        return None
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError):
        if (size_bytes := parse_bytes(limit)) > 0:
            return size_bytes
    raise UsageError(f"--memory-limit can't be {limit!r}; give a size such as 4GB.")
