"""The tables of the next version: their files, their schemas and their Delta versions."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from featurestore.errors import StoreError
from featurestore.store import layout, objects, schemas
from featurestore.store.change import Change, Map
from featurestore.store.manifest import DataFile, TableState
from featurestore.store.snapshot import Snapshot
from featurestore.store.storage import Storage
from featurestore.store.writer import Writer, opened

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog

NO_COLUMNS = pa.schema([])


@dataclasses.dataclass(frozen=True)
class _Goal:
    grain: str
    schema: pa.Schema
    files: list[DataFile]


def next_tables(
    snapshot: Snapshot, change: Change, writer: Writer, map_: Map, touched: set[str]
) -> dict[str, TableState]:
    """Return the tables after a change. Those whose Delta log is written join `touched`."""
    base = dataclasses.replace(snapshot, manifest=change.reset_to or snapshot.manifest)
    named = dict.fromkeys(file.table for file in [*change.add, *change.remove])
    named |= {
        table: None for delete in change.delete for table in delete.tables if table in base.tables
    }
    if change.reset_to:
        named |= dict.fromkeys(base.tables)
    # All that can be refused is refused before the first Delta commit.
    goals = {table: _goal(base, table, change, writer, map_) for table in named}
    tables = dict(base.tables)
    for table, goal in goals.items():
        tables[table] = _reach(snapshot, table, goal, writer, touched)
    touched.update(snapshot.tables.keys() - tables.keys())
    return tables


def settle(catalog: Catalog, tables: Iterable[str]) -> None:
    """Bring the newest Delta version of tables back to what is published.

    Our readers don't need this. It is for other engines, which open the newest Delta version by
    default, and would there find the commit of a writer that then failed or lost the race.
    """
    settled = None
    while tables and settled != catalog.version():
        snapshot = catalog.snapshot()
        for table in tables:
            state = snapshot.tables.get(table)
            ahead = layout.delta_commit_key(table, state.delta_version + 1 if state else 0)
            if catalog.storage.exists(ahead):
                schema = snapshot.schema(table) if state else None
                _bring_delta_to(catalog.storage, table, schema, snapshot.files(table))
        settled = snapshot.version


def _goal(base: Snapshot, table: str, change: Change, writer: Writer, map_: Map) -> _Goal:
    state = base.tables.get(table)
    if state is None and table not in change.grains:
        raise StoreError(f"The table {table} is new, so its grain must be stated.")
    removed = {file.key for file in change.remove}
    files = [file for file in base.files(table) if file.key not in removed]
    for delete in change.delete:
        if table in delete.tables:
            from featurestore.store.rewrite import without_rows

            files = without_rows(writer, files, delete.keys, map_)
    added = [file for file in change.add if file.table == table]
    old_schema = base.schema(table) if state else NO_COLUMNS
    schema = schemas.merged(table, old_schema, _schemas_of(base.storage, added), bool(files))
    files = list({file.name: file for file in files + added if file.rows}.values())
    return _Goal(state.grain if state else change.grains[table], schema, files)


def _schemas_of(storage: Storage, files: Sequence[DataFile]) -> list[pa.Schema]:
    found = []
    for file in {file.layout: file for file in files}.values():
        with opened(storage, file.key) as parquet:
            found.append(parquet.schema_arrow)
    return found


def _reach(
    snapshot: Snapshot, table: str, goal: _Goal, writer: Writer, touched: set[str]
) -> TableState:
    """Write what a table needs to reach its goal, sharing all that it can with the last version."""
    storage, old = snapshot.storage, snapshot.tables.get(table)
    listed = objects.read_ledger(storage, old.files) if old else {}
    added = {file.name: file.to_entry() for file in goal.files if file.name not in listed}
    removed = listed.keys() - {file.name for file in goal.files}
    if old and snapshot.schema(table).equals(goal.schema, check_metadata=True):
        if not added and not removed:
            return old
        schema = old.schema
    else:
        content = goal.schema.serialize().to_pybytes()
        schema = objects.put_object(storage, writer.lease, content, "arrow")
    ledger = objects.update_ledger(storage, writer.lease, old.files if old else (), added, removed)
    touched.add(table)
    return TableState(
        grain=goal.grain,
        delta_version=_bring_delta_to(storage, table, goal.schema, goal.files),
        schema=schema,
        files=ledger,
        n_files=len(goal.files),
        rows=sum(file.rows for file in goal.files),
        size_bytes=sum(file.size_bytes for file in goal.files),
    )


def _bring_delta_to(
    storage: Storage, table: str, schema: pa.Schema | None, files: Sequence[DataFile]
) -> int:
    from featurestore.store import delta

    return delta.bring_to(storage, table, schema, files)
