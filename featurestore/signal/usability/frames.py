"""What each half second of a signal holds: ECG, noise, another signal, or fibrillation.

A convolutional network judges each frame by the 9 s around it. It sees no beats, so a detector
that finds some in noise can't mislead it, and no unit, offset or polarity.
"""

import functools
from pathlib import Path

import numpy as np

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore.signal.filters import convolve, moving_average
from featurestore.signal.qrs.candidates import WORK_HZ
from featurestore.signal.sequences import ConvNet, read_network

WEIGHTS_FILE = Path(__file__).with_name("weights.json")
NOISE, TOO_FAST, NOT_ECG, FIBRILLATION, ECG = range(5)
FRAME = 64
FRAME_S = FRAME / WORK_HZ
# Sizes are relative to the mean RMS of the frames within 2 s, which holds a beat at 20 a minute.
LEVEL_RADIUS = 4
# Far below what a converter resolves, in a signal whose largest value is 1.
LEAST_LEVEL = 1e-6


def _band_taps() -> Floats:
    """Return a band-pass of 2 to 30 Hz: blind to baseline wander, mains hum and its alias."""
    lags, window = np.arange(-24, 25), np.blackman(51)[1:-1]
    high, low = (np.sinc(2 * edge_hz * lags / WORK_HZ) * window for edge_hz in (30.0, 1.0))
    return high / high.sum() - low / low.sum()


BAND_TAPS = _band_taps()


@functools.cache
def shipped_network() -> ConvNet:
    """Return the network that comes with the package. benchmarks/fit_usability.py fits it."""
    return read_network(WEIGHTS_FILE)


@kernel
def band_by_frame(coarse: Singles) -> Singles:
    """Return the band that is judged, a row for each frame. A last part of one is left out."""
    count = len(coarse) // FRAME
    band = convolve(coarse, BAND_TAPS)
    # The filter takes the end values to go on, which turns hum there into a step.
    radius = len(BAND_TAPS) // 4
    band[:radius] = 0
    band[max(len(band) - radius, 0) :] = 0
    return band[: count * FRAME].reshape(count, FRAME)


@vector_kernel
def network_input(band: Singles) -> Singles:
    """Return the band as one column, relative to its local level."""
    count = len(band)
    rms = np.empty(count)
    for frame in range(count):
        energy = np.float32(0)
        for i in range(FRAME):
            energy += band[frame, i] * band[frame, i]
        rms[frame] = np.sqrt(energy / FRAME)
    levels = moving_average(rms, LEVEL_RADIUS)
    scaled = np.empty((count, FRAME), np.float32)
    for frame in range(count):
        first = np.float32(1 / (levels[max(frame - 1, 0)] + levels[frame] + LEAST_LEVEL))
        last = np.float32(1 / (levels[min(frame + 1, count - 1)] + levels[frame] + LEAST_LEVEL))
        for i in range(FRAME):
            scaled[frame, i] = band[frame, i] * (first + (last - first) * np.float32(i / FRAME))
    return scaled.reshape(-1, 1)
