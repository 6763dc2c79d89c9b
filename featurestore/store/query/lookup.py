"""Finding the rows of one id in a time that doesn't grow with the store.

A query looks at every file. Here each file has an index in memory, from the hashes of its ids to
its row groups, so a lookup decodes one row group a table. Files never change, so an index is made
once, when first needed, and passed on from version to version.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from featurestore.store.format import schemas
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import opened
from featurestore.store.io.storage import Storage, thread_map
from featurestore.store.query import engine
from featurestore.store.query.version import Version

# Ids that share a hash only cost a row group that is read in vain: once in 4,000, at a million.
HASH_MASK = 2**32 - 1
PLACE_BITS = 31
PLACE_MASK = 2**PLACE_BITS - 1


class _Key(NamedTuple):
    """What an index is of: a table's column, and the columns that it holds in memory, if any."""

    table: str
    column: str
    held: tuple[str, ...]


class _FileIndex:
    """Sorted entries of a hash and a place: a row group of the file, or a row that is held."""

    def __init__(self, storage: Storage, file: DataFile, key: _Key) -> None:
        self.file = file
        self._storage = storage
        self._column = key.column
        with opened(storage, file.key) as parquet:
            self._footer = parquet.metadata
            self._held = parquet.read(key.held, use_threads=False) if key.held else None
            if self._held is not None:
                parts = [_entries(self._held[key.column], np.arange(file.rows))]
            else:
                groups = range(parquet.num_row_groups)
                ids = (
                    parquet.read_row_group(each, [key.column], use_threads=False)[0]
                    for each in groups
                )
                parts = [_entries(some.unique(), group) for group, some in enumerate(ids)]
        self._entries = np.sort(np.concatenate(parts))

    def rows(self, value: str, columns: Sequence[str]) -> pa.Table | None:
        first = _hash(value) << PLACE_BITS
        start, stop = self._entries.searchsorted([first, first + PLACE_MASK]).tolist()
        if start == stop:
            return None
        places = sorted({entry & PLACE_MASK for entry in self._entries[start:stop].tolist()})
        if self._held is not None:
            rows = self._held.take(places)
        else:
            with opened(self._storage, self.file.key, self._footer) as parquet:
                rows = parquet.read_row_groups(places, columns)
        return rows.take(pc.indices_nonzero(pc.equal(rows[self._column], value)))


class Lookup:
    """Lookups in one version. Any number of threads may share it."""

    def __init__(self, version: Version, earlier: Self | None = None) -> None:
        self._version = version
        self._lock = threading.Lock()
        self._indexes: dict[_Key, list[_FileIndex]] = {}
        self._inherited: dict[_Key, list[_FileIndex]] = (
            earlier._inherited | earlier._indexes if earlier else {}
        )

    def rows(
        self,
        table: str,
        dataset: str,
        column: str,
        value: str,
        columns: Sequence[str],
        hold: bool = False,
    ) -> pa.Table:
        """Return some columns of a dataset's rows in which the text column has the value.

        With `hold`, those columns stay in memory: for a value that is strewn over many row groups.
        """
        names = tuple(dict.fromkeys(["dataset", column, *columns]))
        schema = self._version.selected(table, names)
        parts = [
            found if found.schema == schema else schemas.conformed(found, schema)
            for index in self._indexes_of(_Key(table, column, names if hold else ()))
            if dataset in index.file.datasets and (found := index.rows(value, names))
        ]
        rows = pa.concat_tables(parts) if parts else schema.empty_table()
        is_own = pc.equal(rows["dataset"], dataset)
        return rows if pc.all(is_own).as_py() else rows.filter(is_own)

    def sql(self, query: str, tables: Mapping[str, pa.Table]) -> pa.Table:
        """Return the result of our own SQL, in which the found rows stand for their tables."""
        with engine.connect(self._version.storage) as connection:
            for name, rows in tables.items():
                connection.register(name, rows)
            return connection.sql(query).to_arrow_table()

    def _indexes_of(self, key: _Key) -> list[_FileIndex]:
        with self._lock:
            if key not in self._indexes:
                known = {index.file: index for index in self._inherited.get(key, ())}
                self._indexes[key] = thread_map(
                    lambda file: known.get(file) or _FileIndex(self._version.storage, file, key),
                    self._version.files(key.table),
                )
                self._inherited.pop(key, None)
            return self._indexes[key]


def _entries(ids: pa.Array, places: ArrayLike) -> NDArray[np.int64]:
    hashes = np.fromiter(map(_hash, ids.to_pylist()), np.int64, len(ids))
    return hashes << PLACE_BITS | np.asarray(places, np.int64)


def _hash(value: str | None) -> int:
    """Python's own will do, since an index never leaves its process."""
    return hash(value) & HASH_MASK
