import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from featurestore.signal.simulation import simulate


class MeanBeat:
    """A clean simulated ECG's row, and its mean beat by SciPy. Times are in ms after R."""

    def __init__(self, seed, rhythm_of):
        self.ecg = ecg = simulate(fs_hz=1000, heart_rate_bpm=58, noise_mv=0, seed=seed)
        self.row = rhythm_of(ecg.signal, 1000.0)
        band = scipy.signal.butter(5, (0.5, 40), "bandpass", fs=1000, output="sos")
        self.times_ms = np.arange(-500, 600)
        self.clean_mv = scipy.signal.sosfiltfilt(band, ecg.signal)
        mean_mv = self.clean_mv[ecg.beats[2:-2, None] + self.times_ms].mean(axis=0)
        self.onset_ms = self.row["p_onset_to_qrs_ms"] - self.row["p_onset_to_r_ms"]
        self.mv = mean_mv - np.interp(self.onset_ms - 10, self.times_ms, mean_mv)
        self.smooth_mv = scipy.ndimage.gaussian_filter1d(self.mv, 10, truncate=3)

    def true_ms(self, point):
        return 1000 * np.nanmedian(self.ecg.times_s[point] - self.ecg.times_s["r_peak"])

    def at(self, time_ms, values):
        return np.interp(time_ms, self.times_ms, values)

    def between(self, first_ms, last_ms, values):
        return values[(first_ms <= self.times_ms) & (self.times_ms <= last_ms)]

    def assert_has(self, expected, **tolerance):
        assert {name: self.row[name] for name in expected} == pytest.approx(expected, **tolerance)


@pytest.fixture(scope="session", params=[0, 1, 2])
def beat(request, rhythm_of):
    return MeanBeat(request.param, rhythm_of)


@pytest.fixture(scope="session")
def drawn(rhythm_of):
    """Measure 30 s of Gaussian waves. Each argument is one number, or one for each beat."""

    def measure(beats_s, qrs_mv=1.0, qrs_s=0.012, p_mv=0.12, t_mv=0.3, added=None):
        time_s = np.arange(9000) / 300
        waves = ((-0.16, 0.02, p_mv), (0.0, qrs_s, qrs_mv), (0.27, 0.04, t_mv))
        signal = sum(
            (height * np.exp(-0.5 * ((time_s[:, None] - beats_s - lag) / width) ** 2)).sum(axis=1)
            for lag, width, height in waves
        )
        signal += np.random.default_rng(0).normal(0, 0.003, 9000) + (added(time_s) if added else 0)
        return rhythm_of(signal, beats=np.rint(300 * beats_s).astype(np.int64))

    return measure
