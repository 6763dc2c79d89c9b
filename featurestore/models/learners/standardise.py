"""Each waveform brought to a mean of zero and a deviation of one, in NumPy and in ONNX."""

import numpy as np
from numpy.typing import NDArray

from featurestore.models.learners.onnx_graph import Graph

# Far below any ECG in any unit. It keeps a flat signal flat.
SMALLEST_DEVIATION = 1e-12


def standardised(signal: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return each lead in deviations from its mean. Invalid samples become zeros."""
    valid = ~np.isnan(signal)
    count = np.maximum(1, valid.sum(axis=-1, keepdims=True))
    filled = np.where(valid, signal, 0).astype(np.float64)
    centred = np.where(valid, filled - filled.sum(axis=-1, keepdims=True) / count, 0)
    deviation = np.sqrt(np.square(centred).sum(axis=-1, keepdims=True) / count)
    return (centred / np.maximum(deviation, SMALLEST_DEVIATION)).astype(np.float32)


def add_standardising(graph: Graph, signals: str) -> str:
    """Add `standardised`, for each row."""
    zero, one, smallest = (graph.constant(n, np.float64) for n in (0, 1, SMALLEST_DEVIATION))
    along_time = graph.constant([-1], np.int64)
    invalid = graph.node("IsNaN", [signals])
    valid = graph.cast(graph.node("Not", [invalid]), np.float64)
    count = graph.node("Max", [graph.node("ReduceSum", [valid, along_time]), one])

    def mean(values: str) -> str:
        return graph.node("Div", [graph.node("ReduceSum", [values, along_time]), count])

    filled = graph.node("Where", [invalid, zero, graph.cast(signals, np.float64)])
    centred = graph.node("Mul", [graph.node("Sub", [filled, mean(filled)]), valid])
    deviation = graph.node("Sqrt", [mean(graph.node("Mul", [centred, centred]))])
    scaled = graph.node("Div", [centred, graph.node("Max", [deviation, smallest])])
    return graph.cast(scaled, np.float32)
