"""Multinomial logistic regression by scikit-learn."""

import warnings

import numpy as np

from featurestore.errors import FeatureStoreWarning
from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter
from featurestore.models.learners.inputs import TrainingData, as_features
from featurestore.models.learners.networks import dense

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
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    x = as_features(data.inputs())
    scaling = dense.Scaling.fit(x, parameters["clip"])
    classes = np.unique(data.y)
    if len(classes) == 1:  # scikit-learn refuses a fold with nothing to tell apart.
        return dense.from_fitted(
            scaling, [np.zeros((x.shape[1], 1))], [np.zeros(1)], classes, data.n_classes
        )
    model = LogisticRegression(C=1 / parameters["penalty"], max_iter=parameters["max_iterations"])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(scaling.apply(x), data.y, data.row_weights())
    if model.n_iter_[0] >= model.max_iter:
        advice = "The logistic model hasn't converged; raise its max_iterations or its penalty."
        warnings.warn(advice, FeatureStoreWarning, stacklevel=2)
    return dense.from_fitted(scaling, [model.coef_.T], [model.intercept_], classes, data.n_classes)


LEARNER = Learner("logistic", PARAMETERS, train, dense.load_dense)
