"""One decision tree by scikit-learn, and the way from its trees to ours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter, shares
from featurestore.models.learners.inputs import Indices, TrainingData
from featurestore.models.learners.trees.ensemble import LEAF, Ensemble, Tree, join, load_ensemble

PARAMETERS = by_name(
    hyperparameter("max_splits", 0, "Most splits; 0 for any", search=(20, 55, 150, 500, 0)),
    hyperparameter("min_rows_to_split", 10, "Fewest rows of a node that is split", 2),
    hyperparameter("min_rows_in_leaf", 1, "Fewest rows of a leaf", 1, search=(1, 5, 20, 50)),
)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return a Gini tree. The defaults are those of MATLAB's, which the papers used."""
    tree = new_tree(parameters, seed).fit(data.inputs(), data.y, data.row_weights())
    return averaged([tree], np.ones(1), tree.classes_, data.n_classes)


def new_tree(parameters: Parameters, seed: int) -> Any:
    """Return an unfitted `DecisionTreeClassifier`."""
    from sklearn.tree import DecisionTreeClassifier

    return DecisionTreeClassifier(
        max_leaf_nodes=parameters["max_splits"] + 1 if parameters["max_splits"] else None,
        min_samples_split=parameters["min_rows_to_split"],
        min_samples_leaf=parameters["min_rows_in_leaf"],
        random_state=seed,
    )


def averaged(
    fitted: Sequence[Any], weights: NDArray[np.float64], classes: Indices, n_classes: int
) -> Ensemble:
    """Return the weighted mean of scikit-learn's trees, which saw only the given classes."""
    trees = []
    gain = np.zeros(fitted[0].n_features_in_)
    for estimator, share in zip(fitted, shares(weights), strict=True):
        nodes = estimator.tree_
        scores = np.zeros((nodes.node_count, n_classes))
        scores[:, classes] = share * nodes.value[:, 0, :]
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
    return join(trees, n_classes, gain, log_odds=False)


LEARNER = Learner("tree", PARAMETERS, train, load_ensemble)
