"""Gradient-boosted trees by LightGBM (Ke 2017): the default learner."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import FeatureStoreError
from featurestore.models.learners import threads
from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Learner,
    Outputs,
    Parameters,
    by_name,
    hyperparameter,
    progress,
    sigmoid,
)
from featurestore.models.learners.inputs import Inputs, TrainingData, as_features
from featurestore.models.learners.onnx_graph import Graph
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
    Floats,
    Task,
)

FILE = "lightgbm.txt"

PARAMETERS = by_name(
    hyperparameter(
        "trees", 300, "Rounds of boosting, each a tree a class", 1, search=(150, 300, 600)
    ),
    hyperparameter("learning_rate", 0.05, "Step of a round", 1e-4, 1, search=(0.03, 0.05, 0.1)),
    hyperparameter("num_leaves", 24, "Most leaves of a tree", 2, 131072, search=(7, 15, 24, 63)),
    hyperparameter("max_depth", 0, "Most levels of a tree; 0 for any"),
    hyperparameter("min_data_in_leaf", 10, "Fewest rows of a leaf", 1, search=(5, 10, 20, 50)),
    hyperparameter("min_sum_hessian_in_leaf", 1e-3, "Least curvature of the loss in a leaf"),
    hyperparameter("min_gain_to_split", 0.0, "Least gain of a split"),
    hyperparameter(
        "feature_fraction",
        0.08,
        "Share of the columns that a tree sees",
        1e-3,
        1,
        search=(0.04, 0.08, 0.2, 0.5),
    ),
    hyperparameter(
        "bagging_fraction",
        1.0,
        "Share of the rows that a round sees",
        0.1,
        1,
        search=(0.6, 0.8, 1.0),
    ),
    hyperparameter("lambda_l1", 0.0, "L1 penalty on leaf scores"),
    hyperparameter("lambda_l2", 10.0, "L2 penalty on leaf scores", search=(1.0, 10.0, 30.0)),
    hyperparameter("path_smooth", 0.0, "How far small leaves are drawn to their parents"),
    hyperparameter("max_bin", 63, "Most bins that a column is cut into", 2, 65535),
    hyperparameter("extra_trees", False, "Try one random threshold a column", search=(False, True)),
)

# A number is one tree a round, and smoother for random thresholds. Chosen on ages in PTB-XL.
TASK_DEFAULTS: dict[Task, Parameters] = {
    REGRESSION: {"trees": 900, "learning_rate": 0.03, "extra_trees": True}
}

OBJECTIVES = {MULTICLASS: "multiclass", MULTILABEL: "custom", REGRESSION: "regression"}
FIXED_SETTINGS = {
    "verbosity": -1,
    "bagging_freq": 1,
    "min_data_in_bin": 1,
    # Given batches, this filter ignores `min_data_in_leaf`, and drops every column of a small set.
    "feature_pre_filter": False,
    # Each column is summed by one thread, so the trees are the same on any number of threads.
    "deterministic": True,
    "force_col_wise": True,
    # The fewest rows to place bins by that LightGBM doesn't warn of. They are held as float64.
    "bin_construct_sample_cnt": 100_000,
}
# A leaf may always be as small as this share of the mean class, or a small set couldn't be split.
LEAF_SHARE_OF_CLASS = 0.2
# A penalty that suits thousands of rows cost 0.06 of challenge score on 40 recordings of CinC 2017.
MOST_PENALTY_PER_ROW = 0.02
# However small its share, a tree sees this many columns, or it could combine none.
FEWEST_COLUMNS = 8
# LightGBM fails where a round's share of the rows rounds down to none.
FEWEST_BAGGED_ROWS = 2
BATCH_ROWS = 8192

END_OF_TREES = "\nend of trees\n"
# The bits of a split's `decision_type` in LightGBM's text format.
NULL_GOES_LEFT_BIT = 0b0010
SAW_NULLS_BIT = 0b1000


@dataclass(frozen=True)
class Boosted(Estimator):
    """LightGBM's own text model, and the same trees as arrays, which predict without LightGBM."""

    text: bytes
    trees: Ensemble

    def predict(self, x: Inputs) -> Outputs:
        """Return rows by outputs."""
        return self.trees.predict(x)

    def save(self) -> dict[str, bytes]:
        """Return both forms."""
        return {FILE: self.text} | self.trees.save()

    def importances(self) -> NDArray[np.float64]:
        """Return each column's share of what the splits gained."""
        return self.trees.importances()

    def contributions(self, x: Inputs) -> NDArray[np.float64]:
        """Return LightGBM's SHAP values: rows by outputs by columns."""
        features = as_features(x)
        shape = (len(features), self.trees.n_classes, features.shape[1] + 1)
        if len(features) == 0:
            return np.empty(shape)[:, :, :-1]
        with_expected_value = self.booster.predict(features, pred_contrib=True).reshape(shape)
        return with_expected_value[:, :, :-1]

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add the trees."""
        return self.trees.add_to_graph(graph, x)

    @cached_property
    def booster(self) -> Any:
        """The model as a `lightgbm.Booster`."""
        # The settings that follow the trees aren't needed, and LightGBM would print a warning among
        # the results for any that another of its versions wrote.
        trees = self.text.decode().partition(END_OF_TREES)[0]
        return _library().Booster(model_str=trees + END_OF_TREES)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Boosted:
    """Return the boosted trees.

    Several labels are the outputs of one booster, each with its own logistic loss. So the columns
    are binned once for all of them.
    """
    lightgbm = _library()
    settings = {**parameters, **FIXED_SETTINGS, **_eased_for_small_sets(data, parameters)}
    settings |= {"objective": OBJECTIVES[data.task], "num_class": data.n_classes}
    settings |= {"seed": seed, "num_threads": threads.allowed()}
    rounds, is_multilabel = settings.pop("trees"), data.task == MULTILABEL
    y = np.zeros(len(data)) if is_multilabel else data.y
    rows = lightgbm.Dataset(_batches(data), y, weight=data.row_weights(), params=settings)
    loss, report = _logistic_loss(data) if is_multilabel else None, progress("Round", rounds)
    try:
        with redirect_stdout(sys.stderr):  # Binning ignores `verbosity`, and prints among results.
            rows.construct()
        booster = lightgbm.Booster(settings, rows)
        for number in range(rounds):
            booster.update(fobj=loss)
            report(number + 1)
    except lightgbm.basic.LightGBMError as error:
        if "bad_alloc" in str(error):
            raise MemoryError from error
        raise FeatureStoreError(
            f"LightGBM gave up ({str(error).partition(' at /')[0].strip()}); use parameters nearer "
            "their defaults, above all min_sum_hessian_in_leaf and lambda_l2."
        ) from error
    text = booster.model_to_string()
    gain = booster.feature_importance("gain")
    trees = _parse_trees(text, data.n_classes)
    if is_multilabel:
        trees += intercepts(data.prior_log_odds())
    return Boosted(text.encode(), join(trees, data, gain, log_odds=True))


def _logistic_loss(data: TrainingData) -> Callable[[Floats, object], tuple[Floats, Floats]]:
    """Return the slope and the curvature of each label's loss, as a function of the scores."""
    priors, weights = data.prior_log_odds(), data.row_weights()[:, np.newaxis]

    def derivatives(scores: Floats, _rows: object) -> tuple[Floats, Floats]:
        probabilities = sigmoid(scores + priors)
        return weights * (probabilities - data.y), weights * probabilities * (1 - probabilities)

    return derivatives


def load(blobs: Blobs) -> Boosted:
    """Return the saved estimator, without importing LightGBM."""
    return Boosted(blobs[FILE], load_ensemble(blobs))


def _library() -> ModuleType:
    """Return LightGBM, which needs an OpenMP library that pip doesn't bring."""
    try:
        import lightgbm
    except OSError as error:
        raise FeatureStoreError(
            f"LightGBM can't be loaded ({error}); install OpenMP, with `apt install libgomp1` on "
            "Debian or Ubuntu and `brew install libomp` on macOS."
        ) from error
    return lightgbm


def _eased_for_small_sets(data: TrainingData, parameters: Parameters) -> dict[str, float]:
    """Return the limits on a tree, eased where they would keep it from learning so few values."""
    small_leaf = max(1, int(LEAF_SHARE_OF_CLASS * len(data) / data.n_classes))
    least_fraction = min(1, FEWEST_COLUMNS / as_features(data.x).shape[1])
    least_bagged = min(1, FEWEST_BAGGED_ROWS / len(data))
    return {
        "min_data_in_leaf": min(parameters["min_data_in_leaf"], small_leaf),
        "lambda_l2": min(parameters["lambda_l2"], MOST_PENALTY_PER_ROW * len(data)),
        "feature_fraction": max(parameters["feature_fraction"], least_fraction),
        "bagging_fraction": max(parameters["bagging_fraction"], least_bagged),
    }


def _batches(data: TrainingData) -> Any:
    """Return the rows in a form that LightGBM bins a batch at a time, and never copies whole."""
    import lightgbm

    x = as_features(data.x)
    rows = np.arange(len(data)) if data.rows is None else data.rows

    class Batches(lightgbm.Sequence):
        batch_size = BATCH_ROWS

        def __len__(self) -> int:
            return len(rows)

        def __getitem__(self, index: int | slice | list[int]) -> NDArray[np.float64]:
            return x[rows[index]].astype(np.float64)

    return Batches()


def _parse_trees(text: str, n_classes: int) -> list[Tree]:
    """Return the trees of a text model. Those of a round serve the classes in turn."""
    paragraphs = text.partition(END_OF_TREES)[0].split("\nTree=")[1:]
    return [_parse_tree(lines, number % n_classes) for number, lines in enumerate(paragraphs)]


def _parse_tree(paragraph: str, served_class: int) -> Tree:
    """Return a tree with its splits first. LightGBM numbers leaves apart, and writes them as ~n."""
    lines = dict(line.split("=", 1) for line in paragraph.splitlines() if "=" in line)
    leaf_scores = np.array(lines["leaf_value"].split(), dtype=np.float64)
    n_splits = len(leaf_scores) - 1

    def per_node(key: str, dtype: type, at_leaves: int = 0) -> NDArray[Any]:
        return np.array(lines[key].split() + [at_leaves] * len(leaf_scores), dtype=dtype)

    def children(key: str) -> NDArray[np.int64]:
        child = per_node(key, np.int64)
        return np.where(child < 0, n_splits + ~child, child)

    threshold = per_node("threshold", np.float64)
    decision = per_node("decision_type", np.int64)
    # Where a column had no nulls in training, LightGBM reads a null as zero.
    null_goes_left = np.where(
        decision & SAW_NULLS_BIT, (decision & NULL_GOES_LEFT_BIT) != 0, threshold >= 0
    )
    return Tree(
        column=per_node("split_feature", np.int64, LEAF),
        threshold=threshold,
        null_goes_left=null_goes_left,
        left=children("left_child"),
        right=children("right_child"),
        scores=np.concatenate([np.zeros(n_splits), leaf_scores])[:, np.newaxis],
        first_class=served_class,
    )


LEARNER = Learner("lightgbm", PARAMETERS, train, load, task_defaults=TASK_DEFAULTS)
