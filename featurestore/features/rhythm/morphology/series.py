"""Arithmetic on series with an entry for each beat or interval, in which NaN is a missing one."""

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index, highest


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
def magnitudes(values: Floats) -> Floats:
    """Return the absolute values."""
    sizes = np.empty(len(values))
    for i in range(len(values)):
        sizes[i] = abs(values[i])
    return sizes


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
    return extreme_index(values, 0, len(values), 1.0)


@kernel
def largest(values: Floats) -> float:
    """Return the largest value; NaN of none."""
    record = highest(values, 1.0)
    return record if record > -np.inf else np.nan


@kernel
def smallest(values: Floats) -> float:
    """Return the smallest value; NaN of none."""
    record = -highest(values, -1.0)
    return record if record < np.inf else np.nan
