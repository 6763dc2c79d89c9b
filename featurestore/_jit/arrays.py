"""The kinds of array that kernels pass around. All are contiguous."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Samples = TypeVar("Samples", Floats, Singles)

ABSENT = -1
"""The sample index of a point that isn't there."""
