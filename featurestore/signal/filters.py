"""Zero-phase filters. They take finite signals: bridge the gaps first.

The Butterworth design is done here because importing `scipy.signal` takes longer than
classifying a recording does.
"""

import functools

import numpy as np

from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel, vector_kernel

# An upper band edge is held to this share of the sampling rate, safely below half of it.
HIGHEST_EDGE_SHARE = 0.45
PASS_THROUGH = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)


def bandpass(signal: Floats, fs_hz: float, low_hz: float, high_hz: float, order: int = 2) -> Floats:
    """Return the signal after a Butterworth band-pass, run forward and backward.

    The result is that of SciPy's `butter` and `sosfiltfilt`.
    """
    high_hz = min(high_hz, HIGHEST_EDGE_SHARE * fs_hz)
    sections = butterworth_sections(fs_hz, low_hz, high_hz, order)
    return _filter_both_ways(signal, sections, 3 * (2 * order + 1))


@functools.lru_cache(maxsize=256)
def butterworth_sections(fs_hz: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """Return a band-pass as an even number of second-order sections, in SciPy's layout."""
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
    sections = [_bilinear_section(first, second, width) for first, second in pole_pairs]
    return np.array(sections + [PASS_THROUGH] * (order % 2))


def _bilinear_section(first: complex, second: complex, width: float) -> tuple[float, ...]:
    """Return the digital form of width * s / ((s - first) * (s - second))."""
    gain = (width / ((1 - first) * (1 - second))).real
    first, second = (1 + first) / (1 - first), (1 + second) / (1 - second)
    return gain, 0.0, -gain, 1.0, -(first + second).real, (first * second).real


@kernel
def _filter_both_ways(signal: Floats, sections: Floats, padding: int) -> Floats:
    count = len(signal)
    if count == 0:
        return np.empty(0)
    padding = min(padding, count - 1)
    padded = np.empty(count + 2 * padding)
    inside = padded[padding : padding + count]
    for i in range(count):
        inside[i] = signal[i]
    for i in range(1, padding + 1):
        padded[padding - i] = 2 * signal[0] - signal[i]
        padded[padding + count - 1 + i] = 2 * signal[-1] - signal[-1 - i]
    for step in (1, -1):
        for first in range(0, len(sections), 2):
            _run_two_sections(padded[::step], sections[first], sections[first + 1])
    return inside


@kernel
def _run_two_sections(signal: Floats, first: Floats, second: Floats) -> None:
    """Filter in place. Each section waits on its own last output, so two cost the time of one."""
    b0, b1, b2, a1, a2 = first[0], first[1], first[2], first[4], first[5]
    d0, d1, d2, c1, c2 = second[0], second[1], second[2], second[4], second[5]
    # Start as if the first value had always been there.
    x1 = x2 = signal[0]
    y1 = y2 = x1 * (b0 + b1 + b2) / (1 + a1 + a2)
    z1 = z2 = y1 * (d0 + d1 + d2) / (1 + c1 + c2)
    for i in range(len(signal)):
        x = signal[i]
        y = b0 * x + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
        z = d0 * y + d1 * y1 + d2 * y2 - c2 * z2 - c1 * z1
        signal[i] = z
        x1, x2, y1, y2, z1, z2 = x, x1, y, y1, z, z1


@kernel
def moving_average(signal: Floats, radius: int) -> Floats:
    """Return the mean of the samples within `radius` of each; near an end, of those there are."""
    count = len(signal)
    totals = np.empty(count + 1)
    totals[0] = total = 0.0
    for i in range(count):
        total += signal[i]
        totals[i + 1] = total
    means = np.empty(count)
    width = 2 * radius + 1
    ahead, inside = totals[width:], means[radius:]
    for i in range(len(ahead)):
        inside[i] = (ahead[i] - totals[i]) * (1 / width)
    for distance in range(min(radius, count)):
        reach = min(distance + radius + 1, count)
        means[distance] = totals[reach] / reach
        means[count - 1 - distance] = (total - totals[count - reach]) / reach
    return means


@vector_kernel
def convolve(signal: Floats, taps: Floats) -> Floats:
    """Return the signal under an odd number of centred taps, its end values held beyond its ends.

    The first tap weighs the earliest sample. The result has the signal's type.
    """
    count, radius = len(signal), len(taps) // 2
    result = np.zeros(count, signal.dtype)
    if count == 0:
        return result
    # Four taps a pass: the sums are then read and written a quarter as often.
    weights = np.zeros(len(taps) + 3, signal.dtype)
    for k in range(len(taps)):
        weights[k] = taps[k]
    padded = np.empty(count + len(weights), signal.dtype)
    padded[:radius] = signal[0]
    padded[radius + count :] = signal[-1]
    inside = padded[radius:]
    for i in range(count):
        inside[i] = signal[i]
    for k in range(0, len(taps), 4):
        w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        x = padded[k:]
        for i in range(count):
            result[i] += w0 * x[i] + w1 * x[i + 1] + w2 * x[i + 2] + w3 * x[i + 3]
    return result
