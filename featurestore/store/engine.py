"""DuckDB, set up so that it reads the files that it is given and touches nothing else."""

import contextlib
import re
import tempfile
from collections.abc import Iterator, Sequence

import duckdb
import pyarrow as pa

from featurestore.store import schemas
from featurestore.store.manifest import DataFile
from featurestore.store.quoting import identifier, identifiers, literal, literals
from featurestore.store.storage import Storage

SETTINGS = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}
WILDCARDS = re.compile(r"[*?\[]")


@contextlib.contextmanager
def connect(storage: Storage) -> Iterator[duckdb.DuckDBPyConnection]:
    """Give a connection that works in UTC, and spills into a folder that only its user reads."""
    with (
        tempfile.TemporaryDirectory(prefix="featurestore-") as spill,
        duckdb.connect(config={**SETTINGS, "temp_directory": spill}) as connection,
    ):
        connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        if (filesystem := storage.filesystem()) is not None:
            connection.register_filesystem(filesystem)
        yield connection


def confine(
    connection: duckdb.DuckDBPyConnection, storage: Storage, files: Sequence[DataFile]
) -> None:
    """Forbid every file but these, and any change of settings from now on."""
    paths = {
        path for file in files for path in (storage.address(file.key), _pattern(storage, file))
    }
    connection.execute(
        f"SET allowed_paths = [{literals(paths)}]; "
        "SET enable_external_access = false; SET lock_configuration = true"
    )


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
    paths = ", ".join(literal(_pattern(storage, file)) for file in files)
    return f"read_parquet([{paths}], hive_partitioning = false{options})"


def _pattern(storage: Storage, file: DataFile) -> str:
    """Return the pattern that matches one file alone: DuckDB takes every path for a pattern."""
    return WILDCARDS.sub(r"[\g<0>]", storage.address(file.key))
