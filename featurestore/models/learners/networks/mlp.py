"""A perceptron with one hidden layer, by scikit-learn."""

import logging

import numpy as np

from featurestore.models.learners.base import Learner, Parameters, by_name, hyperparameter
from featurestore.models.learners.inputs import TrainingData, as_features
from featurestore.models.learners.networks import dense, early_stopping
from featurestore.models.tasks import (
    MULTICLASS,
    REGRESSION,
)

PARAMETERS = by_name(
    hyperparameter("units", 512, "Hidden units", 1, search=(64, 256, 512)),
    hyperparameter("epochs", 100, "Most passes over the training rows", 1),
    hyperparameter("learning_rate", 1e-3, "Step of Adam", 1e-6, 1, search=(3e-4, 1e-3, 3e-3)),
    hyperparameter("penalty", 0.1, "L2 penalty on the weights", search=(1e-3, 0.1, 0.3, 1.0)),
    hyperparameter("batch_rows", 128, "Rows in a batch", 1),
    *dense.PARAMETERS.values(),
    *early_stopping.PARAMETERS.values(),
)


def train(data: TrainingData, parameters: Parameters, seed: int) -> dense.Dense:
    """Return the scaling and two layers, after their best epoch.

    scikit-learn's own early stopping would put one subject on both sides, so it isn't used.
    """
    from sklearn.neural_network import MLPClassifier, MLPRegressor

    training, validation = early_stopping.set_aside(data, parameters["validation_share"], seed)
    x = as_features(training.inputs())
    scaling = dense.Scaling.fit(x, parameters["clip"])
    scaled = scaling.apply(x).astype(np.float32)
    model = (MLPRegressor if data.task == REGRESSION else MLPClassifier)(
        hidden_layer_sizes=(parameters["units"],),
        alpha=parameters["penalty"],
        batch_size=min(parameters["batch_rows"], len(training)),
        learning_rate_init=parameters["learning_rate"],
        # A bare number would be read anew at each call, and shuffle every epoch the same way.
        random_state=np.random.RandomState(seed),
    )

    def run_epoch() -> dense.Dense:
        if data.task == REGRESSION:
            model.partial_fit(scaled, training.standardised()[0], training.row_weights())
        else:
            classes = np.unique(training.y) if data.task == MULTICLASS else range(data.n_classes)
            model.partial_fit(scaled, training.y, training.row_weights(), classes)
        return dense.from_fitted(scaling, model.coefs_, model.intercepts_, training)

    # Its epochs are too quick to be worth a line each.
    return early_stopping.best_state(
        run_epoch, dense.Dense.predict, validation, parameters, logging.DEBUG
    )


LEARNER = Learner("mlp", PARAMETERS, train, dense.load_dense)
