"""What a change must pass before it is committed: its files are there, and hold nothing erased."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from featurestore.errors import StoreError, UsageError
from featurestore.store.format import layout, objects, schemas
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter, read_columns
from featurestore.store.format.tombstones import ID_COLUMNS, Tombstones
from featurestore.store.io.storage import Storage, thread_map
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Delete, Map
from featurestore.store.transaction.scrub import recordings_in, scrub


def validated(
    snapshot: Snapshot, change: Change, writer: ParquetWriter, map_: Map
) -> tuple[Change, list[DataFile]]:
    """Return the change as it may be committed, and those of its files that must then go."""
    _check_names(snapshot, change)
    _check_pins(snapshot, change)
    offered = change.add
    change = dataclasses.replace(change, add=snapshot.after_erasures(offered))
    _check_files(snapshot, change.add)
    standing = change.add
    if snapshot.erased and change.erasures is None:
        change = _without_erased(snapshot, change, writer, map_)
    kept = set(change.add)
    obsolete = [file for file in standing if file not in kept]
    lost_splits = any(file.table == layout.SPLITS and file not in kept for file in offered)
    if lost_splits and any(new and new.trained_on for new in change.artifacts.values()):
        writer.discard(obsolete)
        raise StoreError(
            "Recordings were erased while this model was being trained on them, so it wasn't "
            "stored; train it again."
        )
    return change, obsolete


def _check_names(snapshot: Snapshot, change: Change) -> None:
    if (view := snapshot.view) and any(file.table == view.name for file in change.add):
        raise UsageError(f"{view.name!r} can't name a table, as it names the view; choose another.")


def _check_pins(snapshot: Snapshot, change: Change) -> None:
    for artifact in change.artifacts.values():
        if artifact and artifact.pins and not snapshot.newest.retention.keeps(artifact.pins):
            raise StoreError(
                f"vacuum removed version {artifact.pins} while this job was using it; run it again."
            )


def _check_files(snapshot: Snapshot, files: Sequence[DataFile]) -> None:
    storage = snapshot.storage
    sizes = (thread_map if storage.is_remote else map)(storage.size, [file.key for file in files])
    for file, size in zip(files, sizes, strict=True):
        if layout.lease_of(file.key) in snapshot.newest.retention.revoked_leases:
            raise StoreError(
                "This job was silent for so long that vacuum deleted its files; run it again."
            )
        if size != file.size_bytes:
            raise StoreError(
                f"{storage.address(file.key)} was written but isn't there, so nothing was "
                "committed; see that all workers share the store, and run the command again."
            )


def _without_erased(snapshot: Snapshot, change: Change, writer: ParquetWriter, map_: Map) -> Change:
    """Take erased rows out of a change: its job may have begun before they were erased."""
    records = [file for file in change.add if file.table == layout.RECORDS]
    of_files = map_(partial(_of_erased_subjects, snapshot.storage, snapshot.erased), records)
    discovered = {recording for recordings in of_files for recording in recordings}
    erased = snapshot.erased.including(records=discovered)
    results = map_(partial(scrub, writer, erased), change.add)
    scrubbed = (
        file if result is None else result.replacement
        for file, result in zip(change.add, results, strict=True)
    )
    change = dataclasses.replace(change, add=[file for file in scrubbed if file is not None])
    if erased == snapshot.erased:
        return change
    old = snapshot.newest.erasures
    more = dict.fromkeys(sorted(erased.hashes - snapshot.erased.hashes))
    hashes = objects.update_ledger(snapshot.storage, writer.lease, old.hashes, more)
    keys = pa.table(list(zip(*discovered, strict=True)), names=schemas.RECORD_KEY)
    return dataclasses.replace(
        change,
        delete=[*change.delete, Delete.but_for_splits(snapshot.tables, keys)],
        erasures=dataclasses.replace(old, hashes=hashes),
    )


def _of_erased_subjects(
    storage: Storage, erased: Tombstones, file: DataFile
) -> set[tuple[str, str]]:
    ids = read_columns(storage, file.key, ID_COLUMNS)
    return recordings_in(ids.filter(erased.of_subjects(ids)))
