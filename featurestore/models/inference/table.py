"""The table that `predict` returns: a row for each segment, with its class and probabilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.status import Status
from featurestore.models.data.matrix import FRAME, finest_table, load_rows, names_of
from featurestore.models.inference.explain import explanations
from featurestore.models.inference.predictor import Predictor
from featurestore.models.version import ModelVersion

PROBABILITY_PREFIX = "p_"


@dataclass(frozen=True)
class PredictionTable:
    """Makes the rows of one model version's predictions."""

    version: ModelVersion
    predictor: Predictor
    explain: bool

    def of(self, tables: Mapping[str, pa.Table]) -> pa.Table:
        """Return the predictions for fresh feature tables. A failed set may be missing."""

        def read(table: str, columns: Sequence[str]) -> list[pa.RecordBatch]:
            return tables[table].select(columns).to_batches() if table in tables else []

        cases = self._frames(tables) if self.version.counts_beats else tables["segments"]
        rows = load_rows(cases, self.version.lineage.inputs, read)
        found = self.predictor.predict(rows)
        columns = {
            **{name: cases[name] for name in ("record_id", "segment", "start_s", "duration_s")},
            "label": names_of(found.codes, self.version.classes),
            **{
                PROBABILITY_PREFIX + name: number_array(probabilities, pa.float32())
                for name, probabilities in zip(
                    self.version.classes, found.probabilities.T, strict=True
                )
            },
            "status": cases["status"],
            "error": pa.nulls(len(cases), pa.string()),
        }
        if self.explain:
            classifier, names = self.predictor.classifier, self.version.lineage.columns
            columns["explanation"] = explanations(classifier, rows, found.codes, names)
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

    def _frames(self, tables: Mapping[str, pa.Table]) -> pa.Table:
        frames = tables[finest_table(self.version.lineage.inputs)[0]]
        return (
            frames.select(["record_id", "segment", FRAME, "start_s"])
            .append_column("duration_s", pc.subtract(frames["end_s"], frames["start_s"]))
            .append_column("status", text_array([Status.OK], [len(frames)]))
        )
