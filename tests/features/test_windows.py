import itertools

import numpy as np
import pytest
from scipy import ndimage

from featurestore.features.framework.segment import Segment
from featurestore.features.registry import resolve
from featurestore.features.windows import WINDOWS, window_starts
from featurestore.signal.simulation import simulate

ECG = simulate("ectopic", seed=3)


def variant(settings):
    return resolve([], f"w=windows:{settings}")


def by_the_paper(signal, r, r_ms):
    """Return the features of the window of these R peaks, by equations 3 to 9."""
    raw = signal - ndimage.uniform_filter1d(signal, 2 * 34 + 1)
    for_qs, for_pt = (ndimage.uniform_filter1d(raw, 2 * radius + 1) for radius in (6, 8))
    points = []
    for start, stop in itertools.pairwise(r):
        quarter = (stop - start) // 4
        s = start + 1 + for_qs[start + 1 : start + quarter + 1].argmin()
        q = stop - quarter + for_qs[stop - quarter : stop].argmin()
        t = s + 1 + for_pt[s + 1 : s + (q - s) // 2 + 1].argmax()
        p = q - (q - s) // 3 + for_pt[q - (q - s) // 3 : q].argmax()
        points.append((s, t, p, q))
    s, t, p, q = np.array(points).T
    rr, qt, st = np.diff(r_ms), (t[1:] - q[:-1]) / 0.3, (t - s) / 0.3
    series = {
        "rr_{}_ms": rr,
        "pp_{}_ms": np.diff(p) / 0.3,
        "pq_{}_ms": (q - p) / 0.3,
        "pr_{}_ms": (r[1:] - p) / 0.3,
        "qs_{}_ms": (s[1:] - q[:-1]) / 0.3,
        "qt_{}_ms": qt,
        "st_{}_ms": st,
        "qt_over_rr_{}_ratio": qt / rr[1:],
        "st_over_rr_{}_ratio": st / rr,
        "rr_change_{}_ms": np.diff(rr),
        "pp_change_{}_ms": np.diff(p, 2) / 0.3,
        "p_{}_mv": raw[p],
        "r_{}_mv": raw[r[:-1]],
        "t_{}_mv": raw[t],
        "p_minus_q_{}_mv": raw[p] - raw[q],
        "r_minus_s_{}_mv": raw[r[:-1]] - raw[s],
        "t_minus_s_{}_mv": raw[t] - raw[s],
    }
    features = {"start_s": r_ms[0] / 1000, "end_s": r_ms[-1] / 1000}
    for name, values in series.items():
        statistics = {"min": min(values), "max": max(values), "mean": values.mean()}
        for word, value in (statistics | {"sd": values.std(ddof=1)}).items():
            features[name.format(word)] = value
    return features


@pytest.mark.parametrize("window", [1, 4, 9])
def test_every_column_is_as_the_paper_defines_it(tables_of, window):
    table = tables_of(variant("stride=2"), -ECG.signal)["w"]
    segment, beats = Segment(ECG.signal, 300), slice(2 * window, 2 * window + 10)
    expected = by_the_paper(ECG.signal, segment.beats[beats], segment.r_positions[beats] / 0.3)
    found = table.select([column.name for column in WINDOWS.columns]).to_pylist()[window]
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("m", "stride"), [(9, 1), (5, 2), (9, 9), (3, 7)])
def test_m_and_stride_decide_how_many_windows_there_are(tables_of, m, stride):
    table = tables_of(variant(f"m={m},stride={stride}"), ECG.signal)["w"]
    r_peak_s = ECG.times_s["r_peak"]
    np.testing.assert_allclose(table["start_s"], r_peak_s[:-m:stride], atol=0.01)
    np.testing.assert_allclose(table["end_s"], r_peak_s[m::stride], atol=0.01)
    assert table["window_number"].to_pylist() == list(range(len(table)))


def test_too_few_beats_give_no_window(tables_of):
    nine, ten = (ECG.signal[: ECG.beats[count - 1] + 60] for count in (9, 10))
    assert [len(tables_of([WINDOWS], signal)["windows"]) for signal in (nine, ten)] == [0, 1]


def test_no_window_spans_a_gap():
    intervals = np.array([1, 1, 1, 1, np.nan, 1, 1, np.nan, 1, 1, 1, 1, 1])
    assert window_starts(intervals, 3, 2).tolist() == [0, 8, 10]


def test_what_one_interval_is_too_few_for_is_null(tables_of):
    row = tables_of(variant("m=1"), ECG.signal)["w"].to_pylist()[0]
    assert row["rr_min_ms"] == row["rr_mean_ms"] > 0
    for name in ("rr_sd_ms", "pp_min_ms", "pp_max_ms", "qt_mean_ms", "pp_change_sd_ms"):
        assert row[name] is None, name


@pytest.mark.parametrize(
    "settings",
    [
        "filter=sombrero",
        "filter=bandpass",
        "search=minmax-adjusted",
        "search=subsequence-adjusted",
        "fs_hz=150",
        "baseline_radius=15",
        "qs_radius=0",
        "pt_radius=2",
    ],
)
def test_each_of_the_papers_options_moves_the_features_but_not_the_rhythm(tables_of, settings):
    signal = simulate("af", seed=1, noise_mv=0.06).signal
    tables = tables_of([WINDOWS, *variant(settings)], signal)
    assert not tables["w"].equals(tables["windows"])
    assert np.median(tables["w"]["rr_mean_ms"]) == pytest.approx(
        np.median(tables["windows"]["rr_mean_ms"]), abs=2
    )


def test_the_subsets_are_the_rows_of_table_4():
    lengths, qt, st, changes, values, differences = 7, 1, 1, 2, 3, 3
    assert {name: len(columns) / 4 for name, columns in WINDOWS.subsets.items()} == {
        "fs1": lengths + qt + st + changes,
        "fs2": lengths + qt + st + changes + values,
        "fs3": lengths + qt + st + values + differences,
        "fs4": lengths + differences,
        "fs5": lengths + qt + st + changes + values + differences,
    }
    assert "r_minus_s_sd_mv" in WINDOWS.subsets["fs4"]
    assert "r_sd_mv" not in WINDOWS.subsets["fs4"]
