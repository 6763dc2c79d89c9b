"""Zero-phase filters. They take finite signals: bridge the gaps first.

The Butterworth design is done here because importing `scipy.signal` takes longer than
classifying a recording does.
"""

import functools
from typing import TypeVar

import numpy as np

from featurestore.signal.arrays import Floats, Singles
from featurestore.signal.jit import kernel, recurrence_kernel, vector_kernel

Samples = TypeVar("Samples", Floats, Singles)

# An upper band edge is held to this share of the sampling rate, safely below half of it.
HIGHEST_EDGE_SHARE = 0.45
SECTIONS_AT_ONCE = 5
# The feedback of a section whose poles cancel its zeros.
PASS_THROUGH = (0.0, -1.0)


def bandpass(signal: Floats, fs_hz: float, low_hz: float, high_hz: float, order: int = 2) -> Floats:
    """Return the signal after a Butterworth band-pass, run forward and backward.

    The result is that of SciPy's `butter` and `sosfiltfilt`.
    """
    high_hz = min(high_hz, HIGHEST_EDGE_SHARE * fs_hz)
    gain, feedback = _butterworth(fs_hz, low_hz, high_hz, order)
    return _filter_both_ways(signal, gain, feedback, 3 * (2 * order + 1))


@functools.lru_cache(maxsize=256)
def _butterworth(fs_hz: float, low_hz: float, high_hz: float, order: int) -> tuple[float, Floats]:
    """Return a gain, and (a1, a2) of sections y[n] = x[n] - x[n-2] - a1 y[n-1] - a2 y[n-2]."""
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
    return float(gain), np.array([*feedback, *[PASS_THROUGH] * (-order % SECTIONS_AT_ONCE)])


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
        for first in range(0, len(feedback), SECTIONS_AT_ONCE):
            _run_sections(run, feedback[first:], offset if first == 0 else 0.0)
    return inside


@recurrence_kernel
def _run_sections(signal: Floats, feedback: Floats, offset: float) -> None:
    """Filter in place. Each section waits on its own last output, so five cost little over one."""
    (a1, a2), (b1, b2), (c1, c2) = feedback[0], feedback[1], feedback[2]
    (d1, d2), (e1, e2) = feedback[3], feedback[4]
    u1 = u2 = v1 = v2 = w1 = w2 = x1 = x2 = y1 = y2 = z1 = z2 = 0.0
    for i in range(len(signal)):
        # The newest output comes last in each sum, so that the next sample waits least for it.
        u = signal[i] - offset
        v = u - u2 - a2 * v2 - a1 * v1
        w = v - v2 - b2 * w2 - b1 * w1
        x = w - w2 - c2 * x2 - c1 * x1
        y = x - x2 - d2 * y2 - d1 * y1
        z = y - y2 - e2 * z2 - e1 * z1
        signal[i] = z
        u2, v2, w2, x2, y2, z2 = u1, v1, w1, x1, y1, z1
        u1, v1, w1, x1, y1, z1 = u, v, w, x, y, z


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
def convolve(signal: Samples, taps: Floats) -> Samples:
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
