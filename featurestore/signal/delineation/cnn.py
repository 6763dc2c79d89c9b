"""Where the waves of a template begin and end, as a small convolutional network reads it.

Cardiologists end a wave by eye, and no threshold on slope or curvature follows them across notched,
biphasic and flat waves. benchmarks/fit_delineator.py fits the network to their marks.
"""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import SUMS_WIDTH, extreme_index, matrix_product, median
from featurestore._jit.simd import load, store, where
from featurestore.signal.delineation.templates import LENGTH, QRS_START, QRS_STOP, R_INDEX, TINY
from featurestore.signal.filters import convolve
from featurestore.signal.qrs.candidates import WORK_HZ

WEIGHTS_FILE = Path(__file__).with_name("delineator.json")
BOUNDS = ("p_onset", "p_offset", "qrs_onset", "qrs_offset", "t_onset", "t_offset")
# Each layer sees three samples this far apart; together they see half a second either way.
DILATIONS = (1, 2, 4, 8, 16, 32, 2, 1)
MARGIN = max(DILATIONS)
N_CHANNELS = 9
BROAD_TAPS = np.array([1, 2, 3, 4, 3, 2, 1]) / 16
# Slopes are compressed beyond this share of the steepest, so that P waves and complexes both show.
KNEE_SHARE = 0.02
LEAST_IRREGULARITY = 0.02
# A bound is the mean of its probabilities within 0.1 s of the likeliest sample.
BOUND_REACH = 12
NEGLIGIBLE_LOG_ODDS = 6.0


class DelineatorNetwork(NamedTuple):
    """A linear layer in, residual convolutions with rectified units, and a linear layer out."""

    entry: Singles
    """(units, channels)"""
    layers: Singles
    """(layers, units, units, 3)"""
    biases: Singles
    """(layers, units)"""
    exit: Singles
    """(bounds, units)"""


@functools.cache
def shipped_network() -> DelineatorNetwork:
    """Return the network that comes with the package."""
    stored = json.loads(WEIGHTS_FILE.read_text())
    return DelineatorNetwork(
        *(np.array(stored[part], np.float32) for part in DelineatorNetwork._fields)
    )


@kernel
def find_bounds(channels: Singles, network: DelineatorNetwork) -> tuple[Floats, Floats]:
    """Return the position of each of `BOUNDS`, and the probability that it is there."""
    return _read_off(logits_of(channels, network))


@kernel
def logits_of(channels: Singles, network: DelineatorNetwork) -> Singles:
    """Return a row for each bound: each sample's log odds against there being no such bound."""
    state = _convolutions(matrix_product(network.entry, channels), network.layers, network.biases)
    return matrix_product(network.exit, state)


@kernel
def describe(
    slopes: Singles, variance: Singles, coverage: Singles, count: int, intervals: Floats
) -> Singles:
    """Return what the network sees of a template of `count` beats, a row for each channel.

    The factors only bring each channel to a size near 1.
    """
    knee = TINY
    for k in range(QRS_START, QRS_STOP):
        knee = max(knee, KNEE_SHARE * abs(slopes[k]))
    changes = np.empty(max(len(intervals) - 1, 1))
    changes[0] = 0.0
    for i in range(len(intervals) - 1):
        changes[i] = abs(intervals[i + 1] - intervals[i])
    interval = median(intervals) if len(intervals) else WORK_HZ
    irregularity = np.log(median(changes) / interval + LEAST_IRREGULARITY) / 2 + 1
    rate, plenty = np.log(WORK_HZ / interval), 1 / np.sqrt(count)
    # The template is 0 beyond its ends.
    padded = np.zeros(LENGTH + 2, np.float32)
    for k in range(LENGTH):
        padded[k + 1] = slopes[k]
    broad, channels = convolve(padded, BROAD_TAPS), np.empty((N_CHANNELS, LENGTH), np.float32)
    for k in range(LENGTH):
        # The slope, finely and broadly; how far the beats differ; how many reach this far.
        channels[0, k] = _compressed(slopes[k] / knee)
        channels[1, k] = _compressed(2 * broad[k + 1] / knee)
        channels[2, k] = _compressed(0.4 * np.sqrt(variance[k]) / knee)
        channels[3, k] = coverage[k]
        # Where this is, and in what rhythm. The last channel serves as a bias.
        channels[4, k] = (k - R_INDEX) / R_INDEX
    for channel, value in enumerate((rate, irregularity, plenty, 1.0), 5):
        channels[channel] = value
    return channels


@kernel
def _compressed(value: float | np.float32) -> float:
    """Linear near 0, and like a fourth root far from it."""
    root = np.sqrt(np.sqrt(1 + value * value))
    return value / (root * np.sqrt(root))


@vector_kernel
def _convolutions(state: Singles, layers: Singles, biases: Singles) -> Singles:
    active = np.zeros((len(state), LENGTH + 2 * MARGIN), np.float32)
    for layer, dilation in enumerate(DILATIONS):
        for unit in range(len(state)):
            for k in range(0, LENGTH, SUMS_WIDTH):
                sums = load(state[unit], k, SUMS_WIDTH) + biases[layer, unit]
                store(active[unit], MARGIN + k, where(sums > 0, sums, 0))
        for unit in range(0, len(state), 4):
            _add_convolution(state[unit:], layers[layer, unit:], active, dilation)
    return state


@vector_kernel
def _add_convolution(state: Singles, weights: Singles, active: Singles, dilation: int) -> None:
    """Add to the first four units, which share each pass over a source."""
    for k in range(0, LENGTH, SUMS_WIDTH):
        a, b = load(state[0], k, SUMS_WIDTH), load(state[1], k, SUMS_WIDTH)
        c, d = load(state[2], k, SUMS_WIDTH), load(state[3], k, SUMS_WIDTH)
        for source in range(len(active)):
            for tap in range(3):
                values = load(active[source], MARGIN + k + (tap - 1) * dilation, SUMS_WIDTH)
                a, b = a + weights[0, source, tap] * values, b + weights[1, source, tap] * values
                c, d = c + weights[2, source, tap] * values, d + weights[3, source, tap] * values
        store(state[0], k, a)
        store(state[1], k, b)
        store(state[2], k, c)
        store(state[3], k, d)


@kernel
def _read_off(logits: Singles) -> tuple[Floats, Floats]:
    positions, probabilities = np.empty(len(logits)), np.empty(len(logits))
    for bound in range(len(logits)):
        row = logits[bound]
        top = max(extreme_index(row, 0, LENGTH, 1.0), 0)
        mass, moment, total = 0.0, 0.0, np.exp(-np.float64(row[top]))
        for k in range(LENGTH):
            if row[k] > row[top] - NEGLIGIBLE_LOG_ODDS:
                odds = np.exp(row[k] - row[top])
                total += odds
                if abs(k - top) <= BOUND_REACH:
                    mass, moment = mass + odds, moment + odds * k
        positions[bound] = moment / mass
        probabilities[bound] = mass / total
    return positions, probabilities
