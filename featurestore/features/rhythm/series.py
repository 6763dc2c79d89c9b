"""Arithmetic on series with an entry for each beat or interval, in which NaN is a missing one."""

import numpy as np

from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel


def ratio(numerator: float, denominator: float) -> float:
    """Return the quotient; NaN where the denominator is 0."""
    return numerator / denominator if denominator else np.nan


@kernel
def only(values: Floats, wanted: Flags) -> Floats:
    """Return the values, with NaN for each that isn't wanted."""
    kept = np.empty(len(values))
    for i in range(len(values)):
        kept[i] = values[i] if wanted[i] else np.nan
    return kept


@kernel
def entry(values: Floats, index: int) -> float:
    """Return the value at an index; NaN before the first and after the last."""
    return values[index] if 0 <= index < len(values) else np.nan


@kernel
def shifted(values: Floats, lag: int, length: int) -> Floats:
    """Return `length` entries, each the value `lag` places earlier; NaN where there is none."""
    moved = np.empty(length)
    for i in range(length):
        moved[i] = entry(values, i - lag)
    return moved


@kernel
def count(flags: Flags) -> int:
    """Return how many flags are set."""
    total = 0
    for flag in flags:
        total += flag
    return total


@kernel
def mean(values: Floats) -> float:
    """Return the mean; NaN of none."""
    total, known = 0.0, 0
    for value in values:
        if not np.isnan(value):
            total += value
            known += 1
    return total / known


@kernel
def index_of_largest(values: Floats) -> int:
    """Return where the values are first largest; -1 if there are none."""
    index, record = -1, -np.inf
    for i in range(len(values)):
        if values[i] > record:
            index, record = i, values[i]
    return index


@kernel
def largest(values: Floats) -> float:
    """Return the largest value; NaN of none."""
    return entry(values, index_of_largest(values))


@kernel
def smallest(values: Floats) -> float:
    """Return the smallest value; NaN of none."""
    least = np.nan
    for value in values:
        least = np.fmin(least, value)
    return least
