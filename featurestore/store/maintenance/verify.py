"""Checking every file that a kept version names against its checksum."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from featurestore.errors import StoreError
from featurestore.store.catalog import Catalog
from featurestore.store.format import layout, objects
from featurestore.store.format.manifest import check_none_hidden, read_manifest
from featurestore.store.format.objects import DamagedFileError, MissingFileError, StoredObject
from featurestore.store.io.storage import Storage, thread_map
from featurestore.store.maintenance.vacuum import ReferencedFiles, kept_versions
from featurestore.store.snapshot import Snapshot


@dataclass(frozen=True)
class Fault:
    """A file or a Delta log that is `missing`, `damaged` or `unreadable`."""

    path: str
    problem: str


@dataclass(frozen=True)
class VerifyResult:
    """What was checked and found. `unfinished_erasure` asks for `erase` to be run again."""

    ok: bool
    version: int
    versions_checked: int
    files_checked: int
    checked_bytes: int
    faults: list[Fault]
    unfinished_erasure: bool


def verify(catalog: Catalog) -> VerifyResult:
    """Return every fault of the store. It writes nothing, so it can check a read-only backup."""
    while True:
        version = catalog.version()
        result = _verify(catalog, version)
        if result.ok or not _deleted_since(catalog, version):
            return result


def _verify(catalog: Catalog, version: int) -> VerifyResult:
    storage, faults = catalog.storage, list[Fault]()
    snapshot = _newest_readable(catalog, version, faults)
    referenced, kept = ReferencedFiles(snapshot), set(kept_versions(snapshot.newest))
    for number in range(1, snapshot.version + 1):
        with _noting(faults):
            manifest = read_manifest(storage, number)
            for table, chunk in referenced.add_manifest(manifest) if number in kept else ():
                with _noting(faults):
                    referenced.add_chunk(table, chunk)
    with _noting(faults):
        referenced.add_blobs()
    files = [*referenced.objects.values(), *(file.stored for file in referenced.data.values())]
    faults.extend(filter(None, thread_map(partial(_check, storage), files)))
    unfinished = False
    with _noting(faults):
        faults.extend(_delta_faults(snapshot))
        unfinished = not snapshot.replacements.keys().isdisjoint(storage.list(layout.TABLES))
    with _noting(faults):
        check_none_hidden(storage)
    return VerifyResult(
        ok=not faults,
        version=version,
        versions_checked=len(kept),
        files_checked=len(files),
        checked_bytes=sum(file.size_bytes for file in files),
        faults=list(dict.fromkeys(faults)),
        unfinished_erasure=unfinished,
    )


def _newest_readable(catalog: Catalog, version: int, faults: list[Fault]) -> Snapshot:
    while True:
        with _noting(faults):
            manifest = read_manifest(catalog.storage, version)
            return Snapshot(catalog.storage, manifest, manifest, catalog.erasure_key)
        version -= 1


def _deleted_since(catalog: Catalog, version: int) -> bool:
    """Return whether an erasure or a vacuum may have deleted files while we checked them."""
    later = range(version + 1, catalog.version() + 1)
    manifests = (read_manifest(catalog.storage, number) for number in later)
    return any(manifest.operation in ("erase", "vacuum", "drop") for manifest in manifests)


@contextlib.contextmanager
def _noting(faults: list[Fault]) -> Iterator[None]:
    try:
        yield
    except MissingFileError as error:
        faults.append(Fault(error.address, "missing"))
    except DamagedFileError as error:
        faults.append(Fault(error.address, "damaged"))


def _check(storage: Storage, stored: StoredObject) -> Fault | None:
    faults: list[Fault] = []
    try:
        with _noting(faults):
            objects.get(storage, stored)
    except OSError:
        return Fault(storage.address(stored.key), "unreadable")
    return faults[0] if faults else None


def _delta_faults(snapshot: Snapshot) -> Iterator[Fault]:
    from featurestore.store.format import delta_log

    for table, state in snapshot.tables.items():
        log = f"{layout.table_key(table)}/{layout.DELTA_LOG}"
        present = snapshot.storage.list(log)
        commits = (layout.delta_commit_key(table, n) for n in range(state.delta_version + 1))
        if missing := [key for key in commits if key not in present]:
            yield from (Fault(snapshot.storage.address(key), "missing") for key in missing)
            continue
        expected = {file.name for file in snapshot.files(table)}
        with contextlib.suppress(StoreError):
            if delta_log.file_names(snapshot.storage, table, state.delta_version) == expected:
                continue
        for key in delta_log.torn_checkpoints(snapshot.storage, table) or [log]:
            yield Fault(snapshot.storage.address(key), "damaged")
