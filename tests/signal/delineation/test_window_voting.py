"""The window-voting paper's searches, against its equations."""

import numpy as np
import pytest

from featurestore.signal.delineation.window_voting import SEARCHES, remove_baseline, search_waves
from featurestore.signal.filters import moving_average
from featurestore.signal.simulation import simulate

ECG = simulate(seed=1, heart_rate_bpm=70)
LEVELLED = remove_baseline(ECG.signal, ECG.fs_hz)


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
