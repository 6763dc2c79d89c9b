"""One feature set's rows: computed a segment at a time, and made into Arrow once a batch."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.features.arrow import list_array, number_array, text_array
from featurestore.features.declaration import INT32, RECORD_KEYS, Column, FeatureSet
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Floats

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


class Layout:
    """All that can be worked out from a set's declaration, worked out once."""

    def __init__(self, feature_set: FeatureSet) -> None:
        self.feature_set = feature_set
        self.has_one_row = feature_set.grain == "segment"
        self.lists = [each for each in feature_set.columns if pa.types.is_list(each.type)]
        self.numbers = [each for each in feature_set.columns if each not in self.lists]
        self.number_names = [column.name for column in self.numbers]
        self.amplitudes = [i for i, column in enumerate(self.numbers) if column.is_amplitude]


class Rows:
    """The rows that a set has given so far.

    Their numbers lie in one buffer: thousands of small arrays that are kept would break up the
    heap, and slow every allocation.
    """

    def __init__(self, layout: Layout) -> None:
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
        if declared.needs_rhythm and segment.status != "ok":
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

    def extend(self, other: "Rows") -> None:
        """Add the rows that the same set gave elsewhere."""
        self._segments += other._segments
        self._numbers += other._numbers
        self._extend_lists(other._lists)

    def table(self, key_names: Sequence[str]) -> pa.Table:
        """Return the rows as one table, with those of the record's keys that are named."""
        layout = self._layout
        counts = [count for _, _, count in self._segments]
        arrays = {
            name: text_array([keys[name] for keys, _, _ in self._segments], counts)
            for name in key_names
        }
        arrays |= self._positions(np.array(counts, np.int64))
        numbers = np.frombuffer(self._numbers).reshape(sum(counts), len(layout.numbers))
        for column, values in zip(layout.numbers, numbers.T, strict=True):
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
