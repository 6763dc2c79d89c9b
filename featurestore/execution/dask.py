"""Mapping a task over a Dask bag, on a cluster of ours or of the user's.

All partitions are submitted at once, so that the scheduler knows the work: it sizes an adaptive
cluster by it, and balances it. Dask is imported late, while local processes are already starting.
"""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import functools
import logging
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle

import featurestore
from featurestore.errors import FeatureStoreError, UsageError, counted, import_extra, listed
from featurestore.execution import worker
from featurestore.execution.child import Reply
from featurestore.execution.client import connect, dashboard_link, start_local, usable_cores
from featurestore.execution.executor import Partition, Result, Task, do_nothing, nothing_more
from featurestore.execution.options import ClusterOptions

TICK_S = 0.5
COUNT_WORKERS_EVERY_S = 2.0
# Long enough for machines to boot. After that, a job under cron should fail rather than hang.
MOST_WAIT_FOR_WORKERS_S = 600.0
FETCH_S = 10.0
# A cluster that adapts grows only for partitions that wait, so work is cut for a few more slots.
FEWEST_REMOTE_SLOTS = 4
# Partitions run in the order in which they were submitted, so that all are soon known to be quick
# or slow. Beyond this many, those that a result adds go first, which bounds their number.
MOST_QUEUED = 5000
# Higher than that of any partition of a map that is under way.
PRIORITY_OF_AN_INNER_MAP = 10**12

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
        self._submitted = 0
        self._setup = worker.WorkerSetup(
            token=uuid.uuid4().hex,
            version=featurestore.__version__,
            prepare=cloudpickle.dumps(prepare),
            check=cloudpickle.dumps(do_nothing),
            timeout_s=options.timeout_s,
            memory_bytes=_parse_memory(options.memory_limit),
        )

    @functools.cached_property
    def _client(self) -> Any:
        client = self._open_client()
        if self._options.dashboard:
            link = dashboard_link(client)
            logger.info(
                f"The dashboard is at {link}" if link else "The scheduler has no dashboard."
            )
        return client

    @abc.abstractmethod
    def _open_client(self) -> Any: ...

    @abc.abstractmethod
    def _look_around(self) -> int:
        """Attend to the workers, and return the items known to be done in running partitions."""

    @abc.abstractmethod
    def expect(self, partitions: int) -> None:
        """Start what so many partitions will need."""

    def map(
        self,
        task: Task[Partition, Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
        *,
        name: str = "partition",
        more: Callable[[Result], Iterable[Partition]] = nothing_more,
    ) -> Iterator[Result]:
        """Yield the task's result for each partition; see `Executor.map`."""
        # As pickles, tasks and partitions mean nothing to Dask, which then doesn't walk them, and
        # only the children import what they refer to.
        supervised = worker.SupervisedTask(self._setup, cloudpickle.dumps(task))
        priority = PRIORITY_OF_AN_INNER_MAP if any(self._maps) else 0
        running = _Running()
        self._maps.append(running)
        running.add(self._submit(name, supervised, partitions, priority, queued=0))
        while running:
            if reply := running.next_reply():
                result = reply.unpack()
                running.add(self._submit(name, supervised, more(result), priority, len(running)))
                yield result
            tick(self._look_around())
        self._maps.remove(running)

    def _submit(
        self,
        name: str,
        task: worker.SupervisedTask,
        partitions: Iterable[object],
        priority: int,
        queued: int,
    ) -> list[Any]:
        """Submit a bag, and return a future for each partition, so that each arrives alone."""
        if not (pickles := list(map(cloudpickle.dumps, partitions))):
            return []
        self.expect(queued + len(pickles))
        import dask
        from dask.bag import Bag
        from distributed import futures_of

        first = priority + (self._submitted if queued > MOST_QUEUED else -self._submitted)
        self._submitted += len(pickles)
        # Tasks write files, so their name is new each time. And `from_sequence(...).map(task)`
        # would give the scheduler two tasks for each partition.
        name = f"{name}-{uuid.uuid4().hex}"
        graph = {(name, number): (task, each) for number, each in enumerate(pickles)}
        bag, client = Bag(graph, name, len(graph)), self._client
        # A model may be megabytes, at which Dask advises to scatter data.
        quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        with quiet, _cluster_errors():
            bag = client.persist(bag, optimize_graph=False, priority=lambda key: first - key[1])
        return list(futures_of(bag))


class LocalDaskExecutor(_DaskExecutor):
    """A scheduler and a worker inside this process, whose threads each supervise a child."""

    def __init__(
        self, options: ClusterOptions, prepare: Callable[[], object], cleanup: contextlib.ExitStack
    ) -> None:
        super().__init__(options, prepare, cleanup)
        if options.dashboard:
            import_extra("bokeh", "dashboard")
        self._pool = worker.open_pool(self._setup)
        cleanup.callback(worker.close_pool, self._setup.token)

    @functools.cached_property
    def slots(self) -> int:
        """The number of processes asked for."""
        return self._options.workers or usable_cores()

    def expect(self, partitions: int) -> None:
        """Start a process for each, up to the number asked for."""
        self._pool.grow(min(partitions, self.slots))

    def require(self, check: Callable[[], object]) -> None:
        """Check nothing: the processes run on the caller's own machine."""

    def _open_client(self) -> Any:
        client = self._cleanup.enter_context(start_local(self.slots, self._options.dashboard))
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
        """The threads of its workers at the last count, and a few while there are fewer."""
        self._look_around()
        return max(self._threads, FEWEST_REMOTE_SLOTS)

    def expect(self, partitions: int) -> None:
        """Connect, so that a wrong address shows early. Children start where partitions go."""
        self._look_around()

    def require(self, check: Callable[[], object]) -> None:
        """Run the check on every worker; see `Executor.require`."""
        self._setup = dataclasses.replace(self._setup, check=cloudpickle.dumps(check))
        client = self._client
        with _cluster_errors():
            _check_workers(client, self._setup)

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
                client.run(worker.close_pool, self._setup.token, on_error="ignore")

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


def _check_workers(client: Any, setup: worker.WorkerSetup) -> None:
    """Raise an error that names every worker that can't take part, and why."""
    answers = client.run(worker.find_problem, setup, on_error="return")
    workers = client.scheduler_info(n_workers=-1)["workers"]
    names_by_problem: dict[str, list[str]] = {}
    for address, answer in sorted(answers.items()):
        # A worker that is dying doesn't answer, and is no reason to stop.
        if answer is None or isinstance(answer, OSError):
            continue
        if isinstance(answer, Exception):
            answer = f"It can't load featurestore ({answer}); install {setup.version} there."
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
