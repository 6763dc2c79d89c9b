"""From a classifier's probabilities to a model's answers: the vote, class factors and noise.

A case is what gets one answer: a segment, or a frame. A row is what the classifier sees: the case
itself, or one of its windows.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from featurestore.models.metrics import NO_ANSWER, Codes, headline_score
from featurestore.models.options import Vote

Probabilities = NDArray[np.float32]

# The mean probability's weight in a majority vote, as a share of one ballot: it only breaks ties.
TIE_BREAK = 0.01
# Factors tried for each class, the mildest first: a stronger one is kept only if it does better.
FACTOR_STEPS = 2.0 ** (np.array([1, -1, 2, -2, 3, -3, 4, -4, 6, -6]) / 4)
TUNING_ROUNDS = 2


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
    voted: Probabilities, factors: Sequence[float], noise: int = NO_ANSWER
) -> tuple[Codes, Probabilities]:
    """Return each case's class and its probabilities, scaled so that the class is their largest.

    A case with no vote is certainly `noise`; where the model has no such class, it has no answer.
    """
    probabilities = _normalised(voted * np.asarray(factors))
    silent = np.isnan(probabilities[:, 0])
    if noise != NO_ANSWER:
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
