"""Writing and reading single Parquet files. This is all of the store that a worker needs."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from featurestore.store.format import layout, objects, schemas
from featurestore.store.format.manifest import DataFile
from featurestore.store.io.storage import Storage

# DuckDB scans a row group on one thread; this is the size that it writes itself.
ROW_GROUP_ROWS = 122_880
# A lookup decodes a whole row group of each table, so this bounds its time in a store of any size.
ROW_GROUP_RECORDINGS = 8192


@dataclass(frozen=True)
class ParquetWriter:
    """Writes files under a lease. It can be pickled, and holds no credentials."""

    storage: Storage
    lease: str

    def check(self) -> None:
        """Raise unless this machine sees the same store as the holder of the lease."""
        if not self.storage.exists(layout.lease_key(self.lease)):
            raise self.storage.invisible()

    def write(self, table: str, rows: pa.Table) -> DataFile:
        """Write rows as one file, which belongs to no version until it is committed."""
        schemas.check(table, rows.schema)
        name, content = layout.new_name(self.lease, "parquet"), _parquet(rows)
        stored = objects.put(self.storage, f"{layout.table_key(table)}/{name}", content)
        return DataFile(
            table=table,
            name=name,
            rows=len(rows),
            size_bytes=stored.size_bytes,
            sha256=stored.sha256,
            layout=schemas.layout_of(rows.schema),
            datasets=tuple(sorted(rows["dataset"].unique().to_pylist())),
        )

    def discard(self, files: Iterable[DataFile]) -> None:
        """Delete files that will never be committed."""
        self.storage.delete(file.key for file in files)


def read_checked(storage: Storage, file: DataFile) -> pa.Table:
    """Return all of a file, after checking it: a rewrite must not give damage a new checksum."""
    content = objects.get(storage, file.stored)
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def read_columns(storage: Storage, key: str, columns: Sequence[str] | None) -> pa.Table:
    """Return those of the columns that a file has."""
    with opened(storage, key) as parquet:
        return parquet.read(columns, use_threads=False)


@contextlib.contextmanager
def opened(
    storage: Storage, key: str, footer: pq.FileMetaData | None = None
) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, and say which it is if it turns out missing or damaged."""
    try:
        with storage.open(key) as file:
            yield pq.ParquetFile(file, metadata=footer)
    except FileNotFoundError:
        raise objects.MissingFileError(storage.address(key)) from None
    except (pa.ArrowInvalid, OSError) as error:
        # Arrow reports a broken footer or page as an OSError with no number.
        if getattr(error, "errno", None):
            raise
        raise objects.DamagedFileError(storage.address(key)) from error


def _parquet(rows: pa.Table) -> bytes:
    text = [column.name for column in rows.schema if column.type == pa.string()]
    sink = pa.BufferOutputStream()
    pq.write_table(
        rows.replace_schema_metadata(),
        sink,
        row_group_size=_row_group_rows(rows),
        compression="zstd",
        use_dictionary=text,
    )
    return sink.getvalue().to_pybytes()


def _row_group_rows(rows: pa.Table) -> int:
    if len(rows) <= ROW_GROUP_RECORDINGS:
        return ROW_GROUP_RECORDINGS
    rows_a_recording = len(rows) / len(rows["record_id"].unique())
    return min(round(ROW_GROUP_RECORDINGS * rows_a_recording), ROW_GROUP_ROWS)
