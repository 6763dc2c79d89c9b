"""Committing: write everything that a version needs, and then publish it in one write."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import random
import time
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any

import featurestore
from featurestore.errors import FeatureStoreError, StoreError
from featurestore.store import layout, objects, versions
from featurestore.store.admission import admitted
from featurestore.store.change import Change, Map
from featurestore.store.manifest import Artifact, Manifest
from featurestore.store.snapshot import Snapshot
from featurestore.store.tables import next_tables, settle
from featurestore.store.writer import Writer

if TYPE_CHECKING:
    from featurestore.store.catalog import Catalog

# Every lost race is another writer's success, so only a writer that is starved gets this far.
MOST_ATTEMPTS = 100
BACKOFF_S = 0.02
TICK = timedelta(microseconds=1)


class _OvertakenError(Exception):
    """Another writer has published the version that we were making."""


def commit(
    catalog: Catalog, operation: str, build: Callable[[Snapshot], Change | None], map_: Map
) -> int:
    """Return the version that holds the change; see `Catalog.commit`."""
    touched: set[str] = set()
    try:
        for attempt in range(MOST_ATTEMPTS):
            with contextlib.suppress(_OvertakenError):
                snapshot = catalog.snapshot()
                with _unless_overtaken(snapshot):
                    change = build(snapshot)
                if change is None:
                    return snapshot.version
                with catalog.lease() as lease:
                    return _attempt(snapshot, operation, change, lease.writer, map_, touched)
            time.sleep(random.uniform(0, BACKOFF_S * attempt))
    finally:
        with contextlib.suppress(FeatureStoreError, OSError):
            settle(catalog, touched)
    raise StoreError(f"Other writers keep changing {catalog.path}; run the command again.")


def _attempt(
    snapshot: Snapshot, operation: str, change: Change, writer: Writer, map_: Map, touched: set[str]
) -> int:
    """Return the version that holds the change, if no other writer is faster."""
    try:
        with _unless_overtaken(snapshot):
            change, obsolete = admitted(snapshot, change, writer, map_)
            manifest = _next_content(snapshot, change, writer, map_, touched)
    except BaseException:
        _delete_files_of(writer)
        raise
    if manifest != snapshot.manifest:
        manifest = _stamped(manifest, operation, change.summary, writer.lease)
        # If this raises, the version may be published all the same, so its files must stay.
        if not versions.publish(snapshot.storage, manifest):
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
        if versions.newest_version(snapshot.storage) == snapshot.version:
            raise
        raise _OvertakenError from error


def _next_content(
    snapshot: Snapshot, change: Change, writer: Writer, map_: Map, touched: set[str]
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
        tables=next_tables(snapshot, change, writer, map_, touched),
    )


def _stamped(content: Manifest, operation: str, summary: Mapping[str, Any], lease: str) -> Manifest:
    return dataclasses.replace(
        content,
        version=content.version + 1,
        # Travel by time needs times that rise, also where writers' clocks differ.
        time=max(datetime.now(UTC), content.time + TICK),
        operation=operation,
        summary=dict(summary),
        product_version=featurestore.__version__,
        lease=lease,
    )


def _updated(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in {**old, **changes}.items() if value is not None}


def _next_artifacts(
    snapshot: Snapshot, changes: Mapping[str, Artifact | None], writer: Writer
) -> objects.Ledger:
    changed = {name: new for name, new in changes.items() if new != snapshot.artifacts.get(name)}
    entries = {name: _entry(writer, new) for name, new in changed.items() if new is not None}
    replaced = {name for name in changed if name in snapshot.artifacts}
    ledger = snapshot.manifest.artifacts
    return objects.update_ledger(writer.storage, writer.lease, ledger, entries, replaced)


def _entry(writer: Writer, artifact: Artifact) -> dict[str, Any]:
    """Write an artifact's new blobs, and return its entry in the ledger."""
    blobs = artifact.stored
    for name, blob in artifact.blobs.items():
        if isinstance(blob, bytes):
            key = f"{layout.BLOBS}/{layout.new_name(writer.lease, 'bin')}"
            blobs[name] = objects.put(writer.storage, key, blob)
    return dataclasses.asdict(dataclasses.replace(artifact, blobs=blobs))


def _delete_files_of(writer: Writer) -> None:
    """Free what an attempt wrote in vain. Whatever this misses, `vacuum` frees."""
    with contextlib.suppress(FeatureStoreError, OSError):
        for folder in (layout.TABLES, layout.OBJECTS, layout.BLOBS):
            keys = writer.storage.list(folder)
            writer.storage.delete(key for key in keys if layout.lease_of(key) == writer.lease)
