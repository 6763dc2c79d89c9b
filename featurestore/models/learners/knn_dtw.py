"""Nearest neighbours under dynamic time warping, by dtaidistance: the baseline of Ivora 2020."""

import logging
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import import_extra
from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Learner,
    Outputs,
    Parameters,
    by_name,
    hyperparameter,
    pack,
    unpack,
)
from featurestore.models.learners.inputs import Inputs, TrainingData, as_waveforms
from featurestore.models.learners.standardise import standardised
from featurestore.models.tasks import (
    MULTICLASS,
    Targets,
    Task,
)

FILE = "neighbours.npz"
EXTRA = ("dtaidistance.dtw", "dtw")
# Signals compared with the references in one call, and between two reports of progress.
BATCH_ROWS = 64

PARAMETERS = by_name(
    hyperparameter("neighbours", 5, "References that vote", 1, search=(1, 5, 15)),
    hyperparameter("points", 250, "Points compared, from the start of each signal", 2),
    hyperparameter("samples_per_point", 4, "Samples averaged into a point", 1),
    hyperparameter(
        "window", 25, "Most points by which time may warp; 0 for any", search=(10, 25, 50)
    ),
    hyperparameter("max_references", 10_000, "Most training signals kept, picked at random", 1),
)

logger = logging.getLogger("featurestore")


@dataclass(frozen=True)
class Neighbours(Estimator):
    """The training signals, shortened, each with its target and the weight of its vote."""

    references: NDArray[np.float32]
    classes: Targets
    weights: NDArray[np.float64]
    n_classes: int
    neighbours: int
    samples_per_point: int
    window: int
    task: Task = MULTICLASS

    def predict(self, x: Inputs) -> Outputs:
        """Return the weighted mean of the nearest references' targets."""
        targets = np.eye(self.n_classes)[self.classes] if self.task == MULTICLASS else self.classes
        votes = np.zeros((len(x), self.n_classes))
        for start in range(0, len(x), BATCH_ROWS):
            if start:
                logger.info("Compared %d of %d signals with their neighbours", start, len(x))
            distances = self.distances(x[start : start + BATCH_ROWS])
            nearest = np.argsort(distances, axis=1, kind="stable")[:, : self.neighbours]
            for row, voters in enumerate(nearest, start):
                votes[row] = np.average(targets[voters], axis=0, weights=self.weights[voters])
        return votes

    def distances(self, x: Inputs) -> NDArray[np.float64]:
        """Return the warped distance from each signal to each reference."""
        queries = shortened(x, self.references.shape[1], self.samples_per_point)
        series = np.concatenate([queries, self.references], dtype=np.float64)
        pairs = ((0, len(queries)), (len(queries), len(series)))
        # dtaidistance counts the diagonal into its window.
        window = self.window + 1 if self.window else None
        distances = import_extra(*EXTRA).distance_matrix(
            series, block=pairs, compact=True, window=window, use_c=True, parallel=True
        )
        return np.reshape(distances, (len(queries), len(self.references)))

    def save(self) -> dict[str, bytes]:
        """Return the references and the settings as arrays."""
        return {FILE: pack(asdict(self))}


def shortened(x: Inputs, points: int, samples_per_point: int) -> NDArray[np.float32]:
    """Return the start of each signal, standardised, padded with zeros and averaged into points."""
    starts = np.zeros((len(x), points * samples_per_point), dtype=np.float32)
    for row, signal in zip(starts, as_waveforms(x), strict=True):
        row[: len(signal)] = standardised(signal[: len(row)])
    return starts.reshape(len(x), points, samples_per_point).mean(axis=2)


def train(data: TrainingData, parameters: Parameters, seed: int) -> Neighbours:
    """Return the references. All the work is left to prediction."""
    kept = data.take(
        np.random.default_rng(seed).permutation(len(data))[: parameters["max_references"]]
    )
    return Neighbours(
        references=shortened(kept.inputs(), parameters["points"], parameters["samples_per_point"]),
        classes=kept.y,
        weights=kept.row_weights(),
        n_classes=data.n_classes,
        neighbours=parameters["neighbours"],
        samples_per_point=parameters["samples_per_point"],
        window=parameters["window"],
        task=data.task,
    )


def load(blobs: Blobs) -> Neighbours:
    """Return the saved references."""
    return Neighbours(**unpack(blobs[FILE]))


LEARNER = Learner(
    "knn-dtw", PARAMETERS, train, load, input="waveform", holds_samples=True, extra=EXTRA
)
