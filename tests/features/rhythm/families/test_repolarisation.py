"""The template's ST segment and T wave, against the simulator's truth and its mean beat."""

import numpy as np


def test_st_levels_are_the_mean_beats(beat):
    level = {ms: beat.at(beat.row["r_to_j_ms"] + ms, beat.smooth_mv) for ms in range(0, 240, 40)}
    expected = {
        **{f"j_plus_{ms}_mv": mv for ms, mv in level.items()},
        **{f"j_plus_{ms}_ratio": mv / beat.row["qrs_height_mv"] for ms, mv in level.items()},
        "st_early_rise_mv": level[80] - level[40],
        "st_rise_mv": level[120] - level[40],
        "st_sag_mv": (level[40] + level[120]) / 2 - level[80],
        "st_above_tp_mv": level[40] - beat.at(-beat.row["p_onset_to_r_ms"], beat.smooth_mv),
    }
    beat.assert_has(expected, abs=0.005)


def test_the_t_wave_is_the_mean_beats(beat):
    peak_ms, smooth, slope = beat.true_ms("t_peak"), beat.smooth_mv, np.gradient(beat.smooth_mv)
    height = beat.at(peak_ms, smooth) - beat.at(peak_ms + np.array([-90, 90]), smooth).mean()
    rise = beat.between(peak_ms - 130, peak_ms, slope).max()
    fall = beat.between(peak_ms, peak_ms + 130, slope).min()
    expected = {
        "t_peak_level_mv": beat.at(peak_ms, smooth),
        "t_height_ratio": height / beat.row["qrs_height_mv"],
        "t_fall_mv": 5 * fall,
        "t_symmetry_ratio": -rise / fall,
    }
    beat.assert_has(expected, rel=0.05)
    assert beat.row["t_balance_ratio"] > 0.2


def test_times_are_the_simulators(beat):
    onset, peak, end = map(beat.true_ms, ("qrs_onset", "t_peak", "t_offset"))
    expected = {
        "qrs_to_t_peak_ms": peak - onset,
        "qrs_to_t_end_ms": end - onset,
        "qrs_to_t_end_adjusted_ms": (end - onset) / np.sqrt(60 / 58),
        "t_peak_to_end_ms": end - peak,
    }
    beat.assert_has(expected, abs=14)
