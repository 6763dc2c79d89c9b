"""One feature set's rows: computed a segment at a time, and made into Arrow once a batch."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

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


class Rows(NamedTuple):
    """What one feature set gave for one segment."""

    keys: Keys
    segment: int
    numbers: Floats
    """By [column, row], for all but the list columns."""
    lists: Sequence[Sequence[NDArray[Any] | None]]
    """By [column][row]."""

    @property
    def size_bytes(self) -> int:
        """The memory that the values take."""
        listed = sum(row.nbytes for column in self.lists for row in column if row is not None)
        return self.numbers.nbytes + listed


class TableMaker:
    """Runs a feature set. All that can be worked out from its declaration is worked out once."""

    def __init__(self, feature_set: FeatureSet) -> None:
        self.feature_set = feature_set
        self._has_one_row = feature_set.grain == "segment"
        self._lists = [each for each in feature_set.columns if pa.types.is_list(each.type)]
        self._numbers = [each for each in feature_set.columns if each not in self._lists]
        self._number_names = [column.name for column in self._numbers]
        self._amplitudes = [i for i, column in enumerate(self._numbers) if column.is_amplitude]

    def rows(self, keys: Keys, number: int, segment: Segment) -> Rows:
        """Return the set's rows for a segment, with amplitudes null unless it is calibrated."""
        declared = self.feature_set
        if declared.needs_rhythm and segment.status != "ok":
            count = 1 if self._has_one_row else 0
            nulls = np.full((len(self._numbers), count), np.nan)
            return Rows(keys, number, nulls, [[None] * count for _ in self._lists])
        values = declared.function(segment, **declared.arguments)
        if isinstance(values, Matrix) and values.names == self._number_names:
            numbers = values.array
        else:
            numbers = np.array([values[name] for name in self._number_names], np.float64)
        if self._has_one_row:
            numbers = numbers.reshape(-1, 1)
        if not segment.calibrated:
            numbers[self._amplitudes] = np.nan
        lists = [self._listed(column, values[column.name], segment) for column in self._lists]
        return Rows(keys, number, numbers, lists)

    def _listed(self, column: Column, value: Any, segment: Segment) -> list[NDArray[Any] | None]:
        rows = [value] if self._has_one_row else list(value)
        return [None] * len(rows) if column.is_amplitude and not segment.calibrated else rows

    def table(self, parts: Sequence[Rows], key_names: Sequence[str]) -> pa.Table:
        """Return the rows as one table, with those of the record's keys that are named."""
        counts = [part.numbers.shape[1] for part in parts]
        arrays = {
            name: text_array([part.keys[name] for part in parts], counts) for name in key_names
        }
        arrays |= self._positions(parts, np.array(counts, np.int64))
        empty = np.empty((len(self._numbers), 0))
        numbers = np.concatenate([empty, *(part.numbers for part in parts)], axis=1)
        for column, values in zip(self._numbers, numbers, strict=True):
            if column.words:
                arrays[column.name] = text_array([column.words[int(code)] for code in values])
            else:
                arrays[column.name] = number_array(values, column.type)
        for i, column in enumerate(self._lists):
            rows = [row for part in parts for row in part.lists[i]]
            arrays[column.name] = list_array(rows, column.type)
        left_out = {key.name for key in RECORD_KEYS}.difference(key_names)
        schema = pa.schema([each for each in self.feature_set.schema if each.name not in left_out])
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema=schema)

    def _positions(self, parts: Sequence[Rows], counts: NDArray[np.int64]) -> dict[str, pa.Array]:
        segments = np.repeat(np.array([part.segment for part in parts], np.int32), counts)
        in_segment = np.arange(len(segments)) - np.repeat(np.cumsum(counts) - counts, counts)
        segment, *finer = self.feature_set.position_columns
        arrays = {column.name: number_array(in_segment, INT32) for column in finer}
        return arrays | {segment.name: number_array(segments, INT32)}
