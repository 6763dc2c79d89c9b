"""Zero-phase filters and resampling. They take finite signals: bridge the gaps first.

The Butterworth design is done here because importing `scipy.signal` takes longer than
classifying a recording does.
"""

import functools

import numpy as np

from featurestore._jit.arrays import Floats, Samples, Singles
from featurestore._jit.jit import kernel, recurrence_kernel, vector_kernel
from featurestore._jit.numeric import highest
from featurestore._jit.simd import filled, last, load, shifted, store

LOWEST_FS_HZ = 50.0
"""Below this rate a QRS complex is a sample or two, and nothing here can measure it."""

# An upper band edge is held to this share of the sampling rate, safely below half of it.
HIGHEST_EDGE_SHARE = 0.45
SECTIONS_AT_ONCE = 8
# Each section works this many samples behind the one before, and so never waits for it.
SECTION_LAG = 4
CONVOLVED_AT_ONCE = 64
# The feedback of a section whose poles cancel its zeros.
PASS_THROUGH = (0.0, -1.0)

# Resampling is as in SciPy's `resample_poly`: ten lobes of a sinc under a Kaiser window.
SINC_LOBES = 10
KAISER_BETA = 5.0
# Fractions of a sample for which taps are tabulated. Timing is exact to half of one.
PHASES = 240


def bandpass(signal: Floats, fs_hz: float, low_hz: float, high_hz: float, order: int = 2) -> Floats:
    """Return the signal after a Butterworth band-pass, run forward and backward.

    The result is that of SciPy's `butter` and `sosfiltfilt`.
    """
    high_hz = min(high_hz, HIGHEST_EDGE_SHARE * fs_hz)
    gain, feedback = _butterworth(fs_hz, low_hz, high_hz, order)
    return _filter_both_ways(signal, gain, feedback, 3 * (2 * order + 1))


@functools.lru_cache(maxsize=256)
def _butterworth(fs_hz: float, low_hz: float, high_hz: float, order: int) -> tuple[float, Floats]:
    """Return a gain, and rows a1 and a2 of y[n] = x[n] - x[n-2] - a1 y[n-1] - a2 y[n-2]."""
    low, high = np.tan(np.pi * np.array([low_hz, high_hz]) / fs_hz)
    width = high - low
    pole_pairs = []
    for k in range((order + 1) // 2):
        prototype = np.exp(1j * np.pi * (2 * k + order + 1) / (2 * order)) * width / 2
        offset = np.sqrt(prototype**2 - low * high)
        upper, lower = prototype + offset, prototype - offset
        if 2 * k + 1 == order:
            pole_pairs.append((upper, lower))
        else:
            pole_pairs += [(upper, upper.conjugate()), (lower, lower.conjugate())]
    analogue = np.array(pole_pairs)
    digital = (1 + analogue) / (1 - analogue)
    feedback = np.column_stack([-digital.sum(axis=1), digital.prod(axis=1)]).real
    gain = (width**order / (1 - analogue).prod()).real
    sections = [*feedback, *[PASS_THROUGH] * (-order % SECTIONS_AT_ONCE)]
    return float(gain), np.array(sections).T.copy()


@kernel
def _filter_both_ways(signal: Floats, gain: float, feedback: Floats, padding: int) -> Floats:
    count = len(signal)
    if count == 0:
        return np.empty(0)
    padding = min(padding, count - 1)
    padded = np.empty(count + 2 * padding)
    inside, scale = padded[padding : padding + count], gain * gain
    for i in range(count):
        inside[i] = scale * signal[i]
    for i in range(1, padding + 1):
        padded[padding - i] = 2 * inside[0] - inside[i]
        padded[padding + count - 1 + i] = 2 * inside[-1] - inside[-1 - i]
    for step in (1, -1):
        run = padded[::step]
        # Start as if the first value had always been there: a band-pass has then come to rest.
        offset = run[0]
        for first in range(0, feedback.shape[1], SECTIONS_AT_ONCE):
            _run_sections(run, feedback, first, offset if first == 0 else 0.0)
    return inside


@recurrence_kernel
def _run_sections(signal: Floats, feedback: Floats, first: int, offset: float) -> None:
    """Filter in place, with a section in each lane. `y4` is their output four samples ago."""
    a1, a2 = load(feedback[0], first, SECTIONS_AT_ONCE), load(feedback[1], first, SECTIONS_AT_ONCE)
    x1 = x2 = y1 = y2 = y3 = y4 = filled(feedback[0], SECTIONS_AT_ONCE, 0)
    delay = SECTION_LAG * (SECTIONS_AT_ONCE - 1)
    for i in range(len(signal) + delay):
        x = shifted(y4, signal[i] - offset if i < len(signal) else 0.0)
        # The newest output comes last in the sum, so that the next sample waits least for it.
        y = x - x2 - a2 * y2 - a1 * y1
        if i >= delay:
            signal[i - delay] = last(y)
        x1, x2, y1, y2, y3, y4 = x, x1, y, y1, y2, y3


@kernel
def moving_average(signal: Floats, radius: int) -> Floats:
    """Return the mean of the samples within `radius` of each; near an end, of those there are."""
    count, width = len(signal), 2 * radius + 1
    means, total = np.empty(count), 0.0
    for value in signal[:radius]:
        total += value
    for i in range(min(radius + 1, count)):
        total += signal[i + radius] if i + radius < count else 0.0
        means[i] = total / min(i + radius + 1, count)
    entering, inside = signal[width:], means[radius + 1 :]
    for i in range(len(entering)):
        total += entering[i] - signal[i]
        inside[i] = total * (1 / width)
    for i in range(radius + 1 + len(entering), count):
        total -= signal[i - radius - 1]
        means[i] = total / (count - i + radius)
    return means


@vector_kernel
def convolve(signal: Samples, taps: Floats) -> Samples:
    """Return the signal under an odd number of centred taps, its end values held beyond its ends.

    The first tap weighs the earliest sample. The result has the signal's type.
    """
    count, radius = len(signal), len(taps) // 2
    result = np.empty(count, signal.dtype)
    if count == 0:
        return result
    padded = np.empty(count + 2 * radius + CONVOLVED_AT_ONCE, signal.dtype)
    padded[:radius] = signal[0]
    padded[radius + count :] = signal[-1]
    inside = padded[radius:]
    for i in range(count):
        inside[i] = signal[i]
    for i in range(0, count, CONVOLVED_AT_ONCE):
        sums = filled(padded, CONVOLVED_AT_ONCE, 0)
        for k in range(len(taps)):
            sums = sums + taps[k] * load(padded, i + k, CONVOLVED_AT_ONCE)
        store(result, i, sums)
    return result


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
