"""Predicting for a whole dataset from its stored features, into the table `predictions`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.datasets.records import by_set
from featurestore.datasets.schema import RECORDS
from featurestore.datasets.settings import DatasetSettings
from featurestore.errors import FeatureStoreWarning, UsageError, counted, listed
from featurestore.execution.cluster import open_cluster
from featurestore.execution.executor import do_nothing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.options import ClusterOptions
from featurestore.execution.publishing import publish_on_a_timer
from featurestore.extraction.results import Progress
from featurestore.features.framework.declaration import RECORD_KEYS, SEGMENT_KEY, Column
from featurestore.features.framework.rows import number_array
from featurestore.features.framework.status import Status
from featurestore.models import registry
from featurestore.models.data.features import extract_command, require_inputs
from featurestore.models.data.matrix import names_of
from featurestore.models.data.splits import MODEL_KEYS
from featurestore.models.data.stored import choose_datasets, reason_column
from featurestore.models.inference.decision import Predictions
from featurestore.models.inference.predictor import load_predictor, predict_stored
from featurestore.models.inference.table import label_lists
from featurestore.models.tasks import (
    MULTILABEL,
    NO_PREDICTION,
    REGRESSION,
)
from featurestore.models.version import ModelVersion, warn_of_other_revisions
from featurestore.store.format.manifest import DataFile
from featurestore.store.query.quoting import literal, literals
from featurestore.store.transaction.change import Change
from featurestore.store.transaction.rewrite import without_rows

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog
    from featurestore.store.format.parquet import ParquetWriter
    from featurestore.store.snapshot import Snapshot

PREDICTIONS = "predictions"
# Several seconds of work on about 80 MB of features. One such is done before a cluster is up.
SEGMENTS_A_PARTITION = 50_000

PREDICTIONS_SCHEMA = pa.schema(
    column.field
    for column in (
        *RECORD_KEYS,
        SEGMENT_KEY,
        *MODEL_KEYS,
        Column("label", "The predicted class; null where there is none.", pa.string()),
        Column("probability", "The probability of that class."),
        Column("probabilities", "Every class's probability.", pa.map_(pa.string(), pa.float32())),
        Column(
            "labels",
            "A multi-label model's labels, the most probable first.",
            pa.list_(pa.string()),
        ),
        Column("value", "A regression's prediction."),
    )
)


@dataclass(frozen=True)
class Scoring:
    """What `score` did: the segments that it scored, and those that had a prediction."""

    version: int
    model: str
    dataset: str
    scored: int
    skipped: int


def score(
    catalog: Catalog,
    version: ModelVersion,
    dataset: str | None = None,
    cluster: ClusterOptions | None = None,
    progress: Progress | None = None,
) -> Scoring:
    """Store a prediction for each segment that lacks one, by default in the version's dataset."""
    if version.counts_beats:
        raise UsageError(
            f"{version.reference} predicts for frames, and {PREDICTIONS} has a row a segment; "
            "use predict or evaluate."
        )
    chosen = choose_datasets(catalog.snapshot(), dataset or version.dataset)
    each = [_score(catalog, version, one, cluster or ClusterOptions(), progress) for one in chosen]
    return replace(
        each[-1],
        dataset=",".join(done.dataset for done in each),
        scored=sum(done.scored for done in each),
        skipped=sum(done.skipped for done in each),
    )


def _score(
    catalog: Catalog,
    version: ModelVersion,
    chosen: DatasetSettings,
    cluster: ClusterOptions,
    progress: Progress | None,
) -> Scoring:
    with catalog.lease() as lease:
        snapshot = catalog.snapshot()
        require_inputs(snapshot, chosen, version)
        missing, skipped = _missing(snapshot, version, chosen)
        task, scored = _ScoringTask(snapshot, version, chosen.name, lease.writer), 0

        def written() -> Iterator[DataFile]:
            nonlocal scored
            for file in _run(task, missing, cluster):
                scored += file.rows
                (progress or do_nothing)(scored, len(missing))
                yield file

        def publish(files: list[DataFile]) -> int:
            return catalog.commit("score", functools.partial(task.change, files))

        store_version = publish(publish_on_a_timer(written(), publish))
    return Scoring(store_version, version.reference, chosen.name, scored, skipped)


@dataclass(frozen=True)
class _ScoringTask:
    """The task that workers run, and the change that publishes what they wrote."""

    snapshot: Snapshot
    version: ModelVersion
    dataset: str
    writer: ParquetWriter

    def __call__(self, segments: pa.Table, watch: Heartbeat) -> DataFile:
        watch.rest()
        snapshot, inputs = self.snapshot, self.version.lineage.inputs
        cases = snapshot.sql(
            f"""SELECT dataset, record_id, segment, status, {reason_column(snapshot, "segments")}
            FROM segments
            SEMI JOIN wanted USING (record_id, segment)
            WHERE dataset = {literal(self.dataset)} ORDER BY record_id, segment""",
            inputs={"wanted": segments},
        )
        predictor = load_predictor(snapshot, self.version)
        found = predict_stored(predictor, snapshot, cases, inputs)
        return self.writer.write(PREDICTIONS, self._rows(cases, found))

    def change(self, files: list[DataFile], newest: Snapshot) -> Change | None:
        """Return the files as a change, less the rows that other writers have made stale."""
        registry.resolve(newest, self.version.reference)
        if files and newest.version != self.snapshot.version:
            files = without_rows(self.writer, files, self._changed_recordings(newest), map)
            files = without_rows(self.writer, files, self._predicted_since(newest), map)
        if not files:
            return None
        scored = sum(file.rows for file in files)
        return Change(
            add=files,
            grains={PREDICTIONS: "segment and model version"},
            summary={"model": self.version.reference, "dataset": self.dataset, "scored": scored},
        )

    def _changed_recordings(self, newest: Snapshot) -> pa.Table:
        revisions = ", ".join(
            f"set_versions ->> {literal(table)}" for table in self.version.feature_tables
        )
        signals = f"""SELECT record_id, content_hash, given_fs_hz, given_unit, {revisions}
            FROM {RECORDS} WHERE dataset = {literal(self.dataset)}"""
        return newest.sql(
            f"SELECT record_id FROM (FROM earlier EXCEPT {signals})",
            inputs={"earlier": self.snapshot.sql(signals)},
        )

    def _predicted_since(self, newest: Snapshot) -> pa.Table:
        return newest.sql(_predicted(newest, self.version, self.dataset))

    def _rows(self, cases: pa.Table, found: Predictions) -> pa.Table:
        classes, silent = self.version.classes, found.codes == NO_PREDICTION
        predicted = found.probabilities[~silent]
        offsets = np.concatenate([[0], np.cumsum(~silent) * len(classes)]).astype(np.int32)
        keys = names_of(np.tile(np.arange(len(classes)), len(predicted)), classes)
        of_label = np.full(len(cases), np.nan)
        of_label[~silent] = predicted[np.arange(len(predicted)), found.codes[~silent]]
        task, nothing = self.version.task, pa.nulls(len(cases))
        columns = [
            pa.repeat(self.dataset, len(cases)),
            cases["record_id"],
            cases["segment"],
            pa.repeat(self.version.name, len(cases)),
            pa.repeat(self.version.version, len(cases)),
            names_of(found.codes, classes),
            number_array(of_label, pa.float32()),
            pa.MapArray.from_arrays(offsets, keys, predicted.ravel(), mask=pa.array(silent)),
            label_lists(found, classes) if task == MULTILABEL else nothing,
            number_array(found.targets, pa.float32()) if task == REGRESSION else nothing,
        ]
        return pa.Table.from_arrays(columns, schema=PREDICTIONS_SCHEMA)


def _run(task: _ScoringTask, missing: pa.Table, options: ClusterOptions) -> Iterator[DataFile]:
    starts = range(0, len(missing), SEGMENTS_A_PARTITION)
    if not starts:
        return
    if len(starts) == 1 and not options.is_remote:
        options = replace(options, workers=0)
    # A slice would take its whole table along when it is pickled.
    stops = (min(start + SEGMENTS_A_PARTITION, len(missing)) for start in starts)
    parts = (
        missing.take(np.arange(start, stop)) for start, stop in zip(starts, stops, strict=True)
    )
    with open_cluster(options) as cluster:
        cluster.expect(len(starts))
        cluster.require(task.writer.check)
        yield from cluster.map(task, parts, name="score")


def _missing(
    snapshot: Snapshot, version: ModelVersion, dataset: DatasetSettings
) -> tuple[pa.Table, int]:
    """Return the segments with the model's features and no prediction, and how many have one."""
    in_dataset = f"dataset = {literal(dataset.name)}"
    complete = _complete_set_versions(snapshot, version, dataset)
    predicted = _predicted(snapshot, version, dataset.name)
    missing = snapshot.sql(
        f"""SELECT record_id, segment FROM segments
        ANTI JOIN ({predicted}) USING (record_id, segment)
        WHERE {in_dataset} AND record_id IN (
            SELECT record_id FROM {RECORDS}
            WHERE {in_dataset} AND list_contains([{literals(complete)}]::VARCHAR[], set_versions))
        ORDER BY record_id, segment"""
    )
    return missing, snapshot.sql(f"SELECT count(*) FROM ({predicted})")[0][0].as_py()


def _predicted(snapshot: Snapshot, version: ModelVersion, dataset: str) -> str:
    """Return SQL for the segments that have the version's prediction."""
    if PREDICTIONS not in snapshot.tables:
        return "SELECT record_id, segment FROM segments WHERE false"
    return f"""SELECT record_id, segment FROM {PREDICTIONS} WHERE dataset = {literal(dataset)}
        AND model = {literal(version.name)} AND model_version = {version.version}"""


def _complete_set_versions(
    snapshot: Snapshot, version: ModelVersion, dataset: DatasetSettings
) -> list[str]:
    """Return the values of `records.set_versions` that name every set of the model."""
    found = snapshot.sql(
        f"SELECT set_versions, count(*) FROM {RECORDS} "
        f"WHERE dataset = {literal(dataset.name)} AND status <> '{Status.FAILED}' GROUP BY ALL"
    )
    counts = dict(zip(*found.to_pydict().values(), strict=True))
    tables = version.feature_tables
    complete = [text for text in counts if by_set(text).keys() >= set(tables)]
    if lacking := sum(counts[text] for text in counts.keys() - complete):
        warnings.warn(
            f"Not scoring {counted(lacking, 'recording')} without all of {listed(tables)}; "
            f"run {extract_command(dataset, tables)} first.",
            FeatureStoreWarning,
            stacklevel=2,
        )
    revisions = {table: [by_set(text)[table] for text in complete] for table in tables}
    warn_of_other_revisions(version, revisions)
    return complete
