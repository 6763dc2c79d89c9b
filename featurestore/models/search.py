"""Random search for a learner's parameters, within the rows that it is then trained on."""

import logging
from collections.abc import Callable

import numpy as np

from featurestore.errors import FeatureStoreError, UsageError, listed
from featurestore.models.learners.base import Learner, Parameters, Probabilities, Value
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.splits import assign_folds

# Each trial is trained this many times. More would cost more than they sharpen the choice.
INNER_FOLDS = 3

Score = Callable[[TrainingData, Probabilities], float]

logger = logging.getLogger("featurestore")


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
