"""From an estimator's outputs to a model's predictions: the vote, class weights and thresholds.

A case is what gets one prediction: a segment, or a frame. A row is what the estimator sees: the
case itself, or one of its windows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from featurestore.models.metrics.scores import f1_score
from featurestore.models.options import Vote
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
    NO_PREDICTION,
    Codes,
    Floats,
    Mask,
    Targets,
    Task,
)
from featurestore.models.version import ModelVersion

Probabilities = NDArray[np.float32]

# The mean probability's weight in a majority vote, as a share of one ballot: it only breaks ties.
TIE_BREAK = 0.01
# Weights tried for each class, the mildest first: a stronger one is kept only if it does better.
WEIGHT_STEPS = 2.0 ** (np.array([1, -1, 2, -2, 3, -3, 4, -4, 6, -6]) / 4)
TUNING_ROUNDS = 2
EVEN_ODDS = 0.5
# The best threshold for fewer cases than this would say more about them than about their class.
FEWEST_POSITIVES = 5


@dataclass(frozen=True)
class Predictions:
    """What a model predicts for some cases.

    Attributes:
        targets: As the task has them: `NO_PREDICTION`, no class or NaN where there is none.
        codes: Each case's one class: of several labels, the most probable.
        probabilities: Cases by classes; NaN where there is no prediction.
    """

    targets: Targets
    codes: Codes
    probabilities: Probabilities

    @staticmethod
    def joined(parts: Sequence[Predictions]) -> Predictions:
        """Return the predictions of one part after the other."""
        return Predictions(
            np.concatenate([part.targets for part in parts]),
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.probabilities for part in parts]),
        )


@dataclass(frozen=True)
class DecisionRule:
    """How outputs become predictions.

    Attributes:
        task: What is predicted.
        vote: How the rows of a case decide.
        weights: For one class of many, what each class's probability is multiplied by.
        thresholds: For several labels, the probability from which each is predicted.
        noise: The class of a case that has no rows, or `NO_PREDICTION`.
    """

    task: Task
    vote: Vote
    weights: tuple[float, ...]
    thresholds: tuple[float, ...]
    noise: int

    @staticmethod
    def of(version: ModelVersion) -> DecisionRule:
        """Return the rule of a stored version."""
        return DecisionRule(
            version.task,
            version.lineage.options.vote,
            version.class_factors,
            version.thresholds,
            noise_code(version.classes, version.noise_label),
        )

    def pool(self, by_row: NDArray[np.float32], case_of_row: Codes, n_cases: int) -> Probabilities:
        """Return each case's outputs, from those of its rows; NaN where it has none."""
        if self.task == MULTICLASS:
            return vote(by_row, case_of_row, n_cases, self.vote)
        totals = np.zeros((n_cases, by_row.shape[1]))
        np.add.at(totals, case_of_row, _per_case(by_row.astype(np.float64), case_of_row))
        totals[np.bincount(case_of_row, minlength=n_cases) == 0] = np.nan
        return totals.astype(np.float32)

    def decide(self, pooled: Probabilities, withheld: Mask | bool = False) -> Predictions:
        """Return the predictions. The `withheld` cases have no rows, and aren't noise either."""
        if self.task not in (MULTICLASS, MULTILABEL):
            no_class = np.full(len(pooled), NO_PREDICTION)
            return Predictions(pooled[:, 0].astype(np.float64), no_class, pooled[:, :0])
        probabilities = pooled.copy()
        if self.task == MULTICLASS:
            probabilities = _normalised(pooled * np.asarray(self.weights))
        if self.noise != NO_PREDICTION:
            is_noise = np.isnan(pooled[:, 0]) & np.logical_not(withheld)
            probabilities[is_noise] = np.arange(pooled.shape[1]) == self.noise
        is_silent = np.isnan(probabilities[:, 0])
        if self.task == MULTICLASS:
            codes = np.where(is_silent, NO_PREDICTION, probabilities.argmax(axis=1))
            return Predictions(codes, codes, probabilities)
        labels = probabilities >= np.asarray(self.thresholds, np.float32)
        # A class that reaches its threshold outranks all that don't.
        codes = np.where(is_silent, NO_PREDICTION, (probabilities + labels).argmax(axis=1))
        return Predictions(labels, codes, probabilities)


def noise_code(classes: Sequence[str], noise_label: str | None) -> int:
    """Return the code of the prediction for an unusable segment."""
    return NO_PREDICTION if noise_label is None else classes.index(noise_label)


def vote(by_row: Probabilities, case_of_row: Codes, n_cases: int, rule: Vote) -> Probabilities:
    """Return each case's mean probabilities or shares of the ballots; NaN where it has no row."""
    ballots = by_row.astype(np.float64)
    if rule == "majority":
        tie_break = TIE_BREAK * _per_case(ballots, case_of_row)
        ballots = np.eye(by_row.shape[1])[by_row.argmax(axis=1)] + tie_break
    totals = np.zeros((n_cases, by_row.shape[1]))
    np.add.at(totals, case_of_row, ballots)
    return _normalised(totals)


def tune_weights(
    voted: Probabilities, truth: Codes, classes: Sequence[str], noise: int
) -> tuple[float, ...]:
    """Return the class weights that score best on out-of-fold probabilities, one at a time."""

    def score(weights: Floats) -> float:
        rule = DecisionRule(MULTICLASS, "mean", tuple(weights), (), noise)
        return f1_score(truth, rule.decide(voted).codes, classes)

    best = np.ones(len(classes))
    for code in list(range(len(classes))) * TUNING_ROUNDS:
        this_class = np.arange(len(classes)) == code
        trials = [best * np.where(this_class, step, 1.0) for step in WEIGHT_STEPS]
        best = max([best, *trials], key=score)
    return tuple(best.tolist())


def tune_thresholds(probabilities: Probabilities, truth: Mask) -> tuple[float, ...]:
    """Return the threshold that gives each class its best F1 on out-of-fold probabilities."""
    known = ~np.isnan(probabilities[:, 0])
    return tuple(map(_best_threshold, probabilities[known].T, truth[known].T))


def _best_threshold(probability: Probabilities, is_true: Mask) -> float:
    """Return the middle of the gap between two probabilities at which F1 is highest."""
    levels, level = np.unique(probability, return_inverse=True)
    if is_true.sum() < FEWEST_POSITIVES or len(levels) < 2:
        return EVEN_ODDS
    hits, given = (np.cumsum(np.bincount(level, each)[::-1])[::-1] for each in (is_true, None))
    best = int(np.argmax((hits / (given + is_true.sum()))[1:]))
    return float(levels[best : best + 2].mean(dtype=np.float64))


def _per_case(by_row: Floats, case_of_row: Codes) -> Floats:
    """Divide each row by the number of rows of its case."""
    return by_row / np.bincount(case_of_row)[case_of_row, None]


def _normalised(weights: Floats) -> Probabilities:
    with np.errstate(invalid="ignore"):
        return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
