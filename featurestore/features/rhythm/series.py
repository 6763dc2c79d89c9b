"""Arithmetic on series with an entry for each beat or interval, in which NaN is a missing one."""

import numpy as np

from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel


@kernel
def only(values: Floats, wanted: Flags) -> Floats:
    """Return the values, with NaN for each that isn't wanted."""
    kept = np.empty(len(values))
    for i in range(len(values)):
        kept[i] = values[i] if wanted[i] else np.nan
    return kept


@kernel
def shifted(values: Floats, lag: int, count: int) -> Floats:
    """Return `count` entries, each the value `lag` places earlier; NaN where there is none."""
    moved = np.empty(count)
    for i in range(count):
        moved[i] = values[i - lag] if 0 <= i - lag < len(values) else np.nan
    return moved


@kernel
def mean(values: Floats) -> float:
    """Return the mean; NaN of none."""
    total, count = 0.0, 0
    for value in values:
        if not np.isnan(value):
            total += value
            count += 1
    return total / count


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
    index = index_of_largest(values)
    return values[index] if index >= 0 else np.nan


def smallest(values: Floats) -> float:
    """Return the smallest value; NaN of none."""
    return -largest(-values)


def count(flags: Flags) -> int:
    """Return how many flags are set."""
    return int(np.count_nonzero(flags))
