"""The recurrent network of Ivora 2020: its ResNet-18, then a bidirectional GRU."""

from dataclasses import replace

from featurestore.models.learners.base import by_name, hyperparameter
from featurestore.models.learners.networks import cnn

PARAMETERS = cnn.PARAMETERS | by_name(
    hyperparameter("gru_units", 128, "Units of each direction", 1)
)

LEARNER = replace(cnn.LEARNER, name="cnn-gru", parameters=PARAMETERS)
