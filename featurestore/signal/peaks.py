"""Which way the complexes point, and exactly where each has its R peak."""

import numpy as np

from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.jit import kernel, vector_kernel

# A peak's height is taken against the signal this far to either side: clear of a narrow complex.
SHOULDER_S = 0.05
# The Gaussian under which a peak is timed. It leaves a twelfth of 50 Hz hum, and R its shape.
TIMING_WIDTH_S = 0.007


@kernel
def is_inverted(signal: Floats, fs_hz: float, beats: Indices) -> bool:
    """Return whether most R peaks of a finite signal point down. A tie goes by the first."""
    shoulder, last = max(1, round(SHOULDER_S * fs_hz)), len(signal) - 1
    votes = 0.0
    for i, beat in enumerate(beats):
        sides = signal[max(beat - shoulder, 0)] + signal[min(beat + shoulder, last)]
        votes += np.sign(2 * signal[beat] - sides) * (1.5 if i == 0 else 1.0)
    return votes < 0


@kernel
def refine_peaks(signal: Floats, fs_hz: float, beats: Indices) -> Floats:
    """Return the position of each R peak between samples: the top of a parabola through it."""
    taps = gaussian_taps(TIMING_WIDTH_S * fs_hz)
    positions = np.empty(len(beats))
    for i, beat in enumerate(beats):
        before, at = smoothed_at(signal, beat - 1, taps), smoothed_at(signal, beat, taps)
        after = smoothed_at(signal, beat + 1, taps)
        shift = 0.5 * (before - after) / (before - 2 * at + after)
        is_inside = 0 < beat < len(signal) - 1 and np.isfinite(shift)
        positions[i] = beat + (min(max(shift, -0.5), 0.5) if is_inside else 0.0)
    return positions


@kernel
def gaussian_taps(width: float) -> Floats:
    """Return taps that sum to 1 and reach three standard deviations, given in samples."""
    radius = int(3 * width + 0.5)
    taps = np.empty(2 * radius + 1)
    total = 0.0
    for k in range(len(taps)):
        taps[k] = np.exp(-0.5 * ((k - radius) / width) ** 2)
        total += taps[k]
    for k in range(len(taps)):
        taps[k] /= total
    return taps


@vector_kernel
def smoothed_at(signal: Floats, index: int, taps: Floats) -> float:
    """Return one sample of the signal under centred taps, its end values held beyond its ends."""
    first, total = index - len(taps) // 2, 0.0
    for k in range(len(taps)):
        total += taps[k] * signal[min(max(first + k, 0), len(signal) - 1)]
    return total
