"""A signal at another sampling rate."""

import functools

import numpy as np

from featurestore.signal.arrays import Floats, Singles
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import highest

# The low-pass is that of SciPy's `resample_poly`: ten lobes of a sinc under a Kaiser window.
SINC_LOBES = 10
KAISER_BETA = 5.0
# Fractions of a sample for which taps are tabulated. Timing is exact to half of one.
PHASES = 240


def resample(signal: Floats, fs_hz: float, new_fs_hz: float) -> Floats:
    """Return a finite signal at the new rate, free of aliasing. Both start at the same instant."""
    if fs_hz == new_fs_hz or len(signal) == 0:
        return signal
    step = fs_hz / new_fs_hz
    taps = _sinc_taps(step)
    padded = np.pad(signal, taps.shape[1] // 2, mode="edge")
    return _interpolate(padded, taps, step, int(np.ceil(len(signal) * new_fs_hz / fs_hz)))


@functools.lru_cache(maxsize=16)
def _sinc_taps(step: float) -> Floats:
    """Return a row of taps for each phase, from 0 to one whole sample."""
    lobe = max(step, 1.0)
    radius = int(np.ceil(SINC_LOBES * lobe))
    lobes = (np.arange(-radius, radius + 1) - np.linspace(0, 1, PHASES + 1)[:, None]) / lobe
    inside = np.clip(1 - (lobes / SINC_LOBES) ** 2, 0, None)
    taps = np.sinc(lobes) * np.i0(KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    return taps / taps.sum(axis=1, keepdims=True)


@vector_kernel
def _interpolate(padded: Floats, taps: Floats, step: float, count: int) -> Floats:
    result = np.empty(count)
    last = len(padded) - taps.shape[1]
    for i in range(count):
        whole = int(i * step)
        weights = taps[int((i * step - whole) * PHASES + 0.5)]
        span = padded[min(whole, last) :]
        total = 0.0
        for k in range(len(weights)):
            total += weights[k] * span[k]
        result[i] = total
    return result


@kernel
def rebin(signal: Floats, step: float) -> Singles:
    """Return the means of bins `step` samples wide, centred on 0, step, 2 * step and so on.

    This is the cheap change of rate for finding waves, whose own filters remove what aliases.
    The result starts near 0 and stays within ±1, so offset and scale leave no trace in it.
    """
    count = len(signal)
    if count == 0:
        return np.empty(0, np.float32)
    areas, origin = np.empty(count + 1), signal[0]
    areas[0] = total = 0.0
    for i in range(count):
        total += signal[i] - origin
        areas[i + 1] = total
    largest = max(highest(signal, 1.0) - origin, highest(signal, -1.0) + origin)
    means = np.empty(int((count - 1) / step) + 1, np.float32)
    before, scale = 0.0, 1 / (step * largest) if largest > 0 else 0.0
    for i in range(len(means)):
        edge = (i + 0.5) * step + 0.5
        whole = np.uint64(min(int(edge), count - 1))
        area = areas[whole] + (edge - whole) * (signal[whole] - origin)
        means[i] = (area - before) * scale
        before = area
    return means
