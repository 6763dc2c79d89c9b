"""Feature tables as a classifier's input, the same way from the store and from new files.

The tables arrive in batches, in any order, and each batch is copied straight to its place in one
float32 matrix. So the matrix is all the memory that is needed, and its order is the cases' alone.

Columns are converted here, since Arrow's own conversions import pandas,
which takes longer than the rest of predicting one file.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.status import Status
from featurestore.models.learners.inputs import Inputs, Waveforms
from featurestore.models.metrics import Codes
from featurestore.models.version import Input

Column: TypeAlias = pa.Array | pa.ChunkedArray


TableReader = Callable[[str, Sequence[str]], Iterable[pa.RecordBatch]]
"""Yields the named columns of a table, for at least the segments that are wanted."""

SEGMENT_KEYS = ("record_id", "segment")
FRAME = "frame_number"
# A row's key is its segment's place among those wanted, times this, plus its number in the segment.
KEYS_PER_SEGMENT = 2**32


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


@dataclass(frozen=True)
class FeatureMatrix:
    """A classifier's input: for each row, its place in `x` and the case that it speaks for."""

    x: Inputs
    places: Codes
    case_of_row: Codes
    n_cases: int

    def inputs(self, rows: slice | Codes) -> Inputs:
        """Return the input of some of the rows."""
        return self.x[self.places[rows]]

    def of_cases(self, chosen: NDArray[np.bool_]) -> "FeatureMatrix":
        """Return the rows of some cases, which are numbered anew. `x` is shared, not copied."""
        kept = chosen[self.case_of_row]
        new_number = np.cumsum(chosen) - 1
        return FeatureMatrix(
            self.x, self.places[kept], new_number[self.case_of_row[kept]], int(chosen.sum())
        )


def load_rows(cases: pa.Table, inputs: Sequence[Input], read: TableReader) -> FeatureMatrix:
    """Return the rows of the cases, which are sorted by their keys.

    A case with a `frame_number` is that one row. Any other is a segment, which has one row, or
    one for each of its windows or frames, or none if its `status` says that it is unusable.
    """
    keys = _Keys(cases)
    table, counter = finest_table(inputs)
    case_keys = keys.of(cases, FRAME if FRAME in cases.column_names else None)
    if FRAME in cases.column_names:
        row_keys = case_keys
    elif counter is None:
        row_keys = case_keys[_usable(cases)]
    else:
        batches = read(table, [*SEGMENT_KEYS, counter])
        found = _joined([keys.of(batch, counter) for batch in batches])
        row_keys = np.sort(found[found >= 0])
        row_keys = row_keys[_usable(cases)[row_keys // KEYS_PER_SEGMENT]]
    placed = _Placer(keys, row_keys, read)
    x = placed.waveforms(inputs[0]) if inputs[0].is_waveform else placed.matrix(inputs)
    case_of_row = np.searchsorted(case_keys, row_keys, side="right") - 1
    return FeatureMatrix(x, np.arange(len(row_keys)), case_of_row, len(cases))


def finest_table(inputs: Sequence[Input]) -> tuple[str, str | None]:
    """Return the table whose rows are the classifier's, and the column that numbers them."""
    finest = next((part for part in inputs if part.counter), inputs[0])
    return finest.table, finest.counter


class _Keys:
    """Turns the key columns of any table into one sortable number a row."""

    def __init__(self, cases: pa.Table) -> None:
        self._places = {key: place for place, key in enumerate(dict.fromkeys(_segments(cases)))}

    def of(self, rows: pa.Table | pa.RecordBatch, counter: str | None) -> Codes:
        """Return each row's key: a negative one if its segment isn't wanted."""
        places = np.array([self._places.get(key, -1) for key in _segments(rows)], np.int64)
        return places * KEYS_PER_SEGMENT + (integers(rows[counter]) if counter else 0)


@dataclass(frozen=True)
class _Placer:
    """Reads tables and puts their values in the order of `row_keys`."""

    keys: _Keys
    row_keys: Codes
    read: TableReader

    def matrix(self, inputs: Sequence[Input]) -> NDArray[np.float32]:
        widths = [sum(part.widths) for part in inputs]
        x = np.full((len(self.row_keys), sum(widths)), np.nan, np.float32)
        for part, block in zip(inputs, np.split(x, np.cumsum(widths)[:-1], axis=1), strict=True):
            for batch, sources, targets in self._batches(part):
                columns = zip(part.columns, part.widths, strict=True)
                values = np.hstack([_fixed_width(batch[name], width) for name, width in columns])
                block[targets] = values[sources]
        return x

    def waveforms(self, part: Input) -> Waveforms:
        # Signals are spooled as they come, after an empty one that stands for any that is missing.
        spooled_at = np.zeros(len(self.row_keys), np.int64)

        def signals() -> Iterator[NDArray[np.float32]]:
            yield np.empty(0, np.float32)
            spooled = 1
            for batch, sources, targets in self._batches(part):
                column = batch[part.columns[0]]
                pieces = np.split(floats(column.flatten()), np.cumsum(list_lengths(column)))
                yield from (pieces[source] for source in sources)
                spooled_at[targets] = spooled + np.arange(len(targets))
                spooled += len(targets)

        return Waveforms.spooled(signals())[spooled_at]

    def _batches(self, part: Input) -> Iterator[tuple[pa.RecordBatch, Codes, Codes]]:
        """Yield each batch, which of its rows are wanted, and where they go.

        A segment's row goes to each row of that segment, so segment features can join windows.
        """
        counters = [part.counter] if part.counter else []
        span = 1 if part.counter else KEYS_PER_SEGMENT
        for batch in self.read(part.table, [*SEGMENT_KEYS, *counters, *part.columns]):
            keys = self.keys.of(batch, part.counter)
            first = np.searchsorted(self.row_keys, keys)
            counts = np.searchsorted(self.row_keys, keys + span) - first
            sources = np.repeat(np.arange(len(keys)), counts)
            within = np.arange(len(sources)) - (np.cumsum(counts) - counts)[sources]
            yield batch, sources, first[sources] + within


def _segments(rows: pa.Table | pa.RecordBatch) -> Iterator[tuple[str, int]]:
    return zip(rows["record_id"].to_pylist(), integers(rows["segment"]).tolist(), strict=True)


def _usable(cases: pa.Table) -> NDArray[np.bool_]:
    return np.array([status == Status.OK for status in cases["status"].to_pylist()], bool)


def _joined(arrays: list[Codes]) -> Codes:
    return np.concatenate([np.empty(0, np.int64), *arrays])


def _fixed_width(column: pa.Array, width: int) -> NDArray[np.float32]:
    """Return a column of numbers or of lists as a matrix. Lists are cut, or padded with NaN."""
    if not pa.types.is_list(column.type):
        return floats(column)[:, None]
    lengths = list_lengths(column)
    values = np.full((len(column), max(width, lengths.max(initial=0))), np.nan, np.float32)
    values[np.arange(values.shape[1]) < lengths[:, None]] = floats(column.flatten())
    return values[:, :width]
