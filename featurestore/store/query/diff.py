"""What differs between two versions. Only files that they don't share are read."""

from dataclasses import dataclass

import duckdb
import pyarrow as pa

from featurestore.store.format import layout, schemas
from featurestore.store.query import engine
from featurestore.store.query.quoting import identifier
from featurestore.store.query.version import Version

# Where a table has these, or a column that is named as its grain is, two rows that swap their
# values count as a change.
POSITION_COLUMNS = ("segment", "rank", "model", "model_version")


@dataclass(frozen=True)
class TableDiff:
    """How one table changed.

    Attributes:
        table: Its name.
        rows_before: Its rows in the first version.
        rows_after: Its rows in the second.
        recordings: How many recordings have other rows, or have gained or lost all of theirs.
        columns: For each column that moved, in how many recordings that are in both versions.
        columns_added: Columns that only the second version has.
        columns_removed: Columns that only the first has.
    """

    table: str
    rows_before: int
    rows_after: int
    recordings: int
    columns: dict[str, int]
    columns_added: list[str]
    columns_removed: list[str]


@dataclass(frozen=True)
class Diff:
    """The recordings added, changed and removed, counted and listed, and what moved in each table.

    A recording has changed if any of its rows has, apart from a model's splits and predictions.
    """

    from_version: int
    to_version: int
    added: int
    changed: int
    removed: int
    tables: list[TableDiff]
    recordings: pa.Table


def diff(before: Version, after: Version) -> Diff:
    """Return what must happen to `before` to give `after`."""
    with engine.connect(before.storage) as connection:
        connection.execute(
            "CREATE TEMP TABLE differing (dataset TEXT, record_id TEXT, gained BOOL, lost BOOL)"
        )
        names = dict.fromkeys([*after.tables, *before.tables])
        tables = [found for name in names if (found := _compare(connection, name, before, after))]
        recordings = connection.sql("""
            SELECT dataset, record_id, CASE
                WHEN bool_or(gained) THEN 'added' WHEN bool_or(lost) THEN 'removed' ELSE 'changed'
            END AS change
            FROM differing GROUP BY dataset, record_id ORDER BY dataset, record_id
        """).to_arrow_table()
    counts = {row["values"]: row["counts"] for row in recordings["change"].value_counts().tolist()}
    added, changed, removed = (counts.get(kind, 0) for kind in ("added", "changed", "removed"))
    return Diff(before.version, after.version, added, changed, removed, tables, recordings)


def _compare(
    connection: duckdb.DuckDBPyConnection, table: str, before: Version, after: Version
) -> TableDiff | None:
    """Return how a table changed, if it did, and note its recordings in `differing`."""
    old_files, new_files = before.files(table), after.files(table)
    if set(old_files) == set(new_files):
        return None
    old = (before if table in before.tables else after).schema(table)
    new = (after if table in after.tables else before).schema(table)
    columns = [column.name for column in _compared(old, new)]
    sides = [
        _side(engine.scan(before.storage, old, list(set(old_files) - set(new_files))), -1),
        _side(engine.scan(after.storage, new, list(set(new_files) - set(old_files))), 1),
    ]
    grain = (after.tables.get(table) or before.tables[table]).grain
    # A label is what changes in its row, and not where the row is.
    places = POSITION_COLUMNS if table == layout.LABELS else (*POSITION_COLUMNS, grain)
    balance = _balance(sides, columns, [name for name in places if name in columns])
    connection.execute(f"CREATE OR REPLACE TEMP TABLE balance AS {balance}")
    moved = "".join(
        f", count(*) FILTER (was_there AND is_there AND column_{index})"
        for index in range(len(columns))
    )
    recordings, *counts = connection.execute(f"SELECT count(*) {moved} FROM balance").fetchall()[0]
    if table not in (layout.SPLITS, layout.PREDICTIONS):
        is_records = table == layout.RECORDS
        connection.execute(f"""
            INSERT INTO differing SELECT dataset, record_id,
                {is_records} AND NOT was_there, {is_records} AND NOT is_there
            FROM balance
        """)
    if not recordings:
        return None
    return TableDiff(
        table=table,
        rows_before=sum(file.rows for file in old_files),
        rows_after=sum(file.rows for file in new_files),
        recordings=recordings,
        columns={name: count for name, count in zip(columns, counts, strict=True) if count},
        columns_added=[name for name in new.names if name not in old.names],
        columns_removed=[name for name in old.names if name not in new.names],
    )


def _compared(old: pa.Schema, new: pa.Schema) -> list[pa.Field]:
    columns = {column.name: column for column in [*old, *new]}
    return [
        column
        for name, column in columns.items()
        if name not in schemas.RECORD_KEY and not schemas.is_bookkeeping(column)
    ]


def _side(scan: str, sign: int) -> str:
    return f"SELECT *, {sign} AS _sign FROM ({scan})"


def _balance(sides: list[str], columns: list[str], position: list[str]) -> str:
    """Return SQL for the recordings whose rows differ, and in which columns.

    Hashes of the new rows are added and those of the old subtracted, so that order doesn't count
    and nothing is joined.
    """

    def differs(names: list[str]) -> str:
        values = "".join(f", {identifier(name)}" for name in names)
        return f"sum(_sign * hash(record_id {values})::HUGEINT) <> 0"

    by_column = "".join(
        f", {differs([*position, name])} AS column_{index}" for index, name in enumerate(columns)
    )
    return f"""
        SELECT dataset, record_id,
            bool_or(_sign < 0) AS was_there, bool_or(_sign > 0) AS is_there {by_column}
        FROM ({" UNION ALL BY NAME ".join(sides)})
        GROUP BY dataset, record_id HAVING {differs(columns)}
    """
