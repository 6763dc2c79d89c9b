"""What a change must pass before it is committed: its files are there, and hold nothing erased."""

import dataclasses
from collections.abc import Sequence

from featurestore.errors import StoreError
from featurestore.store import layout
from featurestore.store.change import Change, Map
from featurestore.store.manifest import DataFile
from featurestore.store.snapshot import Snapshot
from featurestore.store.writer import Writer


def admitted(
    snapshot: Snapshot, change: Change, writer: Writer, map_: Map
) -> tuple[Change, list[DataFile]]:
    """Return the change as it may be committed, and those of its files that must then go."""
    change = dataclasses.replace(change, add=snapshot.standing_in(change.add))
    _check_files(snapshot, change.add)
    return change, []


def _check_files(snapshot: Snapshot, files: Sequence[DataFile]) -> None:
    storage = snapshot.storage
    for file in files:
        if layout.lease_of(file.key) in snapshot.newest.retention.revoked_leases:
            raise StoreError(
                "This job was silent for so long that vacuum deleted its files; run it again."
            )
        if storage.size(file.key) != file.size_bytes:
            raise StoreError(
                f"{storage.address(file.key)} was written but isn't there, so nothing was "
                "committed; see that all workers share the store, and run the command again."
            )
