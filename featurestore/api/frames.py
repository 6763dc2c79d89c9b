"""A table or the view `features` as a Dask data frame, with a partition for each file."""

from collections.abc import Sequence

import dask.dataframe
import pandas as pd
import pyarrow as pa

from featurestore.store.format.manifest import DataFile
from featurestore.store.snapshot import Snapshot

# Left to itself, pandas would choose a partition's types by whether it happens to hold a null.
NULLABLE_TYPES = {
    pa.bool_(): pd.BooleanDtype(),
    pa.int8(): pd.Int8Dtype(),
    pa.int16(): pd.Int16Dtype(),
    pa.int32(): pd.Int32Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.string(): pd.StringDtype("pyarrow"),
}


def lazy_frame(
    snapshot: Snapshot, table: str, columns: Sequence[str] | None, where: str | None
) -> dask.dataframe.DataFrame:
    """Return a data frame that reads no row until it is computed, and then only what it needs."""
    empty = _frame(snapshot.read(table, columns, f"false AND ({where or 'true'}\n)"))
    view = snapshot.view
    files = snapshot.files(view.base_table if view and table == view.name else table)
    # Dask would turn lists, such as `labels`, into their text.
    with dask.config.set({"dataframe.convert-string": False}):
        if not files:
            return dask.dataframe.from_pandas(empty, npartitions=1)
        return dask.dataframe.from_map(
            _Partitions(snapshot, table, list(empty.columns), where), files, meta=empty, label=table
        )


class _Partitions:
    def __init__(
        self, snapshot: Snapshot, table: str, columns: list[str], where: str | None
    ) -> None:
        self._snapshot = snapshot
        self._table = table
        self._columns = columns
        self._where = where

    def __call__(self, file: DataFile, columns: list[str] | None = None) -> pd.DataFrame:
        """Return one file's rows. Dask passes the `columns` that the computation uses."""
        wanted = self._columns if columns is None else columns
        part = self._snapshot.narrowed_to(file)
        return _frame(part.read(self._table, wanted or self._columns[:1], self._where))[wanted]


def _frame(rows: pa.Table) -> pd.DataFrame:
    return rows.to_pandas(types_mapper=NULLABLE_TYPES.get)
