"""The detector's four small networks, and the weights that come with the package."""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Singles
from featurestore._jit.jit import vector_kernel
from featurestore._jit.numeric import matrix_product

WEIGHTS_FILE = Path(__file__).with_name("detector.json")


class Perceptron(NamedTuple):
    """Two hidden layers of rectified units. The last row of each array is its bias."""

    first: Singles
    second: Singles
    output: Singles


class DetectorWeights(NamedTuple):
    """All that the detector has learned. benchmarks/fit_detector.py fits it."""

    waveform: Perceptron
    """Judges a candidate by the signal around it."""
    context: Perceptron
    """Judges it again, against the recording's own beats."""
    intervals: Perceptron
    """Judges each length of RR interval against the local rhythm."""
    leads: Perceptron
    """Gives each of several leads its vote on a complex."""


@functools.cache
def shipped_weights() -> DetectorWeights:
    """Return the weights that come with the package."""
    stored = json.loads(WEIGHTS_FILE.read_text())
    return DetectorWeights(
        *(
            Perceptron(*(np.array(stored[name][part], np.float32) for part in Perceptron._fields))
            for name in DetectorWeights._fields
        )
    )


@vector_kernel
def forward(network: Perceptron, inputs: Singles) -> tuple[Singles, Singles]:
    """Return the output for each row of the inputs, and a row of its last hidden units."""
    hidden = _layer(_layer(inputs, network.first), network.second)
    outputs, weights = np.empty(len(inputs), np.float32), network.output
    for i in range(len(inputs)):
        total = weights[-1]
        for unit in range(hidden.shape[1]):
            total += weights[unit] * hidden[i, unit]
        outputs[i] = total
    return outputs, hidden


@vector_kernel
def _layer(inputs: Singles, weights: Singles) -> Singles:
    """Return `np.maximum(inputs @ weights[:-1] + weights[-1], 0)`."""
    sums, bias = matrix_product(inputs, weights[: len(weights) - 1]), weights[len(weights) - 1]
    for i in range(len(sums)):
        row = sums[i]
        for unit in range(len(row)):
            row[unit] = max(row[unit] + bias[unit], np.float32(0))
    return sums
