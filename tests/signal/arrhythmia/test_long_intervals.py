import numpy as np
import pytest

from featurestore.signal.arrhythmia.long_intervals import (
    BLOCKED_P,
    DISTURBED,
    PLAIN,
    inspect_intervals,
)
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.simulation import Episode, simulate


def inspected(signal, time_s, fs_hz=300.0):
    return inspect_intervals(at_work_rate(signal, fs_hz), time_s * WORK_HZ, np.diff(time_s))[1:]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("polarity", [1, -1])
def test_two_to_one_block_is_told_from_bradycardia(seed, polarity):
    blocked = simulate("block", heart_rate_bpm=72, seed=seed)
    slow = simulate(heart_rate_bpm=36, seed=seed)
    assert (
        inspected(polarity * blocked.signal, blocked.times_s["r_peak"]) == BLOCKED_P
    ).mean() > 0.7
    assert (inspected(polarity * slow.signal, slow.times_s["r_peak"]) == PLAIN).all()


@pytest.mark.parametrize("rate_bpm", [50, 55, 59])
def test_a_t_wave_as_small_as_a_p_wave_is_not_one(rate_bpm):
    ecg = simulate(heart_rate_bpm=rate_bpm, shape={"t_mv": 0.15, "p_mv": 0.15})
    assert (inspected(ecg.signal, ecg.times_s["r_peak"]) == PLAIN).all()


@pytest.mark.parametrize(("kind", "finding"), [("pause", PLAIN), ("standstill", BLOCKED_P)])
def test_what_a_true_pause_holds(kind, finding):
    ecg = simulate(heart_rate_bpm=70, episodes=[Episode(kind, 10, 3)])
    time_s = ecg.times_s["r_peak"]
    assert inspected(ecg.signal, time_s)[np.diff(time_s).argmax()] == finding


def test_beats_that_were_missed_make_no_pause():
    ecg = simulate()
    time_s = np.delete(ecg.times_s["r_peak"], [10, 11, 12, 13])
    assert np.flatnonzero(inspected(ecg.signal, time_s) == DISTURBED).tolist() == [9]


def test_a_saturated_amplifier_makes_no_pause():
    ecg = simulate(episodes=[Episode("pause", 10, 6)])
    since_s = np.arange(len(ecg.signal)) / ecg.fs_hz - 10.2
    signal = ecg.signal + 5 * np.exp(-np.abs(since_s) / 1.5) * (since_s > 0)
    time_s = ecg.times_s["r_peak"]
    assert inspected(signal, time_s)[np.diff(time_s).argmax()] == DISTURBED
