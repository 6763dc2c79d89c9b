"""Every learner, by name. A new one is a module with a `LEARNER`, and one line here."""

import importlib

from featurestore.errors import UsageError, unknown
from featurestore.models.learners.base import Learner

# A module is imported when its learner is first asked for, and its library later still.
MODULES = {
    "lightgbm": "trees.lightgbm",
    "tree": "trees.tree",
    "adaboost-m2": "trees.adaboost_m2",
    "forest": "trees.forest",
    "logistic": "networks.logistic",
    "xgboost": "trees.xgboost",
    "mlp": "networks.mlp",
    "knn-dtw": "knn_dtw",
    "cnn": "networks.cnn",
    "cnn-gru": "networks.cnn_gru",
}
LEARNER_NAMES = tuple(MODULES)


def get_learner(name: str) -> Learner:
    """Return the learner of that name."""
    if name not in MODULES:
        raise UsageError(unknown("learner", name, MODULES))
    return importlib.import_module(f"{__package__}.{MODULES[name]}").LEARNER
