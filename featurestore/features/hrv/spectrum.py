"""The spectrum of the RR intervals, by the recipe that NeuroKit2 follows.

A quadratic spline through the intervals, less its mean; Welch's method with Hann windows,
each half as long as the series and padded to twice that; trapezoids over the bins of each band.
NeuroKit2 samples the spline at 100 Hz and transforms all of it. Nothing above 0.5 Hz is used, so a
few samples a second and Goertzel's sum for each bin give the same powers to about 1 %.
"""

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.vectors import add_powers

# Ultra low, very low, low, high and very high frequency.
BAND_EDGES_HZ = (0.0, 0.0033, 0.04, 0.15, 0.4, 0.5)
HF_BAND, VHF_BAND = 3, 4
SAMPLE_RATE_HZ = 8.0
# NeuroKit2 cuts its windows from a grid of this rate, which decides their number and the bins.
GRID_HZ = 100
# The lowest frequency that is trusted makes this many cycles in a window.
FEWEST_CYCLES = 2
FEWEST_INTERVALS = 3


@kernel
def band_powers(times_s: Floats, rr_ms: Floats) -> tuple[float, float, float]:
    """Return the HF, VHF and total power in ms², over the longest run without a gap.

    `times_s` is when each interval ends. A band that holds fewer than two bins is NaN.
    """
    first, stop = _longest_run(times_s, rr_ms)
    hf = vhf = np.nan
    total = 0.0
    if stop - first >= FEWEST_INTERVALS:
        density, bin_hz, lowest_hz = _welch(times_s[first:stop], rr_ms[first:stop])
        for band in range(len(BAND_EDGES_HZ) - 1):
            low_hz, high_hz = max(BAND_EDGES_HZ[band], lowest_hz), BAND_EDGES_HZ[band + 1]
            power = _band_power(density, bin_hz, low_hz, high_hz)
            total += 0.0 if np.isnan(power) else power
            hf = power if band == HF_BAND else hf
            vhf = power if band == VHF_BAND else vhf
    return hf, vhf, total


@kernel
def _longest_run(times_s: Floats, rr_ms: Floats) -> tuple[int, int]:
    best, longest_s, first = (0, 0), 0.0, 0
    for last in range(len(rr_ms)):
        if np.isnan(rr_ms[last]):
            first = last + 1
        elif times_s[last] - times_s[first] > longest_s:
            best, longest_s = (first, last + 1), times_s[last] - times_s[first]
    return best


@kernel
def _band_power(density: Floats, bin_hz: float, low_hz: float, high_hz: float) -> float:
    power = 0.0
    for k in range(len(density) - 1):
        if k * bin_hz >= low_hz and (k + 1) * bin_hz < high_hz:
            power += (density[k] + density[k + 1]) / 2 * bin_hz
    return power if power > 0 else np.nan


@kernel
def _welch(times_s: Floats, rr_ms: Floats) -> tuple[Floats, float, float]:
    """Return the one-sided density in ms²/Hz, a bin's width and the lowest trusted frequency."""
    on_grid = int(np.ceil((times_s[-1] - times_s[0]) * GRID_HZ)) + 1
    lowest_hz = FEWEST_CYCLES * GRID_HZ / (on_grid / 2)
    length = int(FEWEST_CYCLES / lowest_hz * GRID_HZ)
    # Three windows overlap by half, unless rounding on the grid leaves no room for the last.
    n_windows = (on_grid - length // 2) // (length - length // 2)
    window_s, bin_hz = length / GRID_HZ, 1 / (2 * length * (1 / GRID_HZ))

    hop = int(window_s * SAMPLE_RATE_HZ / 2) + 1
    width = 2 * hop
    series = centred_spline(times_s, rr_ms, window_s / width, 2 * width)
    density = np.zeros(int(BAND_EDGES_HZ[-1] / bin_hz) + 1)
    trusted, cosines = density[2 * FEWEST_CYCLES :], np.empty(len(density))
    for k in range(len(trusted)):
        # The padding makes the first bin's turn two windows long.
        cosines[k] = np.cos(np.pi * (2 * FEWEST_CYCLES + k) / width)
    hann = np.empty(width)
    for i in range(hop):
        hann[i] = hann[width - 1 - i] = 0.5 - 0.5 * np.cos(np.pi * (2 * i + 1) / width)
    # A Hann window's mean square is 3/8.
    scale = 2 * window_s / (3 / 8 * width * width * n_windows)
    for start in range(0, n_windows * hop, hop):
        add_powers(trusted, series[start:], hann, cosines[: len(trusted)], scale)
    return density, bin_hz, lowest_hz


@kernel
def centred_spline(times_s: Floats, values: Floats, step_s: float, count: int) -> Floats:
    """Return SciPy's quadratic spline at the middle of each step, less the mean of those."""
    knots = np.empty(len(times_s) + 3)
    for i in range(3):
        knots[i], knots[-1 - i] = times_s[0], times_s[-1]
    for i in range(3, len(times_s)):
        knots[i] = (times_s[i - 2] + times_s[i - 1]) / 2
    weights = _spline_weights(knots, times_s, values)
    samples = np.empty(count)
    middle, total = 1, 0.0
    for i in range(count):
        time_s = min(times_s[0] + (i + 0.5) * step_s, times_s[-1])
        while time_s > knots[middle + 2]:
            middle += 1
        before, at, after = _basis(knots, middle, time_s)
        samples[i] = (
            before * weights[middle - 1] + at * weights[middle] + after * weights[middle + 1]
        )
        total += samples[i]
    for i in range(count):
        samples[i] -= total / count
    return samples


@kernel
def _spline_weights(knots: Floats, times_s: Floats, values: Floats) -> Floats:
    """Return the weight of each B-spline. Three meet at each time, so the system is tridiagonal."""
    weights, upper = np.empty(len(values)), np.zeros(len(values))
    weights[0], weights[-1] = values[0], values[-1]
    for i in range(1, len(values) - 1):
        before, at, after = _basis(knots, i, times_s[i])
        pivot = at - before * upper[i - 1]
        upper[i], weights[i] = after / pivot, (values[i] - before * weights[i - 1]) / pivot
    for i in range(len(values) - 2, 0, -1):
        weights[i] -= upper[i] * weights[i + 1]
    return weights


@kernel
def _basis(knots: Floats, middle: int, time_s: float) -> tuple[float, float, float]:
    """Return the three quadratic B-splines that aren't zero in the middle one's central piece."""
    start, end = knots[middle + 1], knots[middle + 2]
    before = (end - time_s) ** 2 / ((end - knots[middle]) * (end - start))
    after = (time_s - start) ** 2 / ((knots[middle + 3] - start) * (end - start))
    return before, 1 - before - after, after
