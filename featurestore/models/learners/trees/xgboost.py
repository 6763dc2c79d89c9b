"""Gradient-boosted trees by XGBoost (Chen 2016), which is needed to train them, not to use them."""

import json
from typing import Any

import numpy as np

from featurestore.errors import import_extra
from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.ensemble import LEAF, Ensemble, Tree, join, load_ensemble

EXTRA = ("xgboost", "xgboost")

PARAMETERS = by_name(
    hyperparameter(
        "trees", 100, "Rounds of boosting, each a tree a class", 1, search=(100, 200, 400)
    ),
    hyperparameter("learning_rate", 0.3, "Step of a round", 1e-4, 1, search=(0.05, 0.1, 0.3)),
    hyperparameter("max_depth", 6, "Most levels of a tree", 1, search=(3, 4, 6, 8)),
    hyperparameter(
        "min_child_weight", 1.0, "Least curvature of the loss in a leaf", search=(1.0, 5.0)
    ),
    hyperparameter(
        "subsample", 1.0, "Share of the rows that a tree sees", 0.1, 1, search=(0.7, 1.0)
    ),
    hyperparameter(
        "colsample_bytree",
        1.0,
        "Share of the columns that a tree sees",
        1e-3,
        1,
        search=(0.3, 0.6, 1.0),
    ),
    hyperparameter("reg_lambda", 1.0, "L2 penalty on leaf scores", search=(1.0, 10.0)),
    hyperparameter("max_bin", 256, "Most bins that a column is cut into", 2, 65535),
)
# Every class starts from the same score, so the trees alone give the log-odds.
FIXED_SETTINGS = {"objective": "multi:softprob", "tree_method": "hist", "base_score": 0.5}


def boost(data: TrainingData, parameters: Parameters, seed: int) -> Any:
    """Return the trained `xgboost.Booster`."""
    xgboost = import_extra(*EXTRA)
    settings = {**parameters, **FIXED_SETTINGS, "num_class": data.n_classes, "seed": seed}
    rounds = settings.pop("trees")
    rows = xgboost.QuantileDMatrix(
        data.inputs(), data.y, weight=data.row_weights(), max_bin=settings["max_bin"]
    )
    return xgboost.train(settings, rows, rounds)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return the booster's trees, read from its JSON form."""
    booster = boost(data, parameters, seed)
    model = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
    trees = [_tree(*pair) for pair in zip(model["trees"], model["tree_info"], strict=True)]
    gains = booster.get_score(importance_type="total_gain")
    gain = np.array([gains.get(f"f{column}", 0.0) for column in range(booster.num_features())])
    return join(trees, data.n_classes, gain, log_odds=True)


def _tree(nodes: dict[str, Any], served_class: int) -> Tree:
    left = np.array(nodes["left_children"])
    # A split's threshold, below which a value goes left; or a leaf's score.
    condition = np.array(nodes["split_conditions"], dtype=np.float32)
    return Tree(
        column=np.where(left < 0, LEAF, nodes["split_indices"]),
        threshold=np.nextafter(condition, -np.inf),
        null_goes_left=np.array(nodes["default_left"], dtype=bool),
        left=left,
        right=np.array(nodes["right_children"]),
        scores=condition.astype(np.float64)[:, np.newaxis],
        first_class=served_class,
    )


LEARNER = Learner("xgboost", PARAMETERS, train, load_ensemble, extra=EXTRA)
