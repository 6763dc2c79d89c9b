"""Operations on rows, for kernels. Numba's own need SciPy's BLAS, or are slow to compile."""

import numpy as np

from featurestore.signal.arrays import Indices, Singles
from featurestore.signal.filters import Samples
from featurestore.signal.jit import kernel, vector_kernel


@vector_kernel
def matrix_product(weights: Singles, rows: Singles) -> Singles:
    """Return `weights @ rows`."""
    count, width = rows.shape
    product = np.zeros((len(weights), width), np.float32)
    for i in range(len(weights)):
        # Four rows a pass: the sums are then read and written a quarter as often.
        for j in range(0, count - 3, 4):
            w0, w1, w2, w3 = weights[i, j], weights[i, j + 1], weights[i, j + 2], weights[i, j + 3]
            a, b, c, d = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
            for k in range(width):
                product[i, k] += w0 * a[k] + w1 * b[k] + w2 * c[k] + w3 * d[k]
        for j in range(count - count % 4, count):
            weight, row = weights[i, j], rows[j]
            for k in range(width):
                product[i, k] += weight * row[k]
    return product


@kernel
def take_rows(rows: Samples, numbers: Indices) -> Samples:
    """Return `rows[numbers]`."""
    taken = np.empty((len(numbers), rows.shape[1]), rows.dtype)
    for i, number in enumerate(numbers):
        for k in range(rows.shape[1]):
            taken[i, k] = rows[number, k]
    return taken
