"""P waves and f waves that were drawn to be known."""

import numpy as np
import pytest

BEATS_S = np.cumsum(np.tile([0.9, 1.0, 0.95, 1.05], 7))


def test_equal_p_waves_agree_and_have_their_own_rms(drawn):
    row = drawn(BEATS_S)
    names = [name for name in row if name.startswith("p_") and "correlation" in name]
    assert [row[name] for name in (*names, "p_agreement_ratio")] == pytest.approx([1] * 6, abs=0.01)
    assert row["p_variation_p20_ratio"] < row["p_variation_p50_ratio"] < 0.06
    wave = 0.12 * np.exp(-0.5 * ((np.arange(-0.29, -0.075, 0.01) + 0.16) / 0.02) ** 2)
    line = np.polyval(np.polyfit(np.arange(len(wave)), wave, 1), np.arange(len(wave)))
    assert row["p_rms_mv"] == pytest.approx((wave - line).std(), rel=0.1)
    assert row["p_rms_ratio"] == pytest.approx(row["p_rms_mv"] / row["qrs_height_mv"])


def test_inverted_p_waves_in_the_earliest_fifth_of_the_beats(drawn):
    beats_s = np.cumsum(np.tile([1.0, 0.98, 0.8, 1.1, 1.02], 6))
    row = drawn(beats_s, p_mv=np.tile([0.12, 0.12, -0.12, 0.12, 0.12], 6))
    expected = {
        "p_agreement_ratio": ((24 - 6) ** 2 - 30) / (30 * 29),
        "p_correlation_p10_ratio": -1,
        "p_correlation_p25_ratio": 1,
        "p_correlation_p50_ratio": 1,
        "p_late_correlation_ratio": 1,
        "p_early_correlation_ratio": 0,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("rate_hz", [5, 6.25])
def test_flutter_waves_are_found_under_the_beats(drawn, rate_hz):
    beats_s = np.cumsum(np.random.default_rng(0).uniform(0.7, 1.1, 31))
    row = drawn(beats_s, p_mv=0, added=lambda time_s: 0.1 * np.sin(2 * np.pi * rate_hz * time_s))
    assert row["f_wave_frequency_hz"] == rate_hz
    assert row["f_wave_regularity_ratio"] > 0.6
    assert row["f_wave_rms_mv"] == pytest.approx(0.1 / np.sqrt(2), rel=0.3)
    assert row["f_wave_smoothness_ratio"] == pytest.approx(np.cos(0.06 * np.pi * rate_hz), abs=0.06)
