import itertools

import numpy as np
import pytest

from benchmarks.detection_scores import compare
from featurestore.signal.qrs.anchors import (
    BIN_OF_INTERVAL,
    LONGEST_INTERVAL,
    N_BINS,
    SHORTEST_INTERVAL,
)
from featurestore.signal.qrs.detect import best_sequence, detect_beats
from featurestore.signal.qrs.r_peaks import is_inverted, refine_peaks
from featurestore.signal.simulation import simulate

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


@pytest.mark.parametrize("rate_bpm", [30, 45, 120, 180, 220])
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


@pytest.mark.parametrize("seed", range(10))
def test_the_best_sequence_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    samples = random.choice([10, 30, 100, 400], 8).cumsum()
    scores, by_bin = (random.normal(size=size).astype(np.float32) for size in (8, (1, N_BINS)))

    def total(path):
        intervals = np.diff(samples[path]).clip(max=LONGEST_INTERVAL)
        allowed = (intervals >= SHORTEST_INTERVAL).all()
        return scores[path].sum() + by_bin[0, BIN_OF_INTERVAL[intervals]].sum() if allowed else -1

    paths = [list(path) for size in range(9) for path in itertools.combinations(range(8), size)]
    found = best_sequence(samples, np.zeros(8, np.int64), scores, by_bin)
    assert found.tolist() == max(paths, key=total)
