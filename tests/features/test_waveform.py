import numpy as np
from scipy import signal as scipy_signal
from scipy import stats

from featurestore.features.registry import resolve
from featurestore.features.waveform import WAVEFORM
from featurestore.signal.simulation import simulate


def samples(table):
    return np.array(table["samples"][0].as_py())


def test_the_samples_are_prepared_as_in_the_thesis(tables_of):
    signal = simulate().signal
    sections = scipy_signal.butter(5, (0.5, 40), "bandpass", fs=300, output="sos")
    expected = scipy_signal.resample_poly(scipy_signal.sosfiltfilt(sections, signal), 1, 3)
    found = samples(tables_of([WAVEFORM], signal)["waveform"])
    np.testing.assert_allclose(found[10:-10], stats.zscore(expected)[10:-10], atol=0.005)


def test_a_gap_is_level_and_the_rate_is_a_parameter(tables_of):
    signal = simulate().signal
    signal[3000:6000] = np.nan
    found = samples(tables_of(resolve([], "w=waveform:fs_hz=50"), signal)["w"])
    assert len(found) == 30 * 50
    assert np.abs(found[520:980]).max() < 0.01
