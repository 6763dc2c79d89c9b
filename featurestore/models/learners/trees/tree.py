"""One decision tree by scikit-learn, and the way from its trees to ours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter, shares
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.ensemble import LEAF, Ensemble, Tree, join, load_ensemble
from featurestore.models.tasks import (
    MULTICLASS,
    Targets,
    Task,
)

PARAMETERS = by_name(
    hyperparameter("max_splits", 0, "Most splits; 0 for any", search=(20, 55, 150, 500, 0)),
    hyperparameter("min_rows_to_split", 10, "Fewest rows of a node that is split", 2),
    hyperparameter("min_rows_in_leaf", 1, "Fewest rows of a leaf", 1, search=(1, 5, 20, 50)),
)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return a Gini tree. The defaults are those of MATLAB's, which the papers used."""
    tree = new_tree(parameters, seed, data.task)
    return averaged([tree.fit(data.inputs(), targets(data), data.row_weights())], np.ones(1), data)


def targets(data: TrainingData) -> Targets:
    """Return the targets as scikit-learn's trees take them."""
    return data.y if data.task == MULTICLASS else data.y.astype(np.float64)


def new_tree(parameters: Parameters, seed: int, task: Task = MULTICLASS) -> Any:
    """Return an unfitted tree.

    Several labels get a regression tree on their indicators, whose variance is the Gini impurity.
    """
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    return (DecisionTreeClassifier if task == MULTICLASS else DecisionTreeRegressor)(
        max_leaf_nodes=parameters["max_splits"] + 1 if parameters["max_splits"] else None,
        min_samples_split=parameters["min_rows_to_split"],
        min_samples_leaf=parameters["min_rows_in_leaf"],
        random_state=seed,
    )


def averaged(fitted: Sequence[Any], weights: NDArray[np.float64], data: TrainingData) -> Ensemble:
    """Return the weighted mean of scikit-learn's trees, which know only the classes that occur."""
    seen = np.unique(data.y) if data.task == MULTICLASS else slice(None)
    trees = []
    gain = np.zeros(fitted[0].n_features_in_)
    for estimator, share in zip(fitted, shares(weights), strict=True):
        nodes = estimator.tree_
        scores = np.zeros((nodes.node_count, data.n_classes))
        scores[:, seen] = share * nodes.value.reshape(nodes.node_count, -1)
        tree = Tree(
            column=np.where(nodes.children_left < 0, LEAF, nodes.feature),
            threshold=nodes.threshold,
            null_goes_left=nodes.missing_go_to_left.astype(bool),
            left=nodes.children_left,
            right=nodes.children_right,
            scores=scores,
        )
        trees.append(tree)
        gain += share * estimator.feature_importances_
    return join(trees, data, gain, log_odds=False)


LEARNER = Learner("tree", PARAMETERS, train, load_ensemble)
