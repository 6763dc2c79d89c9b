import collections

import numpy as np
import pytest

from featurestore._jit.jit import kernel
from featurestore._jit.tuples import flatten

Pair = collections.namedtuple("Pair", "first second")


@kernel
def nested(values):
    singles = values.astype(np.float32)
    return flatten(Pair(second=(values.reshape(2, -1), 7), first=Pair(0.5, Pair(singles, 2.5))))


@pytest.mark.parametrize("count", [0, 4])
def test_numbers_come_in_the_order_of_the_fields(count):
    values = np.arange(float(count))
    expected = [0.5, *values, 2.5, *values, 7]
    assert nested(values).tolist() == nested.py_func(values).tolist() == expected


def test_an_array_that_is_not_contiguous_is_refused():
    with pytest.raises(TypeError, match="can't be flattened"):
        kernel(lambda values: flatten((1.0, values[::2])))(np.zeros(4))
