"""What a worker does with a partition: read, compute, write Parquet, and describe what it did."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from featurestore.datasets.headers import HeaderImport
from featurestore.datasets.ids import not_of
from featurestore.datasets.labels import GivenLabels
from featurestore.datasets.records import Attempt, RecordRow, by_set, failed, to_json, to_table
from featurestore.datasets.schema import ANNOTATIONS, ANNOTATIONS_SCHEMA, RECORDS
from featurestore.datasets.settings import DatasetSettings
from featurestore.datasets.spans import Span, in_seconds
from featurestore.datasets.upsert import Upsert
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.extraction.compute import ComputeLoop
from featurestore.extraction.counts import RunCounts
from featurestore.extraction.inventory import decode_entry
from featurestore.extraction.mapping import Done, Partition, run_loop
from featurestore.extraction.plan import Pending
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
from featurestore.store.transaction.spill import SpillArea

LOST_SET_NOTE = "The file changed, so its rows of {} were removed; add --module to compute them."


class WorkItem(NamedTuple):
    """A recording to work on, and what the store has of it; a row of `ExtractionPlan.work`."""

    record_id: str
    entry: str
    fingerprint: str
    size_bytes: int
    given_spans: str | None
    status: str | None
    spans: str | None
    content_hash: str | None
    given_fs_hz: float | None
    given_unit: str | None
    annotations_hash: str | None
    set_versions: str | None


@dataclass(frozen=True)
class PartitionResult:
    """What returns to the driver: no row of any table.

    Attributes:
        counts: What became of the recordings.
        files: The Parquet files that hold their rows.
        pending: What is still to be merged with stored rows and given labels. None if all the
            recordings are new and bring no label: their `records` are then among the files.
    """

    counts: RunCounts
    files: list[DataFile]
    pending: Pending | None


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

    def __call__(self, partition: Partition, heartbeat: Heartbeat) -> Done[PartitionResult]:
        """Work on a partition, or on as much of it as its pace allows."""
        rows = partition.load()
        items = list(map(WorkItem, *rows.select(WorkItem._fields).to_pydict().values()))
        loop = _ExtractLoop(self, items, heartbeat)
        done, rest = run_loop(loop, partition, rows)
        loop.counts.add(loop.attempts)

        said = (each.given.load() for each in partition.slices if each.given)
        given = GivenLabels.concat(each.about(rows["record_id"][:done]) for each in said)
        are_new = not any(item.status for item in items[:done])
        files, pending = loop.files, None
        if are_new and not given and not any(attempt.has_labels for attempt in loop.attempts):
            rows = to_table(
                sorted((attempt.record for attempt in loop.attempts), key=lambda row: row.record_id)
            )
            files.append(self.writer.write(RECORDS, rows))
        else:
            upsert = Upsert(self.dataset.name, loop.attempts, given=given)
            pending = Pending(SpillArea(self.writer).put(upsert), done)
        return Done(PartitionResult(loop.counts, files, pending), done, rest)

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
    cuts: Sequence[Span] | None


class _ExtractLoop(ComputeLoop):
    """Turns work items into attempts, and the files that hold their rows."""

    def __init__(
        self, task: ExtractionTask, items: Sequence[WorkItem], heartbeat: Heartbeat
    ) -> None:
        entries = [decode_entry(item.record_id, item.entry) for item in items]
        batch = Batch(task.sets, task.dataset.segment_s, task.dataset.longest_uncut_s)
        super().__init__(task.dataset.root, entries, task.sets, batch, heartbeat)
        self.counts = RunCounts(notes=self.notes)
        self.attempts: list[Attempt] = []
        self.files: list[DataFile] = []
        self._task = task
        self._items = items
        self._headers = HeaderImport(task.dataset)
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
            and item.given_spans in (None, item.spans)
            and recording.content_hash() == item.content_hash
        )
        suffix = dataset.annotations
        annotations = read_annotations(source, entry, suffix, options) if suffix else None
        tables, lost = self._tables_due(item.set_versions, is_same)
        for name in lost:
            self.notes.add(LOST_SET_NOTE.format(name), item.record_id)
        cuts = in_seconds(item.given_spans or item.spans, recording)
        self._opened[place] = _Opened(recording, given, is_same, tables, annotations, cuts)
        return Work({"dataset": dataset.name, "record_id": item.record_id}, recording, tables, cuts)

    def finish(self, place: int, result: RecordingResult | None) -> None:
        recording, given, is_same, tables, annotations, cuts = self._opened.pop(place)
        item = self._items[place]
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
            signal_hash=recording.signal_hash(),
            spans=item.given_spans or item.spans,
            distant_files=_distant_files(recording, self.entries[place]),
        )
        record, header = self._headers.apply(record, recording)
        spans = None
        has_same_marks = is_same and record.annotations_hash == item.annotations_hash
        if annotations and not has_same_marks:
            self._marks.append(_marks(self._task.dataset, recording, annotations, cuts))
            self._marks_bytes += self._marks[-1].nbytes
            spans = annotations.spans
        if result is not None:
            self.note_reading(recording)
            self.counts.with_unused_leads += recording.unused_leads > 0
            self.counts.unusable_reasons.update({str(k): n for k, n in result.reasons.items()})
            is_whole = is_short(recording, self._task.dataset.longest_uncut_s)
            self.counts.uncut += is_whole or cuts is not None
            record = self._with_result(record, tables, result)
            self._keep_spilled(place, result.failures)
        self.attempts.append(Attempt(record, spans, header))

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


def _marks(
    dataset: DatasetSettings,
    recording: Recording,
    annotations: Annotations,
    cuts: Sequence[Span] | None,
) -> pa.Table:
    """Return a recording's beat marks as rows of `annotations`. One in no span has no segment."""
    count, time_s = len(annotations.time_s), annotations.time_s
    if cuts is not None:
        segments = np.full(count, -1, np.int32)
        for number, (start_s, stop_s) in reversed(list(enumerate(cuts))):
            segments[(start_s <= time_s) & (time_s < stop_s)] = number
        numbers = pa.array(segments, mask=segments < 0)
    elif is_short(recording, dataset.longest_uncut_s):
        numbers = number_array(np.zeros(count), pa.int32())
    else:
        numbers = number_array(time_s // dataset.segment_s, pa.int32())
    columns = [
        text_array([dataset.name], [count]),
        text_array([recording.record_id], [count]),
        numbers,
        number_array(time_s, pa.float64()),
        text_array(annotations.symbol),
    ]
    return pa.Table.from_arrays(columns, schema=ANNOTATIONS_SCHEMA)


def _distant_files(recording: Recording, entry: Entry) -> str | None:
    distant = [file for file in recording.files if file not in entry.files]
    return json.dumps(distant) if distant else None
