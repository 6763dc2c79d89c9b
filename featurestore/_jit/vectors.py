"""Loops over short rows, written with lanes because the compiler leaves them scalar.

Each docstring gives the NumPy or SciPy that the function equals.
"""

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.simd import Lanes, filled, load, load_or, lower, root, store, where

WIDTH = 16
COLUMNS_AT_ONCE = 32
LANE_NUMBERS = np.arange(float(WIDTH))


@vector_kernel
def detrend(rows: Floats) -> None:
    """Take its least-squares line from each row: `rows[:] = scipy.signal.detrend(rows)`."""
    width = rows.shape[1]
    first_lags = load(LANE_NUMBERS, 0, WIDTH) - (width - 1) / 2
    spread = width * (width * width - 1) / 12
    for i in range(len(rows)):
        totals = moments = filled(rows[i], WIDTH, 0)
        for j in range(0, width, WIDTH):
            values = load_or(rows[i], j, WIDTH, 0)
            totals, moments = totals + values, moments + values * (first_lags + j)
        offset, slope = totals.sum() / width, moments.sum() / spread
        for j in range(0, width, WIDTH):
            store(rows[i], j, load_or(rows[i], j, WIDTH, 0) - (offset + slope * (first_lags + j)))


@vector_kernel
def squared_distance(first: Floats, second: Floats) -> float:
    """Return `((first - second) ** 2).sum()`."""
    sums = filled(first, WIDTH, 0)
    for j in range(0, len(first), WIDTH):
        differences = load_or(first, j, WIDTH, 0) - load_or(second, j, WIDTH, 0)
        sums = sums + differences * differences
    return sums.sum()


@vector_kernel
def weighted_mean(rows: Floats, weights: Floats) -> Floats:
    """Return `np.average(rows, axis=0, weights=weights)`."""
    mean, total = np.empty(rows.shape[1]), 0.0
    for weight in weights:
        total += weight
    for j in range(0, len(mean), WIDTH):
        sums = filled(mean, WIDTH, 0)
        for i in range(len(rows)):
            sums = sums + weights[i] * load_or(rows[i], j, WIDTH, 0)
        store(mean, j, sums / total)
    return mean


@vector_kernel
def products_with(rows: Floats, template: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sums along each row of `rows * template`, `rows**2` and `(rows - template)**2`."""
    sums = np.empty((3, len(rows)))
    for i in range(len(rows)):
        products = powers = errors = filled(template, WIDTH, 0)
        for j in range(0, len(template), WIDTH):
            own, usual = load_or(rows[i], j, WIDTH, 0), load_or(template, j, WIDTH, 0)
            powers, products = powers + own * own, products + own * usual
            errors = errors + (own - usual) * (own - usual)
        sums[0, i], sums[1, i], sums[2, i] = products.sum(), powers.sum(), errors.sum()
    return sums[0], sums[1], sums[2]


@kernel
def distance_to_pairs(values: Floats, x: float, y: float) -> float:
    """Return `np.nanmin(abs(values[:-1] - x) + abs(values[1:] - y))`; infinity of none."""
    least = filled(values, WIDTH, np.inf)
    for j in range(0, len(values) - 1, WIDTH):
        xs, ys = load_or(values, j, WIDTH, np.nan), load_or(values, j + 1, WIDTH, np.nan)
        least = lower(least, abs(xs - x) + abs(ys - y))
    return least.min()


@kernel
def add_powers(
    powers: Floats, series: Floats, window: Floats, cosines: Floats, scale: float
) -> None:
    """Add the windowed series' power at each frequency, by Goertzel's recurrence.

    That is `scale * abs(np.polyval(window * series[: len(window)], z)) ** 2`, where z lies on the
    unit circle and has the cosine as its real part.
    """
    for k in range(0, len(cosines), WIDTH):
        twice = 2 * load_or(cosines, k, WIDTH, 0)
        latest = before = filled(series, WIDTH, 0)
        for i in range(len(window)):
            latest, before = window[i] * series[i] - before + twice * latest, latest
        power = latest * latest + before * before - twice * latest * before
        store(powers, k, load_or(powers, k, WIDTH, 0) + scale * power)


@vector_kernel
def standardise_columns(columns: Floats) -> None:
    """Give each column mean 0 and length 1: `columns.T @ columns` is then their `np.corrcoef`."""
    for first in range(0, columns.shape[1], COLUMNS_AT_ONCE):
        totals = squares = filled(columns[0], COLUMNS_AT_ONCE, 0)
        for i in range(len(columns)):
            totals = totals + load_or(columns[i], first, COLUMNS_AT_ONCE, 0)
        means = totals / len(columns)
        for i in range(len(columns)):
            deviations = load_or(columns[i], first, COLUMNS_AT_ONCE, 0) - means
            squares = squares + deviations * deviations
        scales = 1 / root(squares)
        for i in range(len(columns)):
            deviations = load_or(columns[i], first, COLUMNS_AT_ONCE, 0) - means
            store(columns[i], first, deviations * scales)


@vector_kernel
def count_correlated_pairs(first: Floats, second: Floats, least: float) -> tuple[int, int, int]:
    """Count the pairs of standardised columns that correlate in `first`, in `second`, and in both.

    The pairs of one matrix are `np.triu(columns.T @ columns > least, 1)`.
    """
    in_first = in_second = in_both = filled(first[0], COLUMNS_AT_ONCE, 0)
    for column in range(first.shape[1]):
        for start in range(0, column, COLUMNS_AT_ONCE):
            one = _correlates(first, column, start, least)
            other = _correlates(second, column, start, least)
            in_first, in_second, in_both = in_first + one, in_second + other, in_both + one * other
    return int(in_first.sum()), int(in_second.sum()), int(in_both.sum())


@vector_kernel
def _correlates(columns: Floats, column: int, start: int, least: float) -> Lanes:
    """Return 1 for each earlier column from `start` on that correlates with this one, else 0."""
    sums = filled(columns[0], COLUMNS_AT_ONCE, 0)
    for i in range(len(columns)):
        sums = sums + columns[i, column] * load_or(columns[i, :column], start, COLUMNS_AT_ONCE, 0)
    return where(sums > least, filled(columns[0], COLUMNS_AT_ONCE, 1), 0)
