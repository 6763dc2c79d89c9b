"""A random forest (Breiman 2001) by scikit-learn."""

import os

import numpy as np

from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.ensemble import Ensemble, load_ensemble
from featurestore.models.learners.trees.tree import averaged

PARAMETERS = by_name(
    hyperparameter("trees", 100, "Trees", 1),
    hyperparameter("max_depth", 0, "Most levels of a tree; 0 for any", search=(8, 16, 0)),
    hyperparameter("min_rows_in_leaf", 1, "Fewest rows of a leaf", 1, search=(1, 2, 5, 10)),
    hyperparameter(
        "column_share",
        0.0,
        "Share of the columns tried at a split; 0 for their square root",
        0,
        1,
        (0.0, 0.2, 0.4),
    ),
    hyperparameter("row_share", 1.0, "Rows drawn for a tree, as a share of all", 1e-3, 1),
)
ALL_PROCESSORS = -1


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return the mean of the trees."""
    from sklearn.ensemble import RandomForestClassifier

    forest = RandomForestClassifier(
        n_estimators=parameters["trees"],
        max_depth=parameters["max_depth"] or None,
        min_samples_leaf=parameters["min_rows_in_leaf"],
        max_features=parameters["column_share"] or "sqrt",
        max_samples=max(1, round(parameters["row_share"] * len(data))),
        n_jobs=_threads(),
        random_state=seed,
    )
    forest.fit(data.inputs(), data.y, data.row_weights())
    says = np.ones(len(forest.estimators_))
    return averaged(forest.estimators_, says, forest.classes_, data.n_classes)


def _threads() -> int:
    """Return the limit of OMP_NUM_THREADS, which the other learners' libraries keep unasked."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) else ALL_PROCESSORS


LEARNER = Learner("forest", PARAMETERS, train, load_ensemble)
