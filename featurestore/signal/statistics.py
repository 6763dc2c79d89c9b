"""Order statistics and small reductions for kernels, where NumPy's compile and run slowly."""

import numpy as np

from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel, vector_kernel

# Counting ranks has no branch to mispredict, and beats a real sort up to about this many values.
MOST_RANKED_BY_COUNTING = 128


@kernel
def sorted_values(values: Floats) -> Floats:
    """Return the values in rising order, without those that are NaN."""
    if len(values) <= MOST_RANKED_BY_COUNTING:
        return _sorted_by_counting(values)
    kept = np.empty(len(values))
    count = 0
    for value in values:
        kept[count] = value
        count += not np.isnan(value)
    _shell_sort(kept[:count])
    return kept[:count]


@kernel
def _sorted_by_counting(values: Floats) -> Floats:
    ordered, count = np.full(len(values), -np.inf), 0
    for i in range(len(values)):
        if not np.isnan(values[i]):
            ordered[_rank(values, values[i])] = values[i]
            count += 1
    # Equal values share a rank, and leave the places after it empty.
    for i in range(count - 1):
        ordered[i + 1] = max(ordered[i], ordered[i + 1])
    return ordered[:count]


@kernel
def _rank(values: Floats, value: float) -> int:
    rank = 0
    for i in range(len(values)):
        rank += values[i] < value
    return rank


@kernel
def _shell_sort(values: Floats) -> None:
    step = len(values)
    while step > 1:
        step = max(1, step * 5 // 14) | 1
        for i in range(step, len(values)):
            value, place = values[i], i
            while place >= step and values[place - step] > value:
                values[place] = values[place - step]
                place -= step
            values[place] = value


@kernel
def quantile_of_sorted(ordered: Floats, share: float) -> float:
    """Return the quantile of sorted values, interpolated as NumPy does; NaN if there are none."""
    if len(ordered) == 0:
        return np.nan
    position = share * (len(ordered) - 1)
    below = int(position)
    above = min(below + 1, len(ordered) - 1)
    return ordered[below] + (position - below) * (ordered[above] - ordered[below])


@kernel
def quantile(values: Floats, share: float) -> float:
    """Return the quantile (0 to 1) of the values that aren't NaN; NaN if there are none."""
    return quantile_of_sorted(sorted_values(values), share)


@kernel
def median(values: Floats) -> float:
    """Return the median of the values that aren't NaN; NaN if there are none."""
    return quantile(values, 0.5)


@vector_kernel
def correlation(first: Floats, second: Floats) -> float:
    """Return Pearson's correlation over the shorter length; 0 if either is constant or empty."""
    count = min(len(first), len(second))
    if count == 0:
        return 0.0
    sum_a = sum_b = sum_aa = sum_bb = sum_ab = 0.0
    for i in range(count):
        a, b = first[i] - first[0], second[i] - second[0]
        sum_a += a
        sum_b += b
        sum_aa += a * a
        sum_bb += b * b
        sum_ab += a * b
    spread = (count * sum_aa - sum_a * sum_a) * (count * sum_bb - sum_b * sum_b)
    return 0.0 if spread <= 0 else (count * sum_ab - sum_a * sum_b) / np.sqrt(spread)


@kernel
def extreme_index(signal: Floats, start: int, stop: int, sign: float) -> int:
    """Return where sign * signal is first highest in [start, stop); -1 if that holds no sample."""
    best, highest = -1, -np.inf
    start = max(start, 0)
    span = signal[start : max(stop, 0)]
    for i in range(len(span)):
        if sign * span[i] > highest:
            best, highest = start + i, sign * span[i]
    return best
