"""Freeing what no kept version, tag, model or running job needs.

First a commit states which versions are given up and which leases have expired; only then are
files deleted. A tag, a restore or a slow job that races with it either comes first and is seen, or
comes second and is refused.
"""

import bisect
import dataclasses
import time
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

from featurestore.errors import UsageError
from featurestore.store import layout, versions
from featurestore.store.catalog import Catalog
from featurestore.store.change import Change
from featurestore.store.inventory import held_versions, kept_versions, take_inventory
from featurestore.store.lease import read_leases
from featurestore.store.manifest import DataFile, Retention
from featurestore.store.snapshot import Snapshot, stand_in
from featurestore.store.storage import Storage
from featurestore.store.tables import settle

OPERATION = "vacuum"
SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class VacuumResult:
    """What was freed, or in a dry run would be."""

    version: int
    versions_removed: int
    files_removed: int
    freed_bytes: int
    running_jobs: int
    dry_run: bool


def vacuum(catalog: Catalog, keep_days: float, dry_run: bool = False) -> VacuumResult:
    """Give up the versions that were replaced more than `keep_days` ago, and free their files."""
    if not keep_days >= 0:
        raise UsageError(f"--keep-days must be 0 or more, not {keep_days}.")
    removed = 0

    def build(snapshot: Snapshot) -> Change | None:
        nonlocal removed
        old, new = snapshot.newest.retention, _next_retention(snapshot, keep_days)
        removed = sum(not new.keeps(version) for version in kept_versions(snapshot.newest))
        expired = len(new.revoked_leases) - len(old.revoked_leases)
        summary = {"versions_removed": removed, "expired_jobs": expired}
        return None if new == old else Change(retention=new, summary=summary)

    if dry_run:
        snapshot = catalog.snapshot()
        change = build(snapshot) or Change()
        version, garbage = snapshot.version, _garbage(catalog, change.retention)
    else:
        # On a full disk, what failed runs have left behind makes room for the commit.
        garbage = sweep(catalog)
        version = catalog.commit(OPERATION, build)
        garbage |= sweep(catalog)
    running = sum(not lease.has_expired for lease in read_leases(catalog.storage).values())
    return VacuumResult(version, removed, len(garbage), sum(garbage.values()), running, dry_run)


def sweep(catalog: Catalog) -> dict[str, int]:
    """Delete the files that nothing needs; return their sizes by key."""
    garbage = _garbage(catalog)
    catalog.storage.delete(garbage)
    settle(catalog, _stored_tables(catalog.storage.list(layout.TABLES)))
    return garbage


def _stored_tables(keys: Collection[str]) -> set[str]:
    """Return the tables that have a Delta log among the keys, published or not."""
    return {layout.table_of(key) for key in keys if f"/{layout.DELTA_LOG}/" in key}


def _next_retention(snapshot: Snapshot, keep_days: float) -> Retention:
    storage, old = snapshot.storage, snapshot.newest.retention
    leases = read_leases(storage)
    expired = {name for name, lease in leases.items() if lease.has_expired}
    in_use = [lease.version for name, lease in leases.items() if name not in expired]
    oldest = min([_newest_older_than(snapshot, keep_days), *in_use])
    # Else each vacuum would have the last one's own version to remove.
    while oldest > old.kept_from and versions.read_manifest(storage, oldest).operation == OPERATION:
        oldest -= 1
    kept_from = max(oldest, old.kept_from)
    held = held_versions(snapshot) | {
        version for version in old.kept_before if in_use and version >= min(in_use)
    }
    return Retention(
        kept_from=kept_from,
        kept_before=tuple(sorted(version for version in held if 0 < version < kept_from)),
        revoked_leases=tuple(sorted({*old.revoked_leases, *expired})),
    )


def _newest_older_than(snapshot: Snapshot, days: float) -> int:
    """Return the version that was the newest that many days ago."""
    if days == 0:
        return snapshot.version
    return bisect.bisect_right(
        range(1, snapshot.version + 1),
        time.time() - days * SECONDS_PER_DAY,
        key=lambda version: versions.read_manifest(snapshot.storage, version).time.timestamp(),
    )


def _garbage(catalog: Catalog, retention: Retention | None = None) -> dict[str, int]:
    """Return the size of each file that nothing needs, or would need under another retention."""
    versions.check_none_hidden(catalog.storage)
    # In this order: a listed file whose lease is then gone is in the snapshot, or never will be.
    listed = _list_leased(catalog.storage)
    leases = read_leases(catalog.storage).keys()
    return catalog.reading(None, partial(_unneeded, listed, set(leases), retention))


def _unneeded(
    listed: dict[str, int], leases: set[str], retention: Retention | None, snapshot: Snapshot
) -> dict[str, int]:
    if retention is not None:
        newest = dataclasses.replace(snapshot.newest, retention=retention)
        snapshot = dataclasses.replace(snapshot, newest=newest)
    revoked = set(snapshot.newest.retention.revoked_leases)
    running = leases - revoked
    inventory = take_inventory(snapshot)
    needed = {*inventory.objects, *inventory.data, *_stand_ins_of_jobs(snapshot, running)}
    garbage = {
        key: size
        for key, size in listed.items()
        if key in snapshot.replacements
        or (key not in needed and layout.lease_of(key) not in running)
    }
    return garbage | {layout.lease_key(name): 0 for name in revoked & leases}


def _list_leased(storage: Storage) -> dict[str, int]:
    folders = (layout.TABLES, layout.OBJECTS, layout.BLOBS)
    sizes = {key: size for folder in folders for key, size in storage.list(folder).items()}
    return {key: size for key, size in sizes.items() if layout.lease_of(key)}


def _stand_ins_of_jobs(snapshot: Snapshot, running: Collection[str]) -> set[str]:
    """Return the files that an erasure wrote in place of those that a job has yet to commit."""
    firsts = (
        DataFile.from_entry(layout.table_of(key), entry)
        for key, entry in snapshot.replacements.items()
        if entry is not None and layout.lease_of(key) in running
    )
    return {last.key for first in firsts if (last := stand_in(first, snapshot.replacements))}
