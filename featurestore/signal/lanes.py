"""Lanes: a few consecutive numbers, which a kernel holds in vector registers.

The compiler vectorises a long plain loop by itself. It leaves alone a search for an extreme, a
loop of twenty steps, and sums that should stay in registers: those are written with lanes.

Each function here does in a kernel what its body does in NumPy. Lanes also have arithmetic and
comparisons, with lanes or a number; `abs`; and `sum`, `max` and `min`, of which the last two
must meet no NaN. Arrays must be contiguous rows of floats, and a `width` a constant power of two.
It need not be the processor's, which uses as many registers as that takes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Lanes = NDArray[Any]


def load(values: NDArray[Any], start: int, width: int) -> Lanes:
    """Return `width` values from `start` on, all of which must exist."""
    return values[np.arange(start, start + width)]


def load_or(values: NDArray[Any], start: int, width: int, fill: float) -> Lanes:
    """Return `width` values from `start` on, with `fill` for those past the end."""
    lanes, present = filled(values, width, fill), values[start : start + width]
    lanes[: len(present)] = present
    return lanes


def store(values: NDArray[Any], start: int, lanes: Lanes) -> None:
    """Write the lanes from `start` on, but for those past the end."""
    room = values[start : start + len(lanes)]
    room[:] = lanes[: len(room)]


def filled(like: NDArray[Any], width: int, value: float) -> Lanes:
    """Return lanes of an array's type that all hold one value."""
    return np.full(width, value, like.dtype)


def where(flags: Lanes, chosen: Lanes, other: Lanes | float) -> Lanes:
    """Return `chosen` in the lanes whose flag is set, and `other` in the rest."""
    return np.where(flags, chosen, other)


def higher(record: Lanes, values: Lanes) -> Lanes:
    """Return the record, raised to each value that is higher. A value of NaN isn't."""
    return np.where(values > record, values, record)


def lower(record: Lanes, values: Lanes) -> Lanes:
    """Return the record, lowered to each value that is lower. A value of NaN isn't."""
    return np.where(values < record, values, record)


def root(lanes: Lanes) -> Lanes:
    """Return the square roots."""
    return np.sqrt(lanes)


def shifted(lanes: Lanes, first: float) -> Lanes:
    """Return the lanes moved up by one, with a new first value and without the last."""
    return np.insert(lanes[:-1], 0, first)


def last(lanes: Lanes) -> float:
    """Return the value in the last lane."""
    return lanes[-1]


def first_set(flags: Lanes) -> int:
    """Return the first lane whose flag is set, or the width if none is."""
    return int(flags.argmax()) if flags.any() else len(flags)
