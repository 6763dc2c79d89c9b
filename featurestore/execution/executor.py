"""What runs a task over partitions, and the plainest way to do so: in this process."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

from featurestore.execution.heartbeat import Heartbeat

Partition = TypeVar("Partition")
Result = TypeVar("Result")
Task = Callable[[Partition, Heartbeat], Result]


def do_nothing(*_arguments: Any) -> None:
    """Stand in for a function that the caller has no use for."""


def nothing_more(_result: object) -> tuple[()]:
    """Return no further partitions."""
    return ()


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
        task: Task[Partition, Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
        *,
        name: str = "partition",
        more: Callable[[Result], Iterable[Partition]] = nothing_more,
    ) -> Iterator[Result]:
        """Yield `task(partition, heartbeat)` for each partition, in the order that they finish.

        The task announces each item to its heartbeat; one that crashes, hangs or exhausts the
        memory is then named to a new attempt. What the task raises is raised here. A map that
        begins while another is under way goes first.

        Args:
            task: Any callable that cloudpickle can send. It may run more than once.
            partitions: Picklable pieces of work.
            tick: Called while waiting, with the items known to be done in unfinished partitions.
            name: What Dask's dashboard calls the task.
            more: Returns the further partitions that a result calls for.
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
        task: Task[Partition, Result],
        partitions: Iterable[Partition],
        tick: Callable[[int], None] = do_nothing,
        *,
        name: str = "partition",
        more: Callable[[Result], Iterable[Partition]] = nothing_more,
    ) -> Iterator[Result]:
        """Yield the task's result for one partition after the other."""
        for partition in partitions:
            waiting = [partition]
            while waiting:
                result = task(waiting.pop(), Heartbeat())
                waiting += reversed(list(more(result)))
                yield result


def map_in_order(
    executor: Executor, name: str, function: Callable[[Any], Result], items: Iterable[Any]
) -> list[Result]:
    """Return `list(map(function, items))`, computed by the executor."""
    numbered = executor.map(functools.partial(_apply, function), enumerate(items), name=name)
    return [result for _, result in sorted(numbered, key=operator.itemgetter(0))]


def _apply(
    function: Callable[[Any], Result], numbered: tuple[int, Any], _heartbeat: Heartbeat
) -> tuple[int, Result]:
    number, item = numbered
    return number, function(item)
