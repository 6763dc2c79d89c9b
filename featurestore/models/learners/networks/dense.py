"""Dense layers as plain arrays, after filling nulls and scaling: a linear model or an MLP."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from featurestore.models.learners.base import (
    Blobs,
    Estimator,
    Outputs,
    activated,
    add_activation,
    by_name,
    hyperparameter,
    pack,
    shares,
    unpack,
)
from featurestore.models.learners.inputs import Features, Inputs, TrainingData, as_features
from featurestore.models.learners.onnx_graph import Graph
from featurestore.models.tasks import (
    MULTICLASS,
    REGRESSION,
    Task,
)

SCALING_FILE = "scaling.npz"
LAYERS_FILE = "layers.npz"
TASK_FILE = "task.txt"
# The log-odds of a class that training never saw: its probability comes out as zero.
UNSEEN_LOG_ODDS = -1e30
# Bounds the memory of a wide hidden layer.
BATCH_ROWS = 8192

PARAMETERS = by_name(
    hyperparameter("clip", 5.0, "Most deviations that a value may lie from its column's mean", 0.1),
)


@dataclass(frozen=True)
class Scaling:
    """Nulls become the column's median; then values become deviations from its mean, clipped."""

    median: NDArray[np.float64]
    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    clip: float

    @classmethod
    def fit(cls, x: Features, clip: float) -> Self:
        """Return the scaling of these rows. A column that they hold constant will be ignored."""
        median, mean, deviation = np.array([_describe(column) for column in x.T]).T
        return cls(median, mean, deviation, clip)

    def apply(self, x: Features) -> NDArray[np.float64]:
        """Return the scaled rows."""
        values = np.where(np.isnan(x), self.median, x)
        values -= self.mean
        values /= self.deviation
        return np.clip(values, -self.clip, self.clip, out=values)

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add `apply`."""
        constants = (self.median, self.mean, self.deviation, -self.clip, self.clip)
        median, mean, deviation, low, high = (graph.constant(c, np.float64) for c in constants)
        filled = graph.node("Where", [graph.node("IsNaN", [x]), median, graph.cast(x, np.float64)])
        scaled = graph.node("Div", [graph.node("Sub", [filled, mean]), deviation])
        return graph.node("Clip", [scaled, low, high])


def _describe(column: NDArray[np.float32]) -> tuple[float, float, float]:
    """Return the median, and the mean and deviation once it has taken the place of nulls."""
    values = column.astype(np.float64)
    nulls = np.isnan(values)
    median = 0.0 if nulls.all() else float(np.median(values[~nulls]))
    values[nulls] = median
    return median, float(values.mean()), float(values.std()) if np.ptp(values) else np.inf


@dataclass(frozen=True)
class Dense(Estimator):
    """Layers with ReLUs between them. A layer is inputs by outputs, with a last row of biases."""

    scaling: Scaling
    layers: tuple[NDArray[np.float64], ...]
    task: Task = MULTICLASS

    def predict(self, x: Inputs) -> Outputs:
        """Return rows by outputs."""
        features = as_features(x)
        batches = np.array_split(features, len(features) // BATCH_ROWS + 1)
        return activated(np.concatenate([self._scores(batch) for batch in batches]), self.task)

    def _scores(self, x: Features) -> NDArray[np.float64]:
        values = self.scaling.apply(x)
        for depth, layer in enumerate(self.layers):
            values = (np.maximum(values, 0) if depth else values) @ layer[:-1] + layer[-1]
        return values

    def save(self) -> dict[str, bytes]:
        """Return the scaling and the layers, as arrays."""
        layers = {str(depth): layer for depth, layer in enumerate(self.layers)}
        return {
            SCALING_FILE: pack(asdict(self.scaling)),
            LAYERS_FILE: pack(layers),
            TASK_FILE: self.task.encode(),
        }

    def importances(self) -> NDArray[np.float64] | None:
        """Return each column's share of a linear model's weights."""
        if len(self.layers) > 1:
            return None
        return shares(np.abs(self.layers[0][:-1]).sum(axis=1))

    def contributions(self, x: Inputs) -> NDArray[np.float64] | None:
        """Return a linear model's terms: rows by outputs by columns."""
        if len(self.layers) > 1:
            return None
        return self.scaling.apply(as_features(x))[:, np.newaxis, :] * self.layers[0][:-1].T

    def add_to_graph(self, graph: Graph, x: str) -> str:
        """Add the scaling and the layers."""
        values = self.scaling.add_to_graph(graph, x)
        for depth, layer in enumerate(self.layers):
            learned = [graph.constant(part, np.float64) for part in (layer[:-1], layer[-1])]
            values = graph.node(
                "Gemm", [graph.node("Relu", [values]) if depth else values, *learned]
            )
        return graph.cast(add_activation(graph, values, self.task), np.float32)


def from_fitted(
    scaling: Scaling,
    weights: Sequence[NDArray[np.float64]],
    biases: Sequence[NDArray[np.float64]],
    data: TrainingData,
) -> Dense:
    """Return a copy of scikit-learn's layers, with an output for every class, seen or not.

    A regression's layers have learned the standardised targets.
    """
    *hidden, last = (
        np.vstack(pair, dtype=np.float64) for pair in zip(weights, biases, strict=True)
    )
    if data.task == REGRESSION:
        _, mean, deviation = data.standardised()
        last *= deviation
        last[-1] += mean
    if data.task != MULTICLASS:
        return Dense(scaling, (*hidden, last), data.task)
    classes = np.unique(data.y)
    if last.shape[1] < len(classes):  # For two classes it keeps only the log-odds of the second.
        last = np.hstack([-last / 2, last / 2])
    widened = np.zeros((len(last), data.n_classes))
    widened[-1] = UNSEEN_LOG_ODDS
    widened[:, classes] = last
    return Dense(scaling, (*hidden, widened))


def load_dense(blobs: Blobs) -> Dense:
    """Return the saved estimator."""
    layers = unpack(blobs[LAYERS_FILE])
    in_order = tuple(layers[str(depth)] for depth in range(len(layers)))
    task = cast("Task", blobs.get(TASK_FILE, b"").decode() or MULTICLASS)
    return Dense(Scaling(**unpack(blobs[SCALING_FILE])), in_order, task)
