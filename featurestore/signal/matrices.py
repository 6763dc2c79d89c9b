"""Operations on rows, for kernels. Numba's own need SciPy's BLAS, or are slow to compile."""

import numpy as np

from featurestore.signal.arrays import Floats, Indices, Samples, Singles
from featurestore.signal.jit import has_wide_registers, kernel, vector_kernel
from featurestore.signal.lanes import filled, load_or, store

# Four rows of sums this wide keep the multipliers busy, and still fit the processor's registers.
# Each sum is made in the same order at either width.
SUMS_WIDTH = 32 if has_wide_registers() else 16
WIDTH = 32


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
    sums, second = filled(first, WIDTH, 0), second[: len(first)]
    for k in range(0, len(first), WIDTH):
        sums = sums + load_or(first, k, WIDTH, 0) * load_or(second, k, WIDTH, 0)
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
        for k in range(0, rows.shape[1], WIDTH):
            store(taken[i], k, load_or(rows[number], k, WIDTH, 0))
    return taken
