"""Each measure of a series of intervals, against its definition in NumPy and worked examples."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from featurestore.features.rhythm.families.intervals import Regularity, regularity
from featurestore.signal.simulation import simulate


def by_definition(rr_s):
    rr_ms = 1000 * rr_s
    median_ms = np.nanmedian(rr_ms)
    x = rr_ms / median_ms
    runs_ms = sliding_window_view(rr_ms[~np.isnan(rr_ms)], 5).mean(axis=1)
    changes, dips, steps = abs(np.diff(x)), np.diff(x, 2), x[1:] / x[:-1]
    deviations = x - np.nanmean(x)
    points = sliding_window_view(x, 2)
    points = points[~np.isnan(points).any(axis=1)]
    numbers = np.flatnonzero(~np.isnan(changes))
    apart = abs(points[:, None] - points)
    singles, doubles = (
        np.triu(each, 1).sum() for each in (apart[..., 0] < 0.04, apart.max(2) < 0.04)
    )
    # Successive points share an interval, and are no neighbours.
    nearest = np.where(abs(numbers[:, None] - numbers) > 1, apart.sum(2), np.inf).min(axis=1)
    return {
        "median_ms": median_ms,
        "shortest_ms": np.nanmin(rr_ms),
        "longest_ms": np.nanmax(rr_ms),
        "fastest_run_ms": runs_ms.min(),
        "slowest_run_ms": runs_ms.max(),
        "shortest_ratio": np.nanmin(x),
        "p75_ratio": np.nanquantile(x, 0.75),
        "longest_ratio": np.nanmax(x),
        **{f"change_p{p}_ratio": np.nanpercentile(changes, p) for p in (50, 75, 90)},
        "shortening_ratio": np.nanmin(steps),
        "lengthening_ratio": np.nanmax(steps),
        "dip_ratio": np.nanmax(dips),
        "spike_ratio": -np.nanmin(dips),
        "dip_prominence_ratio": np.nanmax(dips) / (np.nanmedian(abs(dips)) + 0.01),
        "patternless_change_ratio": min(np.nanmedian(abs(x[k:] - x[:-k])) for k in (1, 2, 3, 4)),
        "autocorrelation_ratio": np.nanmean(deviations[1:] * deviations[:-1])
        / np.nanvar(x, ddof=1),
        "entropy_nats": -np.log((doubles + 0.5) / (singles + 1)),
        "scatter_ratio": np.median(nearest) * np.sqrt(len(points)),
    }


@pytest.mark.parametrize("holes", [[], [0, 7, 8, 30]])
@pytest.mark.parametrize("spread", [0.03, 0.2])
def test_every_measure_is_its_definition(spread, holes):
    rr_s = np.random.default_rng(0).lognormal(-0.2, spread, 45)
    rr_s[holes] = np.nan
    assert regularity(rr_s)._asdict() == pytest.approx(by_definition(rr_s))


@pytest.mark.parametrize("choice", ["detected", "normal", "quiet"])
def test_each_choice_of_intervals_is_the_simulators(rhythm_of, choice):
    ecg = simulate("ectopic", seed=3, noise_mv=0.002, shape={"ectopic_symbol": "V"})
    rr_s, is_normal = np.diff(ecg.times_s["r_peak"]), ecg.symbols == "N"
    if choice == "normal":
        rr_s[~(is_normal[1:] & is_normal[:-1])] = np.nan
    row = rhythm_of(ecg.signal)
    found = {name: row[f"{choice}_rr_{name}"] for name in Regularity._fields}
    assert found == pytest.approx(by_definition(rr_s), rel=0.05, abs=0.03)


def test_equal_intervals_have_no_entropy_and_no_autocorrelation():
    found = regularity(0.8 + np.random.default_rng(0).normal(0, 2e-4, 40))
    assert np.isnan([found.entropy_nats, found.autocorrelation_ratio]).all()
    assert found.median_ms == pytest.approx(800, abs=0.2)


def test_a_premature_beat_and_its_pause():
    found = regularity(np.array([1, 1, 1, 1, 1, 0.6, 1.4, 1, 1]))
    expected = {
        "median_ms": 1000,
        "shortest_ms": 600,
        "longest_ratio": 1.4,
        "fastest_run_ms": 920,
        "slowest_run_ms": 1000,
        "change_p50_ratio": 0,
        "change_p75_ratio": 0.4,
        "shortening_ratio": 0.6,
        "lengthening_ratio": 1.4 / 0.6,
        "dip_ratio": 0.4 + 0.8,
        "spike_ratio": 0.8 + 0.4,
        "autocorrelation_ratio": -0.16 / 8 / 0.04,
    }
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected)


def test_no_change_spans_an_interval_that_is_left_out():
    found = regularity(np.array([1, 1, 1, np.nan, 0.5, 0.5, 0.5]))
    assert (found.shortening_ratio, found.change_p90_ratio, found.dip_ratio) == (1, 0, 0)


def test_with_no_intervals_nothing_is_measured():
    assert np.isnan(regularity(np.full(5, np.nan))).all()


def test_trigeminy_is_a_pattern_and_fibrillation_is_not():
    trigeminy = regularity(np.tile([0.8, 0.5, 1.1], 12))
    fibrillation = regularity(np.random.default_rng(0).uniform(0.5, 1.1, 36))
    assert trigeminy.change_p50_ratio > fibrillation.change_p50_ratio
    assert trigeminy.patternless_change_ratio == trigeminy.scatter_ratio == 0
    assert min(fibrillation.patternless_change_ratio, fibrillation.scatter_ratio) > 0.1
    assert trigeminy.entropy_nats < 0.01 < 1 < fibrillation.entropy_nats
