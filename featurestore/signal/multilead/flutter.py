"""The atrial rate in flutter, whose waves repeat at one period whatever the ventricles do."""

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import median
from featurestore.signal.filters import convolve
from featurestore.signal.qrs.candidates import WORK_HZ
from featurestore.signal.qrs.r_peaks import vertex_offset

# Typical flutter runs at 240 to 340 a minute, and atypical flutter faster. Slower waves can't be
# told from the P and T waves of a sinus tachycardia.
SLOWEST_BPM, FASTEST_BPM = 230.0, 400.0
SHORTEST_LAG, LONGEST_LAG = int(60 * WORK_HZ / FASTEST_BPM), int(60 * WORK_HZ / SLOWEST_BPM) + 1
# The waves must keep their phase for this many periods, which those of fibrillation don't.
PERIODS = 4
LEAST_PERIODICITY = 0.6
# P, QRS and T are three waves a cycle too, and flutter seldom conducts 3:1: so that takes more.
THREE_TO_ONE_TOLERANCE, LEAST_THREE_TO_ONE_PERIODICITY = 0.12, 0.85
# Flutter waves aren't sines, so the troughs between the peaks of their autocorrelation are shallow.
TROUGH_ALLOWANCE = 0.1
SMOOTHING_TAPS = np.hanning(7)[1:-1] / np.hanning(7).sum()
# What is blanked to either side of an R peak, in samples (72 and 88 ms).
BEFORE, AFTER = 9, 11
LONGEST_SAMPLES = round(10 * WORK_HZ)


@kernel
def atrial_rate_bpm(slopes: Singles, leads: Indices, positions: Floats) -> float:
    """Return the rate of flutter waves in the lead that shows them best; NaN if none does.

    `slopes` and the beats' `positions` are at the working rate.
    """
    count = min(slopes.shape[1], LONGEST_SAMPLES)
    is_open = np.ones(count, np.float32)
    for position in positions:
        is_open[max(int(position) - BEFORE, 0) : max(int(position) + AFTER + 1, 0)] = 0
    best, period = LEAST_PERIODICITY, np.nan
    for lead in leads:
        signs = _signs(convolve(slopes[lead, :count], SMOOTHING_TAPS), is_open)
        lag = _likeliest_lag(signs, is_open)
        if not np.isnan(lag):
            periodicity = _periodicity(signs, is_open, lag)
            if periodicity > best:
                best, period = periodicity, lag
    is_three_to_one = (
        abs(median(positions[1:] - positions[:-1]) / period - 3) < THREE_TO_ONE_TOLERANCE
    )
    if is_three_to_one and best < LEAST_THREE_TO_ONE_PERIODICITY:
        return np.nan
    return 60 * WORK_HZ / period


@vector_kernel
def _signs(slopes: Singles, is_open: Singles) -> Singles:
    """Return the slopes with their size flattened, so that T waves don't drown the atria's."""
    usual = np.float32(1e-30)
    for i in range(len(slopes)):
        usual += abs(slopes[i]) * is_open[i]
    usual /= np.float32(2 * len(slopes))
    for i in range(len(slopes)):
        slopes[i] *= is_open[i] / (abs(slopes[i]) + usual)
    return slopes


@kernel
def _likeliest_lag(signs: Singles, is_open: Singles) -> float:
    """Return the first peak of the autocorrelation that could be flutter's, between samples."""
    before = _correlation(signs, is_open, SHORTEST_LAG - 1)
    at = _correlation(signs, is_open, SHORTEST_LAG)
    for lag in range(SHORTEST_LAG, LONGEST_LAG):
        after = _correlation(signs, is_open, lag + 1)
        if before <= at > after and at > LEAST_PERIODICITY / 3:
            return lag + vertex_offset(before, at, after)
        before, at = at, after
    return np.nan


@kernel
def _periodicity(signs: Singles, is_open: Singles, lag: float) -> float:
    """Return the least, over the first periods, of half the fall from a peak to the next trough."""
    least = 1.0
    for period in range(1, PERIODS + 1):
        peak = _correlation(signs, is_open, round(period * lag))
        trough = _correlation(signs, is_open, round((period - 0.5) * lag))
        least = min(least, peak, (peak - trough) / 2 + TROUGH_ALLOWANCE)
    return least


@vector_kernel
def _correlation(signs: Singles, is_open: Singles, lag: int) -> float:
    """Return the autocorrelation over the pairs of samples of which neither is blanked."""
    later, is_open_later = signs[lag:], is_open[lag:]
    product = energy = np.float32(0)
    for i in range(len(later)):
        product += signs[i] * later[i]
        energy += signs[i] * signs[i] * is_open_later[i] + later[i] * later[i] * is_open[i]
    return float(2 * product / (energy + 1e-30))
