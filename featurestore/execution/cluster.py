"""Where work runs: in this process, on a local Dask cluster, or on one that exists."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.options import ClusterOptions

Partition = TypeVar("Partition")
Result = TypeVar("Result")


def do_nothing(*_arguments: Any) -> None:
    """Stand in for a function that the caller has no use for."""


def apply_numbered(
    function: Callable[[Partition], Result], numbered: tuple[int, Partition], _heartbeat: Heartbeat
) -> tuple[int, Result]:
    """Be the task for a plain function, and keep each argument's number with its result."""
    number, argument = numbered
    return number, function(argument)


class Executor(Protocol):
    """Runs a task over partitions."""

    @property
    def slots(self) -> int:
        """How many partitions can be worked on at once, as far as is known now."""

    def expect(self, partitions: int) -> None:
        """Hint that at least so many partitions will come, so that processes may start now."""

    def require(self, check: Callable[[], object]) -> None:
        """Have each worker of a cluster that we didn't start run a check, before any `map`.

        The check raises a `FeatureStoreError` on a machine that lacks something, and the error
        raised here names every such worker. One that joins later runs it before its first task.
        """

    def map(
        self,
        task: Callable[[Partition, Heartbeat], Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
    ) -> Iterator[Result]:
        """Yield `task(partition, heartbeat)` for each partition, in the order that they finish.

        Only a few partitions a slot are drawn ahead. The task announces each item to its heartbeat;
        one that crashes, hangs or exhausts the memory is then named to a new attempt. What the
        task raises is raised here.

        Args:
            task: Any callable that cloudpickle can send. It may run more than once.
            partitions: Picklable pieces of work.
            tick: Called while waiting, with the items known to be done in unfinished partitions.
        """


class InProcessExecutor:
    """No cluster at all: for one file, for tests and for a debugger. It survives no crash."""

    slots = 1

    def expect(self, partitions: int) -> None:
        """Start nothing."""

    def require(self, check: Callable[[], object]) -> None:
        """Check nothing: this is the caller's own process."""

    def map(
        self,
        task: Callable[[Partition, Heartbeat], Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
    ) -> Iterator[Result]:
        """Yield the task's result for one partition after the other."""
        return (task(partition, Heartbeat()) for partition in partitions)


@contextlib.contextmanager
def open_cluster(
    options: ClusterOptions,
    prepare: Callable[[], object] = do_nothing,
) -> Iterator[Executor]:
    """Give the cluster that the options ask for. Nothing starts or connects until it is used.

    Args:
        options: Where to run, and the limits of one item.
        prepare: Run by each new process, with no time limit: the place to import and compile.
    """
    if options.workers == 0:
        yield InProcessExecutor()
        return
    from featurestore.execution.dask import LocalDaskExecutor, RemoteDaskExecutor

    with contextlib.ExitStack() as cleanup:
        if options.is_remote:
            yield RemoteDaskExecutor(options, prepare, cleanup)
        else:
            yield LocalDaskExecutor(options, prepare, cleanup)
