"""The convolutional network of Ivora 2020, by PyTorch: a ResNet-18 on the waveform."""

from featurestore.errors import import_extra
from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Learner,
    Parameters,
    by_name,
    hyperparameter,
)
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.networks import early_stopping

EXTRA = ("torch", "torch")

PARAMETERS = (
    by_name(
        hyperparameter("epochs", 30, "Most passes over the training rows", 1),
        hyperparameter(
            "width", 16, "Channels of the first stage; ResNet-18's own is 64", 1, search=(16, 32)
        ),
        hyperparameter(
            "kernel_radius", 3, "Reach of a convolution to each side", 1, search=(1, 3, 5)
        ),
        hyperparameter(
            "learning_rate", 3e-3, "Highest step of AdamW", 1e-6, 1, search=(1e-3, 3e-3, 1e-2)
        ),
        hyperparameter("weight_decay", 0.05, "AdamW's weight decay", search=(0.01, 0.05, 0.2)),
        hyperparameter("batch_rows", 32, "Signals in a batch", 1),
        hyperparameter(
            "max_samples", 6000, "Longest stretch of a signal that training sees at once", 1
        ),
        hyperparameter("flip_signs", True, "Turn half of the signals over, if they have one lead"),
        hyperparameter("half_precision", True, "Train in bfloat16 where the hardware has it"),
    )
    | early_stopping.PARAMETERS
)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Estimator:
    """Return the trained network."""
    import_extra(*EXTRA)
    from featurestore.models.learners.networks import training

    return training.train(data, parameters, seed)


def load(blobs: Blobs) -> Estimator:
    """Return the saved network."""
    import_extra(*EXTRA)
    from featurestore.models.learners.networks import training

    return training.load(blobs)


LEARNER = Learner("cnn", PARAMETERS, train, load, input="waveform", extra=EXTRA, takes_leads=True)
