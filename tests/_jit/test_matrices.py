import numpy as np
import pytest

from featurestore._jit.numeric import dot, matrix_product, take_rows, transposed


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
