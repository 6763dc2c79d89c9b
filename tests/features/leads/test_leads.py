import numpy as np
import pytest

from featurestore import compute_features
from featurestore.features.leads.declaration import SAMPLE_TIMES_MS
from featurestore.signal.simulation import TWELVE_LEADS, simulate_leads

QUIET = {"fs_hz": 500, "duration_s": 10, "heart_rate_bpm": 62, "noise_mv": 0.002}
ECG = simulate_leads(**QUIET)
BEAT = 4


def at(ecg, point, lead):
    return ecg.signal[round(ecg.times_s[point][BEAT] * ecg.fs_hz), TWELVE_LEADS.index(lead)]


def with_lead(signal, name, samples):
    changed = signal.copy()
    changed[:, TWELVE_LEADS.index(name)] = samples
    return changed


def drawn(corners_ms_mv):
    """Return a lead of straight lines through these corners, timed from each QRS onset."""
    time_ms = np.arange(len(ECG.signal)) * 2.0
    onsets_ms = ECG.times_s["qrs_onset"][~np.isnan(ECG.times_s["qrs_onset"])] * 1000
    times, heights = np.array(corners_ms_mv).T
    return sum(np.interp(time_ms - onset, times, heights, 0, 0) for onset in onsets_ms)


@pytest.mark.parametrize("lead", ["I", "II", "aVR", "V5"])
def test_amplitudes_are_the_simulators_in_the_recorded_polarity(twelve, lead):
    row = twelve(ECG.signal)[0][lead]
    tallest = row["qrs_negative_mv" if lead == "aVR" else "r_amplitude_mv"]
    level = at(ECG, "qrs_onset", lead)
    assert tallest == pytest.approx(at(ECG, "r_peak", lead) - level, rel=0.1)
    assert row["t_amplitude_mv"] == pytest.approx(at(ECG, "t_peak", lead) - level, abs=0.03)
    assert row["p_amplitude_mv"] == pytest.approx(at(ECG, "p_peak", lead) - level, abs=0.02)
    assert row["st_j_mv"] == pytest.approx(0, abs=0.03)


def test_each_wave_of_a_drawn_complex_has_its_height_length_and_area(twelve):
    corners = [
        (0, 0),
        (10, -0.3),
        (20, 0),
        (32, 0.6),
        (44, 0),
        (54, -0.5),
        (64, 0),
        (72, 0.4),
        (80, 0),
    ]
    row = twelve(with_lead(ECG.signal, "V2", drawn(corners)))[0]["V2"]
    waves = {"q": (-0.3, 20), "r": (0.6, 24), "s": (-0.5, 20), "r_prime": (0.4, 16)}
    for wave, (height_mv, length_ms) in waves.items():
        assert row[f"{wave}_amplitude_mv"] == pytest.approx(height_mv, abs=0.04), wave
        assert row[f"{wave}_duration_ms"] == pytest.approx(length_ms, abs=4), wave
        assert row[f"{wave}_area_mv_ms"] == pytest.approx(height_mv * length_ms / 2, abs=0.5), wave
    assert row["intrinsicoid_ms"] == pytest.approx(72, abs=8)


def test_a_qs_complex_has_no_r_wave(twelve):
    row = twelve(with_lead(ECG.signal, "V2", drawn([(0, 0), (40, -1), (80, 0)])))[0]["V2"]
    assert (row["r_amplitude_mv"], row["s_duration_ms"], row["intrinsicoid_ms"]) == (0, 0, None)
    assert row["q_amplitude_mv"] == pytest.approx(-1, abs=0.03)


def test_st_elevation_is_measured_through_baseline_wander(twelve):
    elevated = drawn([(0, 0), (25, 1), (50, 0.25), (260, 0.25), (340, 0)])
    wander = 0.5 * np.sin(2 * np.pi * 0.15 * np.arange(len(elevated)) / 500)
    row = twelve(with_lead(ECG.signal, "V2", elevated + wander))[0]["V2"]
    levels = [row[f"st_{point}_mv"] for point in ("j", "60", "80")]
    assert levels == pytest.approx([0.25] * 3, abs=0.02)


def test_the_median_beat_is_of_the_conducted_beats_in_bigeminy(twelve):
    normal = twelve(ECG.signal)[0]["II"]
    mixed = twelve(simulate_leads("bigeminy", **QUIET).signal)[0]["II"]
    assert mixed["r_amplitude_mv"] == pytest.approx(normal["r_amplitude_mv"], rel=0.1)
    assert mixed["qrs_duration_ms"] == pytest.approx(normal["qrs_duration_ms"], abs=8)


@pytest.mark.parametrize("fs_hz", [100, 257, 1000])
def test_the_sampled_beat_compares_across_sampling_rates(twelve, fs_hz):
    from scipy.signal import resample_poly

    usual = np.array(twelve(ECG.signal)[0]["II"]["median_beat_mv"])
    other = twelve(resample_poly(ECG.signal, fs_hz, 500), fs_hz)[0]["II"]["median_beat_mv"]
    assert len(usual) == len(SAMPLE_TIMES_MS)
    assert np.corrcoef(usual, other)[0, 1] > 0.98
    assert max(other) == pytest.approx(usual.max(), rel=0.1)


@pytest.mark.parametrize("samples", [0, np.nan, np.random.default_rng(0).normal(size=5000)])
def test_a_dead_lead_has_a_row_of_nulls_but_for_its_quality(twelve, samples):
    row = twelve(with_lead(ECG.signal, "V3", samples))[0]["V3"]
    known = {name for name, value in row.items() if value is not None}
    assert known - {"noise_mv"} == {"segment", "lead", "quality_ratio"}
    assert row["quality_ratio"] < 0.35


def test_noise_is_that_which_was_added(twelve):
    noisy = ECG.signal[:, 8] + np.random.default_rng(0).normal(0, 0.05, len(ECG.signal))
    assert twelve(with_lead(ECG.signal, "V3", noisy))[0]["V3"]["noise_mv"] == pytest.approx(
        0.05, rel=0.3
    )


def test_the_limb_leads_are_derived_from_i_and_ii(twelve):
    stored = twelve(ECG.signal[:, :6], names=TWELVE_LEADS[:6])[0]
    derived = twelve(ECG.signal[:, :2], names=["I", "MLII"])[0]
    assert list(derived) == list(stored)
    for name in ("r_amplitude_mv", "t_area_mv_ms"):
        assert derived["aVF"][name] == pytest.approx(stored["aVF"][name], rel=1e-3)


def test_a_long_recording_has_a_row_for_each_segment_and_lead():
    signal = simulate_leads(fs_hz=100, duration_s=630).signal[:, [7, 10]]
    tables = compute_features(signal, 100, "leads,lead_waveforms", leads=["V2", "V5"])
    for rows in (tables["leads"], tables["lead_waveforms"]):
        assert rows["lead"].to_pylist() == ["V2", "V5"] * 21
        assert rows["segment"].to_pylist() == np.repeat(range(21), 2).tolist()
    assert tables["leads"]["r_amplitude_mv"].null_count == 0


def test_waveforms_keep_each_leads_polarity():
    table = compute_features(ECG.signal, 500, "lead_waveforms", leads=TWELVE_LEADS)[
        "lead_waveforms"
    ]
    samples = dict(zip(table["lead"].to_pylist(), table["samples"].to_pylist(), strict=True))
    assert len(samples["II"]) == 1000
    assert np.corrcoef(samples["II"], samples["aVR"])[0, 1] < -0.95
