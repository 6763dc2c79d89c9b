"""Listing a source: in this process if it is small, and else on the workers, a part each.

Each part becomes a run of entries in order of id. Only its first and last id reach the driver,
which cuts all ids into ranges by them.
"""

from __future__ import annotations

import collections
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.execution.executor import Executor, InProcessExecutor
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.partitions import batched
from featurestore.extraction.inventory import (
    INVENTORY_SCHEMA,
    entries_of,
    guarded_peek,
    sorted_by_id,
    take_inventory,
    without_shared_ids,
)
from featurestore.features.framework.rows import text_array
from featurestore.readers.entries import HEADER, SIGNAL_SUFFIXES
from featurestore.readers.listing import Listing, ListingCounts, Shard
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.filesystem import Folder, LocalFiles, Scope
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.transaction.spill import SpillArea, Spilled

# About a second of a local disk's time, and a few tens of megabytes.
FILES_A_PART = 64_000
IDS_A_RANGE = 30_000
# So many are listed before a cluster would have started.
MOST_FILES_IN_DRIVER = 20_000
EXAMPLES = 3


class Run(NamedTuple):
    """Some rows of the inventory, in order of id."""

    first: str
    last: str
    n_rows: int
    rows: Spilled[pa.Table]


class IdRange(NamedTuple):
    """The ids from `first` up to `stop`, where None is no bound, and the runs that may hold any."""

    first: str | None
    stop: str | None
    runs: Sequence[Run]

    def load(self) -> tuple[pa.Table, pa.ChunkedArray]:
        """Return the inventory of the range, in order of id; and all the ids of its runs."""
        rows = pa.concat_tables(run.rows.load() for run in self.runs) if self.runs else _no_rows()
        ids = rows["record_id"]
        for bound, is_within in [(self.first, pc.greater_equal), (self.stop, pc.less)]:
            if bound is not None:
                rows = rows.filter(is_within(rows["record_id"], text_array([bound])[0]))
        return without_shared_ids(sorted_by_id(rows) if len(self.runs) > 1 else rows), ids


@dataclass
class Inventory:
    """What the driver knows of a source, or of a part of it.

    Attributes:
        counts: What the listing has seen.
        runs: The entries.
        some_paths: A few files, by which to tell whether a worker sees the source.
        has_annotations: Whether any entry has a file with the suffix that was asked for.
        rest: Scopes that are still to be listed.
        parts: The parts of folders that are still to be joined, with the folders and their sizes.
    """

    counts: ListingCounts
    runs: list[Run] = field(default_factory=list)
    some_paths: list[str] = field(default_factory=list)
    has_annotations: bool = False
    rest: list[Spilled[Scope | Shard]] = field(default_factory=list)
    parts: list[tuple[str, int, Spilled[Folder]]] = field(default_factory=list)

    def update(self, other: Inventory) -> None:
        """Add another part's, but for its rest."""
        self.counts.update(other.counts)
        self.runs += other.runs
        self.some_paths = [*self.some_paths, *other.some_paths][:EXAMPLES]
        self.has_annotations |= other.has_annotations
        self.parts += other.parts

    def record_ids(self) -> Iterator[str]:
        """Yield every id."""
        for each in self.ranges():
            yield from each.load()[0]["record_id"].to_pylist()

    def ranges(self) -> list[IdRange]:
        """Return ranges that cover every id there could be, each with a share of the entries."""
        runs, cuts, n_rows = sorted(self.runs, key=lambda run: run.first), [], 0
        for run in runs:
            if n_rows >= IDS_A_RANGE:
                cuts.append(run.first)
                n_rows = 0
            n_rows += run.n_rows
        return [
            IdRange(first, stop, [run for run in runs if _concerns(run, first, stop)])
            for first, stop in itertools.pairwise([None, *dict.fromkeys(cuts), None])
        ]


# The whole source, a scope, or the parts of each of some folders.
_Partition = Spilled[Scope | Shard] | list[list[Spilled[Folder]]] | None


@dataclass(frozen=True)
class ListTask:
    """Lists a part of a source.

    Attributes:
        source: The files that are meant.
        read: How they will be read, which decides what is a recording.
        annotations: The suffix of the files that count as a recording's companions.
        exclude: Files that are known to be no recordings.
        timeout_s: How long a file may take to say what it holds; None asks it in this process.
        spill: Where the results wait.
    """

    source: RecordingSource
    read: ReadOptions
    annotations: str | None = None
    exclude: Sequence[str] = ()
    timeout_s: float | None = None
    spill: SpillArea = field(default_factory=SpillArea)

    def __call__(self, partition: _Partition, _heartbeat: Heartbeat) -> Inventory:
        """Return the entries of some tens of thousands of files, and what is left to others."""
        with guarded_peek(self.timeout_s) as peek:
            listing = Listing(
                self.source, self.annotations, self.exclude, peek, self.read, FILES_A_PART
            )
            if isinstance(partition, list):
                folders = (listing.of_parts(map(Spilled.load, parts)) for parts in partition)
                rows = take_inventory(itertools.chain.from_iterable(folders))
            else:
                rows = take_inventory(listing.of_scope(partition.load() if partition else None))
        found = Inventory(ListingCounts(self.source))
        found.counts.update(listing)
        # A file of many recordings may hold any number.
        for start in range(0, len(rows), FILES_A_PART):
            run = rows.take(pa.arange(start, min(start + FILES_A_PART, len(rows))))
            ids = run["record_id"]
            found.runs.append(Run(ids[0].as_py(), ids[-1].as_py(), len(run), self.spill.put(run)))
        # A broken link is listed with no size, and is missing on every machine.
        firsts = (entry.files[0] for entry in entries_of(rows[:EXAMPLES]))
        found.some_paths = [file.path for file in firsts if file.size]
        if self.annotations:
            ending = rf"\.{re.escape(self.annotations)}(\.gz)?\x00"
            named = pc.match_substring_regex(rows["entry"], ending, ignore_case=True)
            is_signal = f".{self.annotations.lower()}" in (HEADER, *SIGNAL_SUFFIXES)
            found.has_annotations = not is_signal and bool(pc.any(named).as_py())
        found.rest = list(map(self.spill.put, listing.rest))
        found.parts = [
            (each.prefix, len(each.names), self.spill.put(each)) for each in listing.parts
        ]
        return found


def discover(
    task: ListTask,
    workers: Callable[[Sequence[str]], tuple[Executor, SpillArea]],
    most_in_driver: int = MOST_FILES_IN_DRIVER,
    expect: Callable[[int], None] = lambda _: None,
) -> Inventory:
    """Return the inventory of a source; refuse one that holds no recording.

    Args:
        task: What to list.
        workers: Called for a large source, with a few of its files. Returns where to list it.
        most_in_driver: The most files of a local source that count as few.
        expect: Hears their number, before they are listed.
    """
    source = task.source
    executor: Executor = InProcessExecutor()
    inventory = Inventory(ListingCounts(source))
    todo: Sequence[_Partition] = [None]
    if source.file is None and "://" not in source.root:
        paths = LocalFiles(source.root).paths(source.enters)
        firsts = list(itertools.islice(paths, 100))
        n_files = len(firsts) + sum(1 for _ in itertools.islice(paths, most_in_driver))
        is_large = n_files > most_in_driver
        some_paths = [path for path in firsts if is_large and source.info(path)]
        expect(n_files)
    else:
        # A bucket's size shows only by listing it, so the driver takes the first part itself.
        inventory = task(None, Heartbeat())
        todo, some_paths = inventory.rest, inventory.some_paths
        is_large = bool(todo)
    if is_large:
        executor, spill = workers(some_paths[:EXAMPLES])
        task = replace(task, spill=spill)
    for partitions in (todo, _joins(inventory)):
        for found in executor.map(task, partitions, name="list", more=lambda found: found.rest):
            inventory.update(found)
    _report(inventory.counts)
    return inventory


def _joins(inventory: Inventory) -> Iterator[_Partition]:
    """Yield the parts of the folders that lay in several ranges, small folders together."""
    by_prefix, sizes = collections.defaultdict(list), collections.Counter[str]()
    for prefix, n_files, part in inventory.parts:
        by_prefix[prefix].append(part)
        sizes[prefix] += n_files
    inventory.parts = []
    for prefixes in batched(sorted(by_prefix), sizes.__getitem__, FILES_A_PART):
        yield [by_prefix[prefix] for prefix in prefixes]


def _report(counts: ListingCounts) -> None:
    # An archive that can't be opened is named, with its own cause, among the files passed over.
    if folders := sorted(each for each in counts.unreadable if not each.lower().endswith(".zip/")):
        warnings.warn(
            f"{counted(len(folders), 'folder')} can't be opened "
            f"({listed(folders, 5)}); check the permissions.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    if not counts.found:
        raise counts.nothing_found()


def _concerns(run: Run, first: str | None, stop: str | None) -> bool:
    """Return whether a run may hold an id of a range, or the file of which one is a member."""
    if stop is not None and run.first >= stop:
        return False
    if first is None or run.last >= first:
        return True
    # A file's id is the beginning of its members', and so may lie just before their range.
    return run.first <= os.path.commonprefix([first, run.last])  # noqa: RUF071


def _no_rows() -> pa.Table:
    return pa.Table.from_batches([], INVENTORY_SCHEMA)
