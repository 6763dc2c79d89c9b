"""Mapping a loop over recordings, of which the driver knows partitions alone.

The recordings wait in work lists. A partition names rows of some of them, and one that turns out
slow hands back the rest of those, to be cut again.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from featurestore.execution import partitions
from featurestore.execution.cluster import open_cluster
from featurestore.execution.executor import Executor, InProcessExecutor, do_nothing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.options import ClusterOptions
from featurestore.execution.partitions import Pace, Seconds, usual_s
from featurestore.extraction.discover import Inventory, ListTask, discover
from featurestore.extraction.inventory import entries_of
from featurestore.extraction.results import Progress
from featurestore.extraction.visibility import check_visible
from featurestore.extraction.warmup import compile_kernels, prepare_process
from featurestore.features.framework.declaration import FeatureSet
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.transaction.spill import SpillArea, Spilled

if TYPE_CHECKING:
    from featurestore.datasets.labels import GivenLabels
    from featurestore.extraction.compute import ComputeLoop

# A work list can be cut at this many places at least, or between any two of its recordings.
FEWEST_CUTS = 128
# A few hundred short recordings: done in this process before a cluster would have started.
MOST_S_WITHOUT_CLUSTER = 0.6

Result = TypeVar("Result")
Loop = TypeVar("Loop", bound="ComputeLoop")


class WorkList(NamedTuple):
    """Rows of an inventory, what is said of them, and where they can be cut.

    Attributes:
        rows: The rows.
        given: Labels to publish with them, if there are any.
        stops: The row after each piece.
        times_s: The usual time of each piece.
    """

    rows: Spilled[pa.Table]
    given: Spilled[GivenLabels] | None
    stops: npt.NDArray[np.intp]
    times_s: Seconds

    @classmethod
    def of(cls, rows: pa.Table, spill: SpillArea, given: GivenLabels | None = None) -> WorkList:
        """Return the list of some rows, of which there must be any."""
        ends_s = np.cumsum(times_of(rows))
        grain_s = min(partitions.SHORTEST_S, ends_s[-1] / FEWEST_CUTS)
        # A piece ends where the time passes a multiple of the grain, and at the last row.
        stops = np.flatnonzero(np.diff(ends_s // grain_s, prepend=0))
        stops = np.union1d(stops, [len(rows) - 1])
        times_s = np.diff(ends_s[stops], prepend=0)
        return cls(spill.put(rows), spill.put(given) if given else None, stops + 1, times_s)

    def shared(self, spill: SpillArea) -> WorkList:
        """Return the list as it can be sent to workers, if the driver has made it itself."""
        return self._replace(
            rows=spill.share(self.rows), given=self.given and spill.share(self.given)
        )


class Slice(NamedTuple):
    """Consecutive rows of a work list."""

    rows: Spilled[pa.Table]
    given: Spilled[GivenLabels] | None
    start: int
    stop: int


@dataclass(frozen=True)
class Partition:
    """Some recordings, and the time that they are expected to take."""

    slices: Sequence[Slice]
    time_s: float

    def __len__(self) -> int:
        return sum(each.stop - each.start for each in self.slices)

    def load(self) -> pa.Table:
        """Return its rows."""
        return pa.concat_tables(each.rows.load()[each.start : each.stop] for each in self.slices)

    def part(self, start: int, stop: int, time_s: float) -> Partition:
        """Return the partition of its recordings from `start` up to `stop`."""
        slices, before = [], 0
        for each in self.slices:
            own = range(each.start, each.stop)[max(start - before, 0) : max(stop - before, 0)]
            before += each.stop - each.start
            if own:
                slices.append(each._replace(start=own.start, stop=own.stop))
        return Partition(slices, time_s)


class Done(NamedTuple, Generic[Result]):
    """What became of a partition: a result for so many recordings, and the rest of them."""

    result: Result
    n_recordings: int
    rest: Partition | None = None


def run_loop(
    loop: ComputeLoop, partition: Partition, rows: pa.Table
) -> tuple[int, Partition | None]:
    """Run the loop over a partition's rows; return how many it did, and what it hands back."""
    pace = Pace(times_of(rows), partition.time_s, loop.heartbeat.crashes)
    done = loop.run(pace.should_stop)
    return done, partition.part(done, len(rows), pace.rest_s) if done < len(rows) else None


def cut(work: Sequence[WorkList], slots: int, may_be_slow: bool = False) -> list[Partition]:
    """Return partitions that cover the work, the largest first."""
    times_s = np.concatenate([each.times_s for each in work])
    sizes = np.concatenate([np.diff(each.stops, prepend=0) for each in work])
    bounds = np.concatenate([[0], np.cumsum(sizes)])
    whole = Partition([Slice(each.rows, each.given, 0, int(each.stops[-1])) for each in work], 0)
    return [
        whole.part(int(bounds[some.start]), int(bounds[some.stop]), float(times_s[some].sum()))
        for some in partitions.cut(times_s, slots, may_be_slow)
    ]


def map_work(
    executor: Executor,
    name: str,
    task: Callable[[Partition, Heartbeat], Done[Result]],
    work: Sequence[WorkList],
    sets: Sequence[FeatureSet],
    progress: Progress,
) -> Iterator[Result]:
    """Yield the task's results for partitions of the work, until all of it is done."""
    total, finished = sum(int(each.stops[-1]) for each in work), 0

    def show(unreported: int) -> None:
        progress(min(finished + unreported, total), total)

    def cut_again(done: Done[Result]) -> Iterator[Partition]:
        if (rest := done.rest) is not None:
            for some in partitions.cut_again(len(rest), rest.time_s, executor.slots):
                share = (some.stop - some.start) / len(rest)
                yield rest.part(some.start, some.stop, share * rest.time_s)

    show(0)
    first = cut(work, executor.slots, may_be_slow=any(each.code_hash for each in sets))
    for done in executor.map(task, first, show, name=name, more=cut_again):
        finished += done.n_recordings
        yield done.result
        show(0)


def work_of(inventory: Inventory) -> list[WorkList]:
    """Return all of an inventory as work, for a run that has no store to compare it with."""
    ranges = (each.load()[0] for each in inventory.ranges())
    return [WorkList.of(rows, SpillArea()) for rows in ranges if len(rows)]


class SourceMapper:
    """Lists sources and maps a loop over their recordings, for a run that has no store."""

    def __init__(
        self, cluster: Executor, options: ClusterOptions, sets: Sequence[FeatureSet]
    ) -> None:
        self._cluster = cluster
        self._options = options
        self._sets = sets

    def discover(self, source: RecordingSource, read: ReadOptions) -> Inventory:
        """Return the inventory of a source; refuse one that holds no recording."""
        # One file has no others to spare, and shouldn't wait for a process.
        timeout_s = None if source.file or self._options.workers == 0 else self._options.timeout_s
        task = ListTask(source, read, timeout_s=timeout_s)
        return discover(task, lambda paths: (self._workers(source, paths), SpillArea()))

    def map(
        self,
        name: str,
        inventory: Inventory,
        make_loop: Callable[[Sequence[Entry], Heartbeat], Loop],
        result_of: Callable[[Loop], Result],
        progress: Progress | None = None,
    ) -> Iterator[Result]:
        """Yield the result of a loop for each partition of an inventory."""
        work, options = work_of(inventory), self._options
        total_s = sum(each.times_s.sum() for each in work)
        is_small = inventory.counts.found == 1 or total_s <= MOST_S_WITHOUT_CLUSTER
        executor: Executor
        if is_small and options.workers is None and not options.is_remote:
            executor, progress = InProcessExecutor(), None
        else:
            executor = self._workers(inventory.counts.source, inventory.some_paths)
        task = functools.partial(_loop_over, make_loop, result_of)
        return map_work(executor, name, task, work, self._sets, progress or do_nothing)

    def _workers(self, source: RecordingSource, some_paths: Sequence[str]) -> Executor:
        if self._options.is_local and self._sets:
            compile_kernels(self._sets)
        self._cluster.require(functools.partial(check_visible, source.root, some_paths))
        return self._cluster


@contextlib.contextmanager
def open_mapper(options: ClusterOptions, sets: Sequence[FeatureSet] = ()) -> Iterator[SourceMapper]:
    """Give a mapper whose processes can compute these sets. Nothing starts until it must."""
    prepare = functools.partial(prepare_process, sets) if sets else do_nothing
    with open_cluster(options, prepare) as cluster:
        yield SourceMapper(cluster, options, sets)


def _loop_over(
    make_loop: Callable[[Sequence[Entry], Heartbeat], Loop],
    result_of: Callable[[Loop], Result],
    partition: Partition,
    heartbeat: Heartbeat,
) -> Done[Result]:
    rows = partition.load()
    loop = make_loop(entries_of(rows), heartbeat)
    done, rest = run_loop(loop, partition, rows)
    return Done(result_of(loop), done, rest)


def times_of(rows: pa.Table) -> Seconds:
    """Return the usual time of each row of an inventory."""
    return usual_s(np.from_dlpack(rows["size_bytes"].combine_chunks()))
