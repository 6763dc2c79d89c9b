"""One feature set's rows: computed a segment at a time, and made into Arrow once a batch.

The arrays are made straight from NumPy's buffers. `pyarrow.array` would do the same, but it imports
pandas, which takes a worker or a one-file prediction longer than all of its work.
"""

import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore._jit.arrays import Floats
from featurestore.features.framework.declaration import (
    FLOAT32,
    INT32,
    LEAD_KEY,
    RECORD_KEYS,
    SEGMENT_KEY,
    Column,
    RowLayout,
)
from featurestore.features.framework.segment import Segment
from featurestore.features.framework.timeline import Timeline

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


def float32_arrays(matrix: Floats) -> list[pa.Array]:
    """Return `number_array` of each column. With few rows, a call for each is most of the work."""
    with np.errstate(over="ignore"):
        columns = np.ascontiguousarray(matrix.T, np.float32)
    valid = np.isfinite(columns)
    bits, is_whole = np.packbits(valid, axis=1, bitorder="little"), np.all(valid, axis=1)
    build, buffer = pa.Array.from_buffers, pa.py_buffer
    return [
        build(FLOAT32, len(matrix), [None if whole else buffer(bits[i]), buffer(columns[i])])
        for i, whole in enumerate(is_whole.tolist())
    ]


def text_array(texts: Sequence[str], repeats: Sequence[int] | None = None) -> pa.Array:
    """Return the texts, each as many times over as `repeats` says, or once."""
    encoded = list(map(str.encode, texts))
    lengths = np.fromiter(map(len, encoded), np.int32, len(encoded))
    if repeats is not None:
        encoded = list(map(operator.mul, encoded, repeats))
        lengths = np.repeat(lengths, np.array(repeats, int))
    buffers = [None, _offsets(lengths), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(lengths), buffers)


def word_array(codes: Floats, words: Sequence[str]) -> pa.Array:
    """Return the ASCII word that each code stands for; null for NaN."""
    valid = ~np.isnan(codes)
    padded = np.array([*words, ""], np.bytes_)[np.where(valid, codes, -1).astype(np.int64)]
    offsets = _offsets(np.strings.str_len(padded).astype(np.int32))
    data = pa.py_buffer(padded.tobytes().replace(b"\0", b""))
    validity = None if valid.all() else _bits(valid)
    return pa.Array.from_buffers(pa.string(), len(codes), [validity, offsets, data])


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


class _Entry(NamedTuple):
    """The rows that one segment, or one timeline, gave."""

    keys: Keys
    segment: int
    n_rows: int
    leads: Sequence[str]


class RowBuffer:
    """The rows that a set has given so far.

    Their numbers lie in one buffer: thousands of small arrays that are kept would break up the
    heap, and slow every allocation.
    """

    def __init__(self, layout: RowLayout) -> None:
        self._layout = layout
        self._entries: list[_Entry] = []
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
        if declared.needs_signal:
            segment = segment.on_lead
        if declared.needs_rhythm and segment.reason:
            count = 1 if layout.has_one_row else 0
            self._entries.append(_Entry(keys, number, count, ()))
            self._numbers += np.full(len(layout.numbers) * count, np.nan).tobytes()
            self._extend_lists([[None] * count for _ in layout.lists])
        else:
            leads = segment.leads.names if declared.grain == "lead" else ()
            self._compute(_Entry(keys, number, 0, leads), segment, segment.calibrated)

    def add_whole(self, keys: Keys, timeline: Timeline) -> None:
        """Add all of the rows of a set that is of whole recordings, or none."""
        self._compute(_Entry(keys, 0, 0, ()), timeline, calibrated=True)

    def _compute(self, entry: _Entry, subject: Segment | Timeline, calibrated: bool) -> None:
        layout = self._layout
        values = layout.feature_set.function(subject, **layout.feature_set.arguments)
        if type(values) is Matrix and values.names == layout.number_names:
            numbers = values.array
        else:
            numbers = np.array([values[name] for name in layout.number_names], np.float64)
        if not calibrated:
            numbers[layout.amplitudes] = np.nan
        lists = [self._listed(each, values[each.name], calibrated) for each in layout.lists]
        count = 1 if layout.has_one_row else numbers.shape[1] if layout.numbers else len(lists[0])
        self._entries.append(_Entry(entry.keys, entry.segment, count, entry.leads))
        self._numbers += numbers.tobytes("F")
        if lists:
            self._extend_lists(lists)

    def take_out(self, keys: Keys) -> "RowBuffer":
        """Remove the rows that were added with this very mapping of keys, and return them."""
        taken, entries = RowBuffer(self._layout), self._entries
        is_taken = np.repeat(
            np.array([entry.keys is keys for entry in entries], np.bool_),
            np.array([entry.n_rows for entry in entries], np.int64),
        )
        numbers, lists = self._matrix(len(is_taken)), self._lists
        taken._entries = [entry for entry in entries if entry.keys is keys]
        self._entries = [entry for entry in entries if entry.keys is not keys]
        for buffer, is_own in ((taken, is_taken), (self, ~is_taken)):
            buffer._numbers = bytearray(numbers[is_own].tobytes())
            buffer._lists, buffer._list_bytes = [[] for _ in lists], 0
            buffer._extend_lists([list(itertools.compress(rows, is_own)) for rows in lists])
        return taken

    def table(self, key_names: Sequence[str]) -> pa.Table:
        """Return the rows as one table, with those of the record's keys that are named."""
        layout = self._layout
        counts = [entry.n_rows for entry in self._entries]
        arrays = {
            name: text_array([entry.keys[name] for entry in self._entries], counts)
            for name in key_names
        }
        arrays |= self._positions(np.array(counts, np.int64))
        matrix = self._matrix(sum(counts))
        singles = float32_arrays(matrix[:, layout.singles])
        arrays.update(zip(layout.single_names, singles, strict=True))
        for place, column in layout.others:
            if column.words:
                arrays[column.name] = word_array(matrix[:, place], column.words)
            else:
                arrays[column.name] = number_array(matrix[:, place], column.type)
        for column, rows in zip(layout.lists, self._lists, strict=True):
            arrays[column.name] = list_array(rows, column.type)
        schema = layout.feature_set.schema
        for name in {key.name for key in RECORD_KEYS}.difference(key_names):
            schema = schema.remove(schema.get_field_index(name))
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema=schema)

    def _matrix(self, n_rows: int) -> Floats:
        return np.frombuffer(self._numbers).reshape(n_rows, len(self._layout.numbers))

    def _listed(self, column: Column, value: Any, calibrated: bool) -> list[NDArray[Any] | None]:
        rows = [value] if self._layout.has_one_row else list(value)
        return [None] * len(rows) if column.is_amplitude and not calibrated else rows

    def _extend_lists(self, lists: Sequence[Sequence[NDArray[Any] | None]]) -> None:
        for held, rows in zip(self._lists, lists, strict=True):
            held += rows
            self._list_bytes += sum(row.nbytes for row in rows if row is not None)

    def _positions(self, counts: NDArray[np.int64]) -> dict[str, pa.Array]:
        numbers = np.array([entry.segment for entry in self._entries], np.int32)
        segments = np.repeat(numbers, counts)
        arrays = {}
        for column in self._layout.feature_set.position_columns:
            if column is SEGMENT_KEY:
                arrays[column.name] = number_array(segments, INT32)
            elif column is LEAD_KEY:
                arrays[column.name] = text_array([x for each in self._entries for x in each.leads])
            else:
                firsts = np.repeat(np.cumsum(counts) - counts, counts)
                arrays[column.name] = number_array(np.arange(len(segments)) - firsts, INT32)
        return arrays
