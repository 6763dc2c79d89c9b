"""Pieces of signal cut out around beats, a row a beat, and how alike they are.

Pieces are sampled at fixed rates, so that a shape means the same whatever the recording's rate.
"""

from typing import NamedTuple

import numpy as np

from featurestore.features.rhythm.series import only
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import quantile

GRID_HZ = 100.0  # enough to compare the shapes of a signal that ends at 40 Hz

# A cycle is the signal around one R peak. It is sampled more finely, since waves are timed on it.
STRIDE = 2
CYCLE_HZ = STRIDE * GRID_HZ
CYCLE_R = round(0.5 * CYCLE_HZ)
CYCLE_LENGTH = CYCLE_R + round(0.6 * CYCLE_HZ) + 1

# Rows nearer to the consensus than this share of them all count about equally.
CONSENSUS_SHARE = 0.3
CONSENSUS_ROUNDS = 2


class Likeness(NamedTuple):
    """How each row compares with a template."""

    correlation: Floats
    size: Floats
    """The row's norm over the template's."""
    distance: Floats
    """The norm of their difference over the template's."""


@vector_kernel
def cut(signal: Floats, starts: Floats, step: float, length: int) -> Floats:
    """Return `length` values from each start, `step` samples apart, on a Catmull-Rom spline.

    Beyond the ends of the signal, the last values that the spline can reach are held.
    """
    rows = np.empty((len(starts), length))
    highest = len(signal) - 3.0
    for i in range(len(starts)):
        for j in range(length):
            position = min(max(starts[i] + j * step, 1.0), highest)
            at = np.uint64(position - 1)  # unsigned, so that no index is checked for being negative
            t = position - 1 - at
            a, b = signal[at], signal[at + np.uint64(1)]
            c, d = signal[at + np.uint64(2)], signal[at + np.uint64(3)]
            bend = 2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)
            rows[i, j] = b + 0.5 * t * (c - a + t * bend)
    return rows


@kernel
def cut_cycles(signal: Floats, fs_hz: float, peaks: Floats) -> Floats:
    """Return the cycle around each R peak, whose position is in samples."""
    step = fs_hz / CYCLE_HZ
    return cut(signal, peaks - CYCLE_R * step, step, CYCLE_LENGTH)


@kernel
def pieces(cycles: Floats, first_s: float, last_s: float) -> Floats:
    """Return each cycle from `first_s` to `last_s` after R, on the grid and levelled."""
    first, last = round(first_s * GRID_HZ), round(last_s * GRID_HZ)
    return levelled(cycles, CYCLE_R + STRIDE * first, STRIDE, last - first + 1)


@vector_kernel
def levelled(rows: Floats, start: int, stride: int, width: int) -> Floats:
    """Return some columns of each row less their least-squares line: what is left of wander."""
    middle, spread = (width - 1) / 2, width * (width * width - 1) / 12
    level = np.empty((len(rows), width))
    for i in range(len(rows)):
        total = moment = 0.0
        for j in range(width):
            # Less the first value, a row beyond the signal's end is 0, and not rounding noise.
            level[i, j] = value = rows[i, np.uint64(start + j * stride)] - rows[i, start]
            total += value
            moment += value * (j - middle)
        offset, slope = total / width, moment / spread
        for j in range(width):
            level[i, j] -= offset + slope * (j - middle)
    return level


@vector_kernel
def dot(first: Floats, second: Floats) -> float:
    """Return the sum of products over the length of the first."""
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@vector_kernel
def squared_distance(first: Floats, second: Floats) -> float:
    """Return the sum of squared differences."""
    total = 0.0
    for j in range(len(first)):
        total += (first[j] - second[j]) ** 2
    return total


@vector_kernel
def weighted_mean(rows: Floats, weights: Floats) -> Floats:
    """Return the mean row."""
    mean, total = np.zeros(rows.shape[1]), 0.0
    for weight in weights:
        total += weight
    for i in range(len(rows)):
        share = weights[i] / total
        for j in range(len(mean)):
            mean[j] += share * rows[i, j]
    return mean


@vector_kernel
def compare(rows: Floats, template: Floats) -> Likeness:
    """Return how like the template each row is. Both have been levelled."""
    table, power = np.empty((3, len(rows))), dot(template, template)
    for i in range(len(rows)):
        own_power = product = error = 0.0
        for j in range(len(template)):
            own_power += rows[i, j] * rows[i, j]
            product += rows[i, j] * template[j]
            error += (rows[i, j] - template[j]) ** 2
        table[0, i] = product / np.sqrt(own_power * power)
        table[1, i] = np.sqrt(own_power / power)
        table[2, i] = np.sqrt(error / power)
    return Likeness(table[0], table[1], table[2])


@kernel
def consensus_weights(rows: Floats, eligible: Flags) -> Floats:
    """Return weights under which noisy and odd rows drop out of the mean of the eligible ones.

    This is as robust as a median beat, and quieter: a clean beat counts for more than a fair one.
    """
    weights, errors = np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(rows)):
        weights[i] = eligible[i]
    for _ in range(CONSENSUS_ROUNDS):
        mean = weighted_mean(rows, weights)
        for i in range(len(rows)):
            errors[i] = squared_distance(rows[i], mean)
        usual = quantile(only(errors, eligible), CONSENSUS_SHARE)
        for i in range(len(rows)):
            excess = errors[i] / usual if errors[i] > 0 else 0.0
            weights[i] = eligible[i] / (1 + excess) ** 2
    return weights


@kernel
def agreement(rows: Floats, eligible: Flags) -> float:
    """Return the mean correlation of all pairs of eligible rows, which no template flatters."""
    total, members = np.zeros(rows.shape[1]), 0
    for i in range(len(rows)):
        power = dot(rows[i], rows[i])
        if eligible[i] and power > 0:
            members += 1
            scale = 1 / np.sqrt(power)
            for j in range(len(total)):
                total[j] += rows[i, j] * scale
    return (dot(total, total) - members) / (members * (members - 1)) if members > 1 else np.nan
