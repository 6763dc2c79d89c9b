"""Reading a store's tables."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from featurestore.api.base import StoreBase
from featurestore.arguments import checks_types

if TYPE_CHECKING:
    import dask.dataframe
    import pyarrow as pa

    from featurestore.store.format.manifest import At
    from featurestore.store.query.version import Parameters
    from featurestore.store.snapshot import ColumnInfo, TableInfo


class Tables(StoreBase):
    """Reading a store's tables. `at` is a version, a tag or a time; with no zone, that is UTC."""

    @checks_types
    def sql(
        self,
        query: str,
        at: At = None,
        *,
        parameters: Parameters = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> pa.Table:
        """Return the result of a SELECT in DuckDB's SQL.

        Args:
            query: It may read every table and the view `features`, and can change nothing.
            at: The version to read.
            parameters: Values for the query's `?` or `$name`.
            inputs: Your own Arrow tables or data frames, by the name that the query gives them.
        """
        tables = _as_tables(inputs)
        return self._catalog.reading(at, lambda snapshot: snapshot.sql(query, parameters, tables))

    @checks_types
    def query(
        self,
        query: str,
        at: At = None,
        *,
        parameters: Parameters = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> pa.RecordBatchReader:
        """Return what `sql` does as a stream of batches, which may be larger than memory."""
        tables = _as_tables(inputs)
        return self._catalog.reading(at, lambda found: found.batches(query, parameters, tables))

    @checks_types
    def read(
        self,
        table: str,
        columns: Sequence[str] | None = None,
        where: str | None = None,
        at: At = None,
    ) -> pa.Table:
        """Return the rows of a table or of `features` for which the SQL condition `where` holds.

        Only the columns asked for are read, and only the parts of files that can match.
        """
        return self._catalog.reading(at, lambda found: found.read(table, _names(columns), where))

    @checks_types
    def to_dask(
        self,
        table: str,
        columns: Sequence[str] | None = None,
        where: str | None = None,
        at: At = None,
    ) -> dask.dataframe.DataFrame:
        """Return what `read` does as a lazy data frame, which keeps to the version it began at."""
        from featurestore.api.frames import lazy_frame

        return lazy_frame(self._catalog.snapshot(at), table, _names(columns), where)

    @checks_types
    def join_as_of(
        self,
        events: Any,
        columns: Sequence[str] | None = None,
        *,
        table: str = "features",
        max_age: timedelta | None = None,
        where: str | None = None,
        dataset: str | None = None,
        subject_column: str | None = None,
        time_column: str | None = None,
        date_order: str | None = None,
        at: At = None,
    ) -> pa.Table:
        """The point-in-time join: return the events, each with its subject's latest features.

        That is the segment that began last at or before the event's time; of two that began
        together, the one with the greater `record_id`. With none, the features are null. A time
        with no zone is UTC.

        Args:
            events: An Arrow table, a data frame, or the path of a CSV or Excel file.
            columns: The columns to add; by default all.
            table: Another table to take them from. A row of `summary` or `episodes` counts from
                its end; of `leads`, `where` must choose one row a segment.
            max_age: How long before the event the segment may have begun.
            where: An SQL condition on the segments to consider, such as `status = 'ok'`.
            dataset: Needed where a subject id is used in several, unless the events have a
                column `dataset`.
            subject_column: By default `subject_id` or `subject`.
            time_column: By default `time`, `event_time`, or the only column of timestamps.
            date_order: `dmy` or `mdy`, for a file with dates like 01/02/2026.
            at: The version to read.
        """
        from featurestore.store.query import point_in_time

        if isinstance(events, str | os.PathLike):
            from featurestore.readers.labels.read import read_events

            events = read_events(events, subject_column, time_column, date_order)
            subject_column, time_column = events.column_names[:2]
        events, snapshot = _as_table(events), self._catalog.snapshot(at)
        keys = point_in_time.keys_of(events, subject_column, time_column, dataset)
        repeated = {"subject_id", "dataset"}.intersection(events.column_names)
        every = [name for name in snapshot.schema(table).names if name not in repeated]
        features = point_in_time.latest_features(
            snapshot, table, keys, _names(columns) or every, max_age, where
        )
        return point_in_time.beside(events, features)

    def tables(self, at: At = None) -> list[TableInfo]:
        """Return each table's size, and the path and Delta version for other engines."""
        from featurestore.store.snapshot import describe_tables

        return self._catalog.reading(at, describe_tables)

    @checks_types
    def describe(self, table: str, at: At = None) -> list[ColumnInfo]:
        """Return the name, type and description of each column of a table or of `features`."""
        from featurestore.store.snapshot import describe_columns

        return describe_columns(self._catalog.snapshot(at), table)


def _names(columns: Sequence[str] | None) -> list[str] | None:
    if columns is None:
        return None
    return [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))


def _as_tables(inputs: Mapping[str, Any] | None) -> dict[str, pa.Table]:
    return {name: _as_table(rows) for name, rows in (inputs or {}).items()}


def _as_table(rows: Any) -> pa.Table:
    import pyarrow as pa

    if isinstance(rows, list):
        return pa.Table.from_pylist(rows)
    if hasattr(rows, "iloc"):
        has_named_index = any(rows.index.names)
        table = pa.Table.from_pandas(rows, preserve_index=has_named_index)
        return table.replace_schema_metadata()
    return pa.table(rows)
