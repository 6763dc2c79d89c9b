"""Pieces of signal cut out around beats, a row a beat, and how alike they are.

Pieces are sampled at fixed rates, so that a shape means the same whatever the recording's rate.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot, quantile
from featurestore._jit.simd import filled, load_or, store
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

WIDTH = 16
COLUMN_NUMBERS = np.arange(float(CYCLE_LENGTH))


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
    """Return some columns of each row less their least-squares line: what is left of wander."""
    middle, spread = (width - 1) / 2, width * (width * width - 1) / 12
    level = np.empty((len(rows), width))
    for i in range(len(rows)):
        # Less the first value, a row beyond the signal's end is 0, and not rounding noise.
        origin = rows[i, start]
        for j in range(width):
            level[i, j] = rows[i, np.uint64(start + j * stride)] - origin
    for i in range(len(rows)):
        totals = moments = filled(level[i], WIDTH, 0)
        for j in range(0, width, WIDTH):
            values, lags = (
                load_or(level[i], j, WIDTH, 0),
                load_or(COLUMN_NUMBERS, j, WIDTH, 0) - middle,
            )
            totals, moments = totals + values, moments + values * lags
        offset, slope = totals.sum() / width, moments.sum() / spread
        for j in range(0, width, WIDTH):
            line = offset + slope * (load_or(COLUMN_NUMBERS, j, WIDTH, 0) - middle)
            store(level[i], j, load_or(level[i], j, WIDTH, 0) - line)
    return level


@vector_kernel
def squared_distance(first: Floats, second: Floats) -> float:
    """Return the sum of squared differences of two rows of one length."""
    sums = filled(first, WIDTH, 0)
    for j in range(0, len(first), WIDTH):
        differences = load_or(first, j, WIDTH, 0) - load_or(second, j, WIDTH, 0)
        sums = sums + differences * differences
    return sums.sum()


@vector_kernel
def weighted_mean(rows: Floats, weights: Floats) -> Floats:
    """Return the mean row."""
    mean, total = np.empty(rows.shape[1]), 0.0
    for weight in weights:
        total += weight
    for j in range(0, len(mean), WIDTH):
        sums = filled(mean, WIDTH, 0)
        for i in range(len(rows)):
            sums = sums + weights[i] * load_or(rows[i], j, WIDTH, 0)
        store(mean, j, sums / total)
    return mean


@vector_kernel
def compare(rows: Floats, template: Floats) -> Similarity:
    """Return how like the template each row is. Both have been levelled."""
    table, power = np.empty((3, len(rows))), dot(template, template)
    correlation, size, distance = table[0], table[1], table[2]
    for i in range(len(rows)):
        powers = products = errors = filled(template, WIDTH, 0)
        for j in range(0, len(template), WIDTH):
            own, usual = load_or(rows[i], j, WIDTH, 0), load_or(template, j, WIDTH, 0)
            powers, products = powers + own * own, products + own * usual
            errors = errors + (own - usual) * (own - usual)
        correlation[i], size[i], distance[i] = products.sum(), powers.sum(), errors.sum()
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
