"""The slope of the signal near beats, in which P waves show and baseline wander doesn't."""

import numpy as np

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore.signal.filters import convolve

# At the working rate: a slope that peaks at 11 Hz, as a P wave's does, and leaves no mains hum.
SLOPE_TAPS = np.convolve([-1.0, -1.0, 0.0, 1.0, 1.0], [1.0, 4.0, 6.0, 4.0, 1.0]) / 96


@kernel
def slopes_around(coarse: Singles, positions: Floats, first_lag: int, length: int) -> Singles:
    """Return a row for each position: `length` slopes, from `first_lag` samples after it."""
    slopes = convolve(coarse, SLOPE_TAPS)
    rows = np.empty((len(positions), length), np.float32)
    for i in range(len(positions)):
        read_from(slopes, positions[i] + first_lag, rows[i])
    return rows


@vector_kernel
def read_from(values: Singles, start: float, row: Singles) -> None:
    """Fill the row with the values from a place between samples on; zeros beyond the ends."""
    whole = int(np.floor(start))
    fraction = np.float32(start - whole)
    row[:] = 0
    source, target = values[max(whole, 0) :], row[max(-whole, 0) :]
    for k in range(min(len(target), len(source) - 1)):
        target[k] = source[k] + fraction * (source[k + 1] - source[k])
