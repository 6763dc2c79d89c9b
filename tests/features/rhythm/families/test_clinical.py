"""The columns that people query for their own sake, against the simulator's truth."""

import numpy as np
import pytest

from featurestore.features.registry import resolve
from featurestore.signal.simulation import simulate

SEEDS = range(6)


def true_ms(ecg, first, last):
    is_normal = ecg.symbols == "N"
    return 1000 * np.nanmedian((ecg.times_s[last] - ecg.times_s[first])[is_normal])


def with_st_shift(ecg, shift_mv):
    """Raise each beat from its S wave to its T peak, with a ramp at either end."""
    points = ("s_peak", "qrs_offset", "t_peak", "t_offset")
    knots_s = np.column_stack([ecg.times_s[point] for point in points])
    knots_s = knots_s[~np.isnan(knots_s).any(axis=1)]
    heights = np.tile([0, 1, 1, 0], len(knots_s))
    time_s = np.arange(len(ecg.signal)) / ecg.fs_hz
    return ecg.signal + shift_mv * np.interp(time_s, knots_s.ravel(), heights)


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
@pytest.mark.parametrize("rate_bpm", [40, 75, 140])
def test_the_heart_rate_counts_every_beat(rhythm_of, rhythm, rate_bpm):
    ecg = simulate(rhythm, heart_rate_bpm=rate_bpm, seed=1)
    expected_bpm = 60 / np.diff(ecg.times_s["r_peak"]).mean()
    assert rhythm_of(ecg.signal)["heart_rate_bpm"] == pytest.approx(expected_bpm, rel=0.01)


def test_a_gap_does_not_slow_the_heart_rate(rhythm_of):
    signal = simulate(heart_rate_bpm=80).signal
    signal[3000:5000] = np.nan
    found = rhythm_of(signal)
    assert found["heart_rate_bpm"] == pytest.approx(80, abs=1.5)
    assert found["detected_rr_longest_ms"] < 900
    assert found["usable_time_s"] == pytest.approx(30 - 2000 / 300, abs=0.1)


@pytest.mark.parametrize("fs_hz", [100, 300, 1000])
@pytest.mark.parametrize("rhythm", ["normal", "ectopic"])
@pytest.mark.parametrize("seed", SEEDS)
def test_intervals_are_those_of_the_normal_beats(rhythm_of, rhythm, fs_hz, seed):
    ecg = simulate(rhythm, fs_hz=fs_hz, seed=seed)
    found = rhythm_of(ecg.signal, fs_hz)
    pr_ms, qrs_ms = true_ms(ecg, "p_onset", "qrs_onset"), true_ms(ecg, "qrs_onset", "qrs_offset")
    qt_ms = true_ms(ecg, "qrs_onset", "t_offset")
    assert found["pr_interval_ms"] == pytest.approx(pr_ms, abs=15)
    assert found["qrs_duration_ms"] == pytest.approx(qrs_ms, abs=15)
    assert found["qt_interval_ms"] == pytest.approx(qt_ms, abs=20)
    assert found["p_onset_to_qrs_ms"] == pytest.approx(pr_ms, abs=20)
    assert found["qrs_width_12_ms"] == pytest.approx(qrs_ms, abs=25)
    assert found["qrs_to_t_end_ms"] == pytest.approx(qt_ms, abs=25)


def test_qt_is_corrected_by_bazett_and_by_fridericia(rhythm_of):
    ecg = simulate(heart_rate_bpm=93.75)  # RR is 0.64 s: its roots are 0.8 and 0.862
    found = rhythm_of(ecg.signal)
    assert found["qtc_bazett_ms"] == pytest.approx(found["qt_interval_ms"] / 0.8, rel=0.005)
    assert found["qtc_fridericia_ms"] == pytest.approx(found["qt_interval_ms"] / 0.862, rel=0.005)


@pytest.mark.parametrize("seed", SEEDS)
def test_fibrillation_has_no_pr_interval_and_no_premature_atrial_beats(rhythm_of, seed):
    found = rhythm_of(simulate("af", seed=seed).signal)
    assert np.isnan(found["pr_interval_ms"])
    assert np.isnan(found["premature_atrial_count"])
    assert found["premature_ventricular_count"] == 0


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize("shift_mv", [-0.15, 0.0, 0.2])
def test_the_st_level_keeps_the_recorded_polarity(rhythm_of, shift_mv, polarity):
    found = rhythm_of(polarity * with_st_shift(simulate(heart_rate_bpm=65), shift_mv))
    assert found["st_level_mv"] == pytest.approx(polarity * shift_mv, abs=0.025)
    assert found["j_plus_40_mv"] == pytest.approx(shift_mv, abs=0.025)


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_t_level_keeps_the_recorded_polarity(rhythm_of, polarity):
    ecg = simulate(noise_mv=0.0)
    height_mv = ecg.signal[round(ecg.times_s["t_peak"][5] * ecg.fs_hz)]
    found = rhythm_of(polarity * ecg.signal)
    assert found["t_level_mv"] == pytest.approx(polarity * height_mv, abs=0.02)


@pytest.mark.parametrize("seed", range(16))
def test_ectopic_beats_are_counted_by_kind(rhythm_of, seed):
    ecg = simulate("ectopic", seed=seed)
    found = rhythm_of(ecg.signal)
    for column, symbol in (("premature_atrial_count", "A"), ("premature_ventricular_count", "V")):
        # The first beat has no interval to be early in, and the last may be cut short.
        is_kind = ecg.symbols == symbol
        assert is_kind[1:-1].sum() <= found[column] <= is_kind.sum(), column


@pytest.mark.parametrize("seed", SEEDS)
def test_sinus_rhythm_has_no_ectopic_beats_even_in_noise(rhythm_of, seed):
    found = rhythm_of(simulate(seed=seed, noise_mv=0.06).signal)
    assert found["premature_atrial_count"] == found["premature_ventricular_count"] == 0


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
def test_an_abnormal_rhythm_is_not_poor_quality(rhythm_of, rhythm):
    assert rhythm_of(simulate(rhythm, seed=2).signal)["signal_quality_ratio"] > 0.97


@pytest.mark.parametrize("spoilt_share", [0.3, 0.6])
@pytest.mark.parametrize("spoiler", ["noise", "gap"])
def test_quality_is_the_share_that_is_not_spoilt(rhythm_of, spoiler, spoilt_share):
    signal, spoilt = simulate().signal, slice(round(9000 * spoilt_share))
    noise = np.random.default_rng(0).normal(scale=1.5, size=9000)
    signal[spoilt] += noise[spoilt] if spoiler == "noise" else np.nan
    assert rhythm_of(signal)["signal_quality_ratio"] == pytest.approx(1 - spoilt_share, abs=0.1)


@pytest.mark.parametrize("rhythm", ["paced", "complete_block"])
@pytest.mark.parametrize("seed", range(3))
def test_there_is_no_pr_interval_where_no_p_wave_leads_the_qrs(tables_of, rhythm, seed):
    tables = tables_of(resolve("rhythm,af,stats"), simulate(rhythm, seed=seed).signal)
    assert tables["rhythm"]["qrs_duration_ms"][0].as_py() > 110
    for name, column in (("rhythm", "pr_interval_ms"), ("af", "pr_ms"), ("stats", "pr_median_ms")):
        assert tables[name][column].to_pylist() == [None], name
