"""Each function, against the NumPy or SciPy of its docstring."""

import numpy as np
import pytest
import scipy.signal

from featurestore._jit import vectors


@pytest.fixture(params=[3, 16, 17, 70])
def rows(request):
    return np.random.default_rng(request.param).normal(size=(5, request.param))


def test_detrending(rows):
    expected = scipy.signal.detrend(rows)
    vectors.detrend(rows)
    np.testing.assert_allclose(rows, expected, atol=1e-12)


def test_sums_over_rows(rows):
    first, weights = rows[0], np.arange(5.0)
    assert vectors.squared_distance(first, rows[1]) == pytest.approx(((first - rows[1]) ** 2).sum())
    np.testing.assert_allclose(vectors.weighted_mean(rows, weights), np.average(rows, 0, weights))
    expected = np.sum([rows * first, rows**2, (rows - first) ** 2], axis=2)
    np.testing.assert_allclose(vectors.products_with(rows, first), expected)


def test_the_distance_to_pairs_passes_over_nan(rows):
    values = np.append(np.nan, rows[0])
    expected = np.nanmin(abs(values[:-1] - 0.3) + abs(values[1:] + 0.2))
    assert vectors.distance_to_pairs(values, 0.3, -0.2) == pytest.approx(expected)
    assert vectors.distance_to_pairs(values[:2], 0.3, -0.2) == np.inf


def test_goertzels_powers_are_the_ffts(rows):
    series, window, count = rows[0], rows[1], rows.shape[1]
    powers = np.ones(count)
    vectors.add_powers(powers, series, window, np.cos(2 * np.pi * np.fft.fftfreq(count)), 2.0)
    np.testing.assert_allclose(powers, 1 + 2 * abs(np.fft.fft(series * window)) ** 2)


def test_correlated_pairs_are_counted_once(rows):
    first, second = rows, rows**3
    one, other = (np.triu(np.corrcoef(each.T) > 0.4, 1) for each in (first, second))
    vectors.standardise_columns(first)
    vectors.standardise_columns(second)
    expected = one.sum(), other.sum(), (one & other).sum()
    assert vectors.count_correlated_pairs(first, second, 0.4) == expected
