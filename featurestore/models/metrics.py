"""Scores of a model's predictions, with confidence intervals from resampling whole subjects."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import from_stored

# The code, and the key in a confusion matrix, of a case that the model gave no class.
NO_PREDICTION = -1
NO_PREDICTION_KEY = ""
CHALLENGE_CLASSES = ("N", "A", "O")
CHALLENGE_NOISE = "~"
METRICS = ("accuracy", "macro_f1", "challenge_score")
CONFIDENCE = 0.95
# Enough that an interval's ends move by about 2 % of its width from one seed to the next.
RESAMPLES = 2000
# Resamples are drawn in rounds, each holding at most this many counts in memory.
MOST_COUNTS_AT_ONCE = 4_000_000

Floats = NDArray[np.float64]
Codes = NDArray[np.int64]


@dataclass(frozen=True)
class ScoredCases:
    """What a model predicted beside what is true, an entry a case (a segment or a frame).

    `truth` and `predicted` index `classes`. Cases of one of the `subjects` are resampled together.
    """

    classes: tuple[str, ...]
    truth: Codes
    predicted: Codes
    probabilities: NDArray[np.float32]
    subjects: Codes


@dataclass(frozen=True)
class ClassScores:
    """How well one class is found. `support` is the number of cases that truly have it."""

    precision: float
    recall: float
    f1: float
    support: int


@dataclass(frozen=True)
class Metrics:
    """Scores over the classes that occur in the truth.

    `confusion[true][predicted]` is a count. `challenge_score` is None but for CinC 2017's classes.
    """

    count: int
    subjects: int
    accuracy: float
    macro_f1: float
    challenge_score: float | None
    intervals: Mapping[str, tuple[float, float]]
    per_class: Mapping[str, ClassScores]
    confusion: Mapping[str, Mapping[str, int]]

    @property
    def headline(self) -> str:
        """The name of the metric to go by: the challenge's where it applies, else macro F1."""
        return "macro_f1" if self.challenge_score is None else "challenge_score"

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> Metrics:
        """Return the metrics that `dataclasses.asdict` described."""
        intervals = {name: tuple(ends) for name, ends in fields["intervals"].items()}
        per_class = {
            name: from_stored(ClassScores, scores, "A model")
            for name, scores in fields["per_class"].items()
        }
        return from_stored(
            Metrics, {**fields, "intervals": intervals, "per_class": per_class}, "A model"
        )


@dataclass(frozen=True)
class Difference:
    """One model's score minus another's on the same cases, with its interval."""

    value: float
    low: float
    high: float


def measure(outcomes: ScoredCases) -> Metrics:
    """Return the scores of the predictions, each with its 95 % confidence interval."""
    by_subject = _tally_by_subject(outcomes)
    tally = by_subject.sum(axis=0)
    scores = _scores(tally, outcomes.classes)
    resampled = _scores(_resample(by_subject), outcomes.classes)
    return Metrics(
        count=len(outcomes.truth),
        subjects=len(by_subject),
        accuracy=float(scores["accuracy"]),
        macro_f1=float(scores["macro_f1"]),
        challenge_score=float(scores["challenge_score"]) if "challenge_score" in scores else None,
        intervals={name: _interval(resampled[name], CONFIDENCE) for name in scores},
        per_class=_per_class(tally, outcomes.classes),
        confusion=_confusion(outcomes),
    )


def paired_differences(
    first: ScoredCases, second: ScoredCases, confidence: float = CONFIDENCE
) -> dict[str, Difference]:
    """Return each metric of `first` minus that of `second`, which are of the same cases in order.

    Both are scored on each resample of the subjects, so what they have in common cancels.
    """
    of_first, of_second = _tally_by_subject(first), _tally_by_subject(second)
    both = np.concatenate([of_first, of_second], axis=-1)

    def differences(tally: Floats) -> dict[str, Floats]:
        ahead = _scores(tally[..., : len(first.classes)], first.classes)
        # The second may be older than one of the challenge's classes.
        as_challenge = "challenge_score" in ahead
        behind = _scores(tally[..., len(first.classes) :], second.classes, as_challenge)
        return {name: ahead[name] - behind[name] for name in ahead}

    resampled = differences(_resample(both))
    return {
        name: Difference(float(value), *_interval(resampled[name], confidence))
        for name, value in differences(both.sum(axis=0)).items()
    }


def headline_score(truth: Codes, predictions: Codes, classes: Sequence[str]) -> float:
    """Return the challenge score where it applies, else macro F1: what tuning maximises."""
    everyone = np.zeros(len(truth), np.int64)
    scores = _scores(_tally(truth, predictions, everyone, len(classes))[0], classes)
    return float(scores.get("challenge_score", scores["macro_f1"]))


def _tally_by_subject(outcomes: ScoredCases) -> Floats:
    _, subjects = np.unique(outcomes.subjects, return_inverse=True)
    return _tally(outcomes.truth, outcomes.predicted, subjects, len(outcomes.classes))


def _tally(truth: Codes, predictions: Codes, subjects: Codes, n_classes: int) -> Floats:
    """Count each class's hits, true cases and predictions: an array [subject, 3, class]."""
    n_subjects = int(subjects.max()) + 1

    def count(codes: Codes, among: NDArray[np.bool_] | slice) -> Codes:
        cells = subjects[among] * n_classes + codes[among]
        return np.bincount(cells, minlength=n_subjects * n_classes).reshape(-1, n_classes)

    hits, support = count(truth, truth == predictions), count(truth, slice(None))
    predicted = count(predictions, predictions != NO_PREDICTION)
    return np.stack([hits, support, predicted], axis=1).astype(np.float64)


def _resample(by_subject: Floats) -> Floats:
    """Return the tallies of subjects drawn with replacement: an array [resample, 3, class].

    Subjects with equal tallies are interchangeable, so it is enough to draw how many of each kind
    a resample holds. A million single recordings are then a few dozen kinds.
    """
    n_subjects = len(by_subject)
    kinds, members = np.unique(by_subject.reshape(n_subjects, -1), axis=0, return_counts=True)
    random = np.random.default_rng(0)
    per_round = max(1, MOST_COUNTS_AT_ONCE // len(kinds))
    rounds = [
        random.multinomial(n_subjects, members / n_subjects, min(per_round, left)) @ kinds
        for left in range(RESAMPLES, 0, -per_round)
    ]
    return np.concatenate(rounds).reshape(RESAMPLES, *by_subject.shape[1:])


def _scores(tally: Floats, classes: Sequence[str], as_challenge: bool = False) -> dict[str, Floats]:
    """Return each metric of one tally [3, class] or of many [..., 3, class]."""
    hits, support, predicted = np.moveaxis(tally, -2, 0)
    f1 = _ratio(2 * hits, support + predicted)
    occurs = support > 0
    scores = {
        "accuracy": _ratio(hits.sum(axis=-1), support.sum(axis=-1)),
        "macro_f1": _ratio(f1.sum(axis=-1), occurs.sum(axis=-1)),
    }
    anywhere = occurs.reshape(-1, len(classes)).any(axis=0)
    true_classes = itertools.compress(classes, anywhere)
    # A small hold-out may lack one of the three, and a model may know a class too many.
    if as_challenge or _are_the_challenges(classes) or _are_the_challenges(true_classes):
        counted = occurs & np.isin(classes, CHALLENGE_CLASSES)
        scores["challenge_score"] = _ratio((f1 * counted).sum(axis=-1), counted.sum(axis=-1))
    return scores


def _are_the_challenges(classes: Iterable[str]) -> bool:
    return set(classes) - {CHALLENGE_NOISE} == set(CHALLENGE_CLASSES)


def _per_class(tally: Floats, classes: Sequence[str]) -> dict[str, ClassScores]:
    return {
        name: ClassScores(
            precision=float(hits / predicted) if predicted else 0.0,
            recall=float(hits / support),
            f1=float(2 * hits / (support + predicted)),
            support=int(support),
        )
        for name, hits, support, predicted in zip(classes, *tally, strict=True)
        if support
    }


def _confusion(outcomes: ScoredCases) -> dict[str, dict[str, int]]:
    names = [*outcomes.classes, NO_PREDICTION_KEY]
    counts = np.zeros((len(names), len(names)), np.int64)
    np.add.at(counts, (outcomes.truth, outcomes.predicted), 1)
    rows = np.flatnonzero(counts.sum(axis=1))
    columns = np.flatnonzero(counts.sum(axis=1) + counts.sum(axis=0))
    return {
        names[row]: {names[column]: int(counts[row, column]) for column in columns} for row in rows
    }


def _interval(resampled: Floats, confidence: float) -> tuple[float, float]:
    low, high = np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2])
    return float(low), float(high)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.maximum(whole, 1)
