import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from featurestore._jit.numeric import correlation, extreme_index, median, quantile, sorted_values


@pytest.mark.parametrize("count", [0, 1, 2, 16, 17, 40, 256, 257, 5000])
def test_sorting_is_numpys_without_nan(count):
    values = np.random.default_rng(count).choice([np.nan, np.inf, -np.inf, *range(30)], count)
    np.testing.assert_array_equal(sorted_values(values), np.sort(values[~np.isnan(values)]))


@given(st.lists(st.floats(-1e6, 1e6), min_size=1), st.floats(0, 1))
def test_a_quantile_is_numpys(values, share):
    assert quantile(np.array(values), share) == pytest.approx(np.quantile(values, share), abs=1e-6)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 256, 257])
@pytest.mark.parametrize("share", [0, 0.3, 0.5, 1])
def test_a_quantile_passes_over_nan_and_minds_ties(count, share):
    values = np.append(np.random.default_rng(count).choice([np.nan, *range(9)], count - 1), 4)
    assert quantile(values, share) == pytest.approx(np.nanquantile(values, share))


def test_the_median_of_nothing_is_nan():
    assert np.isnan(median(np.array([np.nan])))
    assert median(np.array([4.0, np.nan, 1.0])) == 2.5


def test_correlation_is_pearsons_and_zero_for_a_constant():
    first, second = np.random.default_rng(0).normal(1000, 1, (2, 50))
    assert correlation(first, second) == pytest.approx(np.corrcoef(first, second)[0, 1])
    assert correlation(first, np.full(50, 0.1)) == 0


def test_an_extreme_is_sought_only_inside_the_signal():
    signal = np.array([1.0, 5.0, 0.0, 5.0])
    assert extreme_index(signal, -9, 99, 1.0) == 1
    assert extreme_index(signal, 1, 4, -1.0) == 2
    assert extreme_index(signal, -3, -1, 1.0) == extreme_index(signal, 4, 9, 1.0) == -1


@pytest.mark.parametrize("count", [1, 15, 16, 17, 100])
def test_an_extreme_is_the_first_of_its_equals_and_never_nan(count):
    signal = np.append(np.random.default_rng(count).choice([np.nan, *range(20)], count - 1), 4)
    assert extreme_index(signal, 0, count, 1.0) == np.nanargmax(signal)
    assert extreme_index(signal, 0, count, -1.0) == np.nanargmin(signal)
