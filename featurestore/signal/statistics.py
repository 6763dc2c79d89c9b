"""Order statistics and small reductions for kernels, where NumPy's compile and run slowly."""

import numpy as np

from featurestore.signal.arrays import Floats, Samples
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.lanes import Lanes, filled, first_set, higher, load_or, store, where

# Counting ranks has no branch to mispredict, and beats a real sort up to about this many values.
MOST_RANKED_BY_COUNTING = 256
WIDTH = 16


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
    ordered, count = np.full(len(values), -np.inf), count_known(values)
    ranks = np.empty(len(values))
    for i in range(0, len(values), WIDTH):
        store(ranks, i, _ranks(load_or(values, i, WIDTH, np.nan), values))
    for i in range(len(values)):
        if not np.isnan(values[i]):
            ordered[np.uint64(ranks[i])] = values[i]
    # Equal values share a rank, and leave the places after it empty.
    latest = -np.inf
    for i in range(count):
        ordered[i] = latest = max(latest, ordered[i])
    return ordered[:count]


@kernel
def _ranks(some: Lanes, values: Floats) -> Lanes:
    """Return how many of the values lie below each of some of them."""
    ranks = filled(values, WIDTH, 0)
    for i in range(len(values)):
        ranks = where(values[i] < some, ranks + 1, ranks)
    return ranks


@kernel
def count_known(values: Floats) -> int:
    """Return how many of the values aren't NaN."""
    counts = filled(values, WIDTH, 0)
    for i in range(0, len(values), WIDTH):
        counts = where(load_or(values, i, WIDTH, np.nan) <= np.inf, counts + 1, counts)
    return int(counts.sum())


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
    count = count_known(values)
    if count == 0 or len(values) > MOST_RANKED_BY_COUNTING:
        return quantile_of_sorted(sorted_values(values), share)
    position = share * (count - 1)
    place = int(position)
    # The value that a sort would put in a place is the highest whose rank is no higher.
    belows = aboves = filled(values, WIDTH, -np.inf)
    for i in range(0, len(values), WIDTH):
        some = load_or(values, i, WIDTH, np.nan)
        ranks = _ranks(some, values)
        belows = higher(belows, where(ranks <= place, some, np.nan))
        aboves = higher(aboves, where(ranks <= place + 1, some, np.nan))
    below = belows.max()
    return below + (position - place) * (aboves.max() - below)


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
def highest(values: Samples, sign: float) -> float:
    """Return the highest of sign * values, passing over NaN; minus infinity of none."""
    records = filled(values, WIDTH, -np.inf)
    for i in range(0, len(values), WIDTH):
        records = higher(records, sign * load_or(values, i, WIDTH, np.nan))
    return records.max()


@kernel
def extreme_index(signal: Samples, start: int, stop: int, sign: float) -> int:
    """Return where sign * signal is first highest in [start, stop); -1 if that holds no sample."""
    start = max(start, 0)
    span = signal[start : max(stop, 0)]
    extreme = sign * highest(span, sign)
    for i in range(0, len(span), WIDTH):
        lane = first_set(load_or(span, i, WIDTH, np.nan) == extreme)
        if lane < WIDTH:
            return start + i + lane
    return -1
