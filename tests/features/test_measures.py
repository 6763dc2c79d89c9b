import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from featurestore.features.measures import entropy_matches
from featurestore.features.registry import resolve
from featurestore.signal.simulation import simulate


@pytest.mark.parametrize("reach", [5, 99])
@pytest.mark.parametrize("m", [1, 2, 3])
def test_the_matches_of_sample_entropy_are_those_of_every_pair_of_runs(m, reach):
    values = np.random.default_rng(m).choice([np.nan, 1, 2, 2, 3, 3, 4, 5], 60)
    runs = sliding_window_view(values, m + 1)
    apart, lags = abs(runs[:, None] - runs), np.arange(len(runs))[:, None] - np.arange(len(runs))
    pairs = apart[(lags > 0) & (lags <= reach) & ~np.isnan(apart).any(axis=2)]
    expected = len(pairs), (pairs[:, :m] <= 1).all(axis=1).sum(), (pairs <= 1).all(axis=1).sum()
    assert entropy_matches(values, m, 1.0, reach) == expected


def test_equal_intervals_have_no_entropy_and_no_spectral_ratio(tables_of):
    steady = {"sinus_arrhythmia": 0.0, "irregularity": 0.0}
    signal = simulate(duration_s=120, heart_rate_bpm=71, shape=steady).signal
    tables = tables_of(resolve("hrv,af,rhythm,nn"), signal)
    row = {name: table[name][0].as_py() for table in tables.values() for name in table.column_names}
    assert row["nn_mean_ms"] == row["mean_nn_ms"] == pytest.approx(60_000 / 71, abs=0.1)
    ratios = (
        "hfn_ratio",
        "sd2_sd1_ratio",
        "csi_ratio",
        "nn_lf_hf_ratio",
        "nn_hf_normalised_percent",
    )
    assert {row[name] for name in row if "entropy" in name or name in ratios} == {None}
