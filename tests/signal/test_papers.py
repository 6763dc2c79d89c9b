"""The papers' detector, searches and delineator, against plain statements of them."""

import numpy as np
import pytest
import scipy.signal

from benchmarks.detection_scores import compare
from featurestore.signal.delineation import boscarino
from featurestore.signal.delineation.window_voting import SEARCHES, remove_baseline, search_waves
from featurestore.signal.filters import bandpass, convolve, moving_average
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


def test_the_baseline_radius_scales_with_the_rate():
    expected = ECG.signal - moving_average(ECG.signal, 68)
    np.testing.assert_array_equal(remove_baseline(ECG.signal, 600.0), expected)


def test_the_minmax_search_is_equations_5_to_8():
    waves = search_waves(LEVELLED, 300.0, ECG.beats)
    for_qs, for_pt = moving_average(LEVELLED, 6), moving_average(LEVELLED, 8)
    for i, (start, stop) in enumerate(zip(ECG.beats[:-1], ECG.beats[1:], strict=True)):
        quarter = (stop - start) // 4
        s = start + 1 + for_qs[start + 1 :][:quarter].argmin()
        q = stop - quarter + for_qs[stop - quarter : stop].argmin()
        t = s + 1 + for_pt[s + 1 :][: (q - s) // 2].argmax()
        p = q - (q - s) // 3 + for_pt[q - (q - s) // 3 : q].argmax()
        assert (waves.s_peak[i], waves.t_peak[i]) == (s, t)
        assert (waves.p_peak[i + 1], waves.q_peak[i + 1]) == (p, q)


def t_peak(search, spike_at, spike_mv):
    """One interval, whose T wave is a triangle at sample 100, with a spike on it."""
    signal = np.interp(np.arange(301), [0, 10, 50, 100, 150, 290, 300], [1, -1, 0, 0.5, 0, -1, 1])
    signal[spike_at] += spike_mv
    return search_waves(signal, 300.0, np.array([0, 300]), search, 0, 2).t_peak[0]


def test_the_subsequence_search_passes_over_a_spike():
    assert abs(t_peak("minmax", spike_at=40, spike_mv=9) - 40) <= 2
    assert abs(t_peak("subsequence", spike_at=40, spike_mv=9) - 100) <= 1


@pytest.mark.parametrize("search", SEARCHES)
def test_adjusting_moves_a_point_to_the_unsmoothed_peak(search):
    found = t_peak(search, spike_at=110, spike_mv=0.12)
    assert found == (110 if search.endswith("adjusted") else 100)


@pytest.mark.parametrize(
    ("point", "tolerance_ms"),
    [
        ("q_peak", 10),
        ("s_peak", 10),
        ("qrs_onset", 30),
        ("qrs_offset", 30),
        ("p_onset", 30),
        ("p_peak", 10),
        ("p_offset", 30),
        ("t_onset", 40),
        ("t_peak", 15),
        ("t_offset", 30),
    ],
)
def test_the_slope_delineator_finds_simulated_waves(point, tolerance_ms):
    filtered = bandpass(ECG.signal, ECG.fs_hz, *boscarino.BAND_HZ, boscarino.FILTER_ORDER)
    found = getattr(boscarino.delineate_by_slope(filtered, ECG.fs_hz, ECG.beats), point)
    errors_s = (found / ECG.fs_hz - ECG.times_s[point])[1:-1]
    assert 1000 * np.median(np.abs(errors_s)) < tolerance_ms
