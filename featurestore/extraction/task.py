"""What a worker does with a partition: read, compute, write Parquet, and describe what it did.

The rows of one partition on their way into Parquet files.
"""

from __future__ import annotations

import collections
import functools
import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from featurestore.datasets.records import Attempt, RecordRow, by_set, failed, to_json
from featurestore.datasets.schema import ANNOTATIONS, ANNOTATIONS_SCHEMA
from featurestore.datasets.settings import DatasetSettings
from featurestore.errors import StoreError
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.extraction.discover import decode_entry
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.rows import Keys, number_array, text_array
from featurestore.features.framework.runner import Batch, RecordingResult, Short, Tables
from featurestore.features.framework.segmenting import Readable, is_short, whole
from featurestore.features.user.code import explain
from featurestore.readers.annotations import Span, read_annotations
from featurestore.readers.recording import ReadOptions, Recording, open_recording
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.prefetch import in_turn
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter

if TYPE_CHECKING:
    from featurestore.readers.annotations import Annotations
    from featurestore.readers.recording import Recording

# Rows are written once they take this much, which bounds a worker's memory whatever the sets.
FLUSH_BYTES = 64 * 2**20


class PartitionWriter:
    """Collects rows, and writes a file for each table whenever asked."""

    def __init__(
        self, dataset: DatasetSettings, sets: Sequence[FeatureSet], writer: ParquetWriter
    ) -> None:
        self._dataset = dataset
        self._writer = writer
        self._batch = Batch(sets, dataset.segment_s)
        self._marks: list[pa.Table] = []
        self._marks_bytes = 0
        self._files: list[DataFile] = []
        self._spilled: dict[str, list[DataFile]] = {}
        self._added_last: str | None = None
        self._withdrawn: list[str] = []

    @property
    def is_full(self) -> bool:
        """Whether it is time to flush."""
        return self._batch.size_bytes + self._marks_bytes > FLUSH_BYTES

    def add(self, record_id: str, recording: Readable, tables: Sequence[str]) -> RecordingResult:
        """Compute a recording's rows of these tables. A long one gets files of its own."""

        def spill(rows: Tables) -> None:
            self._spilled.setdefault(record_id, []).extend(self._write(rows.items()))

        outcome = self._batch.add(self.keys(record_id), recording, tables, spill)
        self._added_last = record_id
        if outcome.failures and (spilled := self._spilled.get(record_id)):
            self._writer.discard([file for file in spilled if file.table in outcome.failures])
            spilled[:] = [file for file in spilled if file.table not in outcome.failures]
        return outcome

    def add_together(
        self, group: Sequence[Short], announce: Callable[[int], object]
    ) -> list[RecordingResult | Exception]:
        """Compute the rows of some short recordings; see `Batch.add_together`."""
        return self._batch.add_together(group, announce)

    def keys(self, record_id: str) -> Keys:
        """Return the keys of a recording's rows."""
        return {"dataset": self._dataset.name, "record_id": record_id}

    def marks_of(self, recording: Recording, annotations: Annotations) -> pa.Table:
        """Return a recording's beat marks as rows of `annotations`."""
        count, time_s = len(annotations.time_s), annotations.time_s
        segments = np.zeros(count) if is_short(recording) else time_s // self._dataset.segment_s
        columns = [
            text_array([self._dataset.name], [count]),
            text_array([recording.record_id], [count]),
            number_array(segments, pa.int32()),
            number_array(time_s, pa.float64()),
            text_array(annotations.symbol),
        ]
        return pa.Table.from_arrays(columns, schema=ANNOTATIONS_SCHEMA)

    def add_marks(self, marks: pa.Table) -> None:
        """Add such rows."""
        self._marks.append(marks)
        self._marks_bytes += marks.nbytes

    def withdraw(self, record_id: str) -> None:
        """Take back whatever `add` made of a recording that has failed after all."""
        self._writer.discard(self._spilled.pop(record_id, []))
        if record_id == self._added_last:
            self._withdrawn.append(record_id)

    def flush(self) -> None:
        """Write the rows that are held."""
        tables = self._batch.take()
        if self._withdrawn:
            import pyarrow.compute as pc

            is_kept = ~pc.field("record_id").isin(self._withdrawn)
            tables = {name: rows.filter(is_kept) for name, rows in tables.items()}
        if self._marks:
            tables[ANNOTATIONS] = pa.concat_tables(self._marks)
        self._files += self._write(tables.items())
        self._marks, self._marks_bytes, self._withdrawn = [], 0, []

    def finish(self) -> list[DataFile]:
        """Write what is left, and return every file."""
        self.flush()
        return [*self._files, *(file for files in self._spilled.values() for file in files)]

    def _write(self, tables: Iterable[tuple[str, pa.Table]]) -> list[DataFile]:
        return [self._writer.write(name, rows) for name, rows in tables if len(rows)]


UNCALIBRATED_NOTE = "No unit is stated, so amplitude features are null; give it with --unit."
LOST_SET_NOTE = "The file changed, so its rows of {} were removed; add --module to compute them."

# Partitions are cut for the usual speed. One that turns out slow hands back the rest of its work,
# so that finished recordings are still published every few minutes.
MOST_PARTITION_S = 60.0
# Each fault starts the partition again, so one that is full of them is handed back too.
MOST_FAULTS = 8
# Short recordings are read, and then computed, this many at a time: enough for each step's code to
# get warm, and few enough for their samples to stay in the processor's last cache.
GROUP_RECORDINGS, GROUP_SAMPLES = 32, 300_000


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


@dataclass
class PartitionResult:
    """What returns to the driver: no signal and no feature row.

    Attributes:
        attempts: One for each recording that was worked on.
        left_over: The ids of the others, which need another partition.
        files: The Parquet files that hold their rows.
        notes: For each remark on how files were read, the recordings that it applies to.
    """

    attempts: list[Attempt] = field(default_factory=list)
    left_over: list[str] = field(default_factory=list)
    files: list[DataFile] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=lambda: collections.defaultdict(list))


@dataclass(frozen=True)
class ExtractionTask:
    """The task that a run maps over its partitions.

    Attributes:
        dataset: How its recordings are read and cut.
        fs_hz: The rate for files that state none.
        unit: The unit for files that state none.
        sets: Every set that can be computed. A changed file gets again each of these that it had.
        revisions: The revision of each of those, and of `segments`.
        wanted: The tables in which every recording must end up with current rows.
        writer: Writes into the store.
    """

    dataset: DatasetSettings
    fs_hz: float | None
    unit: str | None
    sets: Sequence[FeatureSet]
    revisions: Mapping[str, str]
    wanted: Sequence[str]
    writer: ParquetWriter

    def __call__(self, partition: Mapping[str, Sequence[Any]], watch: Heartbeat) -> PartitionResult:
        """Work on the items, which come as a list for each field."""
        items = list(map(WorkItem, *(partition[name] for name in WorkItem._fields)))
        return _Shift(self, watch).work(items)

    def tables_due(
        self, set_versions: str | None, is_same: bool
    ) -> tuple[tuple[str, ...], Set[str]]:
        """Return the tables to compute for a recording that has these, and those it loses."""
        had, revisions = by_set(set_versions), self.revisions
        if is_same:
            return tuple(name for name in self.wanted if had.get(name) != revisions[name]), set()
        due = tuple(name for name in revisions if name in self.wanted or name in had)
        return due, had.keys() - revisions.keys()


class _Read(NamedTuple):
    """A recording that has been read: its row of `records`, but for what computing tells."""

    place: int
    listed: RecordRow
    record: RecordRow
    tables: tuple[str, ...]
    notes: Sequence[str]
    marks: pa.Table | None
    spans: Sequence[Span] | None


class _Shift:
    """The state of the work on one partition."""

    def __init__(self, task: ExtractionTask, watch: Heartbeat) -> None:
        self._task = task
        self._watch = watch
        self._output = PartitionWriter(task.dataset, task.sets, task.writer)
        self._report = PartitionResult()
        self._waiting: list[tuple[_Read, Short]] = []
        self._waiting_samples = 0
        self._read_options = functools.cache(functools.partial(ReadOptions, task.dataset.lead))
        self._tables_due = functools.cache(task.tables_due)
        self._versions_text = functools.cache(
            lambda names: to_json({name: task.revisions[name] for name in names})
        )

    def work(self, items: Sequence[WorkItem]) -> PartitionResult:
        entries = [decode_entry(item.record_id, item.entry) for item in items]
        deadline = time.monotonic() + MOST_PARTITION_S
        faults = self._watch.faults
        last = max(faults) if len(faults) >= MOST_FAULTS else len(items)
        for place, (source, entry) in enumerate(in_turn(self._task.dataset.root, entries)):
            self._attempt(place, items[place], source, entry)
            if len(self._waiting) >= GROUP_RECORDINGS or self._waiting_samples >= GROUP_SAMPLES:
                self._compute_waiting()
            if not self._waiting and self._output.is_full:
                self._watch.rest()
                self._output.flush()
            if place == last or time.monotonic() > deadline:
                self._report.left_over = [item.record_id for item in items[place + 1 :]]
                break
        self._compute_waiting()
        self._watch.rest()
        self._report.files = self._output.finish()
        return self._report

    def _attempt(self, place: int, item: WorkItem, source: RecordingSource, entry: Entry) -> None:
        listed = RecordRow(
            self._task.dataset.name,
            item.record_id,
            source=entry.files[0].path,
            source_format=entry.format,
            source_member=entry.member,
            fingerprint=item.fingerprint,
        )
        if fault := self._watch.begin(place, entry.size):
            self._fail(listed, fault)
            return
        try:
            self._extract(place, item, source, entry, listed)
        except StoreError:
            raise
        except Exception as error:
            self._fail(listed, error)

    def _extract(
        self, place: int, item: WorkItem, source: RecordingSource, entry: Entry, listed: RecordRow
    ) -> None:
        task = self._task
        options = self._read_options(task.fs_hz or item.given_fs_hz, task.unit or item.given_unit)
        recording = open_recording(source, entry, options)
        given_fs_hz = options.fs_hz if recording.uses_fs_option else None
        given_unit = options.unit if recording.uses_unit_option else None
        # A new recording is hashed after it is read, which then costs no second pass.
        is_same = (
            item.content_hash is not None
            and (given_fs_hz, given_unit) == (item.given_fs_hz, item.given_unit)
            and recording.content_hash() == item.content_hash
        )
        suffix = task.dataset.annotations
        annotations = read_annotations(source, entry, suffix, options) if suffix else None
        tables, lost = self._tables_due(item.set_versions, is_same)
        for name in lost:
            self._report.notes[LOST_SET_NOTE.format(name)].append(item.record_id)

        segment = outcome = None
        if tables and is_short(recording):
            segment = whole(recording)
        elif tables:
            self._compute_waiting()
            self._watch.begin(place, entry.size)
            outcome = self._output.add(item.record_id, Watched(recording, self._watch), tables)
        record = listed._replace(
            recorded_at=recording.recorded_at,
            fs_hz=recording.fs_hz,
            lead=recording.lead,
            duration_s=recording.duration_s,
            calibrated=recording.calibrated,
            source_recorded_at=recording.recorded_at,
            given_fs_hz=given_fs_hz,
            given_unit=given_unit,
            content_hash=recording.content_hash(),
            annotations_hash=annotations.content_hash if annotations else None,
            distant_files=_distant_files(recording, entry),
        )
        marks = spans = None
        if annotations and not (is_same and annotations.content_hash == item.annotations_hash):
            marks, spans = self._output.marks_of(recording, annotations), annotations.spans
        notes = recording.notes if recording.calibrated else (*recording.notes, UNCALIBRATED_NOTE)
        read = _Read(place, listed, record, tables, notes, marks, spans)
        if segment is None:
            self._finish(read, outcome)
        else:
            self._waiting.append((read, Short(self._output.keys(item.record_id), segment, tables)))
            self._waiting_samples += recording.n_samples

    def _compute_waiting(self) -> None:
        waiting, self._waiting, self._waiting_samples = self._waiting, [], 0
        places, begin = [read.place for read, _ in waiting], self._watch.begin
        group = [short for _, short in waiting]
        outcomes = self._output.add_together(group, lambda member: begin(places[member], 0))
        for (read, _), outcome in zip(waiting, outcomes, strict=True):
            if isinstance(outcome, Exception):
                self._fail(read.listed, outcome)
            else:
                self._finish(read, outcome)

    def _finish(self, read: _Read, outcome: RecordingResult | None) -> None:
        record = read.record
        if outcome:
            for note in read.notes:
                self._report.notes[note].append(record.record_id)
            computed, errors = read.tables, None
            if outcome.failures:
                computed = tuple(name for name in computed if name not in outcome.failures)
                errors = to_json({name: explain(error) for name, error in outcome.failures.items()})
            versions = self._versions_text(computed)
            record = record._replace(
                status=outcome.status, set_versions=versions, set_errors=errors
            )
        if read.marks is not None:
            self._output.add_marks(read.marks)
        self._report.attempts.append(Attempt(record, read.spans))

    def _fail(self, record: RecordRow, problem: Crash | Exception) -> None:
        self._output.withdraw(record.record_id)
        self._report.attempts.append(Attempt(failed(record, problem)))


class Watched:
    """A recording whose every block that is read counts as a sign of life."""

    def __init__(self, recording: Recording, watch: Heartbeat) -> None:
        self.fs_hz = recording.fs_hz
        self.n_samples = recording.n_samples
        self.calibrated = recording.calibrated
        self._recording = recording
        self._watch = watch

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the samples from `start` up to `stop`."""
        self._watch.step()
        return self._recording.read(start, stop)


def _distant_files(recording: Recording, entry: Entry) -> str | None:
    distant = [file for file in recording.files if file not in entry.files]
    return json.dumps(distant) if distant else None
