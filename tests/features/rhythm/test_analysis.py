"""The template, and the reading of each beat against it."""

import numpy as np
import pytest

from featurestore.features.framework.segment import Segment
from featurestore.features.rhythm.morphology.inputs import kernel_inputs
from featurestore.features.rhythm.morphology.shapes import CYCLE_HZ, CYCLE_R
from featurestore.features.rhythm.morphology.template import find_template
from featurestore.signal.simulation import simulate

FS_HZ = 300.0
TIME_S = np.arange(9000) / FS_HZ


def bumps(centres_s, width_s, height_mv=1.0):
    return height_mv * np.exp(-0.5 * ((TIME_S[:, None] - centres_s) / width_s) ** 2).sum(axis=1)


def samples(times_s):
    return np.sort(np.rint(np.asarray(times_s) * FS_HZ).astype(np.int64))


def test_a_burst_of_noise_leaves_the_typical_beat_as_it_was():
    ecg = simulate()
    noisy = ecg.signal.copy()
    noisy[3000:5500] += np.random.default_rng(0).normal(scale=0.6, size=2500)
    clean_mv, noisy_mv = (
        find_template(kernel_inputs(Segment(signal, FS_HZ)))[0].average_mv
        for signal in (ecg.signal, noisy)
    )
    own = slice(CYCLE_R - round(0.25 * CYCLE_HZ), CYCLE_R + round(0.4 * CYCLE_HZ))
    np.testing.assert_allclose(noisy_mv[own], clean_mv[own], atol=0.03)


def test_in_bigeminy_the_sinus_beats_are_the_typical_ones(rhythm_of):
    sinus_s = np.arange(1.6, 28, 1.6)
    ventricular_s = np.append(sinus_s, 0) + 0.5  # one more than there are sinus beats
    signal = bumps(sinus_s, 0.01) + bumps(sinus_s + 0.25, 0.04, 0.2)
    signal += bumps(ventricular_s, 0.03, 1.5) + bumps(ventricular_s + 0.25, 0.05, -0.5)
    found = rhythm_of(signal, beats=samples([*sinus_s, *ventricular_s]))
    assert found["qrs_height_mv"] == pytest.approx(1.0, abs=0.1)
    assert found["premature_ventricular_count"] == len(ventricular_s)


def test_a_false_beat_that_leaves_the_rhythm_undisturbed_is_dropped(rhythm_of):
    ecg = simulate(heart_rate_bpm=60)
    false_s = ecg.times_s["r_peak"][10] + 0.55
    signal = ecg.signal + bumps(np.array([false_s]), 0.02, -0.8)
    found = rhythm_of(signal, beats=samples([*ecg.times_s["r_peak"], false_s]))
    assert found["detected_rr_shortest_ms"] < 600 < 850 < found["normal_rr_shortest_ms"]
    assert found["heart_rate_bpm"] == pytest.approx(60, abs=0.7)


def test_a_beat_marked_off_its_peak_is_moved_back(rhythm_of):
    ecg = simulate()
    beats = ecg.beats
    beats[10] += 8
    found, expected = rhythm_of(ecg.signal, beats=beats), rhythm_of(ecg.signal)
    assert found["normal_rr_dip_ratio"] == pytest.approx(expected["normal_rr_dip_ratio"], abs=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_p_waves_agree_in_sinus_rhythm_and_not_in_fibrillation(rhythm_of, seed):
    assert rhythm_of(simulate("normal", seed=seed).signal)["p_agreement_ratio"] > 0.9
    assert rhythm_of(simulate("af", seed=seed).signal)["p_agreement_ratio"] < 0.2


def test_a_deep_s_wave_is_not_taken_for_swapped_leads(rhythm_of):
    beats_s = np.arange(1.0, 30)
    signal = bumps(beats_s - 0.16, 0.02, 0.12) + bumps(beats_s + 0.28, 0.04, 0.25)
    signal += bumps(beats_s - 0.03, 0.01, 0.4) + bumps(beats_s, 0.012, -1.0)
    found, swapped = (rhythm_of(sign * signal, beats=samples(beats_s)) for sign in (1, -1))
    assert found["p_height_mv"] == swapped["p_height_mv"] == pytest.approx(0.11, abs=0.02)
    assert found["qrs_balance_ratio"] == swapped["qrs_balance_ratio"] < -0.3
    assert found["recorded_qrs_balance_ratio"] == -swapped["recorded_qrs_balance_ratio"] < 0


def test_marks_that_cross_on_one_complex_make_no_interval(rhythm_of):
    signal = np.cumsum(np.random.default_rng(0).normal(size=600))
    for first in range(50, 250, 5):
        found = rhythm_of(signal, 100.0, beats=np.array([first, first + 2, 599]))
        assert found["heart_rate_bpm"] > 0
