"""A random forest (Breiman 2001) by scikit-learn."""

import numpy as np

from featurestore.models.learners import threads
from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter, progress
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.ensemble import Ensemble, load_ensemble
from featurestore.models.learners.trees.tree import averaged, targets
from featurestore.models.tasks import (
    MULTICLASS,
)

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
# Between two reports of progress, each thread grows this many trees.
TREES_A_THREAD = 25


def train(data: TrainingData, parameters: Parameters, seed: int) -> Ensemble:
    """Return the mean of the trees."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    forest = (RandomForestClassifier if data.task == MULTICLASS else RandomForestRegressor)(
        max_depth=parameters["max_depth"] or None,
        min_samples_leaf=parameters["min_rows_in_leaf"],
        max_features=parameters["column_share"] or "sqrt",
        max_samples=max(1, round(parameters["row_share"] * len(data))),
        n_jobs=threads.allowed(),
        warm_start=True,
        random_state=seed,
    )
    x, total, step = data.inputs(), parameters["trees"], TREES_A_THREAD * forest.n_jobs
    report = progress("Tree", total)
    for count in [*range(step, total, step), total]:
        forest.set_params(n_estimators=count).fit(x, targets(data), data.row_weights())
        report(count)
    says = np.ones(len(forest.estimators_))
    return averaged(forest.estimators_, says, data)


LEARNER = Learner("forest", PARAMETERS, train, load_ensemble)
