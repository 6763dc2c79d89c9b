"""Fitting a predictor, with its hyperparameter search, and cross-validating that.

Whatever is learned or tuned (hyperparameters, class weights, thresholds) is so in `fit`, from the
examples that it is given. Cross-validation calls the same `fit`, so nothing leaks into a fold.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from featurestore.errors import FeatureStoreError, UsageError, listed
from featurestore.features.framework.declaration import Value
from featurestore.models.data.matrix import FeatureMatrix
from featurestore.models.data.splits import assign_folds, strata, subjects_per_class
from featurestore.models.inference.decision import (
    EVEN_ODDS,
    DecisionRule,
    Predictions,
    noise_code,
    tune_thresholds,
    tune_weights,
)
from featurestore.models.inference.predictor import Predictor
from featurestore.models.learners.base import Learner, Outputs, Parameters
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.registry import get_learner
from featurestore.models.metrics import ScoredCases
from featurestore.models.metrics.scores import tuning_score
from featurestore.models.options import TrainOptions
from featurestore.models.tasks import MULTICLASS, MULTILABEL, Codes, Mask, Targets, Task

# Each inner fold costs another fit; with three, the probabilities are close to the final ones.
INNER_FOLDS = 3
# Thresholds for several labels take no further fold once so many cases have been predicted.
ENOUGH_FOR_THRESHOLDS = 4000
# A class's weight is its share of the training cases to the power of minus this.
PRIOR_EXPONENT = 0.25

Score = Callable[[TrainingData, Outputs], float]

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class Examples:
    """Cases with their rows, their true targets and, as codes, their subjects."""

    rows: FeatureMatrix
    truth: Targets
    subjects: Codes
    classes: tuple[str, ...]
    task: Task

    def take(self, chosen: Mask) -> Examples:
        """Return some of the cases."""
        rows = self.rows.of_cases(chosen)
        return replace(self, rows=rows, truth=self.truth[chosen], subjects=self.subjects[chosen])

    def beside(self, found: Predictions) -> ScoredCases:
        """Return the truth beside some predictions for the cases."""
        return ScoredCases(
            self.classes, self.truth, found.targets, found.probabilities, self.subjects, self.task
        )


def fit(examples: Examples, options: TrainOptions) -> tuple[Predictor, Mapping[str, Any]]:
    """Return a predictor that has learned the examples, and the learner's hyperparameters."""
    learner = get_learner(options.learner)
    data = _training_data(examples, weighted=options.balance == "weights")
    parameters, rule = dict(options.parameters), _untuned_rule(examples, options)
    if options.search:
        score = functools.partial(_search_score, examples, rule)
        parameters = search(learner, data, parameters, score, options.search, options.seed)
    parameters = learner.resolve(parameters, examples.task)
    estimator = learner.fit(data, parameters, options.seed)
    if options.balance == "thresholds":
        untuned = replace(options, parameters=parameters, search=0, balance="none")
        rule = _tuned_rule(examples, untuned, rule)
    return Predictor(estimator, rule), parameters


def cross_validate(examples: Examples, options: TrainOptions, fold_of_case: Codes) -> ScoredCases:
    """Return each case's prediction from a predictor that saw nothing of its subject."""
    folds, parts = np.unique(fold_of_case), []
    for number, fold in enumerate(folds, start=1):
        logger.info("Cross-validating: fold %d of %d", number, len(folds))
        tested = fold_of_case == fold
        # Folds that are given may part the copies of one signal.
        learned = ~np.isin(examples.subjects, examples.subjects[tested])
        predictor, _ = fit(examples.take(learned), options)
        parts.append(predictor.predict(examples.rows.of_cases(tested)))
    found = Predictions.joined(parts)
    place = np.argsort(np.argsort(fold_of_case, kind="stable"))
    return examples.beside(Predictions(*(column[place] for column in vars(found).values())))


def search(
    learner: Learner, data: TrainingData, given: Parameters, score: Score, trials: int, seed: int
) -> dict[str, Value]:
    """Return the parameters that score best over inner folds of the data, subjects kept whole.

    Args:
        learner: The learner to tune.
        data: The training rows. No other row is looked at.
        given: The user's own parameters, which stay as they are.
        score: Rates out-of-fold outputs of the data; higher is better.
        trials: How many settings to try. The first is the defaults, which win a tie.
        seed: Picks the settings and the folds, and is handed to the learner.
    """
    settings = candidates(learner, given, trials, seed, data.task)
    if len(np.unique(data.groups)) < INNER_FOLDS:
        raise FeatureStoreError(
            f"--search needs at least {INNER_FOLDS} subjects (else recordings) to train on; "
            "add recordings, or leave out --search."
        )
    fold = assign_folds(data.groups.astype(np.int64), strata(data.y, data.task), INNER_FOLDS, seed)
    scores = []
    for number, parameters in enumerate(settings, 1):
        outputs = np.empty((len(data), data.n_classes))
        for left_out in range(INNER_FOLDS):
            tested = fold == left_out
            estimator = learner.fit(data.take(~tested), parameters, seed)
            outputs[tested] = estimator.predict(data.take(tested).inputs())
        scores.append(score(data, outputs))
        logger.info("Trial %d of %d scored %.3f", number, len(settings), abs(scores[-1]))
    return settings[int(np.argmax(scores))]


def candidates(
    learner: Learner, given: Parameters, trials: int, seed: int, task: Task = MULTICLASS
) -> list[dict[str, Value]]:
    """Return the defaults and then distinct random settings: `trials` of them, or all there are."""
    from sklearn.model_selection import ParameterGrid, ParameterSampler

    defaults = learner.resolve(given, task)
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
    groups, n_outputs = examples.subjects[rows.case_of_row], len(examples.classes) or 1
    return TrainingData(rows.x, y, n_outputs, groups, weights, rows.places, examples.task)


def _search_score(
    examples: Examples, rule: DecisionRule, _data: TrainingData, by_row: Outputs
) -> float:
    """Return the score of a trial's out-of-fold outputs, once they have voted."""
    rows = examples.rows
    pooled = rule.pool(by_row.astype(np.float32), rows.case_of_row, rows.n_cases)
    return tuning_score(examples.beside(rule.decide(pooled, rows.withheld)))


def _untuned_rule(examples: Examples, options: TrainOptions) -> DecisionRule:
    """Return the rule that takes probabilities as they are, or helps classes by their priors."""
    n_classes, by_priors = len(examples.classes), options.balance == "priors"
    weights, thresholds = np.ones(n_classes), np.empty(0)
    if examples.task == MULTILABEL:
        thresholds = np.full(n_classes, EVEN_ODDS)
        if by_priors:
            positives = examples.truth.sum(axis=0)
            odds = ((positives + 1) / (len(examples.truth) - positives + 1)) ** PRIOR_EXPONENT
            thresholds = odds / (1 + odds)
    elif by_priors:
        counts = np.bincount(examples.truth, minlength=n_classes)
        weights = np.where(counts, counts / counts.max(), 1) ** -PRIOR_EXPONENT
    noise = noise_code(examples.classes, options.noise_label)
    return DecisionRule(
        examples.task, options.vote, tuple(weights.tolist()), tuple(thresholds.tolist()), noise
    )


def _tuned_rule(examples: Examples, untuned: TrainOptions, rule: DecisionRule) -> DecisionRule:
    """Return the rule that scores best on inner folds of the examples, if they make any."""
    by_class = strata(examples.truth, examples.task)
    if subjects_per_class(examples.subjects, by_class).max() < INNER_FOLDS:
        return rule
    voted = np.full((len(examples.truth), len(examples.classes)), np.nan, np.float32)
    fold_of_case = assign_folds(examples.subjects, by_class, INNER_FOLDS, untuned.seed)
    for fold in range(INNER_FOLDS):
        logger.info("Tuning thresholds: inner fold %d of %d", fold + 1, INNER_FOLDS)
        tested = fold_of_case == fold
        predictor, _ = fit(examples.take(~tested), untuned)
        voted[tested] = predictor.votes(examples.rows.of_cases(tested))
        if examples.task == MULTILABEL and (fold_of_case <= fold).sum() >= ENOUGH_FOR_THRESHOLDS:
            break
    if examples.task == MULTICLASS:
        weights = tune_weights(voted, examples.truth, examples.classes, rule.noise)
        return replace(rule, weights=weights)
    return replace(rule, thresholds=tune_thresholds(voted, examples.truth))
