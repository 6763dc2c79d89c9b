"""AdaBoost.M2 (Freund 1996) over scikit-learn's trees.

scikit-learn's own AdaBoost is SAMME, which weighs rows. M2 weighs each pair of a row and a wrong
class, so that later trees work on the very confusions that remain.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.models.learners.base import (
    Learner,
    Parameters,
    by_name,
    hyperparameter,
    progress,
    shares,
)
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees import tree
from featurestore.models.learners.trees.ensemble import Ensemble, load_ensemble
from featurestore.models.tasks import (
    MULTICLASS,
)

# The defaults are those of Bin 2017.
PARAMETERS = by_name(
    hyperparameter("trees", 20, "Rounds of boosting", 1, search=(20, 50, 100, 200)),
    hyperparameter(
        "learning_rate", 1.0, "Shrinks each round; 1 as published", 1e-4, 1, (0.1, 0.3, 1.0)
    ),
    *tree.PARAMETERS.values(),
    hyperparameter("max_splits", 55, "Most splits of a tree; 0 for any", search=(10, 25, 55, 120)),
)
# A tree with this pseudo-loss is no better than guessing.
CHANCE_LOSS = 0.5
# Keeps the say of a tree finite when it makes no mistake, and above zero when it knows nothing.
LOSS_MARGIN = 1e-10


@dataclass(frozen=True)
class BoostingRound:
    """One round: its tree, that tree's say in the vote, and the weights left for the next."""

    tree: Any
    say: float
    pair_weights: NDArray[np.float64]


def rounds(data: TrainingData, parameters: Parameters, seed: int) -> Iterator[BoostingRound]:
    """Yield the rounds, until a tree is perfect or useless."""
    x = data.inputs()
    classes, truth = np.unique(data.y, return_inverse=True)
    is_wrong = truth[:, np.newaxis] != np.arange(len(classes))
    pair_weights = shares(is_wrong * data.row_weights()[:, np.newaxis])
    row_weights = data.row_weights()
    report = progress("Round", parameters["trees"])
    for number in range(parameters["trees"]):
        report(number)
        fitted = tree.new_tree(parameters, seed + number).fit(x, truth, row_weights)
        belief = fitted.predict_proba(x)
        belief_in_truth = belief[np.arange(len(truth)), truth, np.newaxis]
        # 0 where the tree is sure of the true class, 1 where it is sure of this wrong one.
        confusion = (1 - belief_in_truth + belief) / 2
        pseudo_loss = float(np.sum(pair_weights * confusion))
        bounded = np.clip(pseudo_loss, LOSS_MARGIN, CHANCE_LOSS - LOSS_MARGIN)
        say = parameters["learning_rate"] * float(np.log((1 - bounded) / bounded))
        pair_weights = shares(pair_weights * np.exp(-say * (1 - confusion)))
        row_weights = pair_weights.sum(axis=1)
        yield BoostingRound(fitted, say, pair_weights)
        if bounded != pseudo_loss:
            return


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return the trees' beliefs, averaged by their say."""
    trees, says = zip(
        *((each.tree, each.say) for each in rounds(data, parameters, seed)), strict=True
    )
    return tree.averaged(trees, np.array(says), data)


LEARNER = Learner("adaboost-m2", PARAMETERS, train, load_ensemble, tasks=(MULTICLASS,))
