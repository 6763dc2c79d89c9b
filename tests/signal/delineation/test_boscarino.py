import numpy as np
import pytest

from featurestore.signal.delineation import boscarino
from featurestore.signal.filters import bandpass
from featurestore.signal.simulation import simulate

ECG = simulate(seed=1, heart_rate_bpm=70)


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
