import numpy as np
import pytest

from featurestore.signal.mains import without_hum
from featurestore.signal.simulation import simulate


@pytest.mark.parametrize("fs_hz", [128.0, 360.0, 1000.0])
@pytest.mark.parametrize("mains_hz", [49.95, 60.0])
def test_hum_is_removed_up_to_both_ends(fs_hz, mains_hz):
    clean = simulate(fs_hz=fs_hz, duration_s=10).signal + 5
    hum = 2 * np.sin(2 * np.pi * mains_hz * np.arange(len(clean)) / fs_hz + 1)
    assert np.abs(without_hum(clean + hum, fs_hz) - clean).max() < 0.1


@pytest.mark.parametrize("fs_hz", [50.0, 100.0, 300.0])
def test_a_signal_without_hum_is_left_alone(fs_hz):
    signal = simulate(fs_hz=fs_hz).signal
    np.testing.assert_array_equal(without_hum(signal, fs_hz), signal)
