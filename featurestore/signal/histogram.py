"""Exact quantiles of a whole signal, without sorting it.

A histogram tells the few values among which each quantile lies, and only they are sorted.
"""

import numpy as np
from numpy.typing import NDArray

from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import (
    MOST_RANKED_BY_COUNTING,
    highest,
    quantile_of_sorted,
    sorted_values,
)

# Of an ECG's samples, the bin that holds the median then has about one in a hundred.
N_BINS = 2048


@kernel
def quantiles(values: Floats, shares: Floats) -> Floats:
    """Return those quantiles of values of which none is NaN; NaN if there are no values."""
    result = np.empty(len(shares))
    if len(values) <= MOST_RANKED_BY_COUNTING:
        ordered = sorted_values(values)
        for i, share in enumerate(shares):
            result[i] = quantile_of_sorted(ordered, share)
        return result
    bins, starts = _binned(values)
    is_wanted = np.zeros(N_BINS, np.bool_)
    for share in shares:
        place = int(share * (len(values) - 1))
        for rank in (place, min(place + 1, len(values) - 1)):
            is_wanted[_bin_of(starts, rank)] = True
    # The wanted values go where a full sort would put their bins. The other places stay unset.
    ordered, ends = np.empty(len(values)), starts.copy()
    for i in range(len(values)):
        if is_wanted[bins[i]]:
            ordered[ends[bins[i]]] = values[i]
            ends[bins[i]] += 1
    for number in range(N_BINS):
        if is_wanted[number]:
            members = ordered[starts[number] : ends[number]]
            for i, value in enumerate(sorted_values(members)):
                members[i] = value
    for i, share in enumerate(shares):
        result[i] = quantile_of_sorted(ordered, share)
    return result


@kernel
def _binned(values: Floats) -> tuple[NDArray[np.uint16], NDArray[np.uint32]]:
    """Return the bin of each value, and for each bin how many values lie in those before it."""
    least, greatest = -highest(values, -1.0), highest(values, 1.0)
    scale = (N_BINS - 1) / (greatest - least)
    bins, starts = np.zeros(len(values), np.uint16), np.zeros(N_BINS + 1, np.uint32)
    for i in range(len(values)):
        place = (values[i] - least) * scale
        bins[i] = np.int32(place if place < N_BINS else 0.0)
    counts = starts[1:]
    for i in range(len(bins)):
        counts[bins[i]] += 1
    total = 0
    for number in range(N_BINS):
        total += counts[number]
        counts[number] = total
    return bins, starts


@kernel
def _bin_of(starts: NDArray[np.uint32], rank: int) -> int:
    low, high = 0, N_BINS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= rank else (low, middle)
    return low
