"""A source's recordings as a Dask bag, for users' own functions."""

from __future__ import annotations

import datetime
import functools
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from featurestore.errors import FeatureStoreWarning, ReadError, UsageError
from featurestore.execution.client import usable_cores
from featurestore.execution.options import ClusterOptions
from featurestore.execution.partitions import even
from featurestore.extraction.inventory import entries_of
from featurestore.extraction.mapping import open_mapper, times_of
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.prefetch import in_turn
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.transaction.spill import SpillArea, Spilled

if TYPE_CHECKING:
    from dask.bag import Bag

# What a user's function costs is unknown, so each thread gets several partitions to balance.
PARTITIONS_A_THREAD = 8
# About 20 MB of files, which take several times that as samples.
LONGEST_PARTITION_S = 1.0
ON_ERROR = ("warn", "raise")

Samples = npt.NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class LoadedRecording:
    """A recording in memory.

    Attributes:
        record_id: As `extract` would name it.
        signal: The samples of the lead, in millivolts if `calibrated`. Invalid ones are NaN.
        fs_hz: The sampling rate.
        lead: The name of the channel that was read.
        calibrated: Whether the unit is known.
        recorded_at: The start in UTC, where the file states it.
        leads: With the option `leads`, the samples of each by its name.
        beat_times_s: With the option `beats`, and for a file of RR intervals, the beats' times.
    """

    record_id: str
    signal: Samples = field(repr=False)
    fs_hz: float
    lead: str
    calibrated: bool
    recorded_at: datetime.datetime | None
    leads: Mapping[str, Samples] = field(repr=False)
    beat_times_s: Samples | None = field(repr=False)


def recordings_bag(
    location: str, read: ReadOptions, npartitions: int | None, on_error: str, client: Any
) -> Bag:
    """List a source now, and return a bag that reads it; see `featurestore.read_recordings`."""
    import dask.bag

    if on_error not in ON_ERROR:
        raise UsageError(f"on_error can't be {on_error!r}; give 'warn' or 'raise'.")
    if npartitions is not None and npartitions < 1:
        raise UsageError(f"npartitions can't be {npartitions}; give a number above zero.")
    source, client = RecordingSource.at(location), client or _default_client()
    with open_mapper(ClusterOptions(client=client)) as mapper:
        ranges = mapper.discover(source, read).ranges()

    times_s = np.concatenate([times_of(each.load()[0]) for each in ranges])
    if npartitions is None:
        threads = sum(client.nthreads().values()) if client else usable_cores()
        npartitions = max(
            PARTITIONS_A_THREAD * threads, math.ceil(times_s.sum() / LONGEST_PARTITION_S)
        )
    sizes = (some.stop - some.start for some in even(times_s, npartitions))
    tables = (each.load()[0].select(["record_id", "entry"]) for each in ranges)
    lists = [SpillArea().put(rows) for rows in _in_pieces(tables, sizes)]
    bag = dask.bag.from_sequence(lists, partition_size=1)
    return bag.map_partitions(functools.partial(read_recordings, source.root, read, on_error))


def read_recordings(
    root: str, read: ReadOptions, on_error: str, lists: Iterable[Spilled[pa.Table]]
) -> list[LoadedRecording]:
    """Return a partition's recordings. Dask names the task after this function."""
    loaded = []
    for rows in lists:
        for source, entry in in_turn(root, entries_of(rows.load())):
            try:
                loaded.append(_loaded(open_recording(source, entry, read)))
            except ReadError as error:
                if on_error == "raise":
                    raise
                _warn(f"Left out {entry.record_id}: {error}")
    return loaded


def _loaded(recording: Recording) -> LoadedRecording:
    leads = recording.read_leads() if recording.lead_names else ()
    return LoadedRecording(
        recording.record_id,
        recording.read(),
        recording.fs_hz,
        recording.lead,
        recording.calibrated,
        recording.recorded_at,
        dict(zip(recording.lead_names, leads, strict=True)),
        recording.beat_times_s,
    )


def _in_pieces(tables: Iterator[pa.Table], sizes: Iterable[int]) -> Iterator[pa.Table]:
    """Yield the tables' rows again, in tables of these sizes that share no memory."""
    held = next(tables)
    for size in sizes:
        while len(held) < size:
            held = pa.concat_tables([held, next(tables)])
        yield held[:size].take(pa.arange(0, size))
        held = held[size:]


def _default_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _warn(message: str) -> None:
    """Warn here, and through a worker's scheduler in the user's own process."""
    distributed = sys.modules.get("distributed")
    (distributed or warnings).warn(message, FeatureStoreWarning, stacklevel=2)
