"""Compiled lanes, against the same functions run by NumPy."""

import numba
import numpy as np
import pytest

from featurestore._jit.jit import kernel
from featurestore._jit.simd import (
    filled,
    first_set,
    higher,
    last,
    load,
    load_or,
    lower,
    root,
    shifted,
    store,
    where,
)

WIDTH = 8


@kernel
def every_operation(values):
    written = np.zeros_like(values)
    totals, lows, highs = (
        filled(values, WIDTH, 0),
        filled(values, WIDTH, 99),
        filled(values, WIDTH, -99),
    )
    for i in range(0, len(values), WIDTH):
        some = load_or(values, i, WIDTH, np.nan)
        lows, highs = lower(lows, some), higher(highs, some)
        totals += where(some <= 5, 1 + 2 * root(abs(some - 3)) / 4, 0)
        store(written, i, where(some > 0, shifted(some, 7), -1))
    found = first_set(load_or(values, 1, WIDTH, 0) == 4), first_set(highs < -99)
    return written, totals.sum(), lows.min(), highs.max(), last(highs), found


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("count", [0, 3, 8, 9, 31])
def test_compiled_lanes_do_what_numpy_does(kind, count):
    values = np.random.default_rng(count).choice([np.nan, *range(-3, 9)], count).astype(kind)
    for found, expected in zip(
        every_operation(values), every_operation.py_func(values), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_nothing_is_written_past_the_end():
    @kernel
    def mark(values):
        store(values, 2, filled(values, WIDTH, 1))

    values = np.zeros(WIDTH + 2)
    mark(values[:5])
    assert values.nonzero()[0].tolist() == [2, 3, 4]


def test_values_that_are_not_side_by_side_are_refused():
    with pytest.raises(numba.TypingError, match="load"):
        kernel(lambda values: load(values, 0, WIDTH).sum())(np.zeros(99)[::2])


def test_numbas_bounds_check_covers_lanes():
    total = numba.njit(boundscheck=True)(lambda values, start: load(values, start, WIDTH).sum())
    assert total(np.arange(10.0), 2) == sum(range(2, 10))
    for start in (-1, 3):
        with pytest.raises(IndexError):
            total(np.arange(10.0), start)
