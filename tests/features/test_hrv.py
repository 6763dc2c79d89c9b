import warnings

import neurokit2 as nk
import numpy as np
import pytest
from scipy import interpolate

from featurestore.features.hrv import indices
from featurestore.features.hrv.declaration import HRV, measure_hrv
from featurestore.features.hrv.spectrum import centred_spline
from featurestore.signal.simulation import simulate

EXACT = {
    "mean_nn_ms": "MeanNN",
    "median_nn_ms": "MedianNN",
    "sdnn_ms": "SDNN",
    "mad_nn_ms": "MadNN",
    "rmssd_ms": "RMSSD",
    "sdsd_ms": "SDSD",
    "cvnn_ratio": "CVNN",
    "cvsd_ratio": "CVSD",
    "mcvnn_ratio": "MCVNN",
    "pnn20_percent": "pNN20",
    "pnn50_percent": "pNN50",
    "hti_ratio": "HTI",
    "sd1_ms": "SD1",
    "sd2_ms": "SD2",
    "sd2_sd1_ratio": "SD2SD1",
    "csi_ratio": "CSI",
    "csi_modified_ms": "CSI_Modified",
    "cvi_log10_ms2": "CVI",
    "sample_entropy_nats": "SampEn",
}
SPECTRAL = {"hf_ms2": "HF", "vhf_ms2": "VHF", "hfn_ratio": "HFn", "hf_ln_ms2": "LnHF"}


def intervals_ms(rhythm, duration_s, seed=0):
    """Return whole milliseconds that are never on a threshold or a bin's edge."""
    rr_ms = np.diff(simulate(rhythm, fs_hz=1000, duration_s=duration_s, seed=seed).beats)
    return rr_ms - rr_ms % 3 + 3 * ((rr_ms - rr_ms % 3) % 125 == 0)


def test_all_24_columns_have_an_oracle():
    assert {*EXACT, *SPECTRAL, "tinn_ms"} == set(HRV.feature_names)
    assert len(HRV.columns) == 24


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
@pytest.mark.parametrize("duration_s", [10, 20, 30, 120])
def test_the_indices_are_neurokits_on_the_same_beats(with_intervals, rhythm, duration_s):
    segment = with_intervals(intervals_ms(rhythm, duration_s))
    with warnings.catch_warnings(action="ignore"):
        parts = (
            nk.hrv_time(segment.beats, 1000),
            nk.hrv_frequency(segment.beats, 1000, normalize=False),
            nk.hrv_nonlinear(segment.beats, 1000),
        )
    theirs = {name[4:]: value for part in parts for name, value in part.iloc[0].items()}
    theirs["SD2SD1"] = 1 / theirs["SD1SD2"]
    ours = measure_hrv(segment)
    for names, tolerance in ((EXACT, 1e-6), (SPECTRAL, 0.01)):
        for name, their_name in names.items():
            if np.isfinite(theirs[their_name]):
                assert ours[name] == pytest.approx(theirs[their_name], rel=tolerance), name
            else:
                assert not np.isfinite(ours[name]), name


def test_hf_is_the_variance_of_a_swing_at_breathing_rate(with_intervals):
    swing_ms = 40 * np.sin(2 * np.pi * 0.25 * 0.6 * np.arange(190))
    found = measure_hrv(with_intervals(np.rint(600 + swing_ms).astype(int)))
    assert found["hf_ms2"] == pytest.approx(40**2 / 2, rel=0.03)
    assert found["hfn_ratio"] > 0.99


@pytest.mark.parametrize("count", [3, 4, 30])
def test_the_spline_is_scipys(count):
    random = np.random.default_rng(count)
    times_s, values = np.cumsum(random.uniform(0.3, 1.5, count)), random.normal(size=count)
    grid = np.linspace(times_s[0], times_s[-1], 101)[1::2]
    expected = interpolate.interp1d(times_s, values, kind="quadratic")(grid)
    found = centred_spline(times_s, values, grid[1] - grid[0], 50)
    np.testing.assert_allclose(found, expected - expected.mean(), atol=1e-9)


def test_tinn_is_the_base_of_a_triangular_histogram(with_intervals):
    counts = {101: 2, 102: 4, 103: 6, 104: 5, 105: 4, 106: 3, 107: 2, 108: 1}
    rr_ms = [round((bin + 0.5) * 1000 / 128) for bin, count in counts.items() for _ in range(count)]
    assert measure_hrv(with_intervals(rr_ms))["tinn_ms"] == (109 - 100) * 1000 / 128


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
def test_no_triangle_fits_the_histogram_better_than_tinns(rhythm):
    counts, mode = indices.histogram(intervals_ms(rhythm, 120).astype(float))
    assert mode == counts.argmax()
    padded = np.pad(counts, (0, 100))
    bins = np.arange(len(padded))
    least_by_base = {}
    for left in range(mode):
        for right in range(mode + 1, len(padded)):
            triangle = np.interp(bins, [left, mode, right], [0, counts[mode], 0])
            error = np.sum((padded - triangle) ** 2)
            least_by_base[right - left] = min(error, least_by_base.get(right - left, np.inf))
    assert least_by_base[indices.triangle_base(counts, mode)] == pytest.approx(
        min(least_by_base.values())
    )


def test_no_difference_is_taken_across_a_gap(with_intervals):
    found = measure_hrv(with_intervals([600, 630, 600, None, 1000, 1030, 1000]))
    assert found["mean_nn_ms"] == pytest.approx(810)
    assert found["rmssd_ms"] == pytest.approx(30)
    assert found["pnn20_percent"] == pytest.approx(100 * 4 / 6)
    assert found["pnn50_percent"] == 0


def test_the_spectrum_is_that_of_the_longest_run(with_intervals):
    run = list(intervals_ms("af", 40))
    broken = measure_hrv(with_intervals([500, 900, 400, 700, None, *run, None, 800]))
    assert broken["hf_ms2"] == pytest.approx(measure_hrv(with_intervals(run))["hf_ms2"], rel=0.01)


def test_what_two_intervals_are_too_few_for_is_missing(with_intervals):
    found = measure_hrv(with_intervals([800, 900]))
    missing = {name for name, value in found.items() if not np.isfinite(value)}
    poincare = {
        "sd1_ms",
        "sd2_ms",
        "sd2_sd1_ratio",
        "csi_ratio",
        "csi_modified_ms",
        "cvi_log10_ms2",
    }
    assert missing == {"sdsd_ms", "sample_entropy_nats", *poincare, *SPECTRAL}
