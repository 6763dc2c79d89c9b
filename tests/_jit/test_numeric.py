import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from featurestore._jit.numeric import (
    correlation,
    dot,
    extreme_index,
    matrix_product,
    median,
    quantile,
    quantiles,
    sorted_values,
    take_rows,
    transposed,
)
from featurestore.signal.simulation import simulate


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


SHARES = np.array([0, 0.25, 0.5, 0.75, 0.99, 1])
RANDOM = np.random.default_rng(0)
VALUES = {
    "one": np.array([3.0]),
    "few": RANDOM.normal(size=256),
    "just too many to rank": RANDOM.normal(size=257),
    "an ECG": simulate("af").signal,
    "with ties": RANDOM.integers(0, 5, 9000).astype(float),
    "constant": np.full(9000, 0.1),
    "one far outlier": np.append(RANDOM.normal(size=9000), 1e12),
    "two far groups": np.repeat([-1.0, 1.0], 4500) + RANDOM.normal(0, 1e-3, 9000),
    "tiny": RANDOM.normal(0, 1e-310, 9000),
}


@pytest.mark.parametrize("name", VALUES)
def test_quantiles_are_numpys(name):
    expected = np.quantile(VALUES[name], SHARES)
    np.testing.assert_allclose(quantiles(VALUES[name], SHARES), expected, 1e-12, 1e-320)


def test_quantiles_of_nothing_are_nan():
    assert np.isnan(quantiles(np.empty(0), SHARES)).all()


@pytest.mark.parametrize("inner", [1, 4, 6, 9, 28])
def test_the_product_is_numpys(inner):
    random = np.random.default_rng(inner)
    weights = random.standard_normal((5, inner), np.float32)
    rows = random.standard_normal((inner, 37), np.float32)
    np.testing.assert_allclose(matrix_product(weights, rows), weights @ rows, atol=1e-5)


def test_rows_are_taken_in_the_order_asked_for():
    rows = np.arange(6.0).reshape(3, 2)
    assert take_rows(rows, np.array([2, 0])).tolist() == [[4, 5], [0, 1]]


@pytest.mark.parametrize("count", [0, 5, 32, 33, 1000])
def test_a_dot_product_ends_with_the_first_of_the_two(count):
    first, second = np.arange(float(count)), np.append(np.arange(count) % 7, np.nan)
    assert dot(first, second) == first @ second[:-1]


def test_some_columns_become_rows():
    rows = np.arange(12, dtype=np.float32).reshape(3, 4)
    np.testing.assert_array_equal(transposed(rows, 1, 3), rows[:, 1:3].T)
