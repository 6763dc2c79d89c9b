"""Powerline interference that is large enough to move a beat, and a signal without it.

A notch filter rings at both ends of a signal, where its ringing looks like a QRS complex. So a
sinusoid is fitted to each of a row of overlapping frames instead, and subtracted.
"""

import functools
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, highest, quantile

MAINS_HZ = (50.0, 60.0)
# Short enough to follow the grid's drift, and long enough to leave a QRS complex its shape.
FRAME_S = 0.3
# About every 4 s, a frame is tested for hum.
FRAMES_A_PROBE = 13
# Hum is removed if a quarter of the probes hold this share of the signal's range in them.
LEAST_HUM_SHARE = 0.08
# At a low sampling rate hum is aliased into the band of the QRS complex, and must stay.
LOWEST_ALIAS_HZ = 30.0


class Sinusoids(NamedTuple):
    """A frame of each mains frequency. Both arrays are (frequencies, 2, samples)."""

    waves: Floats
    """A cosine and a sine."""
    fitters: Floats
    """The rows whose products with a frame are its amplitudes of those."""


def without_hum(signal: Floats, fs_hz: float) -> Floats:
    """Return a finite signal less its hum at 50 or 60 Hz; the signal itself if that is small."""
    return remove_hum(signal, mains_sinusoids(fs_hz))


@functools.lru_cache(maxsize=16)
def mains_sinusoids(fs_hz: float) -> Sinusoids:
    """Return what `remove_hum` needs at this sampling rate.

    The fit is by least squares under a Hann window, beside an offset and a slope.
    """
    time_s = np.arange(round(FRAME_S * fs_hz)) / fs_hz
    root = np.sin(np.pi * (np.arange(len(time_s)) + 0.5) / len(time_s))
    frequencies = [hz for hz in MAINS_HZ if abs(hz - fs_hz * round(hz / fs_hz)) > LOWEST_ALIAS_HZ]
    waves = np.empty((len(frequencies), 2, len(time_s)))
    fitters = np.empty_like(waves)
    for number, hz in enumerate(frequencies):
        waves[number] = np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)
        terms = np.vstack([waves[number], np.ones_like(time_s), time_s])
        fitters[number] = (np.linalg.pinv((terms * root).T, 1e-3) * root)[:2]
    return Sinusoids(waves, fitters)


@kernel
def remove_hum(signal: Floats, sinusoids: Sinusoids) -> Floats:
    """Do in a kernel what `without_hum` does."""
    waves, fitters = sinusoids
    length = waves.shape[2]
    if len(signal) < length:
        return signal
    probes = 2 + len(signal) // (FRAMES_A_PROBE * length)
    amplitudes, ranges = np.empty((len(waves), probes)), np.empty(probes)
    for probe in range(probes):
        frame = signal[probe * (len(signal) - length) // (probes - 1) :][:length]
        ranges[probe] = highest(frame, 1.0) + highest(frame, -1.0)
        for number in range(len(waves)):
            cosine, sine = dot(fitters[number, 0], frame), dot(fitters[number, 1], frame)
            amplitudes[number, probe] = np.sqrt(cosine * cosine + sine * sine)
    strongest, largest = -1, LEAST_HUM_SHARE * quantile(ranges, 0.9)
    for number in range(len(waves)):
        amplitude = quantile(amplitudes[number], 0.75)
        if amplitude > largest > 0:
            strongest, largest = number, amplitude
    return signal if strongest < 0 else _subtract(signal, waves[strongest], fitters[strongest])


@kernel
def _subtract(signal: Floats, waves: Floats, fitters: Floats) -> Floats:
    """Each frame's fit fades into the next one's, under a triangular window."""
    length = waves.shape[1]
    hum, weights = np.zeros(len(signal)), np.zeros(len(signal))
    for step in range(0, len(signal) - length // 2, length // 2):
        start = min(step, len(signal) - length)
        cosine, sine = dot(fitters[0], signal[start:]), dot(fitters[1], signal[start:])
        for k in range(length):
            weight = min(k + 1, length - k)
            hum[start + k] += weight * (cosine * waves[0, k] + sine * waves[1, k])
            weights[start + k] += weight
    for i in range(len(signal)):
        hum[i] = signal[i] - hum[i] / weights[i]
    return hum
