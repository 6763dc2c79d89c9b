"""What is drawn of one recording: its signal, its rows of some tables, and predictions."""

from __future__ import annotations

import functools
import itertools
import statistics
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore._jit.arrays import Floats
from featurestore.datasets.headers import header_columns
from featurestore.datasets.records import RecordRow, by_set, from_table
from featurestore.datasets.schema import LABELS
from featurestore.datasets.settings import DatasetSettings, load_datasets, reopen_recording
from featurestore.datasets.spans import in_seconds
from featurestore.datasets.view import is_newer
from featurestore.errors import FeatureStoreWarning, NotFoundError, ReadError, UsageError, listed
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.framework.segment import CLEAN_BAND, Segment
from featurestore.features.framework.segment_table import DEFAULT_SEGMENT_S, SEGMENTS
from featurestore.features.framework.segmenting import MARGIN_S
from featurestore.features.framework.status import Status
from featurestore.features.registry import resolve
from featurestore.models import registry
from featurestore.models.data.matrix import finest_table, floats, load_rows
from featurestore.models.inference.label_inputs import label_table, missing_values
from featurestore.models.inference.predictor import load_predictor
from featurestore.models.tasks import MULTICLASS
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording, open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.reports.clock import DAY_S, Clock
from featurestore.signal.filters import bandpass
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.models.version import ModelVersion
    from featurestore.store.snapshot import Snapshot

BEATS, RHYTHM, MULTILEAD, EPISODES, SUMMARY = "beats", "rhythm", "multilead", "episodes", "summary"
# These describe one another, so a page never mixes stored ones with newly computed ones.
PAGE_TABLES = (SEGMENTS.name, BEATS, EPISODES, SUMMARY)


@dataclass(frozen=True)
class PlottedSpans:
    """Stretches of time, each with whether it has each class, or with a regression's value."""

    start_s: Floats
    end_s: Floats
    values: np.ndarray


@dataclass(frozen=True)
class PlottedPredictions:
    """What a model predicts for each segment and, if it votes, for each window."""

    model: str
    classes: tuple[str, ...]
    segments: PlottedSpans
    votes: PlottedSpans | None


@dataclass(frozen=True)
class PlotData:
    """A recording, with its rows of the tables that are drawn.

    `recording` is None where a stored one's file can't be read.
    """

    record: RecordRow
    recording: Recording | None
    tables: Mapping[str, pa.Table]
    labels: Sequence[str] = ()
    predictions: PlottedPredictions | None = None

    @property
    def duration_s(self) -> float:
        """The recording's length."""
        return self.record.duration_s or 0.0

    @property
    def clock(self) -> Clock:
        """What names its times."""
        return Clock(self.record.recorded_at)

    @property
    def has_signal(self) -> bool:
        """Whether there are samples to draw."""
        return self.recording is not None and self.recording.has_signal

    @property
    def leads(self) -> tuple[str, ...]:
        """The leads that were read together; none without `--leads`."""
        return self.recording.lead_names if self.recording else ()

    @property
    def lead(self) -> str:
        """The lead that was measured, as it is named among the `leads` if there are any."""
        return self.recording.main_lead if self.recording and self.leads else self.record.lead or ""

    @functools.cached_property
    def beats(self) -> pa.Table:
        """The beats in order, each once, though spans that overlap hold some twice."""
        beats = self.tables[BEATS].sort_by("r_peak_s")
        times_s = beats["r_peak_s"].to_numpy()
        return beats.filter(np.diff(times_s, prepend=-np.inf) > 0.001)

    @functools.cached_property
    def beat_types(self) -> np.ndarray:
        """Each beat's letter; empty for those that were stored before beats had types."""
        if "beat_type" not in self.beats.column_names:
            return np.full(len(self.beats), "")
        return np.array(pc.fill_null(self.beats["beat_type"], "").to_pylist(), str)

    def moment(self, seconds: float) -> str:
        """Return a time, with its day where the recording is long enough to have it twice."""
        return self.clock.formatted(
            seconds, "%d %b %H:%M:%S" if self.duration_s > DAY_S else "%H:%M:%S"
        )

    def column(self, name: str) -> Floats:
        """Return a column of the beats, with NaN for null."""
        return np.asarray(self.beats[name].to_numpy(), np.float64)

    def segments_within(self, start_s: float, end_s: float) -> list[dict[str, Any]]:
        """Return the rows of the segments that overlap a stretch of time."""
        starts_s = pc.field("start_s")
        overlaps = (starts_s < end_s) & (starts_s + pc.field("duration_s") > start_s)
        return list(self.tables[SEGMENTS.name].filter(overlaps).to_pylist())

    def unusable_spans(self) -> list[tuple[float, float]]:
        """Return the start and length of each run of unusable segments."""
        segments = self.tables[SEGMENTS.name].filter(pc.field("status") != str(Status.OK))
        spans: list[tuple[float, float]] = []
        for row in segments.sort_by("start_s").select(["start_s", "duration_s"]).to_pylist():
            start_s, end_s = row["start_s"], row["start_s"] + row["duration_s"]
            if spans and start_s <= sum(spans[-1]) + 0.001:
                start_s, before_s = spans.pop()
                end_s = max(end_s, start_s + before_s)
            spans.append((start_s, end_s - start_s))
        return spans

    def typical(self, table: str, column: str, segments: Sequence[int]) -> float | None:
        """Return a column's median over some segments; None if none of them has a value."""
        rows = self.tables[table]
        if column not in rows.column_names:  # A user's own set of that name.
            return None
        values = rows.filter(np.isin(rows["segment"], segments))[column].drop_null().to_pylist()
        return statistics.median(values) if values else None

    def excerpt(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """Return the times and the filtered signal, in its recorded polarity, with NaN in gaps."""
        assert self.recording is not None
        times_s, (signal,) = self._filtered(self.recording.read, start_s, end_s)
        return times_s, signal

    def lead_excerpts(self, start_s: float, end_s: float) -> tuple[Floats, dict[str, Floats]]:
        """Return the same of each of the `leads`, by its name."""
        assert self.recording is not None
        times_s, signals = self._filtered(self.recording.read_leads, start_s, end_s)
        return times_s, dict(zip(self.leads, signals, strict=True))

    def _filtered(
        self, read: Callable[[int, int], Floats], start_s: float, end_s: float
    ) -> tuple[Floats, list[Floats]]:
        assert self.recording is not None
        fs_hz = self.recording.fs_hz
        margin = round(MARGIN_S * fs_hz)
        first = max(round((start_s - MARGIN_S) * fs_hz), 0)
        stop = min(round((end_s + MARGIN_S) * fs_hz), self.recording.n_samples)
        times_s = np.arange(first, stop) / fs_hz
        shown, signals = (times_s >= start_s) & (times_s <= end_s), []
        for samples in np.atleast_2d(read(first, stop)):
            segment = Segment(samples, fs_hz)
            # Unmirrored, a beat at the very start would seem to have ST elevation.
            mirrored = np.pad(segment.bridged, margin, mode="symmetric")
            clean = bandpass(mirrored, fs_hz, *CLEAN_BAND)[margin:-margin]
            signals.append(np.where(np.isnan(samples) & ~segment.usable, np.nan, clean)[shown])
        return times_s[shown], signals


def find_plot_data(
    snapshot: Snapshot | None,
    record: str,
    dataset: str | None,
    model: str | None,
    options: ReadOptions,
) -> PlotData:
    """Return the stored recording that has this id or, if there is none, the one in this file."""
    version = registry.resolve(snapshot, model) if snapshot and model else None
    if snapshot and (stored := _find_stored(snapshot, record, dataset)):
        if options != ReadOptions():
            raise UsageError(
                f"{record!r} is drawn as it was extracted; for another --lead, --leads, --beats, "
                "--fs or --unit, give the path of its file."
            )
        version = version or _only_model(snapshot, stored.dataset)
        recording = reopen_recording(snapshot, stored.dataset, record)
        labels = _stored_rows(snapshot, stored, LABELS)
        names = _plotted_tables(recording, version)
        tables = _stored_tables(snapshot, stored, names)
        missing = [name for name in names if name not in tables]
        settings = load_datasets(snapshot)[stored.dataset]
        tables = _computed(recording, missing, settings, stored.spans, version) | tables
        whole = labels.filter(pc.field("start_s").is_null()).sort_by("rank")["label"]
        data = PlotData(stored, recording, tables, whole.drop_null().to_pylist())
        columns: Mapping[str, Any] = next(iter(labels.sort_by("rank").to_pylist()), {})
    else:
        settings = _settings_of(version)
        given = {name: value for name, value in vars(options).items() if value is not None}
        recording = _open_file(record, replace(settings.read, **given))
        tables = _computed(recording, _plotted_tables(recording, version), settings, None, version)
        data = PlotData(_described(recording), recording, tables)
        columns = header_columns(recording.header) if version else {}
    if snapshot and version:
        return replace(data, predictions=_predictions(snapshot, version, data, columns))
    return data


def find_page_data(snapshot: Snapshot | None, record: str, dataset: str | None) -> PlotData:
    """Return the same for a recording's page, which a stored one has even if its file is gone."""
    if not snapshot or not (stored := _find_stored(snapshot, record, dataset)):
        recording = _open_file(record, ReadOptions())
        tables = _computed(recording, PAGE_TABLES, _settings_of(None))
        return PlotData(_described(recording), recording, tables)
    tables = _stored_tables(snapshot, stored, PAGE_TABLES)
    # A user may have had sets of these names first.
    is_whole = len(tables) == len(PAGE_TABLES) and all(
        any(map(is_newer, snapshot.schema(name))) for name in (EPISODES, SUMMARY)
    )
    try:
        recording = reopen_recording(snapshot, stored.dataset, record)
    except ReadError as error:
        if not is_whole:
            raise
        warnings.warn(f"The page has no strips: {error}", FeatureStoreWarning, stacklevel=2)
        return PlotData(stored, None, tables)
    if not is_whole:
        tables = _computed(
            recording, PAGE_TABLES, load_datasets(snapshot)[stored.dataset], stored.spans
        )
    return PlotData(stored, recording, tables)


def _find_stored(snapshot: Snapshot, record_id: str, dataset: str | None) -> RecordRow | None:
    rows = snapshot.sql("SELECT * FROM records WHERE record_id = ? ORDER BY dataset", [record_id])
    found = [row for row in from_table(rows) if dataset in (None, row.dataset)]
    if len(found) > 1:
        holders = listed(row.dataset for row in found)
        raise UsageError(f"{holders} each have a {record_id!r}; choose one with --dataset.")
    if dataset and not found:
        raise NotFoundError(
            f"The dataset {dataset!r} has no recording {record_id!r}; "
            "see the table records for its ids."
        )
    if found and found[0].status == Status.FAILED:
        raise ReadError(f"{record_id!r} couldn't be read when it was extracted: {found[0].error}")
    return found[0] if found else None


def _stored_rows(snapshot: Snapshot, record: RecordRow, table: str) -> pa.Table:
    query = f"SELECT * FROM {identifier(table)} WHERE dataset = ? AND record_id = ?"
    return snapshot.sql(query, [record.dataset, record.record_id])


def _stored_tables(
    snapshot: Snapshot, record: RecordRow, names: Sequence[str]
) -> dict[str, pa.Table]:
    """Return the recording's rows of those tables that were computed for it."""
    had = by_set(record.set_versions).keys() & snapshot.tables.keys()
    return {name: _stored_rows(snapshot, record, name) for name in names if name in had}


def _open_file(path: str, options: ReadOptions) -> Recording:
    try:
        source = RecordingSource.at(path)
    except ReadError as error:
        raise NotFoundError(
            f"{path!r} is neither a recording of the store nor a file; give a record_id from "
            "the table records, or a path."
        ) from error
    listing = Listing(source, options=options)
    entries = list(itertools.islice(listing, 2))
    if not entries:
        raise listing.nothing_found()
    if len(entries) > 1:
        raise UsageError(
            f"{source.location} holds several recordings; "
            "name one file, or extract them and give an id."
        )
    return open_recording(source, entries[0], options)


def _described(recording: Recording) -> RecordRow:
    return RecordRow(
        dataset="",
        record_id=recording.record_id,
        recorded_at=recording.recorded_at,
        fs_hz=recording.fs_hz,
        lead=recording.lead,
        duration_s=recording.duration_s,
        calibrated=recording.calibrated,
    )


def _settings_of(version: ModelVersion | None) -> DatasetSettings:
    """Return how to read and cut a file: as the model's own recordings were, if there is one."""
    if version is None:
        return DatasetSettings("", "", ReadOptions(), DEFAULT_SEGMENT_S)
    lineage = version.lineage
    read = ReadOptions(lineage.lead_option, leads=lineage.leads_option)
    return DatasetSettings("", "", read, lineage.segment_s, split_above_s=lineage.split_above_s)


def _only_model(snapshot: Snapshot, dataset: str) -> ModelVersion | None:
    """Return the model in use for a dataset, if just one was trained on it and can predict."""
    versions = registry.versions(snapshot)
    names = {each.name for each in versions if dataset in each.datasets and not each.refused}
    if len(names) != 1:
        return None
    in_use = registry.resolve(snapshot, names.pop())
    return None if registry.is_deleted(in_use) else in_use


def _plotted_tables(recording: Recording, version: ModelVersion | None) -> list[str]:
    measurements = MULTILEAD if len(recording.lead_names) > 1 else RHYTHM
    inputs = version.feature_tables if version else ()
    return list(dict.fromkeys([SEGMENTS.name, BEATS, measurements, *inputs]))


def _computed(
    recording: Recording,
    tables: Sequence[str],
    settings: DatasetSettings,
    spans: str | None = None,
    version: ModelVersion | None = None,
) -> dict[str, pa.Table]:
    names = [name for name in tables if name != SEGMENTS.name]
    if not names:
        return {}
    inputs = version.lineage.inputs if version else ()
    sets = resolve(names, remembered=[each.definition for each in inputs if each.definition])
    batch = Batch(sets, settings.segment_s, split_above_s=settings.longest_uncut_s)
    keys = {"dataset": settings.name, "record_id": recording.record_id}
    (result,) = batch.compute([Work(keys, recording, spans=in_seconds(spans, recording))])
    if isinstance(result, Exception):
        raise result
    return batch.take()


def _predictions(
    snapshot: Snapshot, version: ModelVersion, data: PlotData, columns: Mapping[str, Any]
) -> PlottedPredictions:
    """Return the predictions. `columns` are the recording's age, sex and the like."""
    tables = dict(data.tables)
    predictor, inputs = load_predictor(snapshot, version), version.lineage.inputs
    segments = tables[SEGMENTS.name].sort_by("segment")
    for remark in missing_values(version, columns):
        warnings.warn(remark.partition("; ")[0] + ".", FeatureStoreWarning, stacklevel=2)
    if part := version.label_input:
        tables[part.table] = label_table(part, segments, {data.record.record_id: columns})
    rows = load_rows(segments, inputs, lambda table, _columns: tables[table].to_batches())
    start_s = floats(segments["start_s"]).astype(np.float64)
    end_s = start_s + floats(segments["duration_s"])
    each_class, values = np.arange(len(version.classes)), predictor.predict(rows).targets
    if version.classes and values.ndim == 1:
        values = values[:, None] == each_class
    predicted, votes = PlottedSpans(start_s, end_s, values), None

    table, counter = finest_table(inputs)
    if (
        counter
        and version.task == MULTICLASS
        and "end_s" in tables[table].column_names
        and len(rows.places)
    ):
        windows = tables[table].sort_by([("segment", "ascending"), (counter, "ascending")])
        usable = segments["segment"].take(np.unique(rows.case_of_row))
        windows = windows.filter(np.isin(windows["segment"], usable))
        codes = predictor.by_row(rows).argmax(axis=1)
        votes = PlottedSpans(
            windows["start_s"].to_numpy(), windows["end_s"].to_numpy(), codes[:, None] == each_class
        )
    return PlottedPredictions(version.reference, version.classes, predicted, votes)
