"""Small measurements that several feature sets make. NaN is a missing value, in and out."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore.signal.beat_types import NORMAL, SUPRAVENTRICULAR
from featurestore.signal.delineation.waves import P_ONSET, QRS_ONSET

MS_PER_S = 1000.0
# Intervals that vary less than this are equal, as a pacemaker's are: the rest is error of timing,
# whose entropy and spectrum mean nothing.
LEAST_SD_MS = 1.0
# If fewer of the beats than this are conducted, those few are likelier to be mistyped.
LEAST_CONDUCTED_SHARE = 0.25


@kernel
def durations_ms(starts: Indices, ends: Indices, fs_hz: float) -> Floats:
    """Return the time from each start to its end; NaN where either is absent."""
    durations = np.empty(len(starts))
    for i in range(len(starts)):
        is_present = starts[i] != ABSENT and ends[i] != ABSENT
        durations[i] = (ends[i] - starts[i]) * MS_PER_S / fs_hz if is_present else np.nan
    return durations


@kernel
def pr_intervals_ms(points: Indices, beat_types: Indices, fs_hz: float) -> Floats:
    """Return each beat's PR interval; NaN if it has no P wave, or is paced or ventricular."""
    pr_ms, conducted = durations_ms(points[P_ONSET], points[QRS_ONSET], fs_hz), 0
    for i, kind in enumerate(beat_types):
        is_conducted = kind in (NORMAL, SUPRAVENTRICULAR)
        pr_ms[i] = pr_ms[i] if is_conducted else np.nan
        conducted += is_conducted
    return pr_ms if conducted >= LEAST_CONDUCTED_SHARE * len(pr_ms) else np.full(len(pr_ms), np.nan)


@kernel
def values_at(signal: Floats, samples: Indices) -> Floats:
    """Return the signal's value at each sample; NaN where that is absent or past the end."""
    values = np.empty(len(samples))
    for i in range(len(samples)):
        values[i] = signal[samples[i]] if 0 <= samples[i] < len(signal) else np.nan
    return values


@kernel
def heights(signal: Floats, samples: Indices, levels: Floats) -> Floats:
    """Return how far the signal is above each beat's level at its sample."""
    values = values_at(signal, samples)
    for i in range(len(values)):
        values[i] -= levels[i]
    return values


@kernel
def differences(values: Floats, lag: int) -> Floats:
    """Return each value less the one `lag` places before it."""
    changes = np.empty(max(len(values) - lag, 0))
    for i in range(len(changes)):
        changes[i] = values[i + lag] - values[i]
    return changes


@kernel
def mean_and_sd(values: Floats) -> tuple[float, float, int]:
    """Return the mean, the sample standard deviation and the count of the values that aren't NaN.

    The mean of none is NaN, and so is the deviation of fewer than two.
    """
    count, total, squares = 0, 0.0, 0.0
    for value in values:
        if not np.isnan(value):
            count += 1
            total += value
    mean = total / count
    for value in values:
        if not np.isnan(value):
            squares += (value - mean) ** 2
    return mean, np.sqrt(squares / (count - 1)) if count > 1 else np.nan, count


@kernel
def are_equal(rr_s: Floats) -> bool:
    """Return whether there are several intervals, and they vary no more than their timing does."""
    return MS_PER_S * mean_and_sd(rr_s)[1] < LEAST_SD_MS


class Matches(NamedTuple):
    """The counts of sample entropy (Richman 2000), which is `np.log(shorter / longer)`."""

    compared: int
    """Pairs of runs of m + 1 known values."""
    shorter: int
    """Those whose first m values match."""
    longer: int
    """Those whose m + 1 values all match."""


@kernel
def entropy_matches(values: Floats, m: int, tolerance: float, reach: int) -> Matches:
    """Count the pairs of runs, at most `reach` places apart, that match within the tolerance."""
    compared = shorter = longer = 0
    for lag in range(1, min(reach + 1, len(values))):
        later, known, alike = values[lag:], 0, 0
        for i in range(len(later)):
            distance = abs(later[i] - values[i])
            is_known = not np.isnan(distance)
            compared += is_known & (known >= m)
            shorter += is_known & (alike >= m)
            known, alike = (known + 1) * is_known, (alike + 1) * (distance <= tolerance)
            longer += alike > m
    return Matches(compared, shorter, longer)
