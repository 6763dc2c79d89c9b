"""A model's predictions for new files, through the feature code that `extract` runs."""

from __future__ import annotations

import functools
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.datasets.records import RecordRow, failed
from featurestore.errors import FeatureStoreError, FeatureStoreWarning, ReadError, counted, listed
from featurestore.execution import partitions
from featurestore.execution.cluster import do_nothing, open_cluster
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.execution.options import ClusterOptions
from featurestore.extraction.compute import ComputeLoop
from featurestore.extraction.counts import Notes
from featurestore.extraction.inventory import guarded_peek, shares_bytes
from featurestore.extraction.results import Progress
from featurestore.extraction.visibility import check_source_visible
from featurestore.extraction.warmup import compile_kernels, prepare_process
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.runner import Batch, RecordingResult, Tables, Work
from featurestore.features.framework.segmenting import check_segment_s
from featurestore.features.registry import resolve
from featurestore.features.user.code import explain
from featurestore.models.inference.explain import check_explainable
from featurestore.models.inference.predictor import Predictor
from featurestore.models.inference.table import PredictionTable
from featurestore.models.registry import load_blobs
from featurestore.models.version import ModelVersion, warn_of_other_revisions
from featurestore.readers.leads import ChannelKind, kind_of, same_lead
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.source import RecordingSource

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# A few hundred short recordings: done in this process before a cluster would have started.
MOST_BYTES_WITHOUT_CLUSTER = 8_000_000

Modules = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class PredictOptions:
    """All that `featurestore.predict` takes to read files and predict; see there."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    segment_s: float | None = None
    modules: Modules = ()
    explain: bool = False
    cluster: ClusterOptions = field(default_factory=ClusterOptions)


@dataclass(frozen=True)
class _PartitionPredictions:
    """What a partition gave: its rows, how often each lead was read, and the remarks."""

    count: int
    rows: pa.Table
    leads: Counter[str]
    notes: Notes


@dataclass(frozen=True)
class _Prediction:
    """The task that is mapped over partitions of a source's entries."""

    version: ModelVersion
    blobs: Mapping[str, bytes]
    sets: Sequence[FeatureSet]
    root: str
    reading: ReadOptions
    segment_s: float
    explain: bool

    def __call__(self, entries: Sequence[Entry], heartbeat: Heartbeat) -> _PartitionPredictions:
        loop = _PredictLoop(self, entries, heartbeat)
        done = loop.run(stop=lambda _: False)
        return _PartitionPredictions(done, loop.rows(), loop.leads, loop.notes)


class _PredictLoop(ComputeLoop):
    """Turns entries into predictions."""

    def __init__(self, task: _Prediction, entries: Sequence[Entry], heartbeat: Heartbeat) -> None:
        super().__init__(task.root, entries, Batch(task.sets, task.segment_s), heartbeat)
        self.leads: Counter[str] = Counter()
        self._reading = task.reading
        self._table = PredictionTable(
            task.version, Predictor.load(task.version, task.blobs), task.explain
        )
        self._opened: dict[int, Recording] = {}
        self._predictions: list[pa.Table] = []
        self._errors: dict[str, str] = {}

    def rows(self) -> pa.Table:
        """Return the predictions, with a row in place of those of each recording that failed."""
        return self._table.with_failures(pa.concat_tables(self._predictions), self._errors)

    def open(self, place: int, source: RecordingSource) -> Work:
        recording = self._opened[place] = open_recording(source, self.entries[place], self._reading)
        return Work({"dataset": "", "record_id": recording.record_id}, recording)

    def finish(self, place: int, result: RecordingResult | None) -> None:
        recording, path = self._opened.pop(place), self.entries[place].files[0].path
        if result and result.failures:
            raised = (f"{name} raised {explain(error)}" for name, error in result.failures.items())
            raise ReadError(f"On {path}, the feature set {listed(raised)}; mend the set.")
        self.leads[recording.lead] += 1
        self.note_reading(recording)

    def fail(self, place: int, problem: Crash | Exception) -> None:
        self._opened.pop(place, None)
        record_id, path = self.entries[place].record_id, self.entries[place].files[0].path
        if isinstance(problem, Crash):
            error = f"{path} {problem.detail}; check the file, --timeout-s and --memory-limit."
        else:
            error = str(failed(RecordRow("", record_id, source=path), problem).error)
        self._errors[record_id] = error

    def spill(self, place: int, tables: Tables) -> None:
        self.flush(tables)

    def flush(self, tables: Tables) -> None:
        self._predictions.append(self._table.of(tables))


def predict_files(
    snapshot: Snapshot,
    version: ModelVersion,
    location: str,
    options: PredictOptions,
    progress: Progress | None = None,
) -> pa.Table:
    """Return a row for each segment of the source's recordings, and for each that failed."""
    lineage, source = version.lineage, RecordingSource.at(location)
    segment_s = lineage.segment_s if options.segment_s is None else options.segment_s
    check_segment_s(segment_s)
    task = _Prediction(
        version=version,
        blobs=load_blobs(snapshot, version),
        sets=_feature_sets(version, options.modules),
        root=source.root,
        reading=replace(options.reading, lead=options.reading.lead or lineage.lead_option),
        segment_s=segment_s,
        explain=options.explain,
    )
    if options.explain:
        check_explainable(version)
    results = _run(task, _entries(source, options.cluster), options.cluster, progress or do_nothing)
    _warn_of_reading(version, results, chose_lead=task.reading.lead is None)
    rows = pa.concat_tables(result.rows for result in results)
    return rows.sort_by([("record_id", "ascending"), ("start_s", "ascending")])


def _entries(source: RecordingSource, options: ClusterOptions) -> list[Entry]:
    # One file has no others to spare, and its prediction shouldn't wait for a process.
    with guarded_peek(replace(options, workers=0) if source.file else options) as peek:
        listing = Listing(source, peek=peek)
        if not (entries := list(listing)):
            raise listing.nothing_found()
    if listing.unreadable:
        _warn(f"Can't open the folders {listed(listing.unreadable)}; check their permissions.")
    return entries


def _feature_sets(version: ModelVersion, modules: Modules) -> list[FeatureSet]:
    inputs = version.lineage.inputs
    definitions = [part.definition for part in inputs if part.definition]
    sets = resolve([part.table for part in inputs], modules=modules, remembered=definitions)
    for part, declared in zip(inputs, sets, strict=True):
        if lacking := [name for name in part.columns if name not in declared.schema.names]:
            raise FeatureStoreError(
                f"{version.reference} learned from {listed(lacking)}, which the feature set "
                f"{part.table} doesn't compute; put them back, or train the model again."
            )
    warn_of_other_revisions(version, {each.name: [each.revision] for each in sets})
    return sets


def _run(
    task: _Prediction, entries: list[Entry], options: ClusterOptions, progress: Progress
) -> list[_PartitionPredictions]:
    sizes_bytes = shares_bytes(entries)
    total_bytes = int(sizes_bytes.sum())
    is_small = len(entries) == 1 or total_bytes <= MOST_BYTES_WITHOUT_CLUSTER
    if is_small and options.workers is None and not options.is_remote:
        options, progress = replace(options, workers=0), do_nothing
    if options.workers != 0 and not options.is_remote:
        compile_kernels(task.sets)
    results: list[_PartitionPredictions] = []

    def show(unreported: int) -> None:
        done = sum(result.count for result in results) + unreported
        progress(min(done, len(entries)), len(entries))

    with open_cluster(options, functools.partial(prepare_process, task.sets)) as cluster:
        cluster.expect(partitions.processes_worth_starting(total_bytes, len(entries)))
        some_files = [entry.files[0].path for entry in (entries[0], entries[-1])]
        cluster.require(functools.partial(check_source_visible, task.root, some_files))
        slices = partitions.cut(sizes_bytes, lambda: cluster.slots)
        for result in cluster.map(task, (entries[some] for some in slices), show):
            results.append(result)
            show(0)
    return results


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
