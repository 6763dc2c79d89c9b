"""The table that `predict` returns: a row for each segment, from freshly computed features."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.headers import header_columns
from featurestore.errors import FeatureStoreError, ReadError, listed
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.recording import Readable
from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.status import Status
from featurestore.features.registry import resolve
from featurestore.models.data.matrix import FRAME, finest_table, lacking_signal, load_rows, names_of
from featurestore.models.inference.decision import Predictions
from featurestore.models.inference.explain import check_explainable, explanations
from featurestore.models.inference.label_inputs import label_table, missing_values
from featurestore.models.inference.predictor import Predictor, load_predictor, stand_in
from featurestore.models.tasks import MULTILABEL, NO_PREDICTION, REGRESSION
from featurestore.models.version import ModelVersion, warn_of_other_revisions
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import Recording

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

PROBABILITY_PREFIX = "p_"

Modules = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class PredictionTable:
    """Makes the rows of one model version's predictions. It needs the store no more.

    Attributes:
        version: The model version.
        predictor: What it has learned.
        sets: The feature sets that make its inputs.
        explain: Whether to add the column `explanation`.
        labels: For a model that reads columns of the labels, each recording's, by its id.
    """

    version: ModelVersion
    predictor: Predictor
    sets: Sequence[FeatureSet]
    explain: bool = False
    labels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.explain:
            check_explainable(self.version)

    @staticmethod
    def load(snapshot: Snapshot, version: ModelVersion, modules: Modules = ()) -> PredictionTable:
        """Return that of a stored version, whose own feature sets are in the modules."""
        return PredictionTable(version, load_predictor(snapshot, version), _sets(version, modules))

    @property
    def needs_whole_recordings(self) -> bool:
        """Whether no segment can be predicted before its recording has ended."""
        return any(part.grain == "recording" for part in self.version.lineage.inputs)

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """Return the given options, with those of the model's dataset filled in."""
        lineage = self.version.lineage
        return replace(
            given, lead=given.lead or lineage.lead_option, leads=given.leads or lineage.leads_option
        )

    def labels_of(self, recording: Readable, record_id: str) -> Mapping[str, Any]:
        """Return a recording's columns of the labels: those given, else those of its header."""
        given, part = self.labels.get(record_id, {}), self.version.label_input
        if part is None or not isinstance(recording, Recording):
            return given
        stated = header_columns(recording.header) if self.version.lineage.header_labels else {}
        return stated | {name: value for name, value in given.items() if value is not None}

    def remarks(self, recording: Readable, labels: Mapping[str, Any]) -> list[str]:
        """Return what the model misses in a recording; raise if that is most of its leads."""
        reference, lineage = self.version.reference, self.version.lineage
        remarks = list(missing_values(self.version, labels))
        known = {lead for part in lineage.inputs for lead in part.leads}
        count = sum(lead in known or not known for lead in recording.lead_names)
        if not recording.has_signal:
            return remarks
        if count <= lineage.fewest_leads / 2 and count < lineage.fewest_leads:
            raise ReadError(
                f"{reference} learned from {lineage.fewest_leads} leads or more, and the recording "
                f"has {count or 'none'} of them; give the others too, or use a model of one lead."
            )
        if count < lineage.fewest_leads:
            remarks.append(f"{reference} learned from more leads, so its prediction may be worse.")
        return remarks

    def warm_up(self) -> None:
        """Run the estimator once, so that its code is loaded."""
        self.predictor.estimator.predict(stand_in(self.version))

    def of(self, tables: Mapping[str, pa.Table], beats_alone: Collection[str] = ()) -> pa.Table:
        """Return the predictions for fresh feature tables. A failed set may be missing.

        `beats_alone` are the ids of the recordings that have no signal.
        """
        inputs = self.version.lineage.inputs
        for part in inputs:
            if part.is_labels:
                tables = {**tables, part.table: label_table(part, tables["segments"], self.labels)}

        def read(table: str, columns: Sequence[str]) -> list[pa.RecordBatch]:
            return tables[table].select(columns).to_batches() if table in tables else []

        cases = self._frames(tables) if self.version.counts_beats else tables["segments"]
        if beats_alone and self.version.signal_inputs:
            ids = cases["record_id"].to_pylist()
            cases = lacking_signal(cases, np.array([name in beats_alone for name in ids], bool))
        rows = load_rows(cases, inputs, read)
        if (is_blind := self.predictor.blind(rows)).any():
            cases = lacking_signal(cases, is_blind)
        found, no_text = self.predictor.predict(rows), pa.nulls(len(cases), pa.string())
        columns = {
            **{name: cases[name] for name in ("record_id", "segment", "start_s", "duration_s")},
            **self._predicted(found),
            "status": cases["status"],
            "error": no_text,
            "reason": cases["reason"] if "reason" in cases.column_names else no_text,
        }
        if self.explain:
            estimator, names = self.predictor.estimator, self.version.lineage.columns
            columns["explanation"] = explanations(estimator, rows, found.codes, names)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def with_failures(self, predictions: pa.Table, errors: Mapping[str, str]) -> pa.Table:
        """Return the predictions with one row for each failed recording, in place of any it had."""
        if not errors:
            return predictions
        kept = np.array([name not in errors for name in predictions["record_id"].to_pylist()], bool)
        failures = {
            "record_id": text_array(list(errors)),
            "status": text_array([Status.FAILED], [len(errors)]),
            "error": text_array(list(errors.values())),
        }
        return pa.concat_tables(
            [predictions.filter(number_array(kept, pa.bool_())), pa.Table.from_pydict(failures)],
            promote_options="default",
        )

    def _predicted(self, found: Predictions) -> dict[str, pa.Array]:
        classes = self.version.classes
        if self.version.task == REGRESSION:
            return {"value": number_array(found.targets, pa.float32())}
        columns = {"label": names_of(found.codes, classes)}
        if self.version.task == MULTILABEL:
            columns["labels"] = label_lists(found, classes)
        for name, probabilities in zip(classes, found.probabilities.T, strict=True):
            columns[PROBABILITY_PREFIX + name] = number_array(probabilities, pa.float32())
        return columns

    def _frames(self, tables: Mapping[str, pa.Table]) -> pa.Table:
        frames = tables[finest_table(self.version.lineage.inputs)[0]]
        duration_s = pc.subtract(frames["end_s"], frames["start_s"])
        return (
            frames.select(["record_id", "segment", FRAME, "start_s"])
            .append_column("duration_s", duration_s)
            .append_column("status", text_array([Status.OK], [len(frames)]))
        )


def label_lists(found: Predictions, classes: Sequence[str]) -> pa.Array:
    """Return each case's labels, the most probable first; null where there is no prediction."""
    case, code = np.nonzero(found.targets)
    in_order = code[np.lexsort((-found.probabilities[case, code], case))]
    offsets = number_array(np.append(0, np.cumsum(found.targets.sum(axis=1))), pa.int32())
    is_null = number_array(found.codes == NO_PREDICTION, pa.bool_())
    return pa.ListArray.from_arrays(offsets, names_of(in_order, classes), mask=is_null)


def _sets(version: ModelVersion, modules: Modules) -> list[FeatureSet]:
    inputs = version.feature_inputs
    definitions = [part.definition for part in inputs if part.definition]
    sets = (
        resolve(version.feature_tables, modules=modules, remembered=definitions) if inputs else []
    )
    for part, declared in zip(inputs, sets, strict=True):
        if lacking := [name for name in part.columns if name not in declared.schema.names]:
            raise FeatureStoreError(
                f"{version.reference} learned from {listed(lacking)}, which the feature set "
                f"{part.table} doesn't compute; put them back, or train the model again."
            )
    warn_of_other_revisions(version, {each.name: [each.revision] for each in sets})
    return sets
