import numpy as np
import pytest

from benchmarks.detection_scores import compare
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.r_peaks import is_inverted, refine_peaks
from featurestore.signal.simulation import Episode, simulate

FS_HZ = 300.0
TIME_S = np.arange(9000) / FS_HZ
BEATS_S = np.arange(0.5, 29.6, 0.8)


def bumps(times_s, height_mv, width_s):
    distances = (TIME_S[:, None] - np.asarray(times_s)) / width_s
    return (height_mv * np.exp(-0.5 * distances**2)).sum(axis=1)


def hiss(size_mv):
    return np.random.default_rng(0).normal(0, size_mv, len(TIME_S))


def assert_finds(signal, beats, fs_hz=FS_HZ, within_ms=10):
    agreement = compare(beats, detect_beats(signal, fs_hz), fs_hz)
    assert (agreement.missed, agreement.invented) == (0, 0)
    assert np.abs(agreement.errors_ms).max() <= within_ms


def assert_finds_inner_beats(ecg):
    """A complex that an end cuts in two may or may not count."""
    span = (0.1 * ecg.fs_hz, len(ecg.signal) - 0.1 * ecg.fs_hz)
    inner = ecg.beats[(ecg.beats >= span[0]) & (ecg.beats <= span[1])]
    agreement = compare(inner, detect_beats(ecg.signal, ecg.fs_hz), ecg.fs_hz, span)
    assert (agreement.missed, agreement.invented) == (0, 0)
    assert np.abs(agreement.errors_ms).max() <= 10.1


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
@pytest.mark.parametrize("fs_hz", [100.0, 257.0, 2000.0])
def test_every_simulated_beat_is_found_on_its_peak(rhythm, fs_hz):
    assert_finds_inner_beats(simulate(rhythm, fs_hz=fs_hz, seed=3))


@pytest.mark.parametrize("rate_bpm", [20, 25, 45, 120, 180, 220, 280, 330])
def test_any_heart_rate_is_followed(rate_bpm):
    assert_finds_inner_beats(simulate(heart_rate_bpm=rate_bpm))


def test_t_waves_taller_than_the_complex_are_no_beats():
    signal = bumps(BEATS_S, 1, 0.01) + bumps(BEATS_S + 0.27, 1.5, 0.04) + hiss(0.01)
    assert_finds(signal, BEATS_S * FS_HZ)


def test_wide_paced_beats_are_found_once():
    complexes = bumps(BEATS_S, -1.5, 0.035) + bumps(BEATS_S + 0.28, 0.6, 0.06)
    signal = complexes + bumps(BEATS_S - 0.07, 1, 0.002) + hiss(0.01)
    assert_finds(signal, BEATS_S * FS_HZ, within_ms=80)


def test_small_beats_between_towering_ectopic_ones_are_found():
    normal, ectopic = BEATS_S[::2], BEATS_S[1::2] - 0.25
    signal = bumps(normal, 0.5, 0.01) + bumps(ectopic, 2.5, 0.03) + bumps(ectopic + 0.25, -1, 0.06)
    assert_finds(signal + hiss(0.01), np.sort([*normal, *ectopic]) * FS_HZ)


def test_a_pause_with_blocked_p_waves_gets_no_beats():
    conducted = np.delete(BEATS_S, [7, 15, 16, 17, 18, 19])
    signal = bumps(BEATS_S - 0.16, 0.15, 0.022) + bumps(conducted, 1, 0.01)
    assert_finds(signal + bumps(conducted + 0.27, 0.3, 0.05) + hiss(0.01), conducted * FS_HZ)


def test_a_huge_artefact_hides_no_beat_beside_it():
    signal = bumps(BEATS_S, 1, 0.01) + bumps([BEATS_S[12] + 0.4], 50, 0.01) + hiss(0.01)
    agreement = compare(BEATS_S * FS_HZ, detect_beats(signal, FS_HZ), FS_HZ)
    assert agreement.missed == 0
    assert agreement.invented <= 1


def test_a_sudden_fall_in_size_loses_no_beat():
    signal = (bumps(BEATS_S, 1, 0.01) + hiss(0.01)) * np.where(TIME_S < 15.3, 1, 0.15)
    assert_finds(signal, BEATS_S * FS_HZ)


@pytest.mark.parametrize("lead_off", [np.nan, 0.0, 8.0, hiss(0.004)[2910:5310]])
def test_detection_stops_with_the_lead_off_and_resumes_at_once(lead_off):
    signal = bumps(BEATS_S, 1, 0.01) + hiss(0.01)
    signal[2910:5310] = lead_off
    assert_finds(signal, BEATS_S[(BEATS_S < 9.7) | (BEATS_S > 17.7)] * FS_HZ)


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_hum_and_wander_move_no_beat(mains_hz):
    hum, wander = 0.3 * np.sin(2 * np.pi * mains_hz * TIME_S), 2 * np.sin(2 * TIME_S)
    assert_finds(bumps(BEATS_S, 1, 0.01) + hum + wander, BEATS_S * FS_HZ, within_ms=4)


def test_the_mark_stays_on_r_when_s_is_as_deep():
    depths_mv = np.resize([-0.9, -1.2], len(BEATS_S))
    signal = bumps(BEATS_S, 1, 0.01) + bumps(BEATS_S + 0.035, depths_mv, 0.01) + hiss(0.01)
    assert_finds(signal, BEATS_S * FS_HZ, within_ms=4)


def test_no_beat_is_lost_or_doubled_where_blocks_meet():
    ecg = simulate(fs_hz=128.0, duration_s=700)
    on_the_seam = ecg.beats[ecg.beats.searchsorted(600 * 128)] - 600 * 128
    for start in (on_the_seam, on_the_seam + 1, on_the_seam + 2 * 128):
        beats = detect_beats(ecg.signal[start:], ecg.fs_hz) + start
        agreement = compare(ecg.beats[ecg.beats > 1000][:-1], beats, 128.0, (1000, ecg.beats[-2]))
        assert (agreement.missed, agreement.invented) == (0, 0)


def test_peaks_are_timed_to_a_tenth_of_a_sample():
    times_s = BEATS_S + np.random.default_rng(0).uniform(0, 0.05, len(BEATS_S))
    signal = bumps(times_s, 1, 0.012)[::3].copy()
    positions = refine_peaks(signal, 100.0, detect_beats(signal, 100.0))
    np.testing.assert_allclose(positions, times_s * 100, atol=0.1)


def test_polarity_follows_most_beats():
    signal = simulate("ectopic").signal
    beats = detect_beats(signal, FS_HZ)
    assert not is_inverted(signal, FS_HZ, beats)
    assert is_inverted(-signal, FS_HZ, beats)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("rhythm", "p_mv"), [("block", 0.33), ("complete_block", 0.25), ("complete_block", 0.33)]
)
def test_blocked_p_waves_are_no_beats(rhythm, p_mv, seed):
    assert_finds_inner_beats(simulate(rhythm, seed=seed, shape={"p_mv": p_mv, "r_mv": 0.7}))


@pytest.mark.parametrize("kind", ["pause", "standstill"])
@pytest.mark.parametrize("pause_s", [3, 12, 70])
def test_a_pause_stays_empty(kind, pause_s):
    assert_finds_inner_beats(simulate(duration_s=120, episodes=[Episode(kind, 25, pause_s)]))


@pytest.mark.parametrize("t_mv", [-1.5, 1.0, 1.8])
@pytest.mark.parametrize(("rhythm", "rate_bpm"), [("normal", 67), ("normal", 110), ("af", 42)])
def test_large_t_waves_are_no_beats(rhythm, rate_bpm, t_mv):
    shape = {"r_mv": 0.9, "t_mv": t_mv}
    assert_finds_inner_beats(simulate(rhythm, heart_rate_bpm=rate_bpm, shape=shape, noise_mv=0.02))


@pytest.mark.parametrize(
    ("kind", "rate_bpm"), [("vt", 150), ("vt", 230), ("svt", 210), ("flutter", 50), ("paced", 70)]
)
def test_a_run_of_another_rhythm_is_followed(kind, rate_bpm):
    assert_finds_inner_beats(simulate(seed=2, episodes=[Episode(kind, 10, 10, rate_bpm)]))


@pytest.mark.parametrize("lag_s", [0.03, 0.08, 0.15])
def test_the_t_wave_of_a_complex_in_a_dropout_is_no_beat(lag_s):
    signal = bumps(BEATS_S, 1, 0.01) + bumps(BEATS_S + 0.27, 0.7, 0.04) + hiss(0.01)
    signal[(BEATS_S[10] + 0.5 < TIME_S) & (BEATS_S[13] + lag_s > TIME_S)] = np.nan
    assert_finds(signal, np.delete(BEATS_S, [11, 12, 13]) * FS_HZ)


@pytest.mark.parametrize("mains_hz", [50, 59.9])
def test_hum_twice_as_tall_as_the_beats_adds_none_and_moves_none(mains_hz):
    hum = 2 * np.sin(2 * np.pi * mains_hz * TIME_S + 1)
    assert_finds(bumps(BEATS_S, 1, 0.01) + hum + hiss(0.01), BEATS_S * FS_HZ, within_ms=4)


@pytest.mark.parametrize("count", [1, 4, 12])
@pytest.mark.parametrize("step_mv", [-3, 0.5])
def test_a_step_at_either_end_is_no_beat(count, step_mv):
    signal = bumps(BEATS_S, 1, 0.01) + hiss(0.01)
    signal[:count] += step_mv
    signal[-count:] += step_mv
    assert_finds(signal, BEATS_S * FS_HZ)


def test_white_noise_has_no_rhythm():
    assert len(detect_beats(hiss(0.3), FS_HZ)) < 3
