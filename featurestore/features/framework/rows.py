"""One feature set's rows: computed a segment at a time, and made into Arrow once a batch.

The arrays are made straight from NumPy's buffers. `pyarrow.array` would do the same, but it imports
pandas, which takes a worker or a one-file prediction longer than all of its work.
"""

import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore._jit.arrays import Floats
from featurestore.features.framework.declaration import INT32, RECORD_KEYS, Column, FeatureSet
from featurestore.features.framework.segment import Segment
from featurestore.features.framework.status import Status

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


Keys = Mapping[str, str]


class Matrix(Mapping[str, Floats]):
    """Columns that are the entries of one array, which spares the runner from stacking them."""

    def __init__(self, names: list[str], array: Floats) -> None:
        self.names, self.array = names, array

    def __getitem__(self, name: str) -> Floats:
        return dict(zip(self.names, self.array, strict=True))[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


class RowLayout:
    """All that can be worked out from a set's declaration, worked out once."""

    def __init__(self, feature_set: FeatureSet) -> None:
        self.feature_set = feature_set
        self.has_one_row = feature_set.grain == "segment"
        self.lists = [each for each in feature_set.columns if pa.types.is_list(each.type)]
        self.numbers = [each for each in feature_set.columns if each not in self.lists]
        self.number_names = [column.name for column in self.numbers]
        self.amplitudes = [i for i, column in enumerate(self.numbers) if column.is_amplitude]


class RowBuffer:
    """The rows that a set has given so far.

    Their numbers lie in one buffer: thousands of small arrays that are kept would break up the
    heap, and slow every allocation.
    """

    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        self._segments: list[tuple[Keys, int, int]] = []  # the keys, the number, and how many rows
        self._numbers = bytearray()
        self._lists: list[list[NDArray[Any] | None]] = [[] for _ in layout.lists]
        self._list_bytes = 0

    @property
    def size_bytes(self) -> int:
        """The memory that the values take."""
        return len(self._numbers) + self._list_bytes

    def add(self, keys: Keys, number: int, segment: Segment) -> None:
        """Add all of a segment's rows or none. Amplitudes are null unless it is calibrated."""
        layout = self._layout
        declared = layout.feature_set
        if declared.needs_rhythm and segment.status is not Status.OK:
            count = 1 if layout.has_one_row else 0
            numbers = np.full((len(layout.numbers), count), np.nan)
            lists: list[list[NDArray[Any] | None]] = [[None] * count for _ in layout.lists]
        else:
            values = declared.function(segment, **declared.arguments)
            if type(values) is Matrix and values.names == layout.number_names:
                numbers = values.array
            else:
                numbers = np.array([values[name] for name in layout.number_names], np.float64)
            if not segment.calibrated:
                numbers[layout.amplitudes] = np.nan
            count = 1 if layout.has_one_row else numbers.shape[1]
            lists = [self._listed(each, values[each.name], segment) for each in layout.lists]
        self._segments.append((keys, number, count))
        self._numbers += numbers.tobytes("F")
        if lists:
            self._extend_lists(lists)

    def take_out(self, keys: Keys) -> "RowBuffer":
        """Remove the rows that were added with this very mapping of keys, and return them."""
        taken, entries = RowBuffer(self._layout), self._segments
        is_taken = np.repeat(
            np.array([own is keys for own, _, _ in entries], np.bool_),
            np.array([count for _, _, count in entries], np.int64),
        )
        numbers, lists = self._matrix(len(is_taken)), self._lists
        taken._segments = [entry for entry in entries if entry[0] is keys]
        self._segments = [entry for entry in entries if entry[0] is not keys]
        for buffer, is_own in ((taken, is_taken), (self, ~is_taken)):
            buffer._numbers = bytearray(numbers[is_own].tobytes())
            buffer._lists, buffer._list_bytes = [[] for _ in lists], 0
            buffer._extend_lists([list(itertools.compress(rows, is_own)) for rows in lists])
        return taken

    def table(self, key_names: Sequence[str]) -> pa.Table:
        """Return the rows as one table, with those of the record's keys that are named."""
        layout = self._layout
        counts = [count for _, _, count in self._segments]
        arrays = {
            name: text_array([keys[name] for keys, _, _ in self._segments], counts)
            for name in key_names
        }
        arrays |= self._positions(np.array(counts, np.int64))
        for column, values in zip(layout.numbers, self._matrix(sum(counts)).T, strict=True):
            if column.words:
                arrays[column.name] = text_array([column.words[int(code)] for code in values])
            else:
                arrays[column.name] = number_array(values, column.type)
        for column, rows in zip(layout.lists, self._lists, strict=True):
            arrays[column.name] = list_array(rows, column.type)
        left_out = {key.name for key in RECORD_KEYS}.difference(key_names)
        schema = pa.schema(
            [each for each in layout.feature_set.schema if each.name not in left_out]
        )
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema=schema)

    def _matrix(self, n_rows: int) -> Floats:
        return np.frombuffer(self._numbers).reshape(n_rows, len(self._layout.numbers))

    def _listed(self, column: Column, value: Any, segment: Segment) -> list[NDArray[Any] | None]:
        rows = [value] if self._layout.has_one_row else list(value)
        return [None] * len(rows) if column.is_amplitude and not segment.calibrated else rows

    def _extend_lists(self, lists: Sequence[Sequence[NDArray[Any] | None]]) -> None:
        for held, rows in zip(self._lists, lists, strict=True):
            held += rows
            self._list_bytes += sum(row.nbytes for row in rows if row is not None)

    def _positions(self, counts: NDArray[np.int64]) -> dict[str, pa.Array]:
        numbers = np.array([number for _, number, _ in self._segments], np.int32)
        segments = np.repeat(numbers, counts)
        in_segment = np.arange(len(segments)) - np.repeat(np.cumsum(counts) - counts, counts)
        segment, *finer = self._layout.feature_set.position_columns
        arrays = {column.name: number_array(in_segment, INT32) for column in finer}
        return arrays | {segment.name: number_array(segments, INT32)}
