"""Integers of a width that NumPy has no type for."""

import numpy as np
from numpy.typing import NDArray


def unpack_24_bits(data: bytes) -> NDArray[np.int32]:
    """Return signed little-endian integers of three bytes each."""
    padded = np.zeros((len(data) // 3, 4), np.uint8)
    padded[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return padded.view("<i4").ravel() >> 8
