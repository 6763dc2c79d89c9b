"""What a plot shows of one recording: its signal, its beats and a model's predictions."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore._jit.arrays import Floats, Indices
from featurestore.datasets.settings import load_datasets, reopen_recording
from featurestore.errors import NotFoundError, ReadError, UsageError, listed
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.framework.segment import Segment
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.framework.segmenting import DEFAULT_SEGMENT_S, MARGIN_S
from featurestore.features.registry import resolve
from featurestore.models import registry
from featurestore.models.data.matrix import finest_table, floats, load_rows
from featurestore.models.inference.predictor import load_predictor
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.models.version import ModelVersion
    from featurestore.store.snapshot import Snapshot

BEATS = "beats"


@dataclass(frozen=True)
class PlottedSpans:
    """Stretches of time, each with a class: a code into the model's classes, or -1 for none."""

    start_s: Floats
    end_s: Floats
    codes: Indices


@dataclass(frozen=True)
class PlottedPredictions:
    """What a model predicts for each segment and, if it votes, for each window."""

    model: str
    classes: tuple[str, ...]
    segments: PlottedSpans
    votes: PlottedSpans | None


@dataclass(frozen=True)
class PlotData:
    """A recording, with those of its tables that a plot draws."""

    recording: Recording
    beats: pa.Table
    labels: Sequence[str] = ()
    predictions: PlottedPredictions | None = None

    def column(self, name: str) -> Floats:
        """Return a column of the beats, with NaN for null."""
        return self.beats[name].to_numpy().astype(np.float64)

    def excerpt(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Return the times and the filtered signal, in its recorded polarity, with NaN in gaps."""
        fs_hz = self.recording.fs_hz
        first = max(round((start_s - MARGIN_S) * fs_hz), 0)
        stop = min(round((end_s + MARGIN_S) * fs_hz), self.recording.n_samples)
        segment = Segment(self.recording.read(first, stop), fs_hz)
        times_s = np.arange(first, stop) / fs_hz
        shown = (times_s >= start_s) & (times_s <= end_s)
        signal = np.where(np.isnan(segment.signal) & ~segment.usable, np.nan, segment.clean)
        return times_s[shown], signal[shown]


def find_plot_data(
    snapshot: Snapshot | None,
    record: str,
    dataset: str | None,
    model: str | None,
    options: ReadOptions,
) -> PlotData:
    """Return the stored recording that has this id or, if there is none, the one in this file."""
    holders = _datasets_with(snapshot, record, dataset) if snapshot else []
    if len(holders) > 1:
        raise UsageError(f"{listed(holders)} each have a {record!r}; choose one with --dataset.")
    if snapshot and holders:
        if options != ReadOptions():
            raise UsageError(
                f"{record!r} is drawn as it was extracted; for another --lead, --fs or --unit, "
                "give the path of its file."
            )
        return _stored(snapshot, record, holders[0], model)
    try:
        source = RecordingSource.at(record)
    except ReadError as error:
        raise NotFoundError(
            f"{record!r} is neither a recording of the store nor a file; give a record_id from "
            "the table records, or a path."
        ) from error
    return _from_file(source, options, snapshot, model)


def _stored(snapshot: Snapshot, record_id: str, dataset: str, model: str | None) -> PlotData:
    version = registry.resolve(snapshot, model) if model else _only_model(snapshot, dataset)
    recording = reopen_recording(snapshot, dataset, record_id)

    def rows(table: str) -> pa.Table:
        query = f"SELECT * FROM {identifier(table)} WHERE dataset = ? AND record_id = ?"
        return snapshot.sql(query, [dataset, record_id])

    stored = {name: rows(name) for name in _needed(version) if name in snapshot.tables}
    tables = {name: table for name, table in stored.items() if len(table)}
    tables |= _computed(recording, version, load_datasets(snapshot)[dataset].segment_s, tables)
    whole = (row for row in rows("labels").sort_by("rank").to_pylist() if row["start_s"] is None)
    labels = [row["label"] for row in whole if row["label"] is not None]
    return _plot_data(recording, tables, labels, snapshot, version)


def _from_file(
    source: RecordingSource, options: ReadOptions, snapshot: Snapshot | None, model: str | None
) -> PlotData:
    listing = Listing(source)
    entries = list(itertools.islice(listing, 2))
    if not entries:
        raise listing.nothing_found()
    if len(entries) > 1:
        raise UsageError(
            f"{source.location} holds several recordings; "
            "name one file, or extract them and give an id."
        )
    version = registry.resolve(snapshot, model) if snapshot and model else None
    if version and options.lead is None:
        options = replace(options, lead=version.lineage.lead_option)
    recording = open_recording(source, entries[0], options)
    tables = _computed(recording, version, version.lineage.segment_s if version else None, ())
    return _plot_data(recording, tables, (), snapshot, version)


def _datasets_with(snapshot: Snapshot, record_id: str, dataset: str | None) -> list[str]:
    found = snapshot.sql("SELECT dataset FROM records WHERE record_id = ? ORDER BY 1", [record_id])
    holders = [name for name in found["dataset"].to_pylist() if dataset in (None, name)]
    if dataset and not holders:
        raise NotFoundError(
            f"The dataset {dataset!r} has no recording {record_id!r}; "
            "see the table records for its ids."
        )
    return holders


def _only_model(snapshot: Snapshot, dataset: str) -> ModelVersion | None:
    """Return the model in use for a dataset, if just one was trained on it and can predict."""
    versions = registry.versions(snapshot)
    names = {each.name for each in versions if each.dataset == dataset and not each.refused}
    if len(names) != 1:
        return None
    in_use = registry.resolve(snapshot, names.pop())
    return None if registry.is_deleted(in_use) else in_use


def _needed(version: ModelVersion | None) -> list[str]:
    inputs = version.lineage.inputs if version else ()
    return list(dict.fromkeys([SEGMENTS.name, BEATS, *(part.table for part in inputs)]))


def _computed(
    recording: Recording, version: ModelVersion | None, segment_s: float | None, have: Iterable[str]
) -> dict[str, pa.Table]:
    """Return the tables that the plot needs and doesn't have."""
    missing = [name for name in _needed(version) if name not in have]
    if not missing:
        return {}
    inputs = version.lineage.inputs if version else ()
    definitions = [part.definition for part in inputs if part.definition]
    names = [name for name in missing if name != SEGMENTS.name]
    batch = Batch(resolve(names, remembered=definitions), segment_s or DEFAULT_SEGMENT_S)
    (result,) = batch.compute([Work({"dataset": "", "record_id": recording.record_id}, recording)])
    if isinstance(result, Exception):
        raise result
    return batch.take()


def _plot_data(
    recording: Recording,
    tables: Mapping[str, pa.Table],
    labels: Sequence[str],
    snapshot: Snapshot | None,
    version: ModelVersion | None,
) -> PlotData:
    predictions = _predictions(snapshot, version, tables) if snapshot and version else None
    return PlotData(recording, tables[BEATS].sort_by("r_peak_s"), labels, predictions)


def _predictions(
    snapshot: Snapshot, version: ModelVersion, tables: Mapping[str, pa.Table]
) -> PlottedPredictions:
    predictor, inputs = load_predictor(snapshot, version), version.lineage.inputs
    segments = tables[SEGMENTS.name].sort_by("segment")
    rows = load_rows(segments, inputs, lambda table, _columns: tables[table].to_batches())
    start_s = floats(segments["start_s"]).astype(np.float64)
    end_s = start_s + floats(segments["duration_s"])
    predicted, votes = PlottedSpans(start_s, end_s, predictor.predict(rows).codes), None

    table, counter = finest_table(inputs)
    if counter and "end_s" in tables[table].column_names and len(rows.places):
        windows = tables[table].sort_by([("segment", "ascending"), (counter, "ascending")])
        usable = segments["segment"].take(np.unique(rows.case_of_row))
        windows = windows.filter(np.isin(windows["segment"], usable))
        codes = predictor.by_row(rows).argmax(axis=1)
        votes = PlottedSpans(windows["start_s"].to_numpy(), windows["end_s"].to_numpy(), codes)
    return PlottedPredictions(version.reference, version.classes, predicted, votes)
