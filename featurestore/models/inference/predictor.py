"""A trained model, ready to predict: its classifier, then the vote, class weights and noise label.

A case is what gets one prediction: a segment, or a frame. A row is what the classifier sees: the
case itself, or one of its windows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.models.data.cohort import stored_rows
from featurestore.models.data.matrix import FeatureMatrix
from featurestore.models.learners.base import Classifier
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import NO_PREDICTION, Codes, headline_score
from featurestore.models.options import Vote
from featurestore.models.registry import load_blobs
from featurestore.models.version import Input, ModelVersion

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

Probabilities = NDArray[np.float32]

# The mean probability's weight in a majority vote, as a share of one ballot: it only breaks ties.
TIE_BREAK = 0.01
# Factors tried for each class, the mildest first: a stronger one is kept only if it does better.
FACTOR_STEPS = 2.0 ** (np.array([1, -1, 2, -2, 3, -3, 4, -4, 6, -6]) / 4)
TUNING_ROUNDS = 2
# Picking rows copies them: this many of a few hundred columns are some tens of megabytes.
ROWS_AT_ONCE = 32_768
# Stored cases are read in parts, so that memory is that of so many, not of the dataset.
CASES_AT_ONCE = 50_000


def vote(by_row: Probabilities, case_of_row: Codes, n_cases: int, rule: Vote) -> Probabilities:
    """Return each case's mean probabilities or shares of the ballots; NaN where it has no row."""
    ballots = by_row.astype(np.float64)
    if rule == "majority":
        ballots = np.eye(by_row.shape[1])[by_row.argmax(axis=1)] + TIE_BREAK * _per_case(
            ballots, case_of_row
        )
    totals = np.zeros((n_cases, by_row.shape[1]))
    np.add.at(totals, case_of_row, ballots)
    return _normalised(totals)


def decide(
    voted: Probabilities, factors: Sequence[float], noise: int = NO_PREDICTION
) -> tuple[Codes, Probabilities]:
    """Return each case's class and its probabilities, scaled so that the class is their largest.

    A case with no vote is certainly `noise`; without such a class, it has no prediction.
    """
    probabilities = _normalised(voted * np.asarray(factors))
    silent = np.isnan(probabilities[:, 0])
    if noise != NO_PREDICTION:
        probabilities[silent] = np.eye(len(factors))[noise]
    return np.where(silent, noise, probabilities.argmax(axis=1)), probabilities


def tune_factors(
    voted: Probabilities, truth: Codes, classes: Sequence[str], noise: int
) -> tuple[float, ...]:
    """Return the factor a class that scores best on out-of-fold probabilities, one at a time."""

    def score(factors: NDArray[np.float64]) -> float:
        return headline_score(truth, decide(voted, factors.tolist(), noise)[0], classes)

    best = np.ones(len(classes))
    for code in list(range(len(classes))) * TUNING_ROUNDS:
        this_class = np.arange(len(classes)) == code
        trials = [best * np.where(this_class, step, 1.0) for step in FACTOR_STEPS]
        best = max([best, *trials], key=score)
    return tuple(best.tolist())


def _per_case(by_row: NDArray[np.float64], case_of_row: Codes) -> NDArray[np.float64]:
    """Divide each row by the number of rows of its case."""
    return by_row / np.bincount(case_of_row)[case_of_row, None]


def _normalised(weights: NDArray[np.float64]) -> Probabilities:
    with np.errstate(invalid="ignore"):
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class Predictions:
    """Each case's class, as a code, and every class's probability: NaN where there is none."""

    codes: Codes
    probabilities: Probabilities

    @staticmethod
    def joined(parts: Sequence[Predictions]) -> Predictions:
        """Return the predictions of one part after the other."""
        return Predictions(
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.probabilities for part in parts]),
        )


@dataclass(frozen=True)
class Predictor:
    """A classifier with the rule that turns its probabilities into predictions."""

    classifier: Classifier
    vote: Vote
    factors: tuple[float, ...]
    noise: int

    @staticmethod
    def load(version: ModelVersion, blobs: Mapping[str, bytes]) -> Predictor:
        """Return the predictor of a stored version, from its files."""
        return Predictor(
            get_learner(version.learner).load(blobs),
            version.lineage.options.vote,
            version.class_factors,
            noise_code(version.classes, version.noise_label),
        )

    def predict(self, rows: FeatureMatrix) -> Predictions:
        """Return the prediction for each case."""
        return Predictions(*decide(self.votes(rows), self.factors, self.noise))

    def votes(self, rows: FeatureMatrix) -> Probabilities:
        """Return each case's probabilities before the class weights; NaN where it has no row."""
        by_row = np.empty((len(rows.case_of_row), len(self.factors)), np.float32)
        for start in range(0, len(by_row), ROWS_AT_ONCE):
            some = slice(start, start + ROWS_AT_ONCE)
            by_row[some] = self.classifier.probabilities(rows.inputs(some))
        return vote(by_row, rows.case_of_row, rows.n_cases, self.vote)


def noise_code(classes: Sequence[str], noise_label: str | None) -> int:
    """Return the code of the prediction for an unusable segment."""
    return NO_PREDICTION if noise_label is None else classes.index(noise_label)


def load_predictor(snapshot: Snapshot, version: ModelVersion) -> Predictor:
    """Return the predictor of a version in the store."""
    return Predictor.load(version, load_blobs(snapshot, version))


def predict_stored(
    predictor: Predictor, snapshot: Snapshot, dataset: str, cases: pa.Table, inputs: Sequence[Input]
) -> Predictions:
    """Return the predictions for cases of a dataset, from their stored features."""
    starts = range(0, max(len(cases), 1), CASES_AT_ONCE)
    parts = (cases.slice(start, CASES_AT_ONCE) for start in starts)
    return Predictions.joined(
        [predictor.predict(stored_rows(snapshot, dataset, part, inputs)) for part in parts]
    )
