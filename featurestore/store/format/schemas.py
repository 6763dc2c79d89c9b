"""Which columns a table may have, and how its schema grows."""

from collections.abc import Iterable

import pyarrow as pa

from featurestore.errors import StoreError
from featurestore.store.format.objects import checksum

RECORD_KEY = ("dataset", "record_id")
LAYOUT_DIGITS = 12
BOOKKEEPING = "bookkeeping"
"""Field metadata with this key keeps a column out of the view and out of `diff`."""

# What both Delta Lake and DuckDB give back unchanged.
SQL_TYPES = {
    pa.bool_(): "BOOLEAN",
    pa.int8(): "TINYINT",
    pa.int16(): "SMALLINT",
    pa.int32(): "INTEGER",
    pa.int64(): "BIGINT",
    pa.float32(): "FLOAT",
    pa.float64(): "DOUBLE",
    pa.string(): "VARCHAR",
    pa.binary(): "BLOB",
    pa.date32(): "DATE",
    pa.timestamp("us", "UTC"): "TIMESTAMPTZ",
}


def sql_type(data_type: pa.DataType) -> str:
    """Return a type's name in SQL, or raise KeyError if a store can't hold it."""
    if pa.types.is_map(data_type):
        return f"MAP({sql_type(data_type.key_type)}, {sql_type(data_type.item_type)})"
    if pa.types.is_list(data_type):
        return f"{sql_type(data_type.value_type)}[]"
    return SQL_TYPES[data_type]


def description(column: pa.Field) -> str:
    """Return what a column's metadata says of it."""
    return (column.metadata or {}).get(b"description", b"").decode()


def is_bookkeeping(column: pa.Field) -> bool:
    """Return whether a column says how its row was made, and not what was measured."""
    return BOOKKEEPING.encode() in (column.metadata or {})


def layout_of(schema: pa.Schema) -> str:
    """Return a digest of the columns' names, types and order."""
    columns = [(column.name, sql_type(column.type)) for column in schema]
    return checksum(ascii(columns).encode())[:LAYOUT_DIGITS]


def check(table: str, schema: pa.Schema) -> None:
    """Refuse a schema that a store can't hold."""
    if missing := [name for name in RECORD_KEY if name not in schema.names]:
        raise StoreError(f"Rows for the table {table} lack the column {missing[0]}; add it.")
    _check_names(table, schema.names)
    for column in schema:
        try:
            sql_type(column.type)
        except KeyError:
            raise StoreError(
                f"The column {column.name!r} of {table} has the type {column.type}, which a store "
                "can't hold; cast it to a signed integer, a float, text or a UTC timestamp."
            ) from None


def merged(table: str, old: pa.Schema, new: Iterable[pa.Schema], holds_rows: bool) -> pa.Schema:
    """Return the old columns and then the new ones. A type changes only where no row has it."""
    columns = {column.name: column for column in old}
    settled = set(columns) if holds_rows else set()
    for column in (column for schema in new for column in schema):
        known = columns.get(column.name, column)
        if column.name in settled and sql_type(known.type) != sql_type(column.type):
            raise StoreError(
                f"The column {column.name!r} of {table} holds {known.type}, and can't take "
                f"{column.type}; give the new column another name."
            )
        columns[column.name] = pa.field(
            column.name, column.type, metadata=column.metadata or known.metadata
        )
        settled.add(column.name)
    _check_names(table, columns)
    return pa.schema(columns.values())


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the rows with exactly the schema's columns; those that they lack are null."""
    present = set(rows.column_names)
    columns = [
        rows[column.name] if column.name in present else pa.nulls(len(rows), column.type)
        for column in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _check_names(table: str, names: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if name.lower() in seen:
            raise StoreError(
                f"The table {table} can't have both {seen[name.lower()]!r} and {name!r}, which "
                "SQL takes for one column; rename one."
            )
        seen[name.lower()] = name
