"""Gradient-boosted trees by XGBoost (Chen 2016), which is needed to train them, not to use them."""

import json
from typing import Any

import numpy as np

from featurestore.errors import import_extra
from featurestore.models.learners import threads
from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter, progress
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.ensemble import (
    LEAF,
    Ensemble,
    Tree,
    intercepts,
    join,
    load_ensemble,
)
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
    REGRESSION,
)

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
# Every output starts from a score of zero, so the trees alone give the log-odds or the value.
OBJECTIVES = {
    MULTICLASS: {"objective": "multi:softprob", "base_score": 0.5},
    MULTILABEL: {"objective": "binary:logistic", "base_score": 0.5},
    REGRESSION: {"objective": "reg:squarederror", "base_score": 0.0},
}


def boost(data: TrainingData, parameters: Parameters, seed: int) -> Any:
    """Return the trained `xgboost.Booster`. A regression's is of the targets less their mean."""
    xgboost = import_extra(*EXTRA)
    settings = {**parameters, **OBJECTIVES[data.task], "tree_method": "hist", "seed": seed}
    settings["nthread"] = threads.allowed()
    if data.task == MULTICLASS:
        settings["num_class"] = data.n_classes
    rounds = settings.pop("trees")
    rows = xgboost.QuantileDMatrix(
        data.inputs(),
        data.y - data.y.mean() if data.task == REGRESSION else data.y.astype(np.float32),
        weight=data.row_weights(),
        max_bin=settings["max_bin"],
        nthread=settings["nthread"],
    )
    booster, report = xgboost.Booster(settings, [rows]), progress("Round", rounds)
    for number in range(rounds):
        booster.update(rows, number)
        report(number + 1)
    return booster


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return the booster's trees, read from its JSON form."""
    booster = boost(data, parameters, seed)
    model = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
    trees = [_tree(*pair) for pair in zip(model["trees"], model["tree_info"], strict=True)]
    gains = booster.get_score(importance_type="total_gain")
    gain = np.array([gains.get(f"f{column}", 0.0) for column in range(booster.num_features())])
    if data.task == REGRESSION:
        trees += intercepts(data.y.mean(keepdims=True))
    return join(trees, data, gain, log_odds=True)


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
