"""Parquet tables: a row a sample, or a row a recording with its samples in a list."""

import contextlib
import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from featurestore.readers.channels import Contents, Samples, in_memory
from featurestore.readers.errors import library_errors
from featurestore.readers.formats.arrays.axes import FEWEST_SAMPLES
from featurestore.readers.formats.arrays.containers import (
    Recordings,
    list_members,
    member_names,
    read_member,
)
from featurestore.readers.formats.arrays.named import SERIAL_NAME, recordings_in
from featurestore.readers.leads import ChannelKind, kind_of
from featurestore.readers.sources.content import Content, RecordFiles, check_loadable
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.columns import (
    NumericColumn,
    Stated,
    contents_of,
    is_time,
    the_one,
)
from featurestore.readers.tabular.datetimes import is_clock_time, parse_clock
from featurestore.readers.tabular.headers import check_one_lead, check_one_recording
from featurestore.readers.tabular.numbers import parse_rate_hz
from featurestore.readers.units import millivolts_per

SECONDS_BY_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
VALUE_BYTES = 8
LONGEST_SETTING = 80


def members(files: RecordFiles) -> list[str | None]:
    """Return the names of the file's recordings: none for a table of labels or features."""
    return list_members(files, _open)


def read(files: RecordFiles) -> Contents:
    """Return one of them."""
    return read_member(files, _open)


def _open(content: Content) -> Recordings:
    with library_errors(content.path, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content.whole()))
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        n_values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        check_loadable(content.path, n_values * VALUE_BYTES)
        table = file.read(use_threads=False)
        names = table.column_names
        keys = (*headers.RECORD_ID, *headers.SUBJECT_ID)
        ids = next((table[n] for key in keys for n in names if headers.means(key, n)), None)
        if any(_is_list(column.type) for column in table.columns):
            return _a_row_each(table, ids, content.path)
        return _a_row_a_sample(table, ids, content.path)


def _a_row_each(table: pa.Table, ids: Any, path: str) -> Recordings:
    names = member_names(range(len(table)) if ids is None else ids.to_pylist(), path)
    lengths = (pc.list_value_length(c).fill_null(0) for c in table.columns if _is_list(c.type))
    if not names or not any(_row(table, int(np.argmax(n)), path) for n in lengths):
        return {}

    def read_row(row: int) -> Contents:
        recordings = _row(table, row, path)
        return next(iter(recordings.values()))() if recordings else Contents("Parquet", [], "")

    return {name: functools.partial(read_row, row) for row, name in enumerate(names)}


def _row(table: pa.Table, row: int, path: str) -> Recordings:
    variables = {name: np.array(value) for name, value in _metadata(table).items()}
    with library_errors(path, "Parquet"):
        for name, column in zip(table.column_names, table.columns, strict=True):
            cell = column[row]
            if cell.is_valid and _is_list(column.type):
                values = cell.values.to_numpy(zero_copy_only=False)
                variables[name] = np.stack(values) if _is_list(cell.values.type) else values
            elif cell.is_valid and not headers.is_id(name):
                variables[name] = np.array(cell.as_py())
    return recordings_in(variables, path, "Parquet", are_one=True)


def _a_row_a_sample(table: pa.Table, ids: Any, path: str) -> Recordings:
    columns = _columns(table, path)
    values = [c for c in columns if not is_time(c) and not headers.is_id(c.name)]
    best = min(
        (kind_of(column.name, column.unit) for column in values), default=ChannelKind.OTHER_SIGNAL
    )
    is_evident = best <= ChannelKind.ECG
    if best is ChannelKind.OTHER_SIGNAL or (len(table) < FEWEST_SAMPLES and not is_evident):
        return {}
    whole: Recordings = {None: functools.partial(_contents, table, path)}
    if ids is None:
        return _a_column_each(table, path) or whole
    if (
        best is ChannelKind.UNKNOWN
        and sum(kind_of(c.name) is ChannelKind.UNKNOWN for c in values) > 1
    ):
        return {}

    coded = ids.combine_chunks().cast(pa.string()).fill_null("").dictionary_encode()
    codes = coded.indices.to_numpy()
    if len(coded.dictionary) > len(table) / 2:
        # The ids number the rows: of a signal's samples, or of a table of something else.
        return whole if is_evident and pa.types.is_integer(ids.type) else {}
    if len(coded.dictionary) == 1:
        return whole
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def read_rows(own: Any) -> Contents:
        return _contents(table.take(own), path)

    table = table.combine_chunks()
    names = member_names(coded.dictionary.to_pylist(), path)
    return {name: functools.partial(read_rows, own) for name, own in zip(names, rows, strict=True)}


def _a_column_each(table: pa.Table, path: str) -> Recordings:
    """Return a recording for each column, if they are named as recordings are: A001, rec2."""
    numeric = [field.name for field in table.schema if _is_number(field.type)]
    times = [
        name
        for name in table.column_names
        if headers.means(headers.TIME, headers.split_unit(name)[0])
    ]
    names = [name for name in numeric if name not in times]
    if len(names) < 2 or not all(SERIAL_NAME.search(name) for name in names):
        return {}

    def read_column(name: str) -> Contents:
        unit = headers.split_unit(name)[1]
        heading = f"signal [{unit}]" if unit else "signal"
        return _contents(table.select([*times, name]).rename_columns([*times, heading]), path)

    return {name: functools.partial(read_column, name) for name in member_names(names, path)}


def _contents(table: pa.Table, path: str) -> Contents:
    settings = _metadata(table)
    units = [value for key, value in settings.items() if headers.means(headers.UNIT, key)]
    with library_errors(path, "Parquet"):
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_nested(column.type):
                continue
            if headers.is_id(name) and not headers.means(headers.INDEX, name):
                check_one_recording(column.unique().to_pylist(), len(table), path)
            elif headers.means(headers.LEAD_OF_ROW, name):
                check_one_lead(column.unique().to_pylist(), path)
            elif headers.means(headers.UNIT, name):
                units = list(map(str, column.unique().to_pylist()))
    rates = (v for key, v in settings.items() if headers.means(headers.SAMPLING_RATE, key))
    stated = Stated(the_one(map(parse_rate_hz, rates)), the_one(filter(millivolts_per, units)))
    columns = _columns(table, path, has_unit=stated.unit is not None)
    return contents_of("Parquet", "the columns", columns, stated)


def _columns(table: pa.Table, path: str, has_unit: bool = False) -> list[NumericColumn]:
    columns = []
    for field, values in zip(table.schema, table.columns, strict=True):
        own_unit = (field.metadata or {}).get(b"unit", b"").decode(errors="replace")
        heading = field.name.replace("__index_level_0__", "")
        name, unit = headers.split_unit(heading, has_unit or bool(own_unit))
        unit = unit or own_unit or None
        if opener := _opener(values):
            is_clock = not _is_number(field.type)
            columns.append(
                NumericColumn(name, unit, functools.partial(_guarded, opener, path), is_clock)
            )
    return columns


def _opener(values: pa.ChunkedArray) -> Callable[[], Samples] | None:
    """Return what reads a column as numbers, times as seconds; None for any other column."""
    kind = values.type
    if _is_number(kind):
        return lambda: in_memory(values.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time64(kind):
        ticks = values.cast(pa.int64()).cast(pa.float64(), safe=False)
        return lambda: in_memory(ticks.to_numpy() * SECONDS_BY_UNIT[kind.unit])
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if is_text and len(values) and is_clock_time(values[0].as_py() or ""):
        return lambda: parse_clock([pc.fill_null(values, "").to_pylist()])
    return None


def _guarded(opener: Callable[[], Samples], path: str) -> Samples:
    with library_errors(path, "Parquet"):
        return opener()


def _metadata(table: pa.Table) -> dict[str, str]:
    stored = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (table.schema.metadata or {}).items()
    }
    with contextlib.suppress(ValueError, TypeError):
        stored |= json.loads(stored.get("PANDAS_ATTRS", "{}"))
    return {str(key): str(value)[:LONGEST_SETTING] for key, value in stored.items()}


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
