import warnings

import neurokit2 as nk
import numpy as np
import pytest

from featurestore import compute_features
from featurestore.features.nn.declaration import NN, frequency_domain, time_domain
from featurestore.signal.simulation import Episode, simulate

NEUROKIT_NAMES = {
    "nn_mean_ms": "MeanNN",
    "nn_median_ms": "MedianNN",
    "nn_sdnn_ms": "SDNN",
    "nn_cvnn_ratio": "CVNN",
    "nn_rmssd_ms": "RMSSD",
    "nn_sdsd_ms": "SDSD",
    "nn_pnn20_percent": "pNN20",
    "nn_pnn50_percent": "pNN50",
    "nn_sd1_ms": "SD1",
    "nn_sd2_ms": "SD2",
}
SWINGS = {"nn_vlf_ms2": (0.017, 40), "nn_lf_ms2": (0.1, 30), "nn_hf_ms2": (0.25, 20)}


def swinging(duration_s, mean_ms=800):
    """Return the beats of a heart whose intervals swing in each band, and those intervals."""
    times_s = [0.0]
    while times_s[-1] < duration_s:
        swing_ms = sum(ms * np.sin(2 * np.pi * hz * times_s[-1]) for hz, ms in SWINGS.values())
        times_s.append(times_s[-1] + (mean_ms + swing_ms) / 1000)
    times_s = np.array(times_s[:-1])
    return times_s, 1000 * np.diff(times_s, prepend=np.nan)


def indices(times_s, nn_ms, duration_s):
    first = time_domain(times_s, nn_ms, float(duration_s))
    return first._asdict() | frequency_domain(times_s, nn_ms, first)._asdict()


def row_of(signal):
    return compute_features(signal, 300, "nn", segment_s=300)["nn"].to_pylist()[0]


def truth(ecg):
    is_normal = ecg.symbols == "N"
    nn_ms = np.where(is_normal[1:] & is_normal[:-1], 1000 * np.diff(ecg.times_s["r_peak"]), np.nan)
    rmssd_ms = np.sqrt(np.nanmean(np.diff(nn_ms) ** 2))
    return {"nn_sdnn_ms": np.nanstd(nn_ms, ddof=1), "nn_rmssd_ms": rmssd_ms}


def test_clean_beats_give_neurokits_indices():
    times_s, nn_ms = swinging(300)
    with warnings.catch_warnings(action="ignore"):
        rri = {"RRI": nn_ms[1:], "RRI_Time": times_s[1:]}
        parts = nk.hrv_time(rri), nk.hrv_frequency(rri, normalize=False), nk.hrv_nonlinear(rri)
    theirs = {name[4:]: value for part in parts for name, value in part.iloc[0].items()}
    ours = indices(times_s, nn_ms, 300)
    for name, their_name in NEUROKIT_NAMES.items():
        assert ours[name] == pytest.approx(theirs[their_name], rel=1e-6), name
    for name, their_name in {
        "nn_lf_ms2": "LF",
        "nn_hf_ms2": "HF",
        "nn_lf_hf_ratio": "LFHF",
    }.items():
        assert ours[name] == pytest.approx(theirs[their_name], rel=0.03), name
    assert ours["nn_kept_ratio"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("ectopic_count", "tolerance"), [(0, 0.03), (8, 0.08), (24, 0.12)])
@pytest.mark.parametrize("mean_ms", [500, 800, 1000])
def test_a_band_holds_the_power_of_its_sinusoid(mean_ms, ectopic_count, tolerance):
    times_s, nn_ms = swinging(300, mean_ms)
    ectopic = np.random.default_rng(0).choice(len(nn_ms) - 1, ectopic_count)
    nn_ms[ectopic] = nn_ms[ectopic + 1] = np.nan
    expected = {name: ms**2 / 2 for name, (_, ms) in SWINGS.items()} | {
        "nn_total_power_ms2": 1450,
        "nn_lf_hf_ratio": 9 / 4,
        "nn_lf_normalised_percent": 100 * 9 / 13,
        "nn_hf_normalised_percent": 100 * 4 / 13,
    }
    found = indices(times_s, nn_ms, 300)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=tolerance)


def test_a_long_hole_changes_the_powers_little():
    times_s, nn_ms = swinging(300)
    nn_ms[150:190] = np.nan
    found = indices(times_s, nn_ms, 300)
    assert [found[name] for name in SWINGS] == pytest.approx([800, 450, 200], rel=0.12)


@pytest.mark.parametrize(("duration_s", "bands"), [(30, 0), (60, 1), (120, 2), (240, 2), (300, 3)])
def test_a_band_is_null_in_a_segment_too_short_for_it(duration_s, bands):
    found = indices(*swinging(duration_s), duration_s)
    assert [not np.isnan(found[name]) for name in reversed(SWINGS)] == [k < bands for k in range(3)]
    assert np.isnan(found["nn_total_power_ms2"]) == (bands < 3)
    assert np.isnan(found["nn_lf_hf_ratio"]) == (bands < 2)


def test_no_difference_is_taken_across_a_hole():
    nn_ms = np.array([np.nan, 600, 630, 600, np.nan, 1000, 1030, 1000])
    found = indices(np.cumsum(np.nan_to_num(nn_ms, nan=500)) / 1000, nn_ms, 6.5)
    assert (found["nn_rmssd_ms"], found["nn_count"]) == pytest.approx((30, 6))


@pytest.mark.parametrize("symbol", ["A", "V"])
@pytest.mark.parametrize("seed", range(3))
def test_ectopic_beats_are_left_out(symbol, seed):
    shape = {"ectopic_symbol": symbol, "ectopic_share": 0.1}
    ecg = simulate("ectopic", duration_s=120, seed=seed, shape=shape)
    row, expected = row_of(ecg.signal), truth(ecg)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.05)
    assert row["nn_kept_ratio"] == pytest.approx(1 - 2 * (ecg.symbols != "N").mean(), abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_marked_sinus_arrhythmia_is_kept_whole(seed):
    ecg = simulate(duration_s=120, seed=seed, heart_rate_bpm=58, shape={"sinus_arrhythmia": 0.16})
    row = row_of(ecg.signal)
    assert row["nn_rmssd_ms"] == pytest.approx(truth(ecg)["nn_rmssd_ms"], rel=0.02)
    assert row["nn_kept_ratio"] > 0.97


@pytest.mark.parametrize("fault", ["gap", "missed beat", "false beat"])
def test_a_fault_changes_nothing_but_the_share_kept(fault):
    ecg = simulate(duration_s=60, heart_rate_bpm=60, seed=1)
    signal, beat = ecg.signal.copy(), ecg.beats[30]
    if fault == "false beat":
        signal[beat + 140 : beat + 180] += ecg.signal[beat - 20 : beat + 20]
    else:
        signal[beat - 70 : beat + 130] *= np.nan if fault == "gap" else 0.02
    row = row_of(signal)
    assert row["nn_rmssd_ms"] == pytest.approx(truth(ecg)["nn_rmssd_ms"], rel=0.06)
    assert 0.9 < row["nn_kept_ratio"] < 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"rhythm": "af"},
        {"rhythm": "bigeminy"},
        {"rhythm": "paced"},
        {"episodes": [Episode("af", 40, 50)]},
    ],
    ids=["af", "bigeminy", "paced", "paroxysmal af"],
)
def test_without_enough_sinus_rhythm_all_is_null_but_the_share_kept(options):
    row = row_of(simulate(duration_s=120, **options).signal)
    assert row["nn_kept_ratio"] < 0.2
    assert [name for name in NN.feature_names if row[name] is not None] == ["nn_kept_ratio"]
