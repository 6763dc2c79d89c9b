"""The thesis's recurrent network: its ResNet-18, then a bidirectional GRU."""

from dataclasses import replace

from featurestore.models.learners.base import Parameter
from featurestore.models.learners.networks import cnn

PARAMETERS = cnn.PARAMETERS | {"gru_units": Parameter(128, "Units of each direction", 1)}

LEARNER = replace(cnn.LEARNER, name="cnn-gru", parameters=PARAMETERS)
