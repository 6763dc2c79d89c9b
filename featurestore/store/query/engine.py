"""DuckDB, set up so that it reads a store's tables and touches nothing else."""

import contextlib
import functools
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import duckdb
import pyarrow as pa

from featurestore.errors import StoreError
from featurestore.store.format import layout, schemas
from featurestore.store.format.manifest import DataFile
from featurestore.store.io.storage import Storage
from featurestore.store.query.quoting import identifier, identifiers, literal, literals

SETTINGS = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    # It would keep rows in memory after their query, and after their erasure.
    "enable_external_file_cache": False,
}
# Starting a database takes 30 ms, which is longer than most lookups.
DATABASES_KEPT = 2
# DuckDB turns Ctrl-C into a RuntimeError with this text.
INTERRUPTED = "Query interrupted"
WILDCARDS = re.compile(r"[*?\[]")


class _Database:
    """A DuckDB that works in UTC, sees one store's tables alone, and can't be told otherwise."""

    def __init__(self, tables_folder: str, filesystem: Any) -> None:
        # Rows that don't fit in memory go to a folder that only this user can read.
        spill = tempfile.mkdtemp(prefix="featurestore-")
        weakref.finalize(self, shutil.rmtree, spill, ignore_errors=True)
        self.root = duckdb.connect(config={**SETTINGS, "temp_directory": spill})
        if filesystem is not None:
            self.root.register_filesystem(filesystem)
        # Files never change, so their footers, which are half of a lookup's time, are kept.
        self.root.execute(f"""
            SET GLOBAL TimeZone = 'UTC';
            SET GLOBAL parquet_metadata_cache = true;
            SET allowed_directories = [{literals({tables_folder, _pattern(tables_folder)})}];
            SET enable_external_access = false;
            SET lock_configuration = true
        """)


@functools.lru_cache(maxsize=DATABASES_KEPT)
def _database(tables_folder: str, filesystem: Any, _process: int) -> _Database:
    return _Database(tables_folder, filesystem)


@contextlib.contextmanager
def connect(storage: Storage) -> Iterator[duckdb.DuckDBPyConnection]:
    """Give a connection of one's own. What it creates must be TEMP: others share its database."""
    tables_folder = storage.address(f"{layout.TABLES}/")
    try:
        database = _database(tables_folder, storage.filesystem(), os.getpid())
        with database.root.cursor() as connection:
            yield connection
    except duckdb.Error as error:
        raise StoreError(
            f"The store {storage.root} can't be read ({summary(storage, error)}); "
            "see what `featurestore verify` says."
        ) from None
    except RuntimeError as error:
        if str(error) == INTERRUPTED:
            raise KeyboardInterrupt from None
        raise


@contextlib.contextmanager
def interruptible(connection: duckdb.DuckDBPyConnection) -> Iterator[Callable[[Any], Any]]:
    """Give a function that calls another and waits for it, in a way that Ctrl-C can end.

    While Arrow fetches a batch from DuckDB, neither looks for signals, however long it takes.
    """
    with ThreadPoolExecutor(max_workers=1) as thread:
        try:
            yield lambda work: thread.submit(work).result()
        except KeyboardInterrupt:
            connection.interrupt()
            raise


def summary(storage: Storage, error: Exception) -> str:
    """Return DuckDB's complaint on one line. A server's is left out: it may hold an access key."""
    # What the file system raised reaches us as the text of a traceback.
    if storage.is_remote and re.search(r"Traceback|s3fs|botocore|IO Error", str(error)):
        return "a request to S3 was refused or timed out; check your AWS settings"
    return " ".join(str(error).split("\n\n")[0].split())


def scan(storage: Storage, schema: pa.Schema, files: Sequence[DataFile]) -> str:
    """Return a query for the rows of files. Columns that a file predates are null."""
    by_layout = _by_layout(files)
    parts = [f"SELECT * FROM {_read_parquet(storage, group)}" for group in by_layout.values()]
    if list(by_layout) == [schemas.layout_of(schema)]:
        return parts[0]
    nulls = ", ".join(
        f"NULL::{schemas.sql_type(column.type)} AS {identifier(column.name)}" for column in schema
    )
    union = " UNION ALL BY NAME ".join([f"SELECT {nulls} WHERE false", *parts])
    return f"SELECT {identifiers(schema.names)} FROM ({union})"


def scan_with_names(storage: Storage, files: Sequence[DataFile], columns: Sequence[str]) -> str:
    """Return a query for columns that all files have, and for each row's path as `_file`."""
    option = ", filename = '_file'"
    return " UNION ALL ".join(
        f"SELECT _file, {identifiers(columns)} FROM {_read_parquet(storage, group, option)}"
        for group in _by_layout(files).values()
    )


def _by_layout(files: Sequence[DataFile]) -> dict[str, list[DataFile]]:
    """Group files by their columns. DuckDB's `union_by_name` would open each before it starts."""
    groups: dict[str, list[DataFile]] = {}
    for file in files:
        groups.setdefault(file.layout, []).append(file)
    return groups


def _read_parquet(storage: Storage, files: Sequence[DataFile], options: str = "") -> str:
    paths = ", ".join(literal(_pattern(storage.address(file.key))) for file in files)
    return f"read_parquet([{paths}], hive_partitioning = false{options})"


def _pattern(path: str) -> str:
    """Return the pattern that matches one path alone: DuckDB takes every path for a pattern."""
    return WILDCARDS.sub(r"[\g<0>]", path)
