"""A trained model, ready to predict from a matrix of features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.models.data.matrix import FeatureMatrix, lacking_signal
from featurestore.models.data.stored import stored_rows
from featurestore.models.inference.decision import DecisionRule, Predictions, Probabilities
from featurestore.models.learners.base import Estimator
from featurestore.models.learners.inputs import Inputs, as_waveforms
from featurestore.models.learners.registry import get_learner
from featurestore.models.registry import load_blobs
from featurestore.models.tasks import Codes, Mask
from featurestore.models.version import NO_LEAD, Input, ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# Picking rows copies them: this many values are some tens of megabytes.
VALUES_AT_ONCE = 10_000_000
WAVEFORMS_AT_ONCE = 32_768
# Stored cases are read in parts, so that memory is that of so many, not of the dataset.
CASES_AT_ONCE = 50_000
# Fewer columns than this may all be null in a signal that is there.
FEWEST_SIGNAL_COLUMNS = 20
# Ten seconds at the usual rate of waveforms.
STAND_IN_SAMPLES = 1000


@dataclass(frozen=True)
class Predictor:
    """An estimator with the rule that turns its outputs into predictions.

    `version` is the description of one that was stored.
    """

    estimator: Estimator
    rule: DecisionRule
    version: ModelVersion | None = None

    @staticmethod
    def load(version: ModelVersion, blobs: Mapping[str, bytes]) -> Predictor:
        """Return the predictor of a stored version, from its files."""
        return Predictor(
            get_learner(version.learner).load(blobs), DecisionRule.of(version), version
        )

    def predict(self, rows: FeatureMatrix) -> Predictions:
        """Return the prediction for each case."""
        voted, is_blind = self.votes(rows), self.blind(rows)
        voted[is_blind] = np.nan
        return self.rule.decide(voted, rows.withheld | is_blind)

    def blind(self, rows: FeatureMatrix) -> Mask:
        """Return the cases with no feature of the signal: other leads found their beats."""
        columns, is_blind = self._signal_columns, np.zeros(rows.n_cases, bool)
        if isinstance(rows.x, np.ndarray) and len(columns) >= FEWEST_SIGNAL_COLUMNS:
            suspect = np.flatnonzero(np.isnan(rows.x[rows.places, columns[0]]))
            is_empty = np.isnan(rows.x[np.ix_(rows.places[suspect], columns)]).all(axis=1)
            is_blind[rows.case_of_row[suspect[is_empty]]] = True
        return is_blind

    @cached_property
    def _signal_columns(self) -> Codes:
        if self.version is None or self.version.lineage.grain != "segment":
            return np.empty(0, np.int64)
        of_signal = {name for part in self.version.signal_inputs for name in part.names}
        return np.flatnonzero([name in of_signal for name in self.version.lineage.columns])

    def votes(self, rows: FeatureMatrix) -> Probabilities:
        """Return each case's outputs before any class weights; NaN where it has no row."""
        return self.rule.pool(self.by_row(rows), rows.case_of_row, rows.n_cases)

    def by_row(self, rows: FeatureMatrix) -> Probabilities:
        """Return the estimator's outputs for each row."""
        x = rows.x
        step = VALUES_AT_ONCE // x.shape[1] + 1 if isinstance(x, np.ndarray) else WAVEFORMS_AT_ONCE
        starts = range(0, max(len(rows.places), 1), step)
        parts = [self.estimator.predict(rows.inputs(slice(at, at + step))) for at in starts]
        return np.concatenate(parts, dtype=np.float32)


def load_predictor(snapshot: Snapshot, version: ModelVersion) -> Predictor:
    """Return the predictor of a version in the store."""
    return Predictor.load(version, load_blobs(snapshot, version))


def stand_in(version: ModelVersion) -> Inputs:
    """Return one row of made-up input, for where there is no real one."""
    first = version.lineage.inputs[0]
    if not first.is_waveform:
        return np.zeros((1, len(version.lineage.columns)), np.float32)
    return as_waveforms(np.tile(np.sin(np.arange(STAND_IN_SAMPLES)), (1, *first.leads_axis, 1)))


def predict_stored(
    predictor: Predictor, snapshot: Snapshot, cases: pa.Table, inputs: Sequence[Input]
) -> Predictions:
    """Return the predictions for cases in the store, from their stored features."""
    if predictor.version:
        cases = _minding_signals(snapshot, cases, predictor.version)
    starts = range(0, max(len(cases), 1), CASES_AT_ONCE)
    parts = (cases.slice(start, CASES_AT_ONCE) for start in starts)
    return Predictions.joined(
        [predictor.predict(stored_rows(snapshot, part, inputs)) for part in parts]
    )


def _minding_signals(snapshot: Snapshot, cases: pa.Table, version: ModelVersion) -> pa.Table:
    """Return the cases, with those of beats alone unusable if the version needs a signal."""
    found = snapshot.sql(
        f"""SELECT dataset, record_id FROM records SEMI JOIN cases USING (dataset, record_id)
        WHERE lead = '{NO_LEAD}'""",
        inputs={"cases": cases.select(["dataset", "record_id"])},
    )
    if not len(found) or not version.signal_inputs:
        return cases
    beats_alone = set(zip(*found.to_pydict().values(), strict=True))
    keys = zip(cases["dataset"].to_pylist(), cases["record_id"].to_pylist(), strict=True)
    return lacking_signal(cases, np.array([key in beats_alone for key in keys], bool))
