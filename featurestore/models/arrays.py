"""Arrow columns as NumPy arrays, and back.

Arrow's own conversions import pandas, which takes longer than the rest of predicting one file.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.features.arrow import number_array, text_array

Column: TypeAlias = pa.Array | pa.ChunkedArray


def floats(column: Column) -> NDArray[np.float32]:
    """Return numbers or booleans as float32, with NaN for null."""
    return _values(column, pa.float32(), np.float32, np.nan)


def integers(column: Column) -> NDArray[np.int64]:
    """Return whole numbers or booleans as int64, with 0 for null."""
    return _values(column, pa.int64(), np.int64, 0)


def list_lengths(column: pa.Array) -> NDArray[np.int64]:
    """Return the length of each list; 0 for a null one."""
    return integers(column.value_lengths())


def names_of(codes: NDArray[np.int64], names: Sequence[str]) -> pa.Array:
    """Return the name that each code stands for; null for a negative code."""
    return text_array(names).take(number_array(np.where(codes < 0, np.nan, codes), pa.int32()))


def _values(column: Column, kind: pa.DataType, dtype: type, missing: float) -> NDArray[Any]:
    if not len(column):
        return np.empty(0, dtype)
    if column.type != kind:
        column = column.cast(kind, safe=False)
    array = pa.concat_arrays(column.chunks) if isinstance(column, pa.ChunkedArray) else column
    validity, data = array.buffers()
    own = slice(array.offset, array.offset + len(array))
    values: NDArray[Any] = np.frombuffer(data, dtype, count=own.stop)[own]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[own]
    return np.where(valid, values, missing)
