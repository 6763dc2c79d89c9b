import numpy as np
import pytest

from featurestore.signal.matrices import matrix_product, take_rows


@pytest.mark.parametrize("inner", [1, 4, 6, 9, 28])
def test_the_product_is_numpys(inner):
    random = np.random.default_rng(inner)
    weights = random.standard_normal((5, inner), np.float32)
    rows = random.standard_normal((inner, 37), np.float32)
    np.testing.assert_allclose(matrix_product(weights, rows), weights @ rows, atol=1e-5)


def test_rows_are_taken_in_the_order_asked_for():
    rows = np.arange(6.0).reshape(3, 2)
    assert take_rows(rows, np.array([2, 0])).tolist() == [[4, 5], [0, 1]]
