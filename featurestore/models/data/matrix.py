"""Feature tables as an estimator's input, the same way from the store and from new files.

The tables arrive in batches, in any order, and each batch is copied straight to its place in one
float32 matrix. So the matrix is all the memory that is needed, and its order is the cases' alone.

Columns are converted here, since Arrow's own conversions import pandas,
which takes longer than the rest of predicting one file.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from featurestore.features.framework.rows import number_array, text_array
from featurestore.features.framework.status import Reason, Status
from featurestore.models.learners.inputs import Inputs, Waveforms
from featurestore.models.tasks import (
    Codes,
    Mask,
)
from featurestore.models.version import Input

Column: TypeAlias = pa.Array | pa.ChunkedArray


TableReader = Callable[[str, Sequence[str]], Iterable[pa.RecordBatch]]
"""Yields the named columns of a table, for at least the segments that are wanted."""

SEGMENT_KEYS = ("dataset", "record_id", "segment")
LEAD = "lead"
# The reason in the predictions of a model of signals for a recording of beats alone.
NO_SIGNAL = "no_signal"
# Such a segment shows what the model has not learned, and it must not pass for noise.
BEYOND_MODELS = (Reason.FIBRILLATION, Reason.TOO_FAST, NO_SIGNAL)
FRAME = "frame_number"
# A row's key is its segment's place among those wanted, times this, plus its number in the segment.
KEYS_PER_SEGMENT = 2**32
TENSOR_TYPES = frozenset({pa.int8(), pa.int32(), pa.int64(), pa.float32(), pa.float64()})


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


def as_number(text: str) -> float | None:
    """Return the finite number that a label spells, if it spells one."""
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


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
class EncodedLabels:
    """A column of text as its distinct values and, for each row, the place of its own."""

    names: list[str]
    codes: Codes

    @staticmethod
    def of(column: pa.ChunkedArray) -> "EncodedLabels":
        """Return the column's values in the order in which they first occur."""
        encoded = column.combine_chunks().dictionary_encode()
        return EncodedLabels(encoded.dictionary.to_pylist(), integers(encoded.indices))

    def among(self, names: set[str]) -> Mask:
        """Return which of the distinct values are among those."""
        return np.array([name in names for name in self.names], bool)

    def having(self, rows: Mask) -> Mask:
        """Return which of the distinct values any of those rows has."""
        return np.bincount(self.codes[rows], minlength=len(self.names)) > 0

    def coded_as(self, names: Sequence[str]) -> Codes:
        """Return each row's place among other names; -1 if it has none of them."""
        return places_among(self.names, names)[self.codes]


def places_among(values: Iterable[object], known: Sequence[str]) -> Codes:
    """Return the place of each value among the known ones; -1 for any other."""
    places: dict[object, int] = {name: place for place, name in enumerate(known)}
    return np.array([places.get(value, -1) for value in values], np.int64)


@dataclass(frozen=True)
class FeatureMatrix:
    """An estimator's input: for each row, its place in `x` and the case that it speaks for.

    `withheld` says which cases get no prediction at all, not even the noise label.
    """

    x: Inputs
    places: Codes
    case_of_row: Codes
    withheld: Mask

    @property
    def n_cases(self) -> int:
        """How many cases there are, with rows or without."""
        return len(self.withheld)

    def inputs(self, rows: slice | Codes) -> Inputs:
        """Return the input of some of the rows."""
        return self.x[self.places[rows]]

    def of_cases(self, chosen: NDArray[np.bool_]) -> "FeatureMatrix":
        """Return the rows of some cases, which are numbered anew. `x` is shared, not copied."""
        kept = chosen[self.case_of_row]
        new_number = np.cumsum(chosen) - 1
        return FeatureMatrix(
            self.x, self.places[kept], new_number[self.case_of_row[kept]], self.withheld[chosen]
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
        batches = read(table, [*keys.names, counter])
        found = _joined([keys.of(batch, counter) for batch in batches])
        row_keys = np.sort(found[found >= 0])
        row_keys = row_keys[_usable(cases)[row_keys // KEYS_PER_SEGMENT]]
    placed = _Placer(keys, row_keys, read)
    x = placed.waveforms(inputs[0]) if inputs[0].is_waveform else placed.matrix(inputs)
    case_of_row = np.searchsorted(case_keys, row_keys, side="right") - 1
    reasons = cases["reason"].to_pylist() if "reason" in cases.column_names else [None] * len(cases)
    withheld = np.array([reason in BEYOND_MODELS for reason in reasons], bool)
    return FeatureMatrix(x, np.arange(len(row_keys)), case_of_row, withheld)


def lacking_signal(cases: pa.Table, which: Mask) -> pa.Table:
    """Return the cases, with some of them unusable for want of a signal."""
    if "reason" not in cases.column_names:
        cases = cases.append_column("reason", pa.nulls(len(cases), pa.string()))
    for name, text in [("status", Status.UNUSABLE), ("reason", NO_SIGNAL)]:
        marked = pc.if_else(number_array(which, pa.bool_()), text, cases[name])
        cases = cases.drop_columns(name).append_column(name, marked)
    return cases


def finest_table(inputs: Sequence[Input]) -> tuple[str, str | None]:
    """Return the table whose rows are the estimator's, and the column that numbers them."""
    finest = next((part for part in inputs if part.counter), inputs[0])
    return finest.table, finest.counter


class _Keys:
    """Turns the key columns of any table into one sortable number a row."""

    def __init__(self, cases: pa.Table) -> None:
        self.names = [name for name in SEGMENT_KEYS if name in cases.column_names]
        segments = dict.fromkeys(_tuples(cases, self.names))
        self._places = {key: place for place, key in enumerate(segments)}

    def of(self, rows: pa.Table | pa.RecordBatch, counter: str | None) -> Codes:
        """Return each row's key: a negative one if its segment isn't wanted."""
        places = [self._places.get(key, -1) for key in _tuples(rows, self.names)]
        numbers = integers(rows[counter]) if counter else 0
        return np.array(places, np.int64) * KEYS_PER_SEGMENT + numbers

    def ranges(self, rows: pa.RecordBatch, part: Input) -> tuple[Codes, Codes]:
        """Return the first key that each row of a table speaks for, and the one after its last."""
        if part.grain != "recording":
            keys = self.of(rows, part.counter)
            return keys, keys + (1 if part.counter else KEYS_PER_SEGMENT)
        places = [self._of_recording.get(key, (0, 0)) for key in _tuples(rows, self.names[:-1])]
        first, stop = np.array(places, np.int64).reshape(-1, 2).T * KEYS_PER_SEGMENT
        return first, stop

    @cached_property
    def _of_recording(self) -> dict[tuple[Any, ...], tuple[int, int]]:
        places: dict[tuple[Any, ...], tuple[int, int]] = {}
        for key, place in self._places.items():
            places[key[:-1]] = (places.get(key[:-1], (place,))[0], place + 1)
        return places


@dataclass(frozen=True)
class _Placer:
    """Reads tables and puts their values in the order of `row_keys`."""

    keys: _Keys
    row_keys: Codes
    read: TableReader

    def matrix(self, inputs: Sequence[Input]) -> NDArray[np.float32]:
        widths = [sum(part.widths) * max(1, len(part.leads)) for part in inputs]
        x = np.full((len(self.row_keys), sum(widths)), np.nan, np.float32)
        for part, block in zip(inputs, np.split(x, np.cumsum(widths)[:-1], axis=1), strict=True):
            by_lead = np.split(block, max(1, len(part.leads)), axis=1)
            for batch, sources, targets, leads in self._batches(part):
                values = _numbers(batch, part)
                for lead in np.unique(leads):
                    by_lead[lead][targets[leads == lead]] = values[sources[leads == lead]]
        return x

    def waveforms(self, part: Input) -> Waveforms:
        # Signals are spooled as they come, after an empty one that stands for any that is missing.
        spooled_at = np.zeros((len(self.row_keys), max(1, len(part.leads))), np.int64)

        def signals() -> Iterator[NDArray[np.float32]]:
            yield np.empty(0, np.float32)
            spooled = 1
            for batch, sources, targets, leads in self._batches(part):
                column = batch[part.columns[0]]
                pieces = np.split(floats(column.flatten()), np.cumsum(list_lengths(column)))
                yield from (pieces[source] for source in sources)
                spooled_at[targets, leads] = spooled + np.arange(len(targets))
                spooled += len(targets)

        return Waveforms.spooled(signals())[spooled_at if part.leads_axis else spooled_at[:, 0]]

    def _batches(self, part: Input) -> Iterator[tuple[pa.RecordBatch, Codes, Codes, Codes]]:
        """Yield each batch, which of its rows are wanted, and the row and lead that they go to.

        A recording's row goes to each of its segments, and a segment's to each of its windows.
        """
        keys = self.keys.names[:-1] if part.grain == "recording" else self.keys.names
        finer = [part.counter] if part.counter else [LEAD] if part.leads else []
        for batch in self.read(part.table, [*keys, *finer, *part.columns]):
            first, stop = (np.searchsorted(self.row_keys, k) for k in self.keys.ranges(batch, part))
            leads = np.zeros(len(batch), np.int64)
            if part.leads:
                leads = places_among(batch[LEAD].to_pylist(), part.leads)
            counts = (stop - first) * (leads >= 0)
            sources = np.repeat(np.arange(len(batch)), counts)
            within = np.arange(len(sources)) - (np.cumsum(counts) - counts)[sources]
            yield batch, sources, first[sources] + within, leads[sources]


def _tuples(rows: pa.Table | pa.RecordBatch, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    columns = (
        integers(rows[name]).tolist() if name == "segment" else rows[name].to_pylist()
        for name in names
    )
    return zip(*columns, strict=True)


def _numbers(batch: pa.RecordBatch, part: Input) -> NDArray[np.float32]:
    """Return the input's columns side by side."""
    columns = batch.select(part.columns)
    if not part.categories and TENSOR_TYPES.issuperset(columns.schema.types):
        # One call for all the columns: a loop over them would be most of a prediction's time.
        return np.asarray(columns.to_tensor(null_to_nan=True), np.float32)
    return np.hstack(
        [
            _one_hot(batch[name], part.categories[name])
            if name in part.categories
            else _fixed_width(batch[name], width)
            for name, width in zip(part.columns, part.widths, strict=True)
        ]
    )


def _one_hot(column: pa.Array, categories: Sequence[str]) -> NDArray[np.float32]:
    """Return a column of 0 and 1 for each category; NaN for a null, or for any other value."""
    codes = places_among(column.to_pylist(), categories)[:, None]
    return np.where(codes < 0, np.nan, codes == np.arange(len(categories))).astype(np.float32)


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
