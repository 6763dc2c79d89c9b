import itertools

import numpy as np
import pytest
from scipy import signal as scipy_signal
from scipy import special, stats

from featurestore.features.af import intervals, ks_reference, lorenz
from featurestore.features.af.declaration import AF, measure_af
from featurestore.features.framework.segment import Segment
from featurestore.features.registry import resolve
from featurestore.signal.delineation.boscarino import delineate_by_slope
from featurestore.signal.qrs.pan_tompkins import pan_tompkins
from featurestore.signal.simulation import simulate

BOSCARINO = resolve([], "b=af:filter=boscarino,detector=pan-tompkins,delineator=slope")[0]


def measured(segment, declared=AF):
    return measure_af(segment, **declared.arguments)


def rr_s_of(rhythm, duration_s=60):
    return np.diff(simulate(rhythm, duration_s=duration_s, seed=1).times_s["r_peak"])


def test_bins_30_features_include_boscarinos_20():
    assert (len(AF.subsets["bin"]), len(AF.subsets["boscarino"])) == (30, 20)
    assert set(AF.subsets["boscarino"]) < set(AF.subsets["bin"])
    assert set(AF.feature_names) - set(AF.subsets["bin"]) == {"st_ms", "slope_st_ms"}


def test_users_are_told_of_the_patent():
    assert b"patented" in AF.schema.field("af_evidence").metadata[b"description"]


def test_differences_are_doubled_when_fast_and_else_halved_when_slow():
    found = lorenz.scaled_differences(np.array([0.8, 0.9, 0.4, 1.2, 0.8, np.nan]))
    np.testing.assert_allclose(found, [0.1, -1.0, 1.6, -0.2, np.nan])


@pytest.mark.parametrize(
    ("x_ms", "y_ms", "zone"),
    [
        (10, 50, 0),
        (-70, -10, 0),
        (-300, 100, 1),
        (-100, -300, 2),
        (300, -100, 3),
        (100, 300, 4),
        (-130, 10, 5),
        (50, -170, 6),
        (590, -70, 7),
        (-10, 130, 8),
        (-50, 50, 9),
        (-90, -10, 10),
        (300, -220, 11),
        (130, 50, 12),
    ],
)
def test_a_cell_is_in_the_zone_that_the_paper_draws(x_ms, y_ms, zone):
    assert lorenz.ZONES[15 + x_ms // 40, 15 + y_ms // 40] == zone


@pytest.mark.parametrize(
    ("differences_s", "expected"),
    [
        # Four points at the origin.
        ([0.0, 0.01, -0.01, 0.01, 0.0], -4),
        # Zone 0, but not the origin.
        ([0.03, 0.03, 0.03], 0),
        # One cell each of zones 1 and 3, each hit twice: 2 − 0 − 2 × 2.
        ([0.1, -0.3, 0.1, -0.3, 0.1], -2),
        # One cell of zone 12, hit three times, counts against premature beats: 1 − 0 − 2 × −2.
        ([0.21, 0.21, 0.21, 0.21], 5),
        # Bigeminy fills zones 9 and 11, which count for neither.
        ([0.3, -0.3, 0.3, -0.3, 0.3], 2),
        # The edge cell takes 0.7 and 1.4 alike; the points with 1.5 are dropped.
        ([0.7, 1.4, 0.7, 1.5, 0.0], 3),
        # No point spans a gap.
        ([0.0, 0.0, np.nan, 0.0, 0.0], -2),
    ],
)
def test_af_evidence_of_worked_examples(differences_s, expected):
    assert lorenz.af_evidence(np.array(differences_s)) == expected


def test_the_radius_holds_60_percent_of_the_points(with_intervals):
    # The differences are 30, 40, 0, −120, 50 and 0, so the points lie at 50, 40, 120, 130 and 50.
    found = measured(with_intervals([700, 730, 770, 770, 650, 700, 700]))
    assert found["lorenz_radius_ms"] == pytest.approx(50)
    assert found["median_rr_ms"] == pytest.approx(700)


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
def test_entropy_is_scipys_of_the_trimmed_histogram(rhythm):
    rr_s = rr_s_of(rhythm)
    low, high = np.percentile(rr_s, [5, 95])
    counts, _ = np.histogram(rr_s[(rr_s >= low) & (rr_s <= high)], 16, (rr_s.min(), rr_s.max()))
    assert intervals.shannon_entropy(rr_s) == pytest.approx(stats.entropy(counts))


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
def test_the_ks_value_is_scipys_distance_under_the_papers_formula(with_intervals, rhythm):
    rr_ms = np.rint(1000 * rr_s_of(rhythm, 30)).astype(int)
    ratios = rr_ms[1:] / rr_ms[:-1]
    reference = stats.genlogistic(ks_reference.SHAPE, ks_reference.LOCATION, ks_reference.SCALE)
    root = np.sqrt(1 / (1 / len(ratios) + 1 / ks_reference.N_RATIOS))
    distance = stats.kstest(ratios, reference.cdf).statistic
    expected = special.kolmogorov((root + 0.12 + 0.11 / root) * distance)
    assert measured(with_intervals(rr_ms))["ks_probability"] == pytest.approx(expected)
    assert (expected > 0.01) == (rhythm == "af")


def test_the_ks_reference_fits_its_nine_af_recordings(real_data):
    from tools.fit_ks_reference import interval_ratios

    folder = real_data("cinc2017")
    labels = (folder / "REFERENCE.csv").read_text().split()
    assert [f"{name},A" in labels for name in ks_reference.RECORDS] == [True] * 9
    ratios = interval_ratios(folder)
    assert len(ratios) == pytest.approx(ks_reference.N_RATIOS, abs=10)
    assert intervals.ks_probability(ratios) > 0.5


@pytest.mark.parametrize(
    ("rr_s", "expected"),
    [
        ([0.8, 0.8, 0.8, 0.8, 0.8], 0),
        ([0.8, 0.8, 0.6, 0.8, 0.8], 1),  # rule 1
        ([0.5, 0.5, 1.0], 1),  # rule 2
        ([1.0, 0.5, 0.5], 1),  # rule 3
        ([0.8, 1.7, 0.8], 1),  # rule 4
        ([0.8, 4.0, 0.8], 0),  # too long for rule 4
        ([0.8, 0.8, 0.8, np.nan, 0.5, 0.9], 0),
    ],
)
def test_each_rule_of_arrhythmia(rr_s, expected):
    assert intervals.arrhythmic_beats(np.array(rr_s)) == expected


def test_the_index_of_arrhythmia_is_a_share_of_all_beats(with_intervals):
    found = measured(with_intervals([800, 800, 600, 800, 800, 800, 600, 800, 800]))
    assert found["arrhythmia_ratio"] == pytest.approx(2 / 10)


@pytest.mark.parametrize("seed", range(3))
def test_the_morphology_is_the_simulators(seed):
    ecg = simulate(fs_hz=500, seed=seed, heart_rate_bpm=65)
    noiseless = simulate(fs_hz=500, seed=seed, heart_rate_bpm=65, noise_mv=0).signal
    found, truth = measured(Segment(ecg.signal, 500)), ecg.times_s
    spans = {
        "qrs_ms": ("qrs_onset", "qrs_offset"),
        "pr_ms": ("p_onset", "qrs_onset"),
        "qt_ms": ("qrs_onset", "t_offset"),
        "qs_ms": ("q_peak", "s_peak"),
        "st_ms": ("qrs_offset", "t_offset"),
    }
    for name, (start, end) in spans.items():
        assert found[name] == pytest.approx(1000 * np.nanmedian(truth[end] - truth[start]), abs=25)
    times_s = {letter: truth[f"{letter}_peak"] for letter in "pqrst"}
    for wave, time_s in (times_s | {"st": truth["qrs_offset"] + 0.06}).items():
        expected = np.median(noiseless[np.rint(time_s[1:-1] * 500).astype(int)])
        assert found[f"{wave}_amplitude_mv"] == pytest.approx(expected, abs=0.06), wave


@pytest.fixture(scope="module")
def by_boscarino():
    """Give our features, and the signal and waves that the paper's steps lead to."""
    ecg = simulate("ectopic", seed=3, noise_mv=0.03)
    sections = scipy_signal.butter(3, (1.5, 50), "bandpass", fs=300, output="sos")
    signal = scipy_signal.sosfiltfilt(sections, ecg.signal).copy()
    waves = delineate_by_slope(signal, 300.0, pan_tompkins(signal, 300.0, "bandpass"))
    return measured(Segment(-ecg.signal, 300), BOSCARINO), signal, waves


def test_boscarinos_morphology_is_the_median_over_beats(by_boscarino):
    found, signal, w = by_boscarino
    spans = {
        "qrs": w.qrs_offset - w.qrs_onset,
        "pr": (w.qrs_onset - w.p_onset)[1:],
        "qt": (w.t_offset - w.qrs_onset)[:-1],
        "qs": w.s_peak - w.q_peak,
        "st": (w.t_offset - w.qrs_offset)[:-1],
    }
    for name, samples in spans.items():
        assert found[f"slope_{name}_ms"] == pytest.approx(np.median(samples) / 0.3), name
    peaks = {"p": w.p_peak[1:], "q": w.q_peak, "r": w.r_peak, "s": w.s_peak, "t": w.t_peak[:-1]}
    for name, samples in (peaks | {"st": w.qrs_offset + 18}).items():
        assert found[f"slope_{name}_amplitude_mv"] == pytest.approx(np.median(signal[samples]))


def test_similarity_is_the_share_of_pairs_that_numpy_finds_correlated(by_boscarino):
    found, signal, w = by_boscarino
    complexes = [
        signal[start : end + 1] for start, end in zip(w.qrs_onset, w.qrs_offset, strict=True)
    ]
    padded = np.array(list(itertools.zip_longest(*complexes, fillvalue=0))).T
    pairs = np.triu_indices(len(padded), 1)
    in_qrs = np.corrcoef(padded)[pairs] > 0.9
    at_r = np.corrcoef(signal[w.r_peak[:, None] + [-1, 0, 1]])[pairs] > 0.9
    assert 0 < (in_qrs & at_r).mean() < min(in_qrs.mean(), at_r.mean())
    assert found["qrs_similarity_ratio"] == pytest.approx(in_qrs.mean())
    assert found["r_similarity_ratio"] == pytest.approx(at_r.mean())
    assert found["high_similarity_ratio"] == pytest.approx((in_qrs & at_r).mean())


def test_signal_quality_is_the_spread_of_the_level_between_beats(by_boscarino):
    found, signal, w = by_boscarino
    drift = signal[w.p_onset[1:]] - signal[w.t_offset[:-1]]
    assert found["isoelectric_sd_mv"] == pytest.approx(drift.std(ddof=1))


def test_what_two_intervals_are_too_few_for_is_missing(with_intervals):
    found = measured(with_intervals([800, 900]))
    for name in ("af_evidence", "lorenz_radius_ms", "rr_entropy_nats", "arrhythmia_ratio"):
        assert np.isnan(found[name]), name
