"""The thesis's convolutional network, by PyTorch: a ResNet-18 on the waveform."""

from featurestore.errors import import_extra
from featurestore.models.learners.base import Blobs, Classifier, Learner, Parameter, Parameters
from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.networks import early_stopping

EXTRA = ("torch", "torch")

PARAMETERS = {
    "epochs": Parameter(30, "Most passes over the training rows", 1),
    "width": Parameter(
        16, "Channels of the first stage; ResNet-18's own is 64", 1, search=(16, 32)
    ),
    "kernel_radius": Parameter(3, "Reach of a convolution to each side", 1, search=(1, 3, 5)),
    "learning_rate": Parameter(3e-3, "Highest step of AdamW", 1e-6, 1, search=(1e-3, 3e-3, 1e-2)),
    "weight_decay": Parameter(0.05, "AdamW's weight decay", search=(0.01, 0.05, 0.2)),
    "batch_rows": Parameter(32, "Signals in a batch", 1),
    "max_samples": Parameter(6000, "Longest stretch of a signal that training sees at once", 1),
    "flip_signs": Parameter(True, "Turn half of the signals over, at random"),
    "half_precision": Parameter(True, "Train in bfloat16 where the hardware has it"),
} | early_stopping.PARAMETERS


def train(data: TrainingData, parameters: Parameters, seed: int) -> Classifier:
    """Return the trained network."""
    import_extra(*EXTRA)
    from featurestore.models.learners.networks import training

    return training.train(data, parameters, seed)


def load(blobs: Blobs) -> Classifier:
    """Return the saved network."""
    import_extra(*EXTRA)
    from featurestore.models.learners.networks import training

    return training.load(blobs)


LEARNER = Learner("cnn", PARAMETERS, train, load, input="waveform", extra=EXTRA)
