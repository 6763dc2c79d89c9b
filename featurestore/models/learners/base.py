"""The interface of every learner, and of what it has learned."""

import io
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import FeatureStoreError, UsageError, import_extra, unknown
from featurestore.features.framework.declaration import Parameter, Value
from featurestore.models.learners.inputs import Inputs, TrainingData
from featurestore.models.tasks import (
    MULTICLASS,
    MULTILABEL,
    REGRESSION,
    Task,
)

if TYPE_CHECKING:
    from featurestore.models.learners.onnx_graph import Graph

Parameters = Mapping[str, Any]
Blobs = Mapping[str, bytes]
Outputs = NDArray[np.float64]
"""Rows by classes, of probabilities; for a regression, one column of values."""

# The libraries hold settings in 32 bits, and LightGBM lets a larger number wrap round unremarked.
LARGEST_VALUE = 10**9
PROGRESS_EVERY_S = 5.0

logger = logging.getLogger("featurestore")


class Estimator(ABC):
    """What a learner has learned."""

    @abstractmethod
    def predict(self, x: Inputs) -> Outputs:
        """Return each row's outputs, which don't depend on the other rows."""

    @abstractmethod
    def save(self) -> dict[str, bytes]:
        """Return the files, by name, from which the learner's `load` rebuilds this estimator."""

    def importances(self) -> NDArray[np.float64] | None:
        """Return each column's share in the estimator's decisions, or None if it can't tell."""
        return None

    def contributions(self, x: Inputs) -> NDArray[np.float64] | None:
        """Return what each value adds to each log-odds or value, or None if it can't tell.

        The axes are rows, outputs and columns.
        """
        return None

    def add_to_graph(self, graph: "Graph", x: str) -> str:
        """Add the ONNX nodes that compute `predict` of `x`, and return their output."""
        raise FeatureStoreError("This kind of model has no ONNX form; train another to export.")


def hyperparameter(
    name: str,
    default: Value,
    description: str,
    minimum: float = 0,
    maximum: float = LARGEST_VALUE,
    search: tuple[Value, ...] = (),
) -> Parameter:
    """Return a learner's setting, with the bounds that all libraries share unless it has others."""
    return Parameter(name, default, description, minimum=minimum, maximum=maximum, search=search)


def by_name(*parameters: Parameter) -> dict[str, Parameter]:
    """Return the parameters by their names. A later one replaces an earlier one's value."""
    return {parameter.name: parameter for parameter in parameters}


@dataclass(frozen=True)
class Learner:
    """A learning algorithm.

    Attributes:
        name: What `--learner` calls it.
        parameters: Its hyperparameters.
        train: Learns from the data, given a value for every parameter and a seed.
        load: Rebuilds an estimator from what its `save` returned.
        input: Whether it takes a matrix of features, or waveforms.
        holds_samples: Whether its estimators keep their training rows, which erasure must reach.
        extra: The module that training imports and the extra that brings it, if one is needed.
        tasks: The kinds of target that it can learn.
        task_defaults: For a task, the hyperparameters whose default is another.
        takes_leads: Whether its waveforms may have several leads.
    """

    name: str
    parameters: Mapping[str, Parameter]
    train: Callable[[TrainingData, Parameters, int], Estimator]
    load: Callable[[Blobs], Estimator]
    input: Literal["features", "waveform"] = "features"
    holds_samples: bool = False
    extra: tuple[str, str] | None = None
    tasks: tuple[Task, ...] = (MULTICLASS, MULTILABEL, REGRESSION)
    task_defaults: Mapping[Task, Parameters] = field(default_factory=dict)
    takes_leads: bool = False

    def resolve(self, given: Parameters | None = None, task: Task = MULTICLASS) -> dict[str, Value]:
        """Return a value for every parameter: the one given, checked, or else its default."""
        values = {name: parameter.value for name, parameter in self.parameters.items()}
        for name, value in {**self.task_defaults.get(task, {}), **(given or {})}.items():
            if name not in values:
                raise UsageError(unknown(f"{self.name} parameter", name, values))
            values[name] = self.parameters[name].checked(value)
        return values

    def require_extra(self) -> None:
        """Raise the command that installs what training needs, if that is missing."""
        if self.extra:
            import_extra(*self.extra)

    def fit(
        self, data: TrainingData, parameters: Parameters | None = None, seed: int = 0
    ) -> Estimator:
        """Return an estimator of the data. The same arguments give the same estimator."""
        if not len(data):
            raise FeatureStoreError(
                "A fold leaves no usable recording to learn from; label more recordings, or leave "
                "out --cv and --balance thresholds."
            )
        try:
            return self.train(data, self.resolve(parameters, data.task), seed)
        except MemoryError as error:
            raise FeatureStoreError(
                f"Training {self.name} ran out of memory; lower --max-rows, or those of its "
                "parameters that set the size of the model or of a batch."
            ) from error


def progress(step: str, total: int) -> Callable[[int], None]:
    """Return a function that hears how many steps are done, and says so every few seconds."""
    shown_at = time.monotonic()

    def report(done: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at >= PROGRESS_EVERY_S:
            logger.info("%s %d of %d", step, done, total)
            shown_at = time.monotonic()

    return report


def pack(arrays: Mapping[str, Any]) -> bytes:
    """Return the arrays as an .npz file."""
    file = io.BytesIO()
    np.savez_compressed(file, allow_pickle=False, **arrays)
    return file.getvalue()


def unpack(blob: bytes) -> dict[str, Any]:
    """Return the arrays and plain numbers of an .npz file. One with a pickle is refused."""
    with np.load(io.BytesIO(blob), allow_pickle=False) as arrays:
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def activated(scores: NDArray[np.floating[Any]], task: Task) -> Outputs:
    """Return the outputs that have these log-odds; for a regression, the scores themselves."""
    if task == MULTICLASS:
        return softmax(scores)
    return sigmoid(scores) if task == MULTILABEL else scores.astype(np.float64)


def add_activation(graph: "Graph", scores: str, task: Task) -> str:
    """Add `activated`."""
    if task == REGRESSION:
        return scores
    return graph.node("Softmax" if task == MULTICLASS else "Sigmoid", [scores])


def sigmoid(scores: NDArray[np.floating[Any]]) -> Outputs:
    """Return the probability that has each of these log-odds."""
    return np.exp(-np.logaddexp(0, -scores, dtype=np.float64))


def softmax(scores: NDArray[np.floating[Any]]) -> Outputs:
    """Return the probabilities that have these log-odds, row by row."""
    odds = np.exp(scores - scores.max(axis=1, keepdims=True), dtype=np.float64)
    return odds / odds.sum(axis=1, keepdims=True)


def shares(amounts: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
    """Return the amounts as shares of their sum; zeros if that is zero."""
    return amounts.astype(np.float64) / (amounts.sum(dtype=np.float64) or 1)
