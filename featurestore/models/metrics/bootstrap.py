"""Every metric as a function of how often each subject counts, and the bootstrap of subjects.

Each metric is worked out from sums over the cases. A sparse matrix holds each subject's part of
them, so one product with the counts of many resamples gives the sums of all, and nothing is sorted
twice. Counting every subject once gives the score itself.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy  # It loads scipy.sparse on first use, so `predict` doesn't wait for it.

from featurestore.models.metrics.cases import ScoredCases
from featurestore.models.tasks import REGRESSION, Codes, Floats, Mask

CHALLENGE_CLASSES = ("N", "A", "O")
CHALLENGE_NOISE = "~"
CALIBRATION_BINS = 10
# From one seed to the next, an interval's ends move by about 2 % of its width with the most
# resamples, and by 5 % with the fewest. Between them, a bootstrap draws this many cases in all.
MOST_RESAMPLES = 2000
FEWEST_RESAMPLES = 200
CASES_DRAWN = 10_000_000
# Resamples are drawn in rounds, each of at most this many cases.
CASES_AT_ONCE = 2_000_000

Key: TypeAlias = tuple[str, str | None]
"""A metric, and the class that it is of; None for the whole."""
Scores: TypeAlias = dict[Key, Floats]
"""Each metric's value in each resample; NaN where it has none."""
Sums: TypeAlias = Callable[[Floats], Floats]
"""From counts, as subjects by resamples, to sums by resamples."""


class Scorer:
    """Scores a model's outcomes, and resamples of their subjects."""

    def __init__(self, outcomes: ScoredCases, *, as_challenge: bool = False) -> None:
        """With `as_challenge`, there is a challenge score whatever the classes are."""
        self._outcomes = outcomes
        self._subject_of_case = np.unique(outcomes.subjects, return_inverse=True)[1]
        self.n_subjects = int(self._subject_of_case.max()) + 1
        if outcomes.task == REGRESSION:
            self._errors = self._sums_of(_error_terms(outcomes))
            return
        is_true, is_predicted = outcomes.indicators()
        is_right = (is_true == is_predicted).all(axis=1)
        self._cases = self._sums_of(np.column_stack([is_right, np.ones_like(is_right)]))
        self._tally = self._sums_of(np.hstack([is_true & is_predicted, is_true, is_predicted]))
        self._as_challenge = as_challenge or is_challenge(outcomes.classes, is_true.max(axis=0))
        self._by_class = {
            name: (self._ranks(*pair), self._calibration(*pair))
            for name, pair in outcomes.one_vs_rest().items()
        }

    def scores(self) -> dict[Key, float]:
        """Return each metric that has a value."""
        found = self._score(np.ones((self.n_subjects, 1)))
        return {key: float(value) for key, (value,) in found.items() if not np.isnan(value)}

    def resampled(self) -> Scores:
        """Return the metrics of subjects drawn with replacement.

        The same cases get the same draws, so their differences are paired.
        """
        n_cases = len(self._outcomes)
        resamples = min(MOST_RESAMPLES, max(FEWEST_RESAMPLES, CASES_DRAWN // n_cases))
        per_round = max(1, CASES_AT_ONCE // n_cases)
        rounds = list(map(self._score, _draws(self.n_subjects, resamples, per_round)))
        return {key: np.concatenate([each[key] for each in rounds]) for key in rounds[0]}

    def _score(self, counts: Floats) -> Scores:
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._outcomes.task == REGRESSION:
                return _regression_scores(*self._errors(counts))
            return self._label_scores(counts) | self._probability_scores(counts)

    def _label_scores(self, counts: Floats) -> Scores:
        classes = self._outcomes.classes
        right, cases = self._cases(counts)
        hits, support, predicted = np.split(self._tally(counts), 3)
        f1 = np.where(support > 0, 2 * hits / (support + predicted), np.nan)
        scores: Scores = {("accuracy", None): right / cases, ("macro_f1", None): _mean(f1)}
        if self._as_challenge:
            scores["challenge_score", None] = _mean(f1[np.isin(classes, CHALLENGE_CLASSES)])
        by_class = {
            "precision": hits / np.maximum(predicted, 1),
            "recall": hits / support,
            "specificity": 1 - (predicted - hits) / (cases - support),
            "f1": f1,
        }
        for metric, values in by_class.items():
            scores |= {(metric, name): its for name, its in zip(classes, values, strict=True)}
        return scores

    def _probability_scores(self, counts: Floats) -> Scores:
        scores: Scores = {}
        for name, (ranks, calibration) in self._by_class.items():
            scores["auroc", name], scores["average_precision", name] = _areas(ranks(counts))
            *excess, squared_error, cases = calibration(counts)
            scores["brier_score", name] = squared_error / cases
            scores["calibration_error", name] = np.abs(excess).sum(axis=0) / cases
        for metric in ("auroc", "average_precision"):
            values = np.array([scores[metric, name] for name in self._by_class])
            scores[f"macro_{metric}", None] = _mean(values)
        return scores

    def _ranks(self, is_true: Mask, probability: Floats) -> Sums:
        """Count three kinds of case at each probability of a positive, from the highest down.

        They are the positives there, the negatives there, and the negatives between it and the
        one before. A last entry holds the negatives below them all.
        """
        levels = np.unique(-probability[is_true])
        level = np.searchsorted(levels, -probability)
        is_tied = np.append(levels, np.inf)[level] == -probability
        kind = np.where(is_true, 0, np.where(is_tied, 1, 2))
        n_levels = len(levels) + 1
        return self._sums_at(kind * n_levels + level, np.ones(len(level)), 3 * n_levels)

    def _calibration(self, is_true: Mask, probability: Floats) -> Sums:
        """Sum each bin's probabilities less its positives, the squared errors, and the cases."""
        known = self._outcomes.has_prediction
        error = (probability - is_true) * known
        bins = np.minimum(probability * CALIBRATION_BINS, CALIBRATION_BINS - 1).astype(np.int64)
        by_bin = error[:, None] * (bins[:, None] == np.arange(CALIBRATION_BINS))
        return self._sums_of(np.column_stack([by_bin, error**2, known]))

    def _sums_of(self, terms: Floats | Mask) -> Sums:
        """Sum each column of the terms, which are cases by columns."""
        cases, columns = np.nonzero(terms)
        return self._sums_at(columns, terms[cases, columns], terms.shape[1], cases)

    def _sums_at(
        self, places: Codes, terms: Floats | Mask, n_sums: int, cases: Codes | slice = slice(None)
    ) -> Sums:
        """Add each term, which is of one of the cases, to the sum in its place."""
        entries = (terms.astype(np.float64), (places, self._subject_of_case[cases]))
        matrix: Any = scipy.sparse.csr_array(entries, shape=(n_sums, self.n_subjects))
        sums: Sums = matrix.dot
        return sums


def is_challenge(classes: Sequence[str], occurs: Mask) -> bool:
    """Return whether these are the classes of CinC 2017, or those that occur are.

    A small hold-out may lack one of the three, and a model may know a class too many.
    """

    def are_its(names: Iterable[str]) -> bool:
        return set(names) - {CHALLENGE_NOISE} == set(CHALLENGE_CLASSES)

    return are_its(classes) or are_its(itertools.compress(classes, occurs))


def _draws(n_subjects: int, resamples: int, per_round: int) -> Iterator[Floats]:
    """Yield how often each subject is drawn, as subjects by resamples."""
    random = np.random.default_rng(0)
    for left in range(resamples, 0, -per_round):
        size = min(per_round, left)
        cells = random.integers(n_subjects, size=(size, n_subjects)) * size
        cells += np.arange(size)[:, None]
        counts = np.bincount(cells.ravel(), minlength=n_subjects * size)
        yield counts.reshape(n_subjects, size).astype(np.float64)


def _areas(ranks: Floats) -> tuple[Floats, Floats]:
    """Return the AUROC and the average precision; NaN without both positives and negatives."""
    positives, tied, between = np.split(ranks, 3)
    found, false = np.cumsum(positives, axis=0), np.cumsum(tied + between, axis=0)
    wrong_pairs = (positives * (false - tied / 2)).sum(axis=0)
    auroc = 1 - wrong_pairs / (found[-1] * false[-1])
    precision = (positives * found / np.maximum(found + false, 1)).sum(axis=0) / found[-1]
    return auroc, np.where(np.isnan(auroc), np.nan, precision)


def _error_terms(outcomes: ScoredCases) -> Floats:
    known = outcomes.has_prediction
    error = np.where(known, outcomes.predicted - outcomes.truth, 0)
    # Measured from one of them, equal values have a variance of exactly zero.
    truth = (outcomes.truth - outcomes.truth[known.argmax()]) * known
    return np.column_stack([known, np.abs(error), error**2, truth, truth**2])


def _regression_scores(
    cases: Floats, absolute: Floats, squared: Floats, truth: Floats, truth_squared: Floats
) -> Scores:
    spread = truth_squared - truth**2 / cases
    return {
        ("mae", None): absolute / cases,
        ("rmse", None): np.sqrt(squared / cases),
        ("r2", None): np.where(spread > 1e-12 * truth_squared, 1 - squared / spread, np.nan),
    }


def _mean(by_class: Floats) -> Floats:
    """Return the mean over the classes that have a value."""
    return np.nansum(by_class, axis=0) / (~np.isnan(by_class)).sum(axis=0)
