"""Order statistics and matrix products for kernels.

Numba's own are slow to compile, slow on short arrays, or need SciPy's BLAS.
"""

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import Floats, Indices, Samples, Singles
from featurestore._jit.jit import has_wide_registers, kernel, vector_kernel
from featurestore._jit.simd import Lanes, filled, first_set, higher, load_or, store, where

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


# Of an ECG's samples, the bin that holds the median then has about one in a hundred.
N_BINS = 2048


@kernel
def quantiles(values: Floats, shares: Floats) -> Floats:
    """Return those quantiles of values of which none is NaN; NaN if there are no values.

    A histogram tells the few values among which each quantile lies, and only they are sorted.
    """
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


# Four rows of sums this wide keep the multipliers busy, and still fit the processor's registers.
# Each sum is made in the same order at either width.
SUMS_WIDTH = 32 if has_wide_registers() else 16
ROW_WIDTH = 32


@vector_kernel
def matrix_product(weights: Singles, rows: Singles) -> Singles:
    """Return `weights @ rows`."""
    product, final = np.empty((len(weights), rows.shape[1]), np.float32), len(weights) - 1
    for first in range(0, len(weights), 4):
        second, third, fourth = min(first + 1, final), min(first + 2, final), min(first + 3, final)
        for k in range(0, rows.shape[1], SUMS_WIDTH):
            a = b = c = d = filled(product[first], SUMS_WIDTH, 0)
            for j in range(len(rows)):
                values = load_or(rows[j], k, SUMS_WIDTH, 0)
                a, b = a + weights[first, j] * values, b + weights[second, j] * values
                c, d = c + weights[third, j] * values, d + weights[fourth, j] * values
            store(product[first], k, a)
            store(product[second], k, b)
            store(product[third], k, c)
            store(product[fourth], k, d)
    return product


@vector_kernel
def dot(first: Floats, second: Floats) -> float:
    """Return the sum of products over the length of the first."""
    sums, second = filled(first, ROW_WIDTH, 0), second[: len(first)]
    for k in range(0, len(first), ROW_WIDTH):
        sums = sums + load_or(first, k, ROW_WIDTH, 0) * load_or(second, k, ROW_WIDTH, 0)
    return sums.sum()


@kernel
def transposed(rows: Singles, start: int, stop: int) -> Singles:
    """Return `rows[:, start:stop].T`, laid out anew."""
    columns = np.empty((stop - start, len(rows)), np.float32)
    for i in range(len(rows)):
        for k, value in enumerate(rows[i, start:stop]):
            columns[k, i] = value
    return columns


@kernel
def take_rows(rows: Samples, numbers: Indices) -> Samples:
    """Return `rows[numbers]`."""
    taken = np.empty((len(numbers), rows.shape[1]), rows.dtype)
    for i, number in enumerate(numbers):
        for k in range(0, rows.shape[1], ROW_WIDTH):
            store(taken[i], k, load_or(rows[number], k, ROW_WIDTH, 0))
    return taken
