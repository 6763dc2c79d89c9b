"""Pieces of signal cut out around beats, a row a beat, and how alike they are.

Every piece is sampled on one grid, so that shapes mean the same at any sampling rate.
"""

from typing import NamedTuple

import numpy as np

from featurestore.features.rhythm.series import only
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import quantile

GRID_HZ = 100.0  # enough for a signal that ends at 40 Hz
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


def pieces(signal: Floats, fs_hz: float, centres: Floats, first_s: float, last_s: float) -> Floats:
    """Return the signal from `first_s` to `last_s` about each centre, which is in samples."""
    first, last = round(first_s * GRID_HZ), round(last_s * GRID_HZ)
    step = fs_hz / GRID_HZ
    return cut(signal, centres + first * step, step, last - first + 1)


@vector_kernel
def cut(signal: Floats, starts: Floats, step: float, count: int) -> Floats:
    """Return `count` values from each start, `step` samples apart, on a Catmull-Rom spline.

    Beyond the ends of the signal, the last values that the spline can reach are held.
    """
    rows = np.empty((len(starts), count))
    highest = len(signal) - 2.000001
    for i in range(len(starts)):
        for j in range(count):
            position = min(max(starts[i] + j * step, 1.0), highest)
            at = np.uint64(position - 1)
            t = position - 1 - at
            a, b = signal[at], signal[at + np.uint64(1)]
            c, d = signal[at + np.uint64(2)], signal[at + np.uint64(3)]
            bend = 2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)
            rows[i, j] = b + 0.5 * t * (c - a + t * bend)
    return rows


@vector_kernel
def levelled(rows: Floats) -> Floats:
    """Return each row less its least-squares line, which takes away what is left of wander."""
    count, width = rows.shape
    middle, spread = (width - 1) / 2, width * (width**2 - 1) / 12
    level = np.empty((count, width))
    for i in range(count):
        total = moment = 0.0
        for j in range(width):
            total += rows[i, j]
            moment += rows[i, j] * (j - middle)
        for j in range(width):
            level[i, j] = rows[i, j] - total / width - moment / spread * (j - middle)
    return level


@vector_kernel
def norms(rows: Floats) -> Floats:
    """Return each row's Euclidean norm."""
    lengths = np.empty(len(rows))
    for i in range(len(rows)):
        squares = 0.0
        for j in range(rows.shape[1]):
            squares += rows[i, j] ** 2
        lengths[i] = np.sqrt(squares)
    return lengths


def compare(rows: Floats, template: Floats) -> Likeness:
    """Return how like the template each row is. Both have been levelled."""
    lengths, length = norms(rows), np.sqrt(template @ template)
    return Likeness(
        rows @ template / (lengths * length), lengths / length, norms(rows - template) / length
    )


def consensus_weights(rows: Floats, eligible: Flags) -> Floats:
    """Return weights that sum to 1, and under which noisy and odd rows drop out of the mean.

    This is as robust as a median beat, and quieter: a clean beat counts for more than a fair one.
    """
    weights = eligible / np.count_nonzero(eligible)
    for _ in range(CONSENSUS_ROUNDS):
        weights = _reweigh(norms(rows - weights @ rows), eligible)
    return weights


@kernel
def _reweigh(errors: Floats, eligible: Flags) -> Floats:
    usual = quantile(only(errors, eligible), CONSENSUS_SHARE)
    weights, total = np.empty(len(errors)), 0.0
    for i in range(len(errors)):
        excess = errors[i] / usual if errors[i] > 0 else 0.0
        weights[i] = 1 / (1 + excess**2) ** 2 if eligible[i] else 0.0
        total += weights[i]
    for i in range(len(errors)):
        weights[i] /= total
    return weights
