"""The template's P wave and QRS complex, against the simulator's truth and its mean beat."""

import numpy as np
import pytest


def test_times_are_the_simulators(beat):
    names = ("p_onset", "p_peak", "p_offset", "qrs_onset", "qrs_offset")
    p_onset, p_peak, p_offset, onset, offset = map(beat.true_ms, names)
    expected = {
        "p_width_ms": p_offset - p_onset,
        "p_onset_to_qrs_ms": onset - p_onset,
        "p_onset_to_r_ms": -p_onset,
        "p_onset_to_j_ms": offset - p_onset,
        "p_rise_to_qrs_ms": onset - (p_onset + p_peak) / 2,
        "p_peak_to_qrs_ms": onset - p_peak,
        "p_centre_to_qrs_ms": onset - p_peak,
        "p_offset_to_qrs_ms": onset - p_offset,
        "r_peak_time_ms": -onset,
        "r_to_j_ms": offset,
        "qrs_width_12_ms": offset - onset,
    }
    beat.assert_has(expected, abs=16)
    adjustment_ms = beat.row["p_onset_to_qrs_adjusted_ms"] - beat.row["p_onset_to_qrs_ms"]
    assert adjustment_ms == pytest.approx(0.26 * (58 - 70), abs=0.5)


def test_qrs_is_narrower_at_a_higher_share_of_its_slope(beat):
    widths_ms = [beat.row[f"qrs_width_{percent}_ms"] for percent in (6, 12, 25, 50)]
    assert (np.diff(widths_ms) < -3).all()
    assert widths_ms[-1] == pytest.approx(beat.true_ms("s_peak") - beat.true_ms("q_peak"), abs=12)


def test_the_qrs_complex_is_the_mean_beats(beat):
    offset_ms = beat.row["r_to_j_ms"]
    qrs = beat.between(beat.onset_ms, offset_ms, beat.mv)
    height, top = np.ptp(qrs), qrs.argmax()
    balance = (qrs.max() + qrs.min()) / height
    expected = {
        "qrs_height_mv": height,
        "qrs_steepness_ratio": abs(qrs[10:] - qrs[:-10]).max() / height,
        "qrs_balance_ratio": balance,
        "recorded_qrs_balance_ratio": balance,
        "qrs_net_area_ms": qrs.sum() / height,
        "qrs_area_ms": abs(qrs).sum() / height,
        "qrs_path_ratio": abs(np.diff(qrs)).sum() / height,
        "q_depth_mv": -qrs[:top].min(),
        "s_depth_ratio": -qrs[top:].min() / height,
    }
    beat.assert_has(expected, rel=0.04, abs=0.015)
    levels = {ms: beat.at(beat.onset_ms + ms, beat.mv) / height for ms in range(10, 170, 15)}
    beat.assert_has({f"qrs_level_{ms}_ratio": level for ms, level in levels.items()}, abs=0.03)


def test_the_p_wave_is_the_mean_beats(beat):
    peak_ms, smooth = beat.true_ms("p_peak"), beat.smooth_mv
    height = beat.at(peak_ms, smooth) - beat.at(peak_ms + np.array([-55, 55]), smooth).mean()
    expected = {
        "p_height_mv": height,
        "p_height_ratio": height / beat.row["qrs_height_mv"],
        "pr_depression_mv": beat.at(-beat.row["p_onset_to_r_ms"], smooth),
    }
    beat.assert_has(expected, abs=0.005)
    assert beat.row["p_balance_ratio"] > 0.2 > beat.row["p_rival_ratio"]
    slope = np.gradient(smooth)
    slope /= abs(beat.between(peak_ms - 70, peak_ms + 50, slope)).max()
    slopes = {ms: beat.at(beat.onset_ms - ms, slope) for ms in range(40, 320, 25)}
    beat.assert_has({f"atrial_slope_{ms}_ratio": each for ms, each in slopes.items()}, abs=0.06)
