"""The QRS detector of Pan 1985, behind either of the window-voting paper's filters."""

import functools

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index
from featurestore.signal.filters import bandpass, convolve, moving_average

FILTERS = ("sombrero", "bandpass")
BAND_HZ = (5.0, 15.0)
SOMBRERO_WIDTH_S = 0.016
SOMBRERO_RADIUS_S = 0.08
REFRACTORY_S = 0.25

# The rest are Pan and Tompkins's own values (1985).
INTEGRATION_RADIUS_S = 0.075
LEARNING_S = 2.0
THRESHOLD_SHARE = 0.25
LEVEL_UPDATE = 0.125
SEARCH_BACK_UPDATE = 0.25
SEARCH_BACK_RR = 1.66
RR_AVERAGED = 8


def pan_tompkins(signal: Floats, fs_hz: float, filter_name: str = "sombrero") -> Indices:
    """Return the sample index of each R peak of a finite, upright signal."""
    if filter_name == "sombrero":
        filtered = convolve(signal, sombrero_taps(fs_hz))
    else:
        filtered = bandpass(signal, fs_hz, *BAND_HZ)
    return _detect(signal, filtered, float(fs_hz))


@functools.lru_cache(maxsize=64)
def sombrero_taps(fs_hz: float) -> Floats:
    """Return the taps that do in one pass what the Ricker wavelet does forward and backward."""
    radius = round(SOMBRERO_RADIUS_S * fs_hz)
    u = np.arange(-radius, radius + 1) / (SOMBRERO_WIDTH_S * fs_hz)
    wavelet = (1 - u**2) * np.exp(-(u**2) / 2)
    return np.convolve(wavelet, wavelet)


@kernel
def _detect(signal: Floats, filtered: Floats, fs_hz: float) -> Indices:
    radius = round(INTEGRATION_RADIUS_S * fs_hz)
    energy = moving_average(squared_slope(filtered), radius)
    peaks = separated_peaks(energy, round(REFRACTORY_S * fs_hz))
    beats = threshold_peaks(energy, peaks, fs_hz)
    for i in range(len(beats)):
        beats[i] = extreme_index(signal, beats[i] - radius, beats[i] + radius + 1, 1.0)
    return beats


@kernel
def squared_slope(signal: Floats) -> Floats:
    """Return the square of the five-point derivative, and 0 at the two samples of either end."""
    squares = np.zeros(len(signal))
    inside = squares[2:]
    for i in range(len(signal) - 4):
        slope = (2 * (signal[i + 3] - signal[i + 1]) + signal[i + 4] - signal[i]) / 8
        inside[i] = slope * slope
    return squares


@kernel
def separated_peaks(energy: Floats, distance: int) -> Indices:
    """Return the local maxima; of two that are closer than `distance`, the higher."""
    peaks = np.empty(len(energy) // max(distance, 1) + 1, np.int64)
    count = 0
    for i in range(len(energy) - 2):
        if energy[i] < energy[i + 1] >= energy[i + 2]:
            if count == 0 or i + 1 - peaks[count - 1] >= distance:
                peaks[count] = i + 1
                count += 1
            elif energy[i + 1] > energy[peaks[count - 1]]:
                peaks[count - 1] = i + 1
    return peaks[:count]


@kernel
def threshold_peaks(energy: Floats, peaks: Indices, fs_hz: float) -> Indices:
    """Return the peaks that pass the running threshold, or half of it when a beat is overdue."""
    beat_level, noise_level = _first_levels(energy[: round(LEARNING_S * fs_hz)])
    beats = np.empty(len(peaks), np.int64)
    count = 0
    passed_over = -1  # The highest peak since the last beat.
    for peak in peaks:
        threshold = noise_level + THRESHOLD_SHARE * (beat_level - noise_level)
        is_overdue = passed_over >= 0 and _is_overdue(beats[:count], peak, fs_hz)
        if is_overdue and energy[passed_over] > threshold / 2:
            beat_level += SEARCH_BACK_UPDATE * (energy[passed_over] - beat_level)
            beats[count], passed_over = passed_over, -1
            count += 1
        if energy[peak] > threshold:
            beat_level += LEVEL_UPDATE * (energy[peak] - beat_level)
            beats[count], passed_over = peak, -1
            count += 1
        else:
            noise_level += LEVEL_UPDATE * (energy[peak] - noise_level)
            if passed_over < 0 or energy[peak] > energy[passed_over]:
                passed_over = peak
    return beats[:count]


@kernel
def _first_levels(energy: Floats) -> tuple[float, float]:
    """Return the levels of beats and of noise to start from: max / 3 and mean / 2."""
    highest = total = 0.0
    for value in energy:
        highest = max(highest, value)
        total += value
    return highest / 3, total / max(len(energy), 1) / 2


@kernel
def _is_overdue(beats: Indices, now: int, fs_hz: float) -> bool:
    if len(beats) == 0:
        return now > SEARCH_BACK_RR * fs_hz
    intervals = min(len(beats) - 1, RR_AVERAGED)
    mean_rr = (beats[-1] - beats[-1 - intervals]) / intervals if intervals else fs_hz
    return now - beats[-1] > SEARCH_BACK_RR * mean_rr
