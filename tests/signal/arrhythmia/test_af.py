import numpy as np
import pytest

from featurestore.signal.arrhythmia.af import FIRST_LAG, LENGTH, atrial_inputs, find_af
from featurestore.signal.arrhythmia.slopes import SLOPE_TAPS, slopes_around
from featurestore.signal.beat_types import NORMAL, VENTRICULAR
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.simulation import Episode, simulate

SEEDS = range(3)


def in_af(ecg, with_signal=True):
    time_s = ecg.times_s["r_peak"]
    types = np.where(ecg.symbols == "V", VENTRICULAR, NORMAL)
    signal = (at_work_rate(ecg.signal, ecg.fs_hz), time_s * WORK_HZ) if with_signal else ()
    return find_af(np.diff(time_s), types, *signal)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("with_signal", [True, False])
def test_a_paroxysm_is_found_within_a_few_beats(seed, with_signal):
    ecg = simulate(duration_s=240, seed=seed, episodes=[Episode("af", 80, 70)])
    truth = (ecg.times_s["r_peak"] >= 80) & (ecg.times_s["r_peak"] < 150)
    assert (in_af(ecg, with_signal) != truth).sum() <= (6 if with_signal else 12)


@pytest.mark.parametrize("seed", SEEDS)
def test_ten_seconds_are_enough(seed):
    assert in_af(simulate("af", duration_s=10, seed=seed)).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("with_signal", [True, False])
@pytest.mark.parametrize(
    ("rhythm", "shape"),
    [
        ("ectopic", None),
        ("bigeminy", None),
        ("atrial_bigeminy", None),
        ("normal", {"sinus_arrhythmia": 0.18}),
    ],
)
def test_ectopy_and_sinus_arrhythmia_are_not_af(rhythm, shape, with_signal, seed):
    assert not in_af(simulate(rhythm, duration_s=120, seed=seed, shape=shape), with_signal).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_p_waves_rule_out_af_however_irregular_the_rhythm(seed):
    ecg = simulate(duration_s=120, seed=seed, heart_rate_bpm=55, shape={"irregularity": 0.2})
    assert in_af(ecg, with_signal=False).mean() > 0.5
    assert not in_af(ecg).any()


@pytest.mark.parametrize("other", ["flat", "noise"])
def test_p_waves_count_in_whichever_lead_can_be_read(other):
    ecg = simulate(duration_s=120, heart_rate_bpm=55, shape={"irregularity": 0.2})
    time_s, coarse = ecg.times_s["r_peak"], at_work_rate(ecg.signal, ecg.fs_hz)
    useless = np.random.default_rng(0).standard_normal(len(coarse), np.float32) * (other == "noise")
    leads, types = np.stack([useless, coarse, useless]), np.zeros(len(time_s), np.int64)
    assert not find_af(np.diff(time_s), types, leads, time_s * WORK_HZ).any()


@pytest.mark.parametrize("count", [0, 1, 4])
def test_too_few_beats_are_not_af(count):
    intervals_s = np.array([0.4, 0.9, 0.5])[: max(count - 1, 0)]
    assert find_af(intervals_s, np.zeros(count, np.int64)).tolist() == [False] * count


def test_slopes_are_read_between_samples_and_are_zero_beyond_the_ends():
    coarse = np.random.default_rng(0).standard_normal(300).astype(np.float32)
    slopes = np.correlate(np.pad(coarse, len(SLOPE_TAPS) // 2, "edge"), SLOPE_TAPS)
    positions = np.array([3.5, 150.25, 296.75])
    places = positions[:, None] + np.arange(FIRST_LAG, FIRST_LAG + LENGTH)
    expected = np.interp(places, range(300), slopes, 0, 0)
    np.testing.assert_allclose(
        slopes_around(coarse, positions, FIRST_LAG, LENGTH), expected, atol=1e-6
    )


def test_scale_and_polarity_change_no_input():
    ecg = simulate("af")
    coarse, positions = at_work_rate(ecg.signal, ecg.fs_hz), ecg.times_s["r_peak"] * WORK_HZ
    changed = atrial_inputs(coarse * np.float32(-0.01), positions)
    np.testing.assert_allclose(changed, atrial_inputs(coarse, positions), atol=0.02)
