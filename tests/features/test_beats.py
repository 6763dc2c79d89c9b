import numpy as np
import pytest

from featurestore.features.beats import BEATS
from featurestore.signal.delineation.waves import POINTS
from featurestore.signal.simulation import simulate

TOLERANCE_S = {"r_peak": 0.001, "t_onset": 0.06}


@pytest.mark.parametrize("duration_s", [30, 150.4])
def test_times_and_amplitudes_are_the_simulators(tables_of, duration_s):
    ecg = simulate(fs_hz=250, duration_s=duration_s, seed=1, noise_mv=0)
    table = tables_of([BEATS], -ecg.signal, 250)["beats"][1:-1]
    for point in POINTS:
        np.testing.assert_allclose(
            table[f"{point}_s"], ecg.times_s[point][1:-1], atol=TOLERANCE_S.get(point, 0.025)
        )
    np.testing.assert_allclose(table["rr_ms"], 1000 * np.diff(ecg.times_s["r_peak"])[:-1], atol=1)
    for letter in "pqrst":
        truth = ecg.signal[np.rint(ecg.times_s[f"{letter}_peak"][1:-1] * 250).astype(int)]
        found = table[f"{letter}_amplitude_mv"].to_numpy()
        assert np.median(np.abs(found - truth)) < 0.05, letter


def test_a_wave_that_is_not_there_is_null(tables_of):
    table = tables_of([BEATS], simulate("af", seed=1).signal)["beats"]
    assert table["p_peak_s"].null_count == table["p_amplitude_mv"].null_count > 0.9 * len(table)


def test_the_first_beat_and_the_one_after_a_gap_have_no_interval(tables_of):
    ecg = simulate()
    ecg.signal[ecg.beats[10] + 100 : ecg.beats[14] - 80] = np.nan
    rr_ms = tables_of([BEATS], ecg.signal)["beats"]["rr_ms"].to_numpy()
    assert len(rr_ms) == len(ecg.beats) - 3
    assert np.flatnonzero(np.isnan(rr_ms)).tolist() == [0, 11]
