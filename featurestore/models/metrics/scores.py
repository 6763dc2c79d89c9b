"""A model's scores, with confidence intervals from resampling whole subjects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from featurestore.errors import from_stored
from featurestore.models.metrics.bootstrap import CHALLENGE_CLASSES, Scorer, is_challenge
from featurestore.models.metrics.cases import ScoredCases
from featurestore.models.tasks import MULTICLASS, MULTILABEL, REGRESSION, Codes, Floats, Task

CONFIDENCE = 0.95
# The key in a confusion matrix of the cases to which the model gave no class.
NO_PREDICTION_KEY = ""

Metric: TypeAlias = Literal[
    "challenge_score",
    "macro_f1",
    "accuracy",
    "macro_auroc",
    "macro_average_precision",
    "mae",
    "rmse",
    "r2",
]
LOWER_IS_BETTER = ("mae", "rmse")
Intervals: TypeAlias = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class ClassScores:
    """How well one class is told from the rest. A score that has no value is None.

    Attributes:
        precision: The share of the cases predicted as the class that have it; 0 if none was.
        recall: The share of those that have it that were predicted so: the sensitivity.
        f1: The harmonic mean of the two.
        support: How many cases have it.
        specificity: The share of the other cases that weren't predicted as the class.
        auroc: The area under the ROC curve.
        average_precision: The area under the precision-recall curve, without interpolation.
        brier_score: The mean squared error of the probability.
        calibration_error: The mean gap between probability and frequency, over ten equal bins.
        intervals: The 95 % confidence interval of each score.
    """

    precision: float
    recall: float
    f1: float
    support: int
    specificity: float | None = None
    auroc: float | None = None
    average_precision: float | None = None
    brier_score: float | None = None
    calibration_error: float | None = None
    intervals: Intervals = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """Scores over the classes that occur in the truth, or of a regression. The others are None.

    Attributes:
        count: How many cases were scored.
        subjects: How many subjects they are of.
        task: "multiclass", "multilabel" or "regression".
        unpredicted: How many cases have no prediction. A regression's scores leave them out.
        accuracy: The share of the cases whose label, or whole set of labels, is right.
        macro_f1: The mean F1 of the classes.
        challenge_score: The mean F1 of N, A and O, where the classes are CinC 2017's.
        macro_auroc: The mean AUROC of the classes that have both outcomes.
        macro_average_precision: Their mean average precision.
        mae: The mean absolute error.
        rmse: The root mean squared error.
        r2: The coefficient of determination.
        intervals: The 95 % confidence interval of each of those that has a value.
        per_class: Each class's scores.
        confusion: Counts, as `confusion[true][predicted]`; empty unless the task is multiclass.
    """

    count: int
    subjects: int
    task: Task = MULTICLASS
    unpredicted: int | None = None
    accuracy: float | None = None
    macro_f1: float | None = None
    challenge_score: float | None = None
    macro_auroc: float | None = None
    macro_average_precision: float | None = None
    mae: float | None = None
    rmse: float | None = None
    r2: float | None = None
    intervals: Intervals
    per_class: Mapping[str, ClassScores]
    confusion: Mapping[str, Mapping[str, int]]

    @property
    def headline(self) -> Metric:
        """The name of the metric to go by."""
        if self.task == REGRESSION:
            return "mae"
        if self.task == MULTILABEL and self.macro_auroc is not None:
            return "macro_auroc"
        return "macro_f1" if self.challenge_score is None else "challenge_score"

    @property
    def score(self) -> float | None:
        """The value of the headline metric; None for a regression that predicted nothing."""
        value: float | None = getattr(self, self.headline)
        return value

    @staticmethod
    def from_json(fields: Mapping[str, Any]) -> Metrics:
        """Return the metrics that `dataclasses.asdict` described."""

        def with_tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
            intervals = stored.get("intervals", {})
            return {**stored, "intervals": {name: tuple(intervals[name]) for name in intervals}}

        per_class = {
            name: from_stored(ClassScores, with_tuples(scores), "A model")
            for name, scores in fields["per_class"].items()
        }
        parsed = with_tuples(fields) | {"per_class": per_class}
        return from_stored(Metrics, parsed, "A model")


@dataclass(frozen=True)
class Difference:
    """One model's score minus another's on the same cases, with its confidence interval."""

    value: float
    low: float
    high: float


def measure(outcomes: ScoredCases) -> Metrics:
    """Return the scores of the predictions, each with its 95 % confidence interval."""
    scorer = Scorer(outcomes)
    scores, resampled = scorer.scores(), scorer.resampled()

    def scores_of(name: str | None) -> dict[str, Any]:
        own = {metric: value for (metric, of), value in scores.items() if of == name}
        intervals = {metric: _interval(resampled[metric, name], CONFIDENCE) for metric in own}
        return {**own, "intervals": intervals}

    return Metrics(
        count=len(outcomes),
        subjects=scorer.n_subjects,
        task=outcomes.task,
        unpredicted=int((~outcomes.has_prediction).sum()),
        per_class={
            name: ClassScores(support=int(is_true.sum()), **scores_of(name))
            for name, (is_true, _) in outcomes.one_vs_rest().items()
        },
        confusion=_confusion(outcomes) if outcomes.task == MULTICLASS else {},
        **scores_of(None),
    )


def paired_differences(
    first: ScoredCases, second: ScoredCases, confidence: float = CONFIDENCE
) -> dict[str, Difference]:
    """Return each metric of `first` minus that of `second`, which are of the same cases in order.

    Both are scored on each resample of the subjects, so what they have in common cancels.
    """
    ours = Scorer(first)
    ahead = ours.scores()
    # The second may be older than one of the challenge's classes.
    theirs = Scorer(second, as_challenge=("challenge_score", None) in ahead)
    behind = theirs.scores()
    resampled_ahead, resampled_behind = ours.resampled(), theirs.resampled()
    return {
        key[0]: Difference(
            ahead[key] - behind[key],
            *_interval(resampled_ahead[key] - resampled_behind[key], confidence),
        )
        for key in ahead
        if key[1] is None and key in behind
    }


def tuning_score(outcomes: ScoredCases) -> float:
    """Return the headline metric, signed so that higher is better, with no bootstrap."""
    if outcomes.task == MULTICLASS:
        return f1_score(outcomes.truth, outcomes.predicted, outcomes.classes)
    scores = Scorer(outcomes).scores()
    if outcomes.task == REGRESSION:
        return -scores["mae", None]
    return scores.get(("macro_auroc", None), scores["macro_f1", None])


def f1_score(truth: Codes, predicted: Codes, classes: Sequence[str]) -> float:
    """Return the challenge score where it applies, else macro F1, quickly enough to tune by."""
    hits, support, given = (
        np.bincount(codes, minlength=len(classes))
        for codes in (truth[truth == predicted], truth, predicted[predicted >= 0])
    )
    counted = support > 0
    if is_challenge(classes, counted):
        counted &= np.isin(classes, CHALLENGE_CLASSES)
    return float((2 * hits[counted] / (support + given)[counted]).sum() / max(1, counted.sum()))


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
    """Return the percentile interval, over the resamples in which the metric has a value."""
    known = resampled[~np.isnan(resampled)]
    low, high = np.quantile(known, [(1 - confidence) / 2, (1 + confidence) / 2])
    return float(low), float(high)
