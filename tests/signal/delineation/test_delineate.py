import numpy as np
import pytest

from featurestore._jit.arrays import ABSENT
from featurestore.signal.delineation.delineate import delineate
from featurestore.signal.delineation.waves import POINTS
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.simulation import simulate

TOLERANCES_MS = {
    "p_onset": 20,
    "p_peak": 12,
    "p_offset": 20,
    "qrs_onset": 12,
    "q_peak": 10,
    "s_peak": 10,
    "qrs_offset": 12,
    "t_onset": 30,
    "t_peak": 15,
    "t_offset": 20,
}
FS_HZ = 250.0
TIME_S = np.arange(5000) / FS_HZ
BEATS_S = np.arange(0.5, 19.4, 0.9)


def errors_ms(ecg, point):
    """Return the error at each true point, which is infinite where none was found."""
    found = getattr(delineate(ecg.signal, ecg.fs_hz, ecg.beats), point)
    errors = np.where(found == ABSENT, np.inf, found / ecg.fs_hz) - ecg.times_s[point]
    return 1000 * np.abs(errors[~np.isnan(errors)])


def bumps(lags_s, height_mv, width_s):
    distances = (TIME_S[:, None] - BEATS_S - lags_s) / width_s
    return (height_mv * np.exp(-0.5 * distances**2)).sum(axis=1)


def waves_around_r(*others):
    """Return the waves of plain R peaks plus some others, in seconds from R; NaN if absent."""
    noise = np.random.default_rng(0).normal(0, 0.005, len(TIME_S))
    signal = bumps(0, 1, 0.011) + sum(others) + noise
    points = delineate(signal, FS_HZ, detect_beats(signal, FS_HZ)).points
    waves = dict(zip(POINTS, points, strict=True))
    return {
        point: np.where(samples == ABSENT, np.nan, samples / FS_HZ - BEATS_S)
        for point, samples in waves.items()
    }


P_WAVES, T_WAVES = bumps(-0.16, 0.12, 0.02), bumps(0.28, 0.3, 0.04)


@pytest.mark.parametrize("fs_hz", [100.0, 300.0, 1000.0])
@pytest.mark.parametrize("point", TOLERANCES_MS)
def test_simulated_waves_are_found(point, fs_hz):
    assert np.median(errors_ms(simulate(seed=1, fs_hz=fs_hz), point)) < TOLERANCES_MS[point]


@pytest.mark.parametrize("rate_bpm", [30, 50, 120, 170, 220])
@pytest.mark.parametrize("point", ["qrs_onset", "qrs_offset", "t_peak", "t_offset"])
def test_any_heart_rate_is_delineated(point, rate_bpm):
    assert np.median(errors_ms(simulate(heart_rate_bpm=rate_bpm), point)) < 25


@pytest.mark.parametrize("seed", range(5))
def test_fibrillation_has_no_p_waves(seed):
    ecg = simulate("af", seed=seed)
    waves = delineate(ecg.signal, ecg.fs_hz, ecg.beats)
    assert (waves.p_peak != ABSENT).mean() < 0.1
    assert (waves.t_peak != ABSENT).mean() > 0.9


def test_ventricular_beats_are_wide_and_have_no_p_wave():
    ecg = next(ecg for seed in range(20) if "V" in (ecg := simulate("ectopic", seed=seed)).symbols)
    waves, is_ventricular = delineate(ecg.signal, ecg.fs_hz, ecg.beats), ecg.symbols == "V"
    widths = waves.qrs_offset - waves.qrs_onset
    assert np.median(widths[is_ventricular]) > 1.3 * np.median(widths[~is_ventricular])
    assert (waves.p_peak[is_ventricular] == ABSENT).all()


def test_inverted_waves_have_their_peaks_in_their_troughs():
    waves = waves_around_r(-P_WAVES, -T_WAVES)
    np.testing.assert_allclose(waves["p_peak"], -0.16, atol=0.012)
    np.testing.assert_allclose(waves["t_peak"], 0.28, atol=0.012)


def test_a_biphasic_t_wave_spans_both_lobes():
    waves = waves_around_r(P_WAVES, bumps(0.23, -0.15, 0.03), bumps(0.32, 0.2, 0.03))
    assert (waves["t_onset"] < 0.23).all()
    assert (waves["t_offset"] > 0.35).all()


def test_each_beat_has_its_own_pr_and_qt_interval():
    shifts_s = np.resize([-0.015, 0, 0.015], len(BEATS_S))
    waves = waves_around_r(bumps(shifts_s - 0.17, 0.15, 0.02), bumps(0.28 - shifts_s, 0.3, 0.04))
    np.testing.assert_allclose(waves["p_peak"], shifts_s - 0.17, atol=0.009)
    np.testing.assert_allclose(waves["t_peak"], 0.28 - shifts_s, atol=0.009)


def test_a_single_beat_without_a_p_wave_gets_none():
    heights_mv = np.where(np.arange(len(BEATS_S)) == 9, 0, 0.15)
    waves = waves_around_r(bumps(-0.16, heights_mv, 0.02), T_WAVES)
    np.testing.assert_array_equal(np.isnan(waves["p_peak"]), heights_mv == 0)


def test_a_complex_without_a_dip_has_no_q_wave():
    waves = waves_around_r(P_WAVES, T_WAVES, bumps(-0.02, 0.2, 0.012), bumps(0.03, -0.3, 0.008))
    assert np.isnan(waves["q_peak"]).mean() > 0.8
    np.testing.assert_allclose(waves["s_peak"], 0.03, atol=0.008)


def test_no_point_lies_in_a_gap_or_beyond_it():
    ecg = simulate(seed=1)
    start, stop = ecg.beats[10] + 30, ecg.beats[14] - 25
    signal = ecg.signal.copy()
    signal[start:stop] = np.nan
    waves = delineate(signal, ecg.fs_hz, np.delete(ecg.beats, [11, 12, 13]))
    assert waves.t_peak[10] == waves.t_offset[10] == waves.p_peak[11] == ABSENT
    assert ABSENT not in (waves.p_peak[10], waves.qrs_onset[11], waves.t_offset[11])


@pytest.mark.parametrize("seed", range(5))
def test_paced_beats_have_no_p_wave(seed):
    ecg = simulate("paced", seed=seed)
    assert (delineate(ecg.signal, ecg.fs_hz, ecg.beats).p_peak == ABSENT).all()
