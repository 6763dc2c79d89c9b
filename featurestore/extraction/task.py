"""What a worker does with a partition: read, compute, write Parquet, and describe what it did."""

from __future__ import annotations

import collections
import functools
import json
import time
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from featurestore.errors import StoreError
from featurestore.extraction.datasets import Dataset
from featurestore.extraction.failures import failed
from featurestore.extraction.inventory import decode_entry
from featurestore.extraction.output import Output
from featurestore.extraction.read_ahead import in_turn
from featurestore.extraction.records import Attempt, Record, by_set, to_json
from featurestore.extraction.watch import Fault, Watch
from featurestore.features.declaration import FeatureSet
from featurestore.features.runner import Outcome, Short
from featurestore.features.segmenting import is_short, whole
from featurestore.features.user_code import explain
from featurestore.readers.annotations import Span, read_annotations
from featurestore.readers.content import Entry
from featurestore.readers.recording import ReadOptions, Recording, open_recording
from featurestore.readers.source import Source
from featurestore.store.manifest import DataFile
from featurestore.store.writer import Writer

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


class Item(NamedTuple):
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
class Report:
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
class Extraction:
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

    dataset: Dataset
    fs_hz: float | None
    unit: str | None
    sets: Sequence[FeatureSet]
    revisions: Mapping[str, str]
    wanted: Sequence[str]
    writer: Writer

    def __call__(self, partition: Mapping[str, Sequence[Any]], watch: Watch) -> Report:
        """Work on the items, which come as a list for each field."""
        items = list(map(Item, *(partition[name] for name in Item._fields)))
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
    listed: Record
    record: Record
    tables: tuple[str, ...]
    notes: Sequence[str]
    marks: pa.Table | None
    spans: Sequence[Span] | None


class _Shift:
    """The state of the work on one partition."""

    def __init__(self, task: Extraction, watch: Watch) -> None:
        self._task = task
        self._watch = watch
        self._output = Output(task.dataset, task.sets, task.writer)
        self._report = Report()
        self._waiting: list[tuple[_Read, Short]] = []
        self._waiting_samples = 0
        self._read_options = functools.cache(functools.partial(ReadOptions, task.dataset.lead))
        self._tables_due = functools.cache(task.tables_due)
        self._versions_text = functools.cache(
            lambda names: to_json({name: task.revisions[name] for name in names})
        )

    def work(self, items: Sequence[Item]) -> Report:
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

    def _attempt(self, place: int, item: Item, source: Source, entry: Entry) -> None:
        listed = Record(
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
        self, place: int, item: Item, source: Source, entry: Entry, listed: Record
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

    def _finish(self, read: _Read, outcome: Outcome | None) -> None:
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

    def _fail(self, record: Record, problem: Fault | Exception) -> None:
        self._output.withdraw(record.record_id)
        self._report.attempts.append(Attempt(failed(record, problem)))


class Watched:
    """A recording whose every block that is read counts as a sign of life."""

    def __init__(self, recording: Recording, watch: Watch) -> None:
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
