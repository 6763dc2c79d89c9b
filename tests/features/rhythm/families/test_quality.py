"""Noise of a known kind and size, and beats that differ by a known amount."""

import numpy as np
import pytest
import scipy.stats

BEATS_S = 0.3 + np.cumsum(np.random.default_rng(0).uniform(0.85, 1.05, 30))
# With this T wave a beat has no net area, so the high-pass leaves the baseline at 0.
LEVEL_T_MV = -0.36


def gain(rate_hz, width):
    """Return what a moving average of so many steps of 10 ms leaves of a sinusoid."""
    return np.sinc(width * rate_hz / 100) / np.sinc(rate_hz / 100)


@pytest.mark.parametrize(("kind", "rate_hz"), [("wander", 1.7), ("motion", 7.3), ("muscle", 29.0)])
def test_a_sinusoid_is_noise_of_its_own_band(drawn, kind, rate_hz):
    row = drawn(
        BEATS_S, t_mv=LEVEL_T_MV, added=lambda time_s: 0.06 * np.sin(2 * np.pi * rate_hz * time_s)
    )
    slow, smooth = gain(rate_hz, 17), gain(rate_hz, 3)
    share = {"wander": slow, "motion": smooth - slow, "muscle": 1 - smooth}[kind]
    levels = [row[f"{kind}_p{p}_ratio"] * row["qrs_height_mv"] for p in (10, 50, 90)]
    assert levels[0] < levels[1] < levels[2] < 2 * levels[1]
    assert levels[1] == pytest.approx(share * 0.06 / np.sqrt(2), rel=0.2)
    others = {"wander", "motion", "muscle"} - {kind}
    assert all(row[f"{other}_p50_ratio"] < 0.4 * row[f"{kind}_p50_ratio"] for other in others)


def test_clutter_is_the_slope_of_the_noise_over_that_of_qrs(drawn):
    row = drawn(
        BEATS_S, t_mv=LEVEL_T_MV, added=lambda time_s: 0.1 * np.sin(2 * np.pi * 7.3 * time_s)
    )
    steepest_mv = row["qrs_steepness_ratio"] * row["qrs_height_mv"]
    expected = 1.3 * 0.1 * np.sin(2 * np.pi * 7.3 / 100) / steepest_mv
    assert row["clutter_p10_ratio"] == pytest.approx(expected, rel=0.1)
    assert expected < row["clutter_p50_ratio"] < row["clutter_p90_ratio"] < 1.5 * expected


def test_complexes_of_known_sizes(drawn):
    sizes = np.random.default_rng(0).permutation(np.linspace(0.8, 1.2, 30))
    row = drawn(BEATS_S, qrs_mv=sizes)
    expected = {
        "dominant_beat_count": 30,
        "dominant_beat_ratio": 1,
        "qrs_correlation_min_ratio": 1,
        "qrs_correlation_p25_ratio": 1,
        "t_agreement_ratio": 1,
        **{f"qrs_size_p{p}_ratio": np.percentile(sizes, p) for p in (10, 90)},
        **{f"qrs_variation_p{p}_ratio": np.percentile(abs(sizes - 1), p) for p in (50, 90)},
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=0.025)


def test_an_aberrant_beat_breaks_the_normal_time(drawn):
    row = drawn(BEATS_S, qrs_mv=np.where(np.arange(30) == 10, -1.0, 1.0))
    normal_s = np.ptp(BEATS_S[:10]) + np.ptp(BEATS_S[11:])
    expected = {
        "dominant_beat_count": 29,
        "dominant_beat_ratio": 29 / 30,
        "usable_time_s": 30,
        "normal_time_s": normal_s,
        "normal_time_ratio": normal_s / 30,
        "normal_run_s": np.ptp(BEATS_S[11:]),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=0.01)
    assert row["qrs_correlation_min_ratio"] < 0.5


def test_blocks_are_those_of_the_signal_at_100_hz(beat):
    blocks = beat.clean_mv[::10].reshape(-1, 200)
    ranges = np.ptp(blocks, axis=1) / beat.row["qrs_height_mv"]
    kurtoses = scipy.stats.kurtosis(np.diff(blocks), axis=1, fisher=False)
    expected = {
        **{f"range_p{p}_ratio": np.percentile(ranges, p) for p in (50, 85)},
        **{f"peakedness_p{p}_ratio": np.percentile(kurtoses, p) for p in (20, 50)},
    }
    beat.assert_has(expected, rel=0.02)


def test_a_sinusoid_adds_its_power_to_what_the_template_leaves(drawn):
    row = drawn(BEATS_S, t_mv=LEVEL_T_MV, added=lambda time_s: 0.1 * np.sin(46 * time_s))
    waves = ((1.0, 0.012), (0.12, 0.02), (LEVEL_T_MV, 0.04))
    power, added = sum(mv**2 * width_s for mv, width_s in waves) * np.sqrt(np.pi), 0.1**2 / 2
    assert row["unexplained_power_ratio"] == pytest.approx(added / (power + added), rel=0.25)
