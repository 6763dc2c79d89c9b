"""Freeing what no kept version, tag, model or running job needs.

First a commit states which versions are given up and which leases have expired; only then are
files deleted. A tag, a restore or a slow job that races with it either comes first and is seen, or
comes second and is refused.
"""

import bisect
import dataclasses
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

from featurestore.errors import UsageError
from featurestore.store.catalog import Catalog
from featurestore.store.format import layout, objects
from featurestore.store.format.manifest import (
    DataFile,
    Manifest,
    Retention,
    check_none_hidden,
    read_manifest,
)
from featurestore.store.format.objects import StoredObject
from featurestore.store.io.storage import Storage
from featurestore.store.snapshot import Snapshot, replacement_of
from featurestore.store.transaction.change import Change
from featurestore.store.transaction.commit import settle
from featurestore.store.transaction.lease import read_leases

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


@dataclass
class ReferencedFiles:
    """The files that kept versions need, by key. A ledger chunk that they share is read once."""

    snapshot: Snapshot
    objects: dict[str, StoredObject] = field(default_factory=dict)
    data: dict[str, DataFile] = field(default_factory=dict)

    def add_manifest(self, manifest: Manifest) -> list[tuple[str, StoredObject]]:
        """Note a version's own objects; return the chunks of file lists that are new, by table."""
        chunks = [(name, chunk) for name, state in manifest.tables.items() for chunk in state.files]
        unseen = [(table, chunk) for table, chunk in chunks if chunk.key not in self.objects]
        own = [
            *(state.schema for state in manifest.tables.values()),
            *(chunk for _, chunk in chunks),
            *manifest.artifacts,
            *manifest.erasures.hashes,
            *manifest.erasures.replacements,
        ]
        self.objects.update({stored.key: stored for stored in own})
        return unseen

    def add_chunk(self, table: str, chunk: StoredObject) -> None:
        """Note the files that a chunk lists, or those that replace them."""
        for entry in objects.read_ledger(self.snapshot.storage, (chunk,)).values():
            if file := replacement_of(
                DataFile.from_entry(table, entry), self.snapshot.replacements
            ):
                self.data[file.key] = file

    def add_blobs(self) -> None:
        """Note the files of the artifacts that exist now."""
        for artifact in self.snapshot.artifacts.values():
            self.objects.update({blob.key: blob for blob in artifact.stored.values()})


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
    settle(catalog.snapshot, _stored_tables(catalog.storage.list(layout.TABLES)))
    return garbage


def kept_versions(newest: Manifest) -> list[int]:
    """Return the numbers of the versions that can be read, oldest first."""
    return [*newest.retention.kept_before, *range(newest.retention.kept_from, newest.version + 1)]


def referenced_files(snapshot: Snapshot) -> ReferencedFiles:
    """Return all that the kept versions need. Any doubt is an error, since deletions follow."""
    referenced = ReferencedFiles(snapshot)
    for version in kept_versions(snapshot.newest):
        for table, chunk in referenced.add_manifest(read_manifest(snapshot.storage, version)):
            referenced.add_chunk(table, chunk)
    referenced.add_blobs()
    return referenced


def held_versions(snapshot: Snapshot) -> set[int]:
    """Return the versions that a tag names or a model was trained on."""
    pinned = (artifact.pins for artifact in snapshot.artifacts.values())
    return {*snapshot.newest.tags.values(), *(version for version in pinned if version)}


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
    while oldest > old.kept_from and read_manifest(storage, oldest).operation == OPERATION:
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
        key=lambda version: read_manifest(snapshot.storage, version).time.timestamp(),
    )


def _garbage(catalog: Catalog, retention: Retention | None = None) -> dict[str, int]:
    """Return the size of each file that nothing needs, or would need under another retention."""
    check_none_hidden(catalog.storage)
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
    referenced = referenced_files(snapshot)
    needed = {*referenced.objects, *referenced.data, *_replacements_of_jobs(snapshot, running)}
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


def _replacements_of_jobs(snapshot: Snapshot, running: Collection[str]) -> set[str]:
    """Return the files that an erasure wrote in place of those that a job has yet to commit."""
    firsts = (
        DataFile.from_entry(layout.table_of(key), entry)
        for key, entry in snapshot.replacements.items()
        if entry is not None and layout.lease_of(key) in running
    )
    return {last.key for first in firsts if (last := replacement_of(first, snapshot.replacements))}
