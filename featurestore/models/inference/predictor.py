"""A trained model, ready to predict from a matrix of features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from featurestore.models.data.matrix import FeatureMatrix
from featurestore.models.data.stored import stored_rows
from featurestore.models.inference.decision import DecisionRule, Predictions, Probabilities
from featurestore.models.learners.base import Estimator
from featurestore.models.learners.inputs import Inputs, as_waveforms
from featurestore.models.learners.registry import get_learner
from featurestore.models.registry import load_blobs
from featurestore.models.version import Input, ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# Picking rows copies them: this many values are some tens of megabytes.
VALUES_AT_ONCE = 10_000_000
WAVEFORMS_AT_ONCE = 32_768
# Stored cases are read in parts, so that memory is that of so many, not of the dataset.
CASES_AT_ONCE = 50_000
# Ten seconds at the usual rate of waveforms.
STAND_IN_SAMPLES = 1000


@dataclass(frozen=True)
class Predictor:
    """An estimator with the rule that turns its outputs into predictions."""

    estimator: Estimator
    rule: DecisionRule

    @staticmethod
    def load(version: ModelVersion, blobs: Mapping[str, bytes]) -> Predictor:
        """Return the predictor of a stored version, from its files."""
        return Predictor(get_learner(version.learner).load(blobs), DecisionRule.of(version))

    def predict(self, rows: FeatureMatrix) -> Predictions:
        """Return the prediction for each case."""
        return self.rule.decide(self.votes(rows), rows.withheld)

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
    starts = range(0, max(len(cases), 1), CASES_AT_ONCE)
    parts = (cases.slice(start, CASES_AT_ONCE) for start in starts)
    return Predictions.joined(
        [predictor.predict(stored_rows(snapshot, part, inputs)) for part in parts]
    )
