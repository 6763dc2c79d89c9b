"""Committing: write everything that a version needs, and then publish it in one write.

Until that write nothing is visible, so a writer that fails or is overtaken leaves nothing to undo.
"""

import contextlib
import dataclasses
import json
import random
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import pyarrow as pa

import featurestore
from featurestore.errors import FeatureStoreError, StoreError
from featurestore.store.format import layout, objects, schemas
from featurestore.store.format.manifest import (
    Artifact,
    DataFile,
    Manifest,
    TableState,
    newest_version,
    publish,
)
from featurestore.store.format.parquet import ParquetWriter, opened
from featurestore.store.io.storage import Storage
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map
from featurestore.store.transaction.lease import Lease
from featurestore.store.transaction.validate import validated

NO_COLUMNS = pa.schema([])
# Every lost race is another writer's success, so only a writer that is starved gets this far.
MOST_ATTEMPTS = 100
BACKOFF_S = 0.02
TICK = timedelta(microseconds=1)


class _OvertakenError(Exception):
    """Another writer has published the version that we were making."""


@dataclasses.dataclass(frozen=True)
class _Goal:
    grain: str
    schema: pa.Schema
    files: list[DataFile]
    changes_rows: bool


def commit(
    newest: Callable[[], Snapshot],
    operation: str,
    build: Callable[[Snapshot], Change | None],
    map_: Map,
) -> int:
    """Return the version that holds the change; see `Catalog.commit`."""
    touched: set[str] = set()
    try:
        for attempt in range(MOST_ATTEMPTS):
            with contextlib.suppress(_OvertakenError):
                snapshot = newest()
                with _unless_overtaken(snapshot):
                    change = build(snapshot)
                if change is None:
                    return snapshot.version
                with Lease(snapshot.storage) as lease:
                    return _attempt(snapshot, operation, change, lease.writer, map_, touched)
            time.sleep(random.uniform(0, BACKOFF_S * attempt))
    finally:
        with contextlib.suppress(FeatureStoreError, OSError):
            settle(newest, touched)
    raise StoreError(f"Other writers keep changing {snapshot.storage.root}; run the command again.")


def settle(newest: Callable[[], Snapshot], tables: Collection[str]) -> None:
    """Bring the newest Delta version of tables back to what is published.

    Our readers don't need this. It is for other engines, which open the newest Delta version by
    default, and would there find the commit of a writer that then failed or lost the race.
    """
    while tables:
        snapshot = newest()
        for table in tables:
            state = snapshot.tables.get(table)
            ahead = layout.delta_commit_key(table, state.delta_version + 1 if state else 0)
            if snapshot.storage.exists(ahead):
                from featurestore.store.format import delta_log

                schema = snapshot.schema(table) if state else None
                delta_log.bring_to(snapshot.storage, table, schema, snapshot.files(table))
        if newest_version(snapshot.storage) == snapshot.version:
            return


def _attempt(
    snapshot: Snapshot,
    operation: str,
    change: Change,
    writer: ParquetWriter,
    map_: Map,
    touched: set[str],
) -> int:
    """Return the version that holds the change, if no other writer is faster."""
    try:
        with _unless_overtaken(snapshot):
            change, obsolete = validated(snapshot, change, writer, map_)
            manifest = _next_content(snapshot, change, writer, map_, touched)
    except BaseException:
        _delete_files_of(writer)
        raise
    if manifest != snapshot.manifest:
        manifest = _stamped(manifest, operation, change, writer.lease)
        # If this raises, the version may be published all the same, so its files must stay.
        if not publish(snapshot.storage, manifest):
            _delete_files_of(writer)
            raise _OvertakenError
    writer.discard(obsolete)
    return manifest.version


@contextlib.contextmanager
def _unless_overtaken(snapshot: Snapshot) -> Iterator[None]:
    """Let an error stand only if no newer version can have caused it, by deleting a file."""
    try:
        yield
    except FeatureStoreError as error:
        if newest_version(snapshot.storage) == snapshot.version:
            raise
        raise _OvertakenError from error


def _next_content(
    snapshot: Snapshot, change: Change, writer: ParquetWriter, map_: Map, touched: set[str]
) -> Manifest:
    old = snapshot.manifest
    documents = _updated((change.reset_to or old).documents, change.documents)
    return dataclasses.replace(
        old,
        documents=json.loads(objects.encode(documents)),
        artifacts=_next_artifacts(snapshot, change.artifacts, writer),
        tags=_updated(old.tags, change.tags),
        retention=change.retention or old.retention,
        erasures=change.erasures or old.erasures,
        tables=_next_tables(snapshot, change, writer, map_, touched),
    )


def _stamped(content: Manifest, operation: str, change: Change, lease: str) -> Manifest:
    return dataclasses.replace(
        content,
        version=content.version + 1,
        # Time travel needs times that rise, also where writers' clocks differ.
        time=max(datetime.now(UTC), content.time + TICK),
        operation=operation,
        summary=dict(change.summary),
        format=max(content.format, change.needs_format),
        product_version=featurestore.__version__,
        lease=lease,
    )


def _updated(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in {**old, **changes}.items() if value is not None}


def _next_artifacts(
    snapshot: Snapshot, changes: Mapping[str, Artifact | None], writer: ParquetWriter
) -> objects.Ledger:
    changed = {name: new for name, new in changes.items() if new != snapshot.artifacts.get(name)}
    entries = {name: _entry(writer, new) for name, new in changed.items() if new is not None}
    replaced = {name for name in changed if name in snapshot.artifacts}
    ledger = snapshot.manifest.artifacts
    return objects.update_ledger(writer.storage, writer.lease, ledger, entries, replaced)


def _entry(writer: ParquetWriter, artifact: Artifact) -> dict[str, Any]:
    """Write an artifact's new blobs, and return its entry in the ledger."""
    blobs = artifact.stored
    for name, blob in artifact.blobs.items():
        if isinstance(blob, bytes):
            key = f"{layout.BLOBS}/{layout.new_name(writer.lease, 'bin')}"
            blobs[name] = objects.put(writer.storage, key, blob)
    return dataclasses.asdict(dataclasses.replace(artifact, blobs=blobs))


def _next_tables(
    snapshot: Snapshot, change: Change, writer: ParquetWriter, map_: Map, touched: set[str]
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


def _goal(base: Snapshot, table: str, change: Change, writer: ParquetWriter, map_: Map) -> _Goal:
    state = base.tables.get(table)
    if state is None and table not in change.grains:
        raise StoreError(f"The table {table} is new, so its grain must be stated.")
    removed = {file.key for file in change.remove}
    files = [file for file in base.files(table) if file.key not in removed]
    for delete in change.delete:
        if table in delete.tables:
            from featurestore.store.transaction.rewrite import without_rows

            files = without_rows(writer, files, delete.keys, map_)
    added = [file for file in change.add if file.table == table]
    old_schema = base.schema(table) if state else NO_COLUMNS
    schema = schemas.merged(table, old_schema, _schemas_of(base.storage, added), bool(files))
    files = list({file.name: file for file in files + added if file.rows}.values())
    return _Goal(state.grain if state else change.grains[table], schema, files, change.changes_rows)


def _schemas_of(storage: Storage, files: Sequence[DataFile]) -> list[pa.Schema]:
    found = []
    for file in {file.layout: file for file in files}.values():
        with opened(storage, file.key) as parquet:
            found.append(parquet.schema_arrow)
    return found


def _reach(
    snapshot: Snapshot, table: str, goal: _Goal, writer: ParquetWriter, touched: set[str]
) -> TableState:
    """Write what a table needs to reach its goal, sharing all that it can with the last version."""
    from featurestore.store.format import delta_log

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
    same_rows_as = None if goal.changes_rows else listed.keys()
    return TableState(
        grain=goal.grain,
        delta_version=delta_log.bring_to(storage, table, goal.schema, goal.files, same_rows_as),
        schema=schema,
        files=ledger,
        n_files=len(goal.files),
        rows=sum(file.rows for file in goal.files),
        size_bytes=sum(file.size_bytes for file in goal.files),
    )


def _delete_files_of(writer: ParquetWriter) -> None:
    """Free what an attempt wrote in vain. Whatever this misses, `vacuum` frees."""
    with contextlib.suppress(FeatureStoreError, OSError):
        for folder in (layout.TABLES, layout.OBJECTS, layout.BLOBS):
            keys = writer.storage.list(folder)
            writer.storage.delete(key for key in keys if layout.lease_of(key) == writer.lease)
