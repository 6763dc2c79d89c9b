import numpy as np

from featurestore.signal.qrs.candidates import take_logarithms


def test_the_logarithms_are_numpys():
    values = np.geomspace(1e-16, 10, 100_001).astype(np.float32)
    expected = np.log(values.astype(float))
    take_logarithms(values)
    np.testing.assert_allclose(values, expected, atol=1e-5)
