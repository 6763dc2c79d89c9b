"""Arrow arrays made straight from NumPy's buffers.

`pyarrow.array` would do the same, but it imports pandas, which takes a worker or a one-file
prediction longer than all of its work.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

NUMPY_TYPES = {
    pa.float32(): np.float32,
    pa.float64(): np.float64,
    pa.int8(): np.int8,
    pa.int32(): np.int32,
    pa.int64(): np.int64,
    pa.bool_(): np.bool_,
}


def number_array(values: NDArray[Any], kind: pa.DataType) -> pa.Array:
    """Return the values as that type of number or as booleans; null for each that isn't finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        data: NDArray[Any] = np.ascontiguousarray(values, NUMPY_TYPES[kind])
    # A double can be finite and still overflow a single.
    valid = np.isfinite(data if pa.types.is_floating(kind) else values)
    buffer = _bits(data) if pa.types.is_boolean(kind) else pa.py_buffer(data)
    return pa.Array.from_buffers(kind, len(data), [None if valid.all() else _bits(valid), buffer])


def text_array(texts: Sequence[str], repeats: Sequence[int] | None = None) -> pa.Array:
    """Return the texts, each as many times over as `repeats` says, or once."""
    encoded = list(map(str.encode, texts))
    lengths = np.fromiter(map(len, encoded), np.int32, len(encoded))
    if repeats is not None:
        encoded = list(map(operator.mul, encoded, repeats))
        lengths = np.repeat(lengths, np.array(repeats, int))
    buffers = [None, _offsets(lengths), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(lengths), buffers)


def list_array(rows: Sequence[NDArray[Any] | None], kind: pa.DataType) -> pa.Array:
    """Return a list of numbers for each row; null for a row that is None."""
    present = [row for row in rows if row is not None]
    items = number_array(np.concatenate(present) if present else np.empty(0), kind.value_type)
    valid = _bits(np.array([row is not None for row in rows], np.bool_))
    offsets = _offsets(np.array([0 if row is None else len(row) for row in rows], np.int32))
    return pa.Array.from_buffers(kind, len(rows), [valid, offsets], children=[items])


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _offsets(lengths: NDArray[np.int32]) -> pa.Buffer:
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return pa.py_buffer(offsets)
