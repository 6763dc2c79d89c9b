"""Running a query on a snapshot. Only the tables that it names are opened."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa

from featurestore.errors import FeatureStoreError, NotFoundError, StoreError, UsageError, unknown
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.objects import MissingFileError
from featurestore.store.query import engine
from featurestore.store.query.quoting import identifier, literal
from featurestore.store.query.version import Parameters, Version

READING_NODES = frozenset({"SELECT_NODE", "SET_OPERATION_NODE", "CTE_NODE", "RECURSIVE_CTE_NODE"})
# Other table functions read or write files, change settings, or run SQL that we haven't seen.
TABLE_FUNCTIONS = frozenset(
    {
        *("range", "generate_series", "unnest", "repeat", "json_each", "json_tree"),
        *("histogram", "histogram_values", "pg_timezone_names", "pragma_table_info"),
        *("duckdb_columns", "duckdb_functions", "duckdb_keywords", "duckdb_settings"),
        *("duckdb_extensions", "duckdb_tables", "duckdb_types", "duckdb_views"),
    }
)
EXPLAIN = re.compile(r"\s*explain(\s+analy[sz]e)?\s", re.IGNORECASE)
UNKNOWN_TABLE = re.compile(r"Table with name \"?(.+?)\"? does not exist")
UNKNOWN_COLUMN = re.compile(r'(?:Referenced column|does not have a column named) "(.+?)"')


@dataclass(frozen=True)
class Mentions:
    """The names in a query, in lower case. None stands for all, where it may mean any."""

    tables: frozenset[str] | None = None
    columns: frozenset[str] | None = None

    def has_table(self, name: str) -> bool:
        """Return whether the query may read the table."""
        return self.tables is None or name in self.tables

    def has_column(self, name: str) -> bool:
        """Return whether the query may read the column."""
        return self.columns is None or name.lower() in self.columns


def run(
    snapshot: Version,
    query: str,
    parameters: Parameters,
    inputs: Mapping[str, pa.Table],
    batch_rows: int,
) -> pa.RecordBatchReader:
    """Return a query's result as a stream. Its connection closes when the stream ends."""
    stream = _stream(snapshot, query, parameters, inputs, batch_rows)
    return pa.RecordBatchReader.from_batches(next(stream), stream)


def _stream(
    snapshot: Version,
    query: str,
    parameters: Parameters,
    inputs: Mapping[str, pa.Table],
    batch_rows: int,
) -> Iterator[Any]:
    """Yield the result's schema, and then its batches."""
    files: list[DataFile] = []
    mentions = Mentions()
    with engine.connect(snapshot.storage) as connection:
        try:
            mentions = _inspect(connection, query)
            views = _views(snapshot, mentions, files)
            _create(connection, views, mentions)
            for name, rows in inputs.items():
                if name.lower() in views:
                    raise UsageError(f"The store has a table {name!r}; give your own another name.")
                connection.register(name, rows)
            with engine.interruptible(connection) as wait_for:
                reader = wait_for(
                    lambda: connection.sql(query, params=parameters).to_arrow_reader(batch_rows)
                )
                yield reader.schema
                while (batch := wait_for(lambda: next(reader, None))) is not None:
                    yield batch
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            raise _explained(snapshot, mentions, files, error) from None


def _views(snapshot: Version, mentions: Mentions, files: list[DataFile]) -> dict[str, str]:
    """Return the SQL of each view that a query needs, and add their files to `files`."""
    tables = {name for name in snapshot.table_names() if mentions.has_table(name)}
    joined = {}
    if (view := snapshot.view) and view.name in tables:
        joined[view.name], parts = view.definition(snapshot, mentions.has_column)
        tables = tables.union(parts) - {view.name}
    scans = {}
    for table in sorted(tables):
        table_files = snapshot.files(table)
        scans[table] = engine.scan(snapshot.storage, snapshot.schema(table), table_files)
        files.extend(table_files)
    return scans | joined


def _create(
    connection: duckdb.DuckDBPyConnection, views: Mapping[str, str], mentions: Mentions
) -> None:
    """Create the views. Looking at their files is left to the query, which does so in any case.

    But DuckDB's catalog has no columns for such a view, so one that may be read there is bound now.
    """
    option = "" if mentions.tables is None else "WITH (DEFER_BINDING)"
    for name, select in views.items():
        connection.execute(f"CREATE TEMP VIEW {identifier(name)} {option} AS {select}")


def _inspect(connection: duckdb.DuckDBPyConnection, query: str) -> Mentions:
    """Return what a query names, or refuse it if it could do anything but read."""
    if explained := EXPLAIN.match(query):
        return _inspect(connection, query[explained.end() :])
    (serialized,) = connection.execute(f"SELECT json_serialize_sql({literal(query)})").fetchall()[0]
    nodes = _nodes(serialized)
    # A SELECT's WITH clause can hold a COPY or an INSERT, so every part is looked at.
    kinds = {node["type"] for node in nodes if "cte_map" in node}
    if len(nodes[-1].get("statements", ())) == 1 and kinds <= READING_NODES:
        return _mentions(nodes)
    if len(connection.extract_statements(query)) != 1:
        raise UsageError("Give one query at a time, such as: select count(*) from records")
    if re.search(r"\bpivot\b", query, re.IGNORECASE):
        raise StoreError(
            "A query can only read, so a PIVOT must list its columns: ON label IN ('N', 'A')."
        )
    raise StoreError(
        "A query can only read, so it must be a SELECT; to save its result, use --output."
    )


def _nodes(document: str) -> list[dict[str, Any]]:
    """Return every object in a JSON document, the outermost last."""
    nodes = []

    def keep(node: dict[str, Any]) -> dict[str, Any]:
        nodes.append(node)
        return node

    json.loads(document, object_hook=keep)
    return nodes


def _mentions(nodes: list[dict[str, Any]]) -> Mentions:
    tables, columns, aliases = set(), set(), set()
    any_table = any_column = False
    for node in nodes:
        match node:
            case {"type": "TABLE_FUNCTION", "function": {"function_name": name}}:
                if name.lower() not in TABLE_FUNCTIONS:
                    raise StoreError(
                        f"A query reads the store's tables alone, so it can't call {name}; "
                        "join other data in Python, with Store.sql(query, inputs=...)."
                    )
                any_table |= name.lower().startswith(("duckdb_", "pragma_", "histogram"))
            case {"type": "BASE_TABLE", "table_name": name}:
                tables.add(name.lower())
                aliases.add((node["alias"] or name).lower())
                any_table |= bool(node["schema_name"]) or name.lower().startswith("duckdb_")
                any_column |= bool(node["column_name_alias"])
            case {"type": "COLUMN_REF", "column_names": names}:
                columns.add(names[-1].lower())
            case {"type": "JOIN", "using_columns": names}:
                columns.update(name.lower() for name in names)
                any_column |= node["ref_type"] == "NATURAL"
            case {"type": "SHOW_REF"}:
                any_table = True
            case {"type": "STAR" | "PIVOT" | "POSITIONAL_REFERENCE"}:
                any_column = True
    # A table's own name, used as a column, stands for its whole row.
    any_column |= any_table or not aliases.isdisjoint(columns)
    return Mentions(
        None if any_table else frozenset(tables), None if any_column else frozenset(columns)
    )


def _explained(
    snapshot: Version, mentions: Mentions, files: list[DataFile], error: Exception
) -> FeatureStoreError:
    message = str(error)
    if found := UNKNOWN_TABLE.search(message):
        return NotFoundError(unknown("table", found[1], snapshot.table_names()))
    if found := UNKNOWN_COLUMN.search(message):
        return _unknown_column(snapshot, mentions, found[1])
    if file := next((file for file in files if file.name in message), None):
        address = snapshot.storage.address(file.key)
        with contextlib.suppress(FeatureStoreError):
            if not snapshot.storage.exists(file.key):
                return MissingFileError(address)
        return StoreError(f"{address} can't be read; `featurestore verify` says if it is damaged.")
    if isinstance(error, duckdb.PermissionException):
        return StoreError(
            "A query reads the store's tables alone; `featurestore tables` lists them."
        )
    return FeatureStoreError(f"The query failed: {engine.summary(snapshot.storage, error)}")


def _unknown_column(snapshot: Version, mentions: Mentions, column: str) -> NotFoundError:
    columns = {table: snapshot.schema(table).names for table in snapshot.table_names()}
    named = [table for table in columns if mentions.has_table(table)]
    holders = [table for table in columns if column in columns[table] and table not in named]
    if holders:
        holder = view.name if (view := snapshot.view) and view.name in holders else holders[0]
        return NotFoundError(f"The query's tables have no column {column!r}; {holder} has it.")
    known = {name for table in named for name in columns[table]} - {column}
    return NotFoundError(unknown("column", column, known))
