"""A model's predictions for new files, through the feature code that `extract` runs."""

from __future__ import annotations

import functools
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from featurestore.datasets.records import RecordRow, failed
from featurestore.errors import (
    FeatureStoreError,
    FeatureStoreWarning,
    ReadError,
    UsageError,
    counted,
    listed,
)
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.execution.options import ClusterOptions
from featurestore.extraction.compute import ComputeLoop
from featurestore.extraction.counts import Notes
from featurestore.extraction.mapping import open_mapper
from featurestore.extraction.results import Progress
from featurestore.features.framework.recording import Readable
from featurestore.features.framework.runner import Batch, RecordingResult, Tables, Work
from featurestore.features.framework.segmenting import check_segment_s
from featurestore.features.user.code import explain
from featurestore.models.inference.label_inputs import Labels, label_inputs
from featurestore.models.inference.table import PredictionTable
from featurestore.models.version import ModelVersion
from featurestore.readers.labels.read import LabelOptions
from featurestore.readers.leads import ChannelKind, kind_of, same_lead
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.source import RecordingSource


@dataclass(frozen=True)
class PredictOptions:
    """All that `featurestore.predict` takes to read files and predict; see there."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    segment_s: float | None = None
    split_above_s: float | None = None
    labels: Labels = None
    label_options: LabelOptions = field(default_factory=LabelOptions)
    cluster: ClusterOptions = field(default_factory=ClusterOptions)


@dataclass(frozen=True)
class _PartitionPredictions:
    """What a partition gave: its rows, how often each lead was read, and the remarks."""

    rows: pa.Table
    leads: Counter[str]
    notes: Notes


@dataclass(frozen=True)
class _Prediction:
    """What a worker must know to predict for some of a source's recordings."""

    table: PredictionTable
    root: str
    reading: ReadOptions
    lengths_s: tuple[float, float]


class _PredictLoop(ComputeLoop):
    """Turns entries into predictions."""

    def __init__(self, task: _Prediction, entries: Sequence[Entry], heartbeat: Heartbeat) -> None:
        super().__init__(
            task.root, entries, task.table.sets, Batch(task.table.sets, *task.lengths_s), heartbeat
        )
        self.leads: Counter[str] = Counter()
        self._reading = task.reading
        self._given = task.table
        self._labels: dict[str, Mapping[str, Any]] = {}
        self._table = replace(task.table, labels=self._labels)
        self._beats_alone: set[str] = set()
        self._opened: dict[int, Recording] = {}
        self._unfinished: dict[int, list[Tables]] = {}
        self._predictions: list[pa.Table] = []
        self._errors: dict[str, str] = {}

    def result(self) -> _PartitionPredictions:
        """Return the predictions, with a row in place of those of each recording that failed."""
        rows = self._table.with_failures(pa.concat_tables(self._predictions), self._errors)
        return _PartitionPredictions(rows, self.leads, self.notes)

    def open(self, place: int, source: RecordingSource) -> Work:
        recording = self._opened[place] = open_recording(source, self.entries[place], self._reading)
        record_id = recording.record_id
        labels = self._labels[record_id] = self._given.labels_of(recording, record_id)
        if not recording.has_signal:
            self._beats_alone.add(record_id)
        for remark in self._table.remarks(recording, labels):
            self.notes.add(remark, record_id)
        return Work({"dataset": "", "record_id": record_id}, recording)

    def finish(self, place: int, result: RecordingResult | None) -> None:
        recording, path = self._opened.pop(place), self.entries[place].files[0].path
        if result and result.failures:
            raised = (f"{name} raised {explain(error)}" for name, error in result.failures.items())
            raise ReadError(f"On {path}, the feature set {listed(raised)}; mend the set.")
        if parts := self._unfinished.pop(place, None):
            self.flush(
                {
                    name: pa.concat_tables(part[name] for part in parts if name in part)
                    for name in parts[-1]
                }
            )
        if recording.has_signal:
            self.leads[recording.lead] += 1
        self.note_reading(recording)

    def fail(self, place: int, problem: Crash | Exception) -> None:
        self._opened.pop(place, None)
        self._unfinished.pop(place, None)
        record_id, path = self.entries[place].record_id, self.entries[place].files[0].path
        if isinstance(problem, Crash):
            error = f"{path} {problem.detail}; check the file, --timeout-s and --memory-limit."
        else:
            error = str(failed(RecordRow("", record_id, source=path), problem).error)
        self._errors[record_id] = error

    def spill(self, place: int, tables: Tables) -> None:
        if self._table.needs_whole_recordings:
            self._unfinished.setdefault(place, []).append(tables)
        else:
            self.flush(tables)

    def flush(self, tables: Tables) -> None:
        self._predictions.append(self._table.of(tables, self._beats_alone))


def predict_files(
    table: PredictionTable,
    locations: Sequence[str],
    options: PredictOptions,
    progress: Progress | None = None,
) -> pa.Table:
    """Return a row for each segment of the sources' recordings, and for each that failed."""
    if not locations:
        raise UsageError("The list of sources is empty; name a file, a folder or a glob.")
    sources = [RecordingSource.at(location) for location in locations]
    lengths_s, reading = _lengths_s(table, options), table.read_options(options.reading)
    results: list[_PartitionPredictions] = []
    with open_mapper(options.cluster, table.sets) as mapper:
        inventories = [mapper.discover(source, reading) for source in sources]
        record_ids = [each for inventory in inventories for each in inventory.record_ids()]
        if repeated := [name for name, count in Counter(record_ids).items() if count > 1]:
            raise UsageError(
                f"Several sources have a recording named {listed(repeated, 3)}, so their rows "
                "couldn't be told apart; give their common folder or a glob, or predict them one "
                "by one."
            )
        table = _with_labels(table, options, record_ids)
        for source, inventory in zip(sources, inventories, strict=True):
            task = _Prediction(table, source.root, reading, lengths_s)
            make_loop = functools.partial(_PredictLoop, task)
            results += mapper.map("predict", inventory, make_loop, _PredictLoop.result, progress)
    _warn_of_reading(table.version, results, chose_lead=reading.lead is None)
    rows = pa.concat_tables(result.rows for result in results)
    return rows.sort_by([("record_id", "ascending"), ("start_s", "ascending")])


def predict_recording(
    table: PredictionTable, recording: Readable, record_id: str, options: PredictOptions
) -> pa.Table:
    """Return a row for each segment of one recording that is open already, or in memory."""
    labels = _with_labels(table, options, [record_id]).labels_of(recording, record_id)
    for remark in table.remarks(recording, labels):
        _warn(remark)
    batch = Batch(table.sets, *_lengths_s(table, options))
    (result,) = batch.compute([Work({"dataset": "", "record_id": record_id}, recording)])
    if isinstance(result, Exception):
        raise result
    for name, error in result.failures.items():
        raise FeatureStoreError(f"The feature set {name!r} raised {explain(error)}.") from error
    beats_alone = () if recording.has_signal else [record_id]
    return replace(table, labels={record_id: labels}).of(batch.take(), beats_alone)


def _lengths_s(table: PredictionTable, options: PredictOptions) -> tuple[float, float]:
    """Return the length of segments, and that above which a recording is cut into them."""
    lineage = table.version.lineage
    segment_s = lineage.segment_s if options.segment_s is None else options.segment_s
    above_s = lineage.split_above_s if options.split_above_s is None else options.split_above_s
    check_segment_s(segment_s, above_s)
    return segment_s, above_s


def _with_labels(
    table: PredictionTable, options: PredictOptions, record_ids: Sequence[str]
) -> PredictionTable:
    labels = label_inputs(table.version, options.labels, record_ids, options.label_options)
    return replace(table, labels=labels)


def _warn_of_reading(
    version: ModelVersion, results: Sequence[_PartitionPredictions], chose_lead: bool
) -> None:
    notes = Notes()
    for result in results:
        notes.update(result.notes)
    notes.warn()
    leads = sum((result.leads for result in results), Counter[str]())
    known = version.lineage.leads
    named = (lead for lead in leads if kind_of(lead) is not ChannelKind.UNNAMED)
    others = sorted(lead for lead in named if not any(same_lead(lead, own) for own in known))
    if chose_lead and others:
        _warn(
            f"{version.reference} learned from the lead {listed(map(repr, known))}, but "
            f"{listed(map(repr, others))} was read from "
            f"{counted(sum(leads[lead] for lead in others), 'recording')}; "
            "if the files have a closer one, choose it with --lead."
        )


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=2)
