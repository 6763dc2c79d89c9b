"""Counting, geometric and entropy indices of RR intervals, in which NaN marks a gap."""

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore.features.measures import entropy_matches, mean_and_sd

# The bin that Task Force 1996 recommends.
BIN_MS = 1000 / 128


@kernel
def count_beyond(changes_ms: Floats, limit_ms: float) -> float:
    """Return how many changes, up or down, exceed the limit; NaN if none was measured."""
    measured = beyond = 0
    for change_ms in changes_ms:
        measured += not np.isnan(change_ms)
        beyond += abs(change_ms) > limit_ms
    return beyond if measured else np.nan


@kernel
def poincare(rr_ms: Floats) -> tuple[float, float]:
    """Return SD1 and SD2: the spread of the Poincaré plot across its diagonal, and along it."""
    across, along = np.full(len(rr_ms), np.nan), np.full(len(rr_ms), np.nan)
    for i in range(1, len(rr_ms)):
        across[i], along[i] = rr_ms[i] - rr_ms[i - 1], rr_ms[i] + rr_ms[i - 1]
    return mean_and_sd(across)[1] / np.sqrt(2), mean_and_sd(along)[1] / np.sqrt(2)


@kernel
def histogram(rr_ms: Floats) -> tuple[Indices, int]:
    """Return the number of intervals in each bin from 0 ms on, and the first fullest bin."""
    longest_ms = 0.0
    for interval_ms in rr_ms:
        if interval_ms > longest_ms:
            longest_ms = interval_ms
    counts = np.zeros(int(longest_ms / BIN_MS) + 1, np.int64)
    for interval_ms in rr_ms:
        if not np.isnan(interval_ms):
            counts[int(interval_ms / BIN_MS)] += 1
    mode = 0
    for i in range(len(counts)):
        if counts[i] > counts[mode]:
            mode = i
    return counts, mode


@kernel
def triangle_base(counts: Indices, mode: int) -> int:
    """Return the base, in bins, of the least-squares triangle whose apex is the histogram's mode.

    The error is the sum of those of the two flanks, so each foot is found alone.
    """
    # The best foot can lie beyond the last interval, but not twice as far from the mode.
    return _foot(counts, mode, -1, mode) + _foot(counts, mode, 1, 2 * (len(counts) - mode))


@kernel
def _foot(counts: Indices, mode: int, direction: int, furthest: int) -> int:
    """Return how many bins from the mode the best flank reaches zero."""
    best, least_error = 1, np.inf
    count_sum = moment_sum = 0.0
    for reach in range(1, furthest + 1):
        # Sum((count - flank)²) over this side, less the sum of count², which no reach changes.
        flank_squares = counts[mode] ** 2 * (reach - 1) * (2 * reach - 1) / (6 * reach)
        error = flank_squares - 2 * counts[mode] * (count_sum - moment_sum / reach)
        if error < least_error:
            best, least_error = reach, error
        passed = mode + direction * reach
        if passed < len(counts):
            count_sum += counts[passed]
            moment_sum += counts[passed] * reach
    return best


@kernel
def sample_entropy(rr_ms: Floats, tolerance_ms: float) -> float:
    """Return −ln of the chance that two runs alike for two intervals are alike for a third.

    It is not finite where no two runs of three are alike.
    """
    matches = entropy_matches(rr_ms, 2, tolerance_ms, len(rr_ms))
    return np.log(matches.shorter / matches.longer)
