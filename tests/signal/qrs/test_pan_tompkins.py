"""The papers' detector, against a plain statement of it."""

import numpy as np
import pytest
import scipy.signal

from benchmarks.detection_scores import compare
from featurestore.signal.delineation.window_voting import remove_baseline
from featurestore.signal.filters import convolve
from featurestore.signal.qrs.pan_tompkins import (
    FILTERS,
    pan_tompkins,
    separated_peaks,
    sombrero_taps,
    squared_slope,
    threshold_peaks,
)
from featurestore.signal.simulation import simulate

ECG = simulate(seed=1, heart_rate_bpm=70)
LEVELLED = remove_baseline(ECG.signal, ECG.fs_hz)


def test_the_sombrero_is_a_ricker_wavelet_run_both_ways():
    u = np.arange(-24, 25) / 300 / 0.016
    expected = scipy.signal.filtfilt((1 - u**2) * np.exp(-(u**2) / 2), 1, LEVELLED)
    filtered = convolve(LEVELLED, sombrero_taps(300.0))
    np.testing.assert_allclose(filtered[50:-50], expected[50:-50], atol=1e-9)


def test_the_slope_is_the_five_point_derivative():
    expected = np.convolve(LEVELLED, np.array([1, 2, 0, -2, -1]) / 8, "valid") ** 2
    np.testing.assert_allclose(squared_slope(LEVELLED)[2:-2], expected, atol=1e-15)


def test_of_two_close_peaks_the_higher_stays():
    energy = np.zeros(100)
    energy[[10, 20, 50, 60, 90]] = [1, 2, 3, 1, 1]
    expected, _ = scipy.signal.find_peaks(energy, distance=25)
    np.testing.assert_array_equal(separated_peaks(energy, 25), expected)


def test_a_weak_peak_counts_only_where_a_beat_is_overdue():
    energy = np.zeros(1300)
    beats = np.arange(100, 1300, 100)
    energy[beats] = 1
    energy[[650, 900]] = 0.17
    np.testing.assert_array_equal(threshold_peaks(energy, np.flatnonzero(energy), 100.0), beats)


@pytest.mark.parametrize("filter_name", FILTERS)
@pytest.mark.parametrize("fs_hz", [100.0, 300.0, 2000.0])
def test_pan_tompkins_finds_simulated_beats(filter_name, fs_hz):
    ecg = simulate(seed=1, fs_hz=fs_hz)
    beats = pan_tompkins(remove_baseline(ecg.signal, fs_hz), fs_hz, filter_name)
    agreement = compare(ecg.beats, beats, fs_hz)
    assert agreement.f1_percent > 97
    assert np.abs(agreement.errors_ms).max() <= 10
