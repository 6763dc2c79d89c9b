import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from featurestore.signal.filters import bandpass, convolve, moving_average, rebin, resample

WALK = 5 + np.random.default_rng(0).normal(size=3000).cumsum() / 10


@pytest.mark.parametrize("fs_hz", [128.0, 300.0, 2000.0])
@pytest.mark.parametrize("order", [1, 2, 3, 5, 7])
def test_the_bandpass_is_scipys(fs_hz, order):
    sections = scipy.signal.butter(order, (0.5, 40), "bandpass", fs=fs_hz, output="sos")
    expected = scipy.signal.sosfiltfilt(sections, WALK)
    np.testing.assert_allclose(bandpass(WALK, fs_hz, 0.5, 40.0, order), expected, atol=1e-7)


def test_an_upper_edge_is_held_below_half_the_rate():
    sections = scipy.signal.butter(3, (1.5, 45), "bandpass", fs=100, output="sos")
    expected = scipy.signal.sosfiltfilt(sections, WALK)
    np.testing.assert_allclose(bandpass(WALK, 100.0, 1.5, 50.0, 3), expected, atol=1e-9)


@pytest.mark.parametrize("count", [0, 1, 2, 9])
def test_the_bandpass_takes_signals_shorter_than_its_padding(count):
    np.testing.assert_allclose(bandpass(np.full(count, 3.0), 300.0, 0.5, 40.0), np.zeros(count))


@pytest.mark.parametrize(("count", "radius"), [(200, 34), (200, 0), (50, 34), (5, 34), (0, 3)])
def test_a_moving_average_is_the_mean_of_the_samples_in_reach(count, radius):
    signal = WALK[:count]
    expected = [signal[max(i - radius, 0) : i + radius + 1].mean() for i in range(count)]
    np.testing.assert_allclose(moving_average(signal, radius), expected)


@pytest.mark.parametrize("n_taps", [1, 3, 5, 31])
@pytest.mark.parametrize("count", [2, 100])
def test_convolution_is_scipys_with_the_ends_held(n_taps, count):
    taps = np.random.default_rng(n_taps).normal(size=n_taps)
    expected = scipy.ndimage.correlate1d(WALK[:count], taps, mode="nearest")
    np.testing.assert_allclose(convolve(WALK[:count], taps), expected)


@pytest.mark.parametrize(("fs_hz", "new_fs_hz"), [(360, 128), (300, 100), (100, 300), (257, 128)])
def test_resampling_agrees_with_scipy(fs_hz, new_fs_hz):
    expected = scipy.signal.resample_poly(WALK, new_fs_hz, fs_hz, padtype="edge")
    np.testing.assert_allclose(resample(WALK, fs_hz, new_fs_hz), expected, atol=0.02)


def test_resampling_removes_what_would_alias():
    tone = np.sin(2 * np.pi * 90 * np.arange(3600) / 360)
    assert np.abs(resample(tone, 360.0, 128.0)[20:-20]).max() < 0.01


def test_rebinning_takes_centred_means_without_offset_or_scale():
    relative = (WALK - WALK[0]) / np.abs(WALK - WALK[0]).max()
    expected = relative[2:-1].reshape(-1, 3).mean(axis=1)
    np.testing.assert_allclose(rebin(WALK, 3.0)[1:], expected, atol=1e-6)
