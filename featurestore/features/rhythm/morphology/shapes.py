"""Pieces of signal cut out around beats, a row a beat, and how alike they are.

Pieces are sampled at fixed rates, so that a shape means the same whatever the recording's rate.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot, quantile
from featurestore._jit.vectors import detrend, products_with, squared_distance, weighted_mean
from featurestore.features.rhythm.morphology.series import only

GRID_HZ = 100.0  # enough to compare the shapes of a signal that ends at 40 Hz

# A cycle is the signal around one R peak. It is sampled more finely, since waves are timed on it.
STRIDE = 2
CYCLE_HZ = STRIDE * GRID_HZ
CYCLE_R = round(0.5 * CYCLE_HZ)
CYCLE_LENGTH = CYCLE_R + round(0.6 * CYCLE_HZ) + 1

# Rows nearer to the consensus than this share of them all count about equally.
CONSENSUS_SHARE = 0.3
CONSENSUS_ROUNDS = 2


class Similarity(NamedTuple):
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
    # Columns a period apart lie alike between their samples, and so share the spline's weights.
    period = 1
    while period < length and period * step != round(period * step):
        period += 1
    for i in range(len(starts)):
        for first in range(period):
            _fill(rows[i, first::period], signal, starts[i] + first * step, round(period * step))
    return rows


@vector_kernel
def _fill(values: Floats, signal: Floats, start: float, stride: int) -> None:
    """Fill in the spline from a position on, every `stride` samples."""
    whole = int(np.floor(start))
    t, highest = start - whole, len(signal) - 3
    a, d = 0.5 * t * (t * (2 - t) - 1), 0.5 * t * t * (t - 1)
    b, c = 1 + t * t * (1.5 * t - 2.5), t * (0.5 + t * (2 - 1.5 * t))
    for j in range(len(values)):
        at = whole + j * stride
        if 1 <= at < highest:
            values[j] = (
                a * signal[at - 1] + b * signal[at] + c * signal[at + 1] + d * signal[at + 2]
            )
        else:
            values[j] = signal[1 if at < 1 else highest]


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
    """Return some columns of each row, detrended of what is left of baseline wander."""
    level = np.empty((len(rows), width))
    for i in range(len(rows)):
        # Less the first value, a row beyond the signal's end is 0, and not rounding noise.
        origin = rows[i, start]
        for j in range(width):
            level[i, j] = rows[i, np.uint64(start + j * stride)] - origin
    detrend(level)
    return level


@vector_kernel
def compare(rows: Floats, template: Floats) -> Similarity:
    """Return how like the template each row is. Both have been levelled."""
    power = dot(template, template)
    correlation, size, distance = products_with(rows, template)
    for i in range(len(rows)):
        correlation[i] /= np.sqrt(size[i] * power)
        size[i], distance[i] = np.sqrt(size[i] / power), np.sqrt(distance[i] / power)
    return Similarity(correlation, size, distance)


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
