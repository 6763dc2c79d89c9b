"""The heart rate of a series of RR intervals, and its extremes."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel

# An extreme rate is that of this many consecutive intervals, less their longest and their shortest,
# so that one pause, premature beat, or missed or false beat doesn't set it.
WINDOW = 10
# Neighbouring windows often keep the same intervals. Rounding mustn't choose between them.
TIE_S = 1e-6


class Rates(NamedTuple):
    """In beats a minute; NaN where there is no interval to give one."""

    mean_bpm: float
    lowest_bpm: float
    highest_bpm: float
    lowest_at: int
    """The interval in the middle of the window."""
    highest_at: int


@kernel
def heart_rates(intervals_s: Floats) -> Rates:
    """Return the rates of intervals in which NaN is lost time.

    Where lost time or the ends leave no whole window, it is as long as the longest unbroken run.
    """
    total_s, count, run, window = 0.0, 0, 0, 0
    for interval_s in intervals_s:
        run = 0 if np.isnan(interval_s) else run + 1
        window = max(window, min(run, WINDOW))
        total_s, count = total_s + (interval_s if run else 0.0), count + (run > 0)
    if count == 0:
        return Rates(np.nan, np.nan, np.nan, 0, 0)
    longest_s, shortest_s, lowest_at, highest_at = 0.0, np.inf, 0, 0
    for first in range(len(intervals_s) - window + 1):
        mean_s = _trimmed_mean(intervals_s[first : first + window])
        if mean_s > longest_s + TIE_S:
            longest_s, lowest_at = mean_s, first + window // 2
        if mean_s < shortest_s - TIE_S:
            shortest_s, highest_at = mean_s, first + window // 2
    return Rates(60 * count / total_s, 60 / longest_s, 60 / shortest_s, lowest_at, highest_at)


@kernel
def _trimmed_mean(values: Floats) -> float:
    """A window that is short of `WINDOW` isn't trimmed."""
    total, lowest, highest = 0.0, np.inf, 0.0
    for value in values:
        total, lowest, highest = total + value, min(lowest, value), max(highest, value)
    if len(values) < WINDOW:
        return total / len(values)
    return (total - lowest - highest) / (WINDOW - 2)
