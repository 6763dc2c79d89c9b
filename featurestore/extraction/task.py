"""What a worker does with a partition: read, compute, write Parquet, and describe what it did."""

from __future__ import annotations

import functools
import json
import time
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from featurestore.datasets.ids import not_of
from featurestore.datasets.records import Attempt, RecordRow, by_set, failed, to_json
from featurestore.datasets.schema import ANNOTATIONS, ANNOTATIONS_SCHEMA
from featurestore.datasets.settings import DatasetSettings
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.extraction.compute import ComputeLoop
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.inventory import decode_entry
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.runner import Batch, RecordingResult, Tables, Work
from featurestore.features.framework.segmenting import is_short
from featurestore.features.user.code import explain
from featurestore.readers.annotations import Annotations, read_annotations
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter

LOST_SET_NOTE = "The file changed, so its rows of {} were removed; add --module to compute them."

# Partitions are cut for the usual speed. One that turns out slow hands back the rest of its work,
# so that finished recordings are still published every few minutes.
MOST_PARTITION_S = 60.0
# Each crash starts the partition again, so one that is full of them is handed back too.
MOST_CRASHES = 8


class WorkItem(NamedTuple):
    """A recording to work on, and what the store has of it; a row of `Plan.work`."""

    record_id: str
    entry: str
    fingerprint: str
    size_bytes: int
    content_hash: str | None
    given_fs_hz: float | None
    given_unit: str | None
    annotations_hash: str | None
    set_versions: str | None


@dataclass(frozen=True)
class PartitionResult:
    """What returns to the driver: no signal and no feature row.

    Attributes:
        counts: What became of the recordings.
        files: The Parquet files that hold their rows.
        attempts: One for each recording that was worked on.
        left_over: The ids of the others, which need another partition.
    """

    counts: RunCounts
    files: list[DataFile]
    attempts: list[Attempt]
    left_over: list[str]


@dataclass(frozen=True)
class ExtractionTask:
    """The task that a run maps over its partitions.

    Attributes:
        dataset: How its recordings are cut, and what is imported with them.
        read: How they are read.
        sets: Every set that can be computed. A changed file gets again each of these that it had.
        revisions: The revision of each of those, and of `segments`.
        wanted: The tables in which every recording must end up with current rows.
        writer: Writes into the store.
    """

    dataset: DatasetSettings
    read: ReadOptions
    sets: Sequence[FeatureSet]
    revisions: Mapping[str, str]
    wanted: Sequence[str]
    writer: ParquetWriter

    def __call__(
        self, partition: Mapping[str, Sequence[Any]], heartbeat: Heartbeat
    ) -> PartitionResult:
        """Work on the items, which come as a list for each field."""
        items = list(map(WorkItem, *(partition[name] for name in WorkItem._fields)))
        deadline, crashes = time.monotonic() + MOST_PARTITION_S, heartbeat.crashes
        last = max(crashes) if len(crashes) >= MOST_CRASHES else len(items)
        loop = _ExtractLoop(self, items, heartbeat)
        done = loop.run(lambda done: done > last or time.monotonic() > deadline)
        counts = RunCounts(notes=loop.notes)
        counts.add(loop.attempts)
        left_over = [item.record_id for item in items[done:]]
        return PartitionResult(counts, loop.files, loop.attempts, left_over)

    def tables_due(
        self, set_versions: str | None, is_same: bool
    ) -> tuple[tuple[str, ...], Set[str]]:
        """Return the tables to compute for a recording that has these, and those it loses."""
        had, revisions = by_set(set_versions), self.revisions
        if is_same:
            return tuple(name for name in self.wanted if had.get(name) != revisions[name]), set()
        due = tuple(name for name in revisions if name in self.wanted or name in had)
        return due, had.keys() - revisions.keys()

    def read_options(self, given_fs_hz: float | None, given_unit: str | None) -> ReadOptions:
        """Return how to read a recording for which an earlier run gave this rate and unit."""
        read = self.read
        return replace(read, fs=read.fs or given_fs_hz, unit=read.unit or given_unit)


class _Opened(NamedTuple):
    """A recording that waits to be computed. `is_same` says that it has the stored samples."""

    recording: Recording
    given: tuple[float | None, str | None]
    is_same: bool
    tables: tuple[str, ...]
    annotations: Annotations | None


class _ExtractLoop(ComputeLoop):
    """Turns work items into attempts, and the files that hold their rows."""

    def __init__(
        self, task: ExtractionTask, items: Sequence[WorkItem], heartbeat: Heartbeat
    ) -> None:
        entries = [decode_entry(item.record_id, item.entry) for item in items]
        batch = Batch(task.sets, task.dataset.segment_s)
        super().__init__(task.dataset.root, entries, batch, heartbeat)
        self.attempts: list[Attempt] = []
        self.files: list[DataFile] = []
        self._task = task
        self._items = items
        self._opened: dict[int, _Opened] = {}
        self._spilled: dict[int, list[DataFile]] = {}
        self._withdrawn: list[str] = []
        self._marks: list[pa.Table] = []
        self._marks_bytes = 0
        self._read_options = functools.cache(task.read_options)
        self._tables_due = functools.cache(task.tables_due)
        self._versions_text = functools.cache(
            lambda names: to_json({name: task.revisions[name] for name in names})
        )

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + self._marks_bytes

    def open(self, place: int, source: RecordingSource) -> Work:
        item, entry, dataset = self._items[place], self.entries[place], self._task.dataset
        options = self._read_options(item.given_fs_hz, item.given_unit)
        recording = open_recording(source, entry, options)
        given = (
            options.fs if recording.uses_fs_option else None,
            options.unit if recording.uses_unit_option else None,
        )
        # A new recording is hashed after it is read, which then costs no second pass.
        is_same = (
            item.content_hash is not None
            and given == (item.given_fs_hz, item.given_unit)
            and recording.content_hash() == item.content_hash
        )
        suffix = dataset.annotations
        annotations = read_annotations(source, entry, suffix, options) if suffix else None
        tables, lost = self._tables_due(item.set_versions, is_same)
        for name in lost:
            self.notes.add(LOST_SET_NOTE.format(name), item.record_id)
        self._opened[place] = _Opened(recording, given, is_same, tables, annotations)
        return Work({"dataset": dataset.name, "record_id": item.record_id}, recording, tables)

    def finish(self, place: int, result: RecordingResult | None) -> None:
        recording, given, is_same, tables, annotations = self._opened.pop(place)
        record = self._as_listed(place)._replace(
            recorded_at=recording.recorded_at,
            fs_hz=recording.fs_hz,
            lead=recording.lead,
            duration_s=recording.duration_s,
            calibrated=recording.calibrated,
            source_recorded_at=recording.recorded_at,
            given_fs_hz=given[0],
            given_unit=given[1],
            content_hash=recording.content_hash(),
            annotations_hash=annotations.content_hash if annotations else None,
            distant_files=_distant_files(recording, self.entries[place]),
        )
        spans = None
        has_same_marks = is_same and record.annotations_hash == self._items[place].annotations_hash
        if annotations and not has_same_marks:
            self._marks.append(_marks(self._task.dataset, recording, annotations))
            self._marks_bytes += self._marks[-1].nbytes
            spans = annotations.spans
        if result is not None:
            self.note_reading(recording)
            record = self._with_result(record, tables, result)
            self._keep_spilled(place, result.failures)
        self.attempts.append(Attempt(record, spans))

    def fail(self, place: int, problem: Crash | Exception) -> None:
        self._opened.pop(place, None)
        self._task.writer.discard(self._spilled.pop(place, []))
        self._withdrawn.append(self._items[place].record_id)
        self.attempts.append(Attempt(failed(self._as_listed(place), problem)))

    def spill(self, place: int, tables: Tables) -> None:
        self._spilled.setdefault(place, []).extend(self._write(tables))

    def flush(self, tables: Tables) -> None:
        if self._marks:
            tables[ANNOTATIONS] = pa.concat_tables(self._marks)
        if self._withdrawn:
            withdrawn = text_array(self._withdrawn)
            tables = {name: not_of(rows, withdrawn) for name, rows in tables.items()}
        self.files += self._write(tables)
        self._marks, self._marks_bytes, self._withdrawn = [], 0, []

    def _as_listed(self, place: int) -> RecordRow:
        entry = self.entries[place]
        return RecordRow(
            self._task.dataset.name,
            entry.record_id,
            source=entry.files[0].path,
            source_format=entry.format,
            source_member=entry.member,
            fingerprint=self._items[place].fingerprint,
        )

    def _with_result(
        self, record: RecordRow, tables: tuple[str, ...], result: RecordingResult
    ) -> RecordRow:
        errors = None
        if result.failures:
            tables = tuple(name for name in tables if name not in result.failures)
            errors = to_json({name: explain(error) for name, error in result.failures.items()})
        versions = self._versions_text(tables)
        return record._replace(status=result.status.value, set_versions=versions, set_errors=errors)

    def _keep_spilled(self, place: int, failed_sets: Mapping[str, object]) -> None:
        if spilled := self._spilled.pop(place, None):
            self._task.writer.discard(file for file in spilled if file.table in failed_sets)
            self.files += [file for file in spilled if file.table not in failed_sets]

    def _write(self, tables: Tables) -> list[DataFile]:
        return [self._task.writer.write(name, rows) for name, rows in tables.items() if len(rows)]


def _marks(dataset: DatasetSettings, recording: Recording, annotations: Annotations) -> pa.Table:
    """Return a recording's beat marks as rows of `annotations`."""
    count, time_s = len(annotations.time_s), annotations.time_s
    segments = np.zeros(count) if is_short(recording) else time_s // dataset.segment_s
    columns = [
        text_array([dataset.name], [count]),
        text_array([recording.record_id], [count]),
        number_array(segments, pa.int32()),
        number_array(time_s, pa.float64()),
        text_array(annotations.symbol),
    ]
    return pa.Table.from_arrays(columns, schema=ANNOTATIONS_SCHEMA)


def _distant_files(recording: Recording, entry: Entry) -> str | None:
    distant = [file for file in recording.files if file not in entry.files]
    return json.dumps(distant) if distant else None
