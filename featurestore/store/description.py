"""What a version holds: its tables and their columns."""

from dataclasses import dataclass

from featurestore.store import layout, schemas
from featurestore.store.snapshot import Snapshot


@dataclass(frozen=True)
class TableInfo:
    """A table, and the path and Delta version at which other engines find the same rows.

    `delta_version` is None in an old version that lost rows to an erasure, unless a tag or a model
    held that version at the time.
    """

    name: str
    grain: str
    rows: int
    columns: int
    files: int
    size_bytes: int
    path: str
    delta_version: int | None


@dataclass(frozen=True)
class ColumnInfo:
    """A column, with its type in SQL."""

    name: str
    type: str
    description: str


def tables(snapshot: Snapshot) -> list[TableInfo]:
    """Return the stored tables, by name. The view `features` is not one of them."""
    return [_table(snapshot, name) for name in sorted(snapshot.tables)]


def columns(snapshot: Snapshot, table: str) -> list[ColumnInfo]:
    """Return the columns of a table or of the view, in order."""
    return [
        ColumnInfo(column.name, schemas.sql_type(column.type), schemas.description(column))
        for column in snapshot.schema(table)
    ]


def _table(snapshot: Snapshot, name: str) -> TableInfo:
    files = snapshot.files(name)
    return TableInfo(
        name=name,
        grain=snapshot.tables[name].grain,
        rows=sum(file.rows for file in files),
        columns=len(snapshot.schema(name)),
        files=len(files),
        size_bytes=sum(file.size_bytes for file in files),
        path=snapshot.storage.address(layout.table_key(name)),
        delta_version=snapshot.delta_version(name),
    )
