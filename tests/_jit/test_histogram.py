import numpy as np
import pytest

from featurestore._jit.numeric import quantiles
from featurestore.signal.simulation import simulate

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
