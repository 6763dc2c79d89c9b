"""The labelled cases that a model is trained or scored on."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.schema import ANNOTATIONS, LABELS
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
from featurestore.models.data.leakage import group_keys
from featurestore.models.data.matrix import (
    FRAME,
    EncodedLabels,
    FeatureMatrix,
    as_number,
    finest_table,
    integers,
    list_lengths,
    names_of,
)
from featurestore.models.data.stored import VIEW, in_datasets, reason_column, stored_rows
from featurestore.models.options import BEATS_TARGET, LABEL_TARGET, TrainOptions
from featurestore.models.tasks import MULTICLASS, MULTILABEL, REGRESSION, Mask, Targets, Task
from featurestore.models.version import Input
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")

# The first letter tells a subject "17" from a recording "17". A subject id means one person in
# every dataset, and a record id one recording in its own.
SUBJECT_KEY = "coalesce('s' || subject_id, 'r' || record_id || chr(31) || dataset)"
KEYS = "dataset, record_id, segment"


@dataclass(frozen=True)
class Cohort:
    """Labelled segments or frames of some datasets, sorted by their keys.

    Besides its keys, each of the `cases` has `start_s`, `status`, `reason`, `subject_id`,
    `subject_key`, `group_key`, `truth` (text, or a list of labels) and `n_rows` (how many rows an
    estimator sees of it).
    """

    snapshot: Snapshot
    datasets: tuple[DatasetSettings, ...]
    cases: pa.Table
    task: Task = MULTICLASS

    def __len__(self) -> int:
        return len(self.cases)

    @property
    def name(self) -> str:
        """The datasets' names, as `--dataset` takes them."""
        return ",".join(dataset.name for dataset in self.datasets)

    def take(self, chosen: Mask) -> Cohort:
        """Return some of the cases."""
        return replace(self, cases=self.cases.filter(number_array(chosen, pa.bool_())))

    @cached_property
    def groups(self) -> EncodedLabels:
        """What a split keeps together: a subject, else a recording, and all who share a signal."""
        return EncodedLabels.of(self.cases["group_key"])

    @property
    def group_ids(self) -> list[str]:
        """The id of the subject or recording that stands for each group."""
        return [key[1:].partition(chr(31))[0] for key in self.groups.names]

    @cached_property
    def records(self) -> EncodedLabels:
        """Each case's recording."""
        cases = self.cases
        return EncodedLabels.of(
            pc.binary_join_element_wise(cases["dataset"], cases["record_id"], chr(31))
        )

    @cached_property
    def labels(self) -> EncodedLabels:
        """Each case's label or, where cases have several, all of them end to end."""
        truth = self.cases["truth"]
        return EncodedLabels.of(pc.list_flatten(truth) if self.task == MULTILABEL else truth)

    def targets(self, classes: Sequence[str]) -> Targets:
        """Return the truth as the task has it. Of several labels, only the classes count."""
        labels = self.labels
        if self.task == REGRESSION:
            return np.array([as_number(text) for text in labels.names], np.float64)[labels.codes]
        codes = labels.coded_as(classes)
        if self.task == MULTICLASS:
            return codes
        case = np.repeat(np.arange(len(self)), list_lengths(self.cases["truth"].combine_chunks()))
        indicators = np.zeros((len(self), len(classes)), bool)
        indicators[case[codes >= 0], codes[codes >= 0]] = True
        return indicators

    def renamed(self, rename: Mapping[str, str]) -> Cohort:
        """Return the cases with other names for some labels."""
        labels = self.labels
        truth = names_of(labels.codes, [rename.get(name, name) for name in labels.names])
        if self.task == MULTILABEL:
            ends = np.cumsum(list_lengths(self.cases["truth"].combine_chunks()))
            truth = pa.ListArray.from_arrays(number_array(np.append(0, ends), pa.int32()), truth)
        return replace(self, cases=self.cases.drop_columns("truth").append_column("truth", truth))

    def rows(self, inputs: Sequence[Input]) -> FeatureMatrix:
        """Return the estimator's input for the cases."""
        return stored_rows(self.snapshot, self.cases, inputs)

    def meets(self, condition: str, option: str) -> Mask:
        """Return which cases meet an SQL condition on the view, which the option gave."""
        with _blaming(option):
            return integers(self._values(f"({condition}\n) IS TRUE")).astype(bool)

    def column(self, name: str) -> pa.ChunkedArray:
        """Return each case's value of a column of the view, as text."""
        known = self.snapshot.schema(VIEW).names
        if name not in known:
            raise NotFoundError(unknown(f"column of {VIEW} named", name, known))
        return self._values(f"{identifier(name)}::VARCHAR")

    def _values(self, expression: str) -> pa.ChunkedArray:
        return self.snapshot.sql(
            f"""SELECT _value FROM cases LEFT JOIN (
                SELECT {KEYS}, {expression} AS _value FROM {VIEW}
                WHERE {in_datasets(each.name for each in self.datasets)}
            ) USING ({KEYS}) ORDER BY {KEYS}""",
            inputs={"cases": self.cases.select(KEYS.split(", "))},
        )[0]


def labelled_cohort(
    snapshot: Snapshot,
    datasets: Sequence[DatasetSettings],
    options: TrainOptions,
    inputs: Sequence[Input],
) -> Cohort:
    """Return the cases that have the options' target and meet their conditions."""
    own = in_datasets(dataset.name for dataset in datasets)
    conditions = [own]
    if options.where:
        conditions.append(f"({options.where}\n)")
    if options.several_labels == "skip":
        conditions.append("coalesce(len(labels), 0) <= 1")
    segments = f"""
        SELECT {KEYS}, start_s, status, {reason_column(snapshot, VIEW)}, subject_id,
            {SUBJECT_KEY} AS subject_key, {_truth(snapshot, options)} AS truth
        FROM {VIEW} WHERE {" AND ".join(conditions)}"""
    name = ",".join(dataset.name for dataset in datasets)
    query = _frames(own, inputs) if options.target == BEATS_TARGET else _segments(own, inputs)
    if options.target == BEATS_TARGET and ANNOTATIONS not in snapshot.tables:
        raise _nothing_labelled(name, replace(options, where=None))
    with _blaming("--where") if options.where else nullcontext():
        cases = snapshot.sql(f"WITH chosen AS ({segments}) {query}")
    if not len(cases):
        raise _nothing_labelled(name, options)
    cases = cases.append_column("group_key", group_keys(snapshot, cases))
    cohort = Cohort(snapshot, tuple(datasets), cases, options.task)
    if options.regression:
        _require_numbers(cohort, options.target)
    return cohort


def note_unused_labels(cohort: Cohort, options: TrainOptions) -> None:
    """Say which labels play no part: those after the first, and those of unread recordings."""
    (counts,) = cohort.snapshot.sql(
        f"""SELECT count(DISTINCT (dataset, record_id)) FILTER (rank > 0) AS several,
            count(DISTINCT (dataset, record_id)) FILTER (_status = '{Status.FAILED}') AS unread
        FROM {LABELS} JOIN (SELECT dataset, record_id, status AS _status FROM records)
            USING (dataset, record_id)
        WHERE {in_datasets(each.name for each in cohort.datasets)} AND label IS NOT NULL"""
    ).to_pylist()
    if counts["several"] and options.target == LABEL_TARGET:
        several = counted(counts["several"], "recording")
        if options.several_labels == "first":
            logger.info(
                "Of %s with several labels, the first label is used. "
                "To learn them all, train with --several-labels all.",
                several,
            )
        elif options.several_labels == "skip":
            logger.info("Leaving out %s with several labels.", several)
    if counts["unread"]:
        unread = counted(counts["unread"], "labelled recording")
        logger.info("Leaving out %s that could not be read; records.error says why.", unread)


def label_columns(snapshot: Snapshot) -> dict[str, str]:
    """Return the name in the view of each column of the labels that holds one value."""
    return {name: shown for name, shown in view_columns(snapshot)[LABELS].items() if name != LABELS}


@contextmanager
def _blaming(option: str) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except FeatureStoreError as error:
        raise FeatureStoreError(
            f"{option} takes an SQL condition on the view `{VIEW}`. {error}"
        ) from error


def _truth(snapshot: Snapshot, options: TrainOptions) -> str:
    if options.target == BEATS_TARGET:
        return "NULL"
    if options.task == MULTILABEL:
        return "labels"
    columns = label_columns(snapshot)
    if options.target not in columns:
        known = [*columns, BEATS_TARGET]
        raise NotFoundError(unknown("column of the labels named", options.target, known))
    return f"{identifier(columns[options.target])}::VARCHAR"


def _require_numbers(cohort: Cohort, target: str) -> None:
    for text in cohort.labels.names:
        if as_number(text) is None:
            raise FeatureStoreError(
                f"A regression needs numbers, and the column {target!r} holds {text!r:.40}; "
                "choose another --target, or leave those rows out with --where."
            )


def _segments(own: str, inputs: Sequence[Input]) -> str:
    table, counter = finest_table(inputs)
    n_rows, join = "1", ""
    if counter:
        n_rows = "coalesce(n_rows, 0)"
        join = f"""LEFT JOIN (
            SELECT {KEYS}, count(*) AS n_rows FROM {identifier(table)}
            WHERE {own} GROUP BY ALL) USING ({KEYS})"""
    return f"""
        SELECT chosen.*, if(status = '{Status.OK}', {n_rows}, 0) AS n_rows
        FROM chosen {join} WHERE truth IS NOT NULL ORDER BY {KEYS}"""


def _frames(own: str, inputs: Sequence[Input]) -> str:
    """Return SQL for the frames of annotated recordings, each with its count of marks."""
    table, counter = finest_table(inputs)
    if counter != FRAME:
        raise UsageError(
            f"--target {BEATS_TARGET} counts the beats in each frame, and {table} has no frames; "
            "use --features compressed.piv."
        )
    return f""",
        marks AS (SELECT dataset, record_id, time_s FROM {ANNOTATIONS} WHERE {own}),
        frames AS (
            SELECT {KEYS}, {FRAME}, start_s, end_s
            FROM {identifier(table)} SEMI JOIN marks USING (dataset, record_id)),
        counts AS (
            SELECT frames.dataset, frames.record_id, segment, {FRAME}, count(*) AS beats
            FROM marks ASOF JOIN frames ON marks.dataset = frames.dataset
                AND marks.record_id = frames.record_id AND time_s >= start_s
            WHERE time_s < end_s GROUP BY ALL)
        SELECT {KEYS}, {FRAME}, frames.start_s, status, subject_id, subject_key,
            coalesce(beats, 0)::VARCHAR AS truth, 1 AS n_rows
        FROM frames JOIN chosen USING ({KEYS}) LEFT JOIN counts USING ({KEYS}, {FRAME})
        ORDER BY {KEYS}, {FRAME}"""


def _nothing_labelled(dataset: str, options: TrainOptions) -> FeatureStoreError:
    if options.where:
        return FeatureStoreError(
            f"No labelled row of {dataset!r} meets the condition {options.where}; "
            f"try it on the view `{VIEW}` with `featurestore query`."
        )
    if options.target == BEATS_TARGET:
        return FeatureStoreError(
            f"The dataset {dataset!r} has no annotated beats to count; "
            "import them with `featurestore extract --annotations atr`."
        )
    return FeatureStoreError(
        f"No recording of {dataset!r} has a {options.target}; "
        f"add them with `featurestore label FILE --dataset {dataset.partition(',')[0]}`."
    )
