"""Labelling a sequence: a small network scores each step, and Viterbi's method picks the labels.

benchmarks/sequence_fitting.py fits such networks with PyTorch.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import filled, higher, load, store

# Channels are computed this many at once, so each layer is padded to a multiple of it.
CHANNELS_AT_ONCE = 16
STEPS_AT_ONCE = 8


class ConvNet(NamedTuple):
    """One-dimensional convolutions with zero padding; all but the last are rectified."""

    layers: Indices
    """A row for each: taps, stride, dilation, and its number of output channels."""
    weights: Singles
    """Each layer's biases, and then its weights by [tap, input channel, output channel]."""


def read_network(path: Path) -> ConvNet:
    """Return the network in a JSON file: a list of layers, as `sequence_fitting` writes it."""
    return as_network(json.loads(path.read_text()))


def as_network(layers: list[dict[str, list[float]]]) -> ConvNet:
    """Return the network whose layers have these `stride`, `dilation`, `bias` and `weight`."""
    shapes, weights = [], []
    for layer in layers:
        rows = np.vstack([layer["bias"], *layer["weight"]])
        spare = -rows.shape[1] % CHANNELS_AT_ONCE
        weights.append(np.pad(rows, ((0, 0), (0, spare))).ravel())
        shapes.append((len(layer["weight"]), layer["stride"], layer["dilation"], rows.shape[1]))
    return ConvNet(np.array(shapes, np.int64), np.concatenate(weights).astype(np.float32))


@kernel
def run_network(network: ConvNet, inputs: Singles) -> Singles:
    """Return the scores by [step, label] of inputs by [step, channel].

    A layer with a stride gives one step for each whole stride of its input.
    """
    values, first = inputs, 0
    for number in range(len(network.layers)):
        taps, stride, dilation, outputs = network.layers[number]
        width = -(-outputs // CHANNELS_AT_ONCE) * CHANNELS_AT_ONCE
        floor = 0.0 if number < len(network.layers) - 1 else -np.inf
        weights = network.weights[first:]
        first += (1 + taps * values.shape[1]) * width
        values = _convolve(values, weights, taps, stride, dilation, width, floor)
    return np.ascontiguousarray(values[:, : network.layers[-1, 3]])


@vector_kernel
def _convolve(
    values: Singles,
    weights: Singles,
    taps: int,
    stride: int,
    dilation: int,
    width: int,
    floor: float,
) -> Singles:
    """Eight steps are summed side by side, so that each weight is loaded once for all of them."""
    steps, channels = len(values) // stride, values.shape[1]
    reach, hop = (taps - 1) * dilation + 1, stride * channels
    padded = np.zeros((len(values) + reach + STEPS_AT_ONCE * stride) * channels, np.float32)
    inside, flat = padded[(reach - stride) // 2 * channels :], values.reshape(-1)
    for i in range(len(flat)):
        inside[i] = flat[i]
    result = np.empty((steps + STEPS_AT_ONCE, width), np.float32)
    least = filled(weights, CHANNELS_AT_ONCE, floor)
    for step in range(0, steps, STEPS_AT_ONCE):
        for out in range(0, width, CHANNELS_AT_ONCE):
            a = b = c = d = e = f = g = h = load(weights, out, CHANNELS_AT_ONCE)
            for tap in range(taps):
                for channel in range(channels):
                    w = load(
                        weights, (1 + tap * channels + channel) * width + out, CHANNELS_AT_ONCE
                    )
                    at = step * hop + tap * dilation * channels + channel
                    a = a + w * padded[np.uint64(at)]
                    b = b + w * padded[np.uint64(at + hop)]
                    c = c + w * padded[np.uint64(at + 2 * hop)]
                    d = d + w * padded[np.uint64(at + 3 * hop)]
                    e = e + w * padded[np.uint64(at + 4 * hop)]
                    f = f + w * padded[np.uint64(at + 5 * hop)]
                    g = g + w * padded[np.uint64(at + 6 * hop)]
                    h = h + w * padded[np.uint64(at + 7 * hop)]
            rows, at = result.reshape(-1), step * width + out
            store(rows, at, higher(least, a))
            store(rows, at + width, higher(least, b))
            store(rows, at + 2 * width, higher(least, c))
            store(rows, at + 3 * width, higher(least, d))
            store(rows, at + 4 * width, higher(least, e))
            store(rows, at + 5 * width, higher(least, f))
            store(rows, at + 6 * width, higher(least, g))
            store(rows, at + 7 * width, higher(least, h))
    return result[:steps]


@kernel
def best_labels(scores: Singles, change_costs: Singles) -> Indices:
    """Return the label of each step on the path with the highest sum (Viterbi's method).

    Entering or leaving a label costs its entry in `change_costs`, except at the ends.
    """
    steps, count = scores.shape
    totals, origins = np.zeros(count), np.empty((steps, count), np.int8)
    for step in range(steps):
        best = 0
        for label in range(1, count):
            if totals[label] - change_costs[label] > totals[best] - change_costs[best]:
                best = label
        left = totals[best] - change_costs[best]
        for label in range(count):
            entered = left - change_costs[label]
            origins[step, label] = best if entered > totals[label] else label
            totals[label] = max(entered, totals[label]) + scores[step, label]
    labels, label = np.empty(steps, np.int64), 0
    for other in range(count):
        label = other if totals[other] > totals[label] else label
    for step in range(steps - 1, -1, -1):
        labels[step] = label
        label = int(origins[step, label])
    return labels
