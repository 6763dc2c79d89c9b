"""Fitting a predictor, with its hyperparameter search, and cross-validating that.

Whatever is learned or tuned (hyperparameters, sample weights, class weights) is so in `fit`, from
the examples that it is given. Cross-validation calls the same `fit`, so nothing leaks into a fold.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import FeatureStoreError, UsageError, listed
from featurestore.features.framework.declaration import Value
from featurestore.models.data.matrix import FeatureMatrix
from featurestore.models.data.splits import Mask, assign_folds, subjects_per_class
from featurestore.models.inference.predictor import (
    Predictor,
    decide,
    noise_code,
    tune_factors,
    vote,
)
from featurestore.models.learners.base import Learner, Parameters, Probabilities
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import Codes, ScoredCases, headline_score
from featurestore.models.options import Folds, TrainOptions

# Each inner fold costs another fit; with three, the probabilities are close to the final ones.
INNER_FOLDS = 3

Score = Callable[[TrainingData, Probabilities], float]

logger = logging.getLogger("featurestore")


# A class's weight is its share of the training cases to the power of minus this.
PRIOR_EXPONENT = 0.25


@dataclass(frozen=True)
class Examples:
    """Labelled cases with their rows. `truth` indexes `classes`; `subjects` are codes."""

    rows: FeatureMatrix
    truth: Codes
    subjects: Codes
    classes: tuple[str, ...]

    def take(self, chosen: Mask) -> Examples:
        """Return some of the cases."""
        rows = self.rows.of_cases(chosen)
        return Examples(rows, self.truth[chosen], self.subjects[chosen], self.classes)

    def folds(self, folds: Folds, seed: int) -> Iterator[Mask]:
        """Yield the test cases of each fold."""
        fold_of_case = assign_folds(self.subjects, self.truth, folds, seed)
        return (fold_of_case == fold for fold in np.unique(fold_of_case))


def fit(examples: Examples, options: TrainOptions) -> tuple[Predictor, Mapping[str, Any]]:
    """Return a predictor that has learned the examples, and the learner's parameters."""
    learner = get_learner(options.learner)
    data = _training_data(examples, weighted=options.balance == "weights")
    parameters = dict(options.parameters)
    if options.search:
        score = functools.partial(_search_score, examples, options)
        parameters = search(learner, data, parameters, score, options.search, options.seed)
    parameters = learner.resolve(parameters)
    predictor = Predictor(
        learner.fit(data, parameters, options.seed),
        options.vote,
        _class_factors(examples, replace(options, parameters=parameters, search=0)),
        noise_code(examples.classes, options.noise_label),
    )
    return predictor, parameters


def cross_validate(examples: Examples, options: TrainOptions, folds: Folds) -> ScoredCases:
    """Return each case's prediction from a predictor that saw nothing of its subject."""
    predictions = np.empty_like(examples.truth)
    probabilities = np.empty((len(predictions), len(examples.classes)), np.float32)
    n_folds = len(np.unique(examples.subjects)) if folds == "subject" else folds
    for number, tested in enumerate(examples.folds(folds, options.seed), start=1):
        logger.info("Cross-validating: fold %d of %d", number, n_folds)
        predictor, _ = fit(examples.take(~tested), options)
        found = predictor.predict(examples.rows.of_cases(tested))
        predictions[tested], probabilities[tested] = found.codes, found.probabilities
    return ScoredCases(
        examples.classes, examples.truth, predictions, probabilities, examples.subjects
    )


def search(
    learner: Learner, data: TrainingData, given: Parameters, score: Score, trials: int, seed: int
) -> dict[str, Value]:
    """Return the parameters that score best over inner folds of the data, subjects kept whole.

    Args:
        learner: The learner to tune.
        data: The training rows. No other row is looked at.
        given: The user's own parameters, which stay as they are.
        score: Rates out-of-fold probabilities of the data; higher is better.
        trials: How many settings to try. The first is the defaults, which win a tie.
        seed: Picks the settings and the folds, and is handed to the learner.
    """
    settings = candidates(learner, given, trials, seed)
    if len(np.unique(data.groups)) < INNER_FOLDS:
        raise FeatureStoreError(
            f"--search needs at least {INNER_FOLDS} subjects (else recordings) to train on; "
            "add recordings, or leave out --search."
        )
    fold = assign_folds(data.groups.astype(np.int64), data.y.astype(np.int64), INNER_FOLDS, seed)
    scores = []
    for number, parameters in enumerate(settings, 1):
        probabilities = np.empty((len(data), data.n_classes))
        for left_out in range(INNER_FOLDS):
            tested = fold == left_out
            classifier = learner.fit(data.take(~tested), parameters, seed)
            probabilities[tested] = classifier.probabilities(data.take(tested).inputs())
        scores.append(score(data, probabilities))
        logger.info("Trial %d of %d scored %.3f", number, len(settings), scores[-1])
    return settings[int(np.argmax(scores))]


def candidates(
    learner: Learner, given: Parameters, trials: int, seed: int
) -> list[dict[str, Value]]:
    """Return the defaults and then distinct random settings: `trials` of them, or all there are."""
    from sklearn.model_selection import ParameterGrid, ParameterSampler

    defaults = learner.resolve(given)
    tunable = {name: each.search for name, each in learner.parameters.items() if each.search}
    space = {name: values for name, values in tunable.items() if name not in given}
    if not space:
        raise UsageError(
            f"--search has nothing to tune, since {listed(tunable)} of {learner.name} are given; "
            "leave out --search, or one of those parameters."
        )
    drawn = ParameterSampler(space, min(trials, len(ParameterGrid(space))), random_state=seed)
    others = [defaults | setting for setting in drawn if defaults | setting != defaults]
    return [defaults, *others][:trials]


def _training_data(examples: Examples, weighted: bool) -> TrainingData:
    rows = examples.rows
    y = examples.truth[rows.case_of_row]
    weights = len(y) / np.bincount(y)[y] if weighted else None
    groups = examples.subjects[rows.case_of_row]
    return TrainingData(rows.x, y, len(examples.classes), groups, weights, rows.places)


def _search_score(
    examples: Examples, options: TrainOptions, _data: TrainingData, by_row: NDArray[np.float64]
) -> float:
    """Return the score of a trial's out-of-fold probabilities, once they have voted."""
    rows = examples.rows
    voted = vote(by_row.astype(np.float32), rows.case_of_row, rows.n_cases, options.vote)
    factors = _prior_factors(examples) if options.balance == "priors" else _even(examples)
    predictions, _ = decide(voted, factors, noise_code(examples.classes, options.noise_label))
    return headline_score(examples.truth, predictions, examples.classes)


def _even(examples: Examples) -> tuple[float, ...]:
    return (1.0,) * len(examples.classes)


def _prior_factors(examples: Examples) -> tuple[float, ...]:
    counts = np.bincount(examples.truth, minlength=len(examples.classes))
    return tuple((np.where(counts, counts / counts.max(), 1) ** -PRIOR_EXPONENT).tolist())


def _class_factors(examples: Examples, options: TrainOptions) -> tuple[float, ...]:
    """Return what each class's probability is multiplied by, so that rare classes get a chance."""
    if options.balance == "priors":
        return _prior_factors(examples)
    members = subjects_per_class(examples.subjects, examples.truth)
    if options.balance != "thresholds" or members.max() < INNER_FOLDS:
        return _even(examples)
    untuned = replace(options, balance="none")
    voted = np.empty((len(examples.truth), len(examples.classes)), np.float32)
    for tested in examples.folds(INNER_FOLDS, options.seed):
        predictor, _ = fit(examples.take(~tested), untuned)
        voted[tested] = predictor.votes(examples.rows.of_cases(tested))
    noise = noise_code(examples.classes, options.noise_label)
    return tune_factors(voted, examples.truth, examples.classes, noise)
