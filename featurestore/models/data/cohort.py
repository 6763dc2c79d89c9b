"""The labelled cases that a model is trained or scored on, and which of them are held out."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.datasets.schema import ANNOTATIONS
from featurestore.datasets.settings import DatasetSettings
from featurestore.datasets.view import view_columns
from featurestore.errors import (
    FeatureStoreError,
    NotFoundError,
    StoreError,
    UsageError,
    counted,
    unknown,
)
from featurestore.features.framework.rows import number_array
from featurestore.features.framework.status import Status
from featurestore.models.data.matrix import (
    FRAME,
    FeatureMatrix,
    TableReader,
    finest_table,
    integers,
    load_rows,
)
from featurestore.models.data.splits import HOLDOUT, SPLITS, TRAIN, Mask, held_out
from featurestore.models.metrics import Codes
from featurestore.models.options import BEATS_TARGET, TrainOptions
from featurestore.models.version import Input
from featurestore.store.query.quoting import identifier, identifiers, literal

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")

# What a split keeps together. The first letter tells a subject "17" from a recording "17".
SUBJECT_KEY = "coalesce('s' || subject_id, 'r' || record_id)"
# A batch of waveforms this long is about 50 MB.
BATCH_ROWS = 4096


@dataclass(frozen=True)
class Cohort:
    """Labelled segments or frames of one dataset, sorted by their keys.

    Besides its keys, each of the `cases` has `start_s`, `status`, `subject_id`, `subject_key`,
    `truth` (its class, as text) and `n_rows` (how many rows a classifier sees of it).
    """

    snapshot: Snapshot
    dataset: DatasetSettings
    cases: pa.Table

    def __len__(self) -> int:
        return len(self.cases)

    def take(self, chosen: Mask) -> Cohort:
        """Return some of the cases."""
        return replace(self, cases=self.cases.filter(number_array(chosen, pa.bool_())))

    @cached_property
    def subjects(self) -> EncodedLabels:
        """Each case's subject, or its recording where that is unknown."""
        return EncodedLabels.of(self.cases["subject_key"])

    @cached_property
    def records(self) -> EncodedLabels:
        """Each case's recording."""
        return EncodedLabels.of(self.cases["record_id"])

    @cached_property
    def truth(self) -> EncodedLabels:
        """Each case's class."""
        return EncodedLabels.of(self.cases["truth"])

    @property
    def subject_ids(self) -> list[str]:
        """The id of each subject, or of the recording that stands for one."""
        return [key[1:] for key in self.subjects.names]

    def rows(self, inputs: Sequence[Input]) -> FeatureMatrix:
        """Return the classifier's input for the cases."""
        return stored_rows(self.snapshot, self.dataset.name, self.cases, inputs)

    def held_out(self, model: str, share: float, up_to_version: int | None = None) -> Mask:
        """Return which cases are the model's hold-out, after what its versions have assigned."""
        sides = self._sides(model, up_to_version)
        trained, tested = (self.subjects.among(sides[side]) for side in (TRAIN, HOLDOUT))
        return held_out(self.subject_ids, share, trained, tested)[self.subjects.codes]

    def _sides(self, model: str, up_to_version: int | None) -> dict[str, set[str]]:
        """Return the subjects on each side, as they were named then and as they are named now."""
        sides: dict[str, set[str]] = {TRAIN: set(), HOLDOUT: set()}
        # Whichever version of the store is read, what was trained on since still counts.
        newest = self.snapshot.at(None)
        if SPLITS not in newest.tables:
            return sides
        in_dataset = f"dataset = {literal(self.dataset.name)}"
        assigned = newest.sql(
            f"SELECT DISTINCT record_id, subject_id, side FROM {SPLITS} "
            f"WHERE {in_dataset} AND model = {literal(model)}"
            + ("" if up_to_version is None else f" AND model_version <= {up_to_version}")
        )
        keys = self.snapshot.sql(
            f"""SELECT DISTINCT side, {SUBJECT_KEY} AS subject_key FROM (
                SELECT side, record_id, subject_id FROM assigned UNION ALL
                SELECT side, record_id, records.subject_id
                FROM assigned JOIN records USING (record_id) WHERE {in_dataset})""",
            inputs={"assigned": assigned},
        )
        for side, key in zip(*keys.to_pydict().values(), strict=True):
            sides[side].add(key)
        return sides


@dataclass(frozen=True)
class EncodedLabels:
    """A column of text as its distinct values and, for each row, the place of its own."""

    names: list[str]
    codes: Codes

    @staticmethod
    def of(column: pa.ChunkedArray) -> EncodedLabels:
        """Return the column's values in the order in which they first occur."""
        encoded = column.combine_chunks().dictionary_encode()
        return EncodedLabels(encoded.dictionary.to_pylist(), integers(encoded.indices))

    def among(self, names: set[str]) -> Mask:
        """Return which of the distinct values are among those."""
        return np.array([name in names for name in self.names], bool)

    def coded_as(self, names: Sequence[str]) -> Codes:
        """Return each row's place among other names, which include all of these."""
        return np.array([names.index(name) for name in self.names], np.int64)[self.codes]


def stored_rows(
    snapshot: Snapshot, dataset: str, cases: pa.Table, inputs: Sequence[Input]
) -> FeatureMatrix:
    """Return the classifier's input for cases of a dataset, streamed from the store."""
    return load_rows(cases, inputs, _reader(snapshot, dataset, cases))


def labelled_cohort(
    snapshot: Snapshot, dataset: DatasetSettings, options: TrainOptions, inputs: Sequence[Input]
) -> Cohort:
    """Return the cases that have the options' target and meet their conditions."""
    conditions = [f"dataset = {literal(dataset.name)}"]
    if options.where:
        conditions.append(f"({options.where}\n)")
    if options.several_labels == "skip":
        conditions.append("coalesce(len(labels), 0) <= 1")
    counts_beats = options.target == BEATS_TARGET
    truth = "NULL" if counts_beats else identifier(_target_column(snapshot, options.target))
    segments = f"""
        SELECT record_id, segment, start_s, status, subject_id, {SUBJECT_KEY} AS subject_key,
            {truth}::VARCHAR AS truth
        FROM features WHERE {" AND ".join(conditions)}"""
    query = _frames if counts_beats else _segments
    cases_sql = f"WITH chosen AS ({segments}) {query(snapshot, dataset, inputs)}"
    try:
        cases = snapshot.sql(cases_sql)
    except FeatureStoreError as error:
        if not options.where or isinstance(error, StoreError):
            raise
        raise FeatureStoreError(
            f"--where takes an SQL condition on the view `features`. {error}"
        ) from error
    if not len(cases):
        raise _nothing_labelled(dataset, options)
    return Cohort(snapshot, dataset, cases)


def note_unused_labels(cohort: Cohort, options: TrainOptions) -> None:
    """Say which labels play no part: those after the first, and those of unread recordings."""
    in_dataset = f"dataset = {literal(cohort.dataset.name)}"
    (counts,) = cohort.snapshot.sql(
        f"""SELECT count(DISTINCT record_id) FILTER (rank > 0) AS several,
            count(DISTINCT record_id) FILTER (status = '{Status.FAILED}') AS unread
        FROM labels JOIN records USING (dataset, record_id)
        WHERE {in_dataset} AND label IS NOT NULL"""
    ).to_pylist()
    if counts["several"] and options.target == "label":
        several = counted(counts["several"], "recording")
        if options.several_labels == "first":
            logger.info("Of %s with several labels, the first label is used.", several)
        else:
            logger.info("Leaving out %s with several labels.", several)
    if counts["unread"]:
        unread = counted(counts["unread"], "labelled recording")
        logger.info("Leaving out %s that could not be read; records.error says why.", unread)


def _target_column(snapshot: Snapshot, target: str) -> str:
    columns = dict(view_columns(snapshot)["labels"])
    del columns["labels"]
    if target not in columns:
        raise NotFoundError(unknown("column of the labels named", target, [*columns, BEATS_TARGET]))
    return columns[target]


def _segments(snapshot: Snapshot, dataset: DatasetSettings, inputs: Sequence[Input]) -> str:
    table, counter = finest_table(inputs)
    n_rows, join = "1", ""
    if counter:
        n_rows = "coalesce(n_rows, 0)"
        join = f"""LEFT JOIN (
            SELECT record_id, segment, count(*) AS n_rows FROM {identifier(table)}
            WHERE dataset = {literal(dataset.name)} GROUP BY ALL) USING (record_id, segment)"""
    return f"""
        SELECT record_id, segment, start_s, status, subject_id, subject_key, truth,
            if(status = '{Status.OK}', {n_rows}, 0) AS n_rows
        FROM chosen {join} WHERE truth IS NOT NULL ORDER BY record_id, segment"""


def _frames(snapshot: Snapshot, dataset: DatasetSettings, inputs: Sequence[Input]) -> str:
    """Return SQL for the frames of annotated recordings, each with its count of marks."""
    table, counter = finest_table(inputs)
    if counter != FRAME:
        raise UsageError(
            f"--target {BEATS_TARGET} counts the beats in each frame, and {table} has no frames; "
            "use --features compressed.piv."
        )
    if ANNOTATIONS not in snapshot.tables:
        raise _nothing_annotated(dataset)
    in_dataset = f"dataset = {literal(dataset.name)}"
    return f""",
        marks AS (SELECT record_id, time_s FROM {ANNOTATIONS} WHERE {in_dataset}),
        frames AS (
            SELECT record_id, segment, {FRAME}, start_s, end_s FROM {identifier(table)}
            WHERE {in_dataset} AND record_id IN (SELECT record_id FROM marks)),
        counts AS (
            SELECT frames.record_id, segment, {FRAME}, count(*) AS beats
            FROM marks ASOF JOIN frames ON marks.record_id = frames.record_id AND time_s >= start_s
            WHERE time_s < end_s GROUP BY ALL)
        SELECT record_id, segment, {FRAME}, frames.start_s, status, subject_id, subject_key,
            coalesce(beats, 0)::VARCHAR AS truth, 1 AS n_rows
        FROM frames JOIN chosen USING (record_id, segment)
        LEFT JOIN counts USING (record_id, segment, {FRAME})
        ORDER BY record_id, segment, {FRAME}"""


def _nothing_labelled(dataset: DatasetSettings, options: TrainOptions) -> FeatureStoreError:
    if options.where:
        return FeatureStoreError(
            f"No labelled row of {dataset.name!r} meets the condition {options.where}; "
            "try it on the view `features` with `featurestore query`."
        )
    if options.target == BEATS_TARGET:
        return _nothing_annotated(dataset)
    return FeatureStoreError(
        f"No recording of {dataset.name!r} has a {options.target}; "
        f"add them with `featurestore label FILE --dataset {dataset.name}`."
    )


def _nothing_annotated(dataset: DatasetSettings) -> FeatureStoreError:
    return FeatureStoreError(
        f"The dataset {dataset.name!r} has no annotated beats to count; "
        "import them with `featurestore extract --annotations atr`."
    )


def _reader(snapshot: Snapshot, dataset: str, cases: pa.Table) -> TableReader:
    def read(table: str, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        yield from snapshot.batches(
            f"SELECT {identifiers(columns)} FROM {identifier(table)} "
            f"WHERE dataset = {literal(dataset)} AND record_id IN (SELECT record_id FROM wanted)",
            inputs={"wanted": cases.select(["record_id"])},
            batch_rows=BATCH_ROWS,
        )

    return read
