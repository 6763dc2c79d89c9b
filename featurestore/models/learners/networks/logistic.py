"""Linear models by scikit-learn: logistic regression, or ridge regression for a number."""

import warnings

import numpy as np

from featurestore.errors import FeatureStoreWarning
from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter, progress
from featurestore.models.learners.inputs import TrainingData, as_features
from featurestore.models.learners.networks import dense
from featurestore.models.tasks import (
    MULTICLASS,
    REGRESSION,
    Floats,
    Targets,
)

PARAMETERS = (
    by_name(
        hyperparameter(
            "penalty", 1.0, "L2 penalty on the weights: 1 / C", 1e-9, search=(0.1, 1.0, 10.0, 100.0)
        ),
        hyperparameter("max_iterations", 1000, "Most steps of L-BFGS", 1),
    )
    | dense.PARAMETERS
)


def train(data: TrainingData, parameters: Parameters, seed: int) -> dense.Dense:
    """Return the scaling and one layer. The problem is convex, so no seed is needed."""
    from sklearn.linear_model import Ridge

    x = as_features(data.inputs())
    scaling = dense.Scaling.fit(x, parameters["clip"])
    scaled, weights = scaling.apply(x), data.row_weights()
    if data.task == REGRESSION:
        ridge = Ridge(parameters["penalty"]).fit(scaled, data.standardised()[0], weights)
        layer = np.append(ridge.coef_, ridge.intercept_)[:, np.newaxis]
    elif data.task == MULTICLASS:
        layer = _logistic(scaled, data.y, weights, parameters, 0.0)
    else:
        columns: list[Floats] = []
        report = progress("Class", data.n_classes)
        for has_label, prior in zip(data.y.T, data.prior_log_odds(), strict=True):
            columns.append(_logistic(scaled, has_label, weights, parameters, prior))
            report(len(columns))
        layer = np.hstack(columns)
    return dense.from_fitted(scaling, [layer[:-1]], [layer[-1]], data)


def _logistic(
    x: Floats, y: Targets, weights: Floats, parameters: Parameters, constant: float
) -> Floats:
    """Return a layer with its biases; only the `constant` if there is nothing to tell apart."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    if len(np.unique(y)) == 1:
        return np.append(np.zeros(x.shape[1]), constant)[:, np.newaxis]
    model = LogisticRegression(C=1 / parameters["penalty"], max_iter=parameters["max_iterations"])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(x, y, weights)
    if model.n_iter_[0] >= model.max_iter:
        advice = "The logistic model hasn't converged; raise its max_iterations or its penalty."
        warnings.warn(advice, FeatureStoreWarning, stacklevel=2)
    return np.vstack([model.coef_.T, model.intercept_])


LEARNER = Learner("logistic", PARAMETERS, train, dense.load_dense)
