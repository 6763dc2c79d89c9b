"""A model's answers for new files, through the feature code that `extract` runs."""

from __future__ import annotations

import collections
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, counted, listed
from featurestore.extraction import partitions
from featurestore.extraction.cluster import do_nothing, open_cluster
from featurestore.extraction.failures import failed
from featurestore.extraction.inventory import shares_bytes
from featurestore.extraction.options import ClusterOptions
from featurestore.extraction.preparation import compile_kernels, prepare_process
from featurestore.extraction.records import Record
from featurestore.extraction.results import Progress
from featurestore.extraction.task import UNCALIBRATED_NOTE, Watched
from featurestore.extraction.visibility import check_source_visible
from featurestore.extraction.watch import Fault, Watch
from featurestore.features.declaration import FeatureSet
from featurestore.features.registry import resolve
from featurestore.features.runner import Batch, Tables
from featurestore.features.segmenting import check_segment_s
from featurestore.features.user_code import explain
from featurestore.models.answers import AnswerTable
from featurestore.models.explanations import check_explainable
from featurestore.models.predictor import Predictor, warn_of_other_revisions
from featurestore.models.registry import load_blobs
from featurestore.models.version import ModelVersion
from featurestore.readers.content import Entry
from featurestore.readers.leads import same_lead
from featurestore.readers.listing import Listing
from featurestore.readers.recording import ReadOptions, open_recording
from featurestore.readers.source import Source

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# A few hundred short recordings: done in this process before a cluster would have started.
MOST_BYTES_WITHOUT_CLUSTER = 8_000_000

Modules = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class PredictOptions:
    """All that `featurestore.predict` takes to read files and answer; see there."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    segment_s: float | None = None
    modules: Modules = ()
    explain: bool = False
    cluster: ClusterOptions = field(default_factory=ClusterOptions)


@dataclass
class _Report:
    """What a partition gave: its rows, and how many recordings had each lead and each remark."""

    count: int
    rows: list[pa.Table] = field(default_factory=list)
    leads: collections.Counter[str] = field(default_factory=collections.Counter)
    notes: collections.Counter[str] = field(default_factory=collections.Counter)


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

    def __call__(self, entries: Sequence[Entry], watch: Watch) -> _Report:
        table = AnswerTable(self.version, Predictor.load(self.version, self.blobs), self.explain)
        batch, source = Batch(self.sets, self.segment_s), Source(self.root)
        report, errors = _Report(len(entries)), {}

        def answer(tables: Tables) -> None:
            report.rows.append(table.of(tables))
            watch.step()

        for index, entry in enumerate(entries):
            problem: Fault | Exception | None = watch.begin(index, entry.size)
            try:
                if problem is None:
                    self._add(batch, source, entry, watch, answer, report)
            except Exception as error:
                problem = error
            if problem is not None:
                errors[entry.record_id] = _describe(entry, problem)
        watch.rest()
        answer(batch.take())
        report.rows = [table.with_failures(pa.concat_tables(report.rows), errors)]
        return report

    def _add(
        self,
        batch: Batch,
        source: Source,
        entry: Entry,
        watch: Watch,
        answer: Callable[[Tables], None],
        report: _Report,
    ) -> None:
        recording = open_recording(source, entry, self.reading)
        keys = {"dataset": "", "record_id": entry.record_id}
        outcome = batch.add(keys, Watched(recording, watch), spill=answer)
        for name, error in outcome.failures.items():
            raise _SetError(f"The feature set {name} raised {explain(error)} on it; mend that.")
        report.leads[recording.lead] += 1
        report.notes.update(recording.notes)
        if not recording.calibrated:
            report.notes[UNCALIBRATED_NOTE] += 1


class _SetError(Exception):
    """A feature set that the model needs failed on a recording."""


def predict_files(
    snapshot: Snapshot,
    version: ModelVersion,
    location: str,
    options: PredictOptions,
    progress: Progress | None = None,
) -> pa.Table:
    """Return a row for each segment of the source's recordings, and for each that failed."""
    lineage, source = version.lineage, Source.at(location)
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
    listing = Listing(source)
    if not (entries := list(listing)):
        raise listing.nothing_found()
    if listing.unreadable:
        _warn(f"Can't open the folders {listed(listing.unreadable)}; check their permissions.")
    reports = _run(task, entries, options.cluster, progress or do_nothing)
    _warn_of_reading(version, reports, chose_lead=task.reading.lead is None)
    rows = pa.concat_tables(table for report in reports for table in report.rows)
    return rows.sort_by([("record_id", "ascending"), ("start_s", "ascending")])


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
) -> list[_Report]:
    sizes_bytes = shares_bytes(entries)
    total_bytes = int(sizes_bytes.sum())
    is_small = len(entries) == 1 or total_bytes <= MOST_BYTES_WITHOUT_CLUSTER
    if is_small and options.workers is None and not options.is_remote:
        options = replace(options, workers=0)
    if options.workers != 0 and not options.is_remote:
        compile_kernels(task.sets)
    reports: list[_Report] = []

    def show(unreported: int) -> None:
        done = sum(report.count for report in reports) + unreported
        progress(min(done, len(entries)), len(entries))

    with open_cluster(options, functools.partial(prepare_process, task.sets)) as cluster:
        cluster.expect(partitions.processes_worth_starting(total_bytes, len(entries)))
        some_files = [entry.files[0].path for entry in (entries[0], entries[-1])]
        cluster.require(functools.partial(check_source_visible, task.root, some_files))
        slices = partitions.cut(sizes_bytes, lambda: cluster.slots)
        for report in cluster.map(task, (entries[some] for some in slices), show):
            reports.append(report)
            show(0)
    return reports


def _describe(entry: Entry, problem: Fault | Exception) -> str:
    path = entry.files[0].path
    if isinstance(problem, Fault):
        return f"{path} {problem.detail}; check the file."
    if isinstance(problem, _SetError):
        return f"{path}: {problem}"
    return str(failed(Record("", entry.record_id, source=path), problem).error)


def _warn_of_reading(version: ModelVersion, reports: Iterable[_Report], chose_lead: bool) -> None:
    leads: collections.Counter[str] = collections.Counter()
    notes: collections.Counter[str] = collections.Counter()
    for report in reports:
        leads += report.leads
        notes += report.notes
    for note, count in notes.items():
        _warn(f"{counted(count, 'recording')}: {note}")
    known = version.lineage.leads
    others = sorted(lead for lead in leads if not any(same_lead(lead, own) for own in known))
    if chose_lead and others:
        _warn(
            f"{version.reference} learned from lead {listed(known)}, but lead {listed(others)} was "
            f"read from {counted(sum(leads[lead] for lead in others), 'recording')}; "
            "if the files have a closer one, choose it with --lead."
        )


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=2)
