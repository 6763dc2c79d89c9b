"""A store: opening it, taking snapshots of it, and committing to it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self, TypeVar

from featurestore.errors import NotFoundError
from featurestore.store.format.manifest import (
    At,
    envelope,
    newest_manifest,
    newest_version,
    read_envelope,
)
from featurestore.store.format.objects import MissingFileError
from featurestore.store.io.address import storage_at
from featurestore.store.io.storage import MARKER, Storage
from featurestore.store.query.version import View
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map
from featurestore.store.transaction.lease import Lease

ERASURE_KEY_BYTES = 32

Result = TypeVar("Result")


@dataclass(frozen=True)
class Catalog:
    """A store in a folder or a bucket. It holds no version, so it is never stale."""

    storage: Storage
    erasure_key: bytes = field(repr=False)
    view: View | None = None

    @staticmethod
    def exists(path: str) -> bool:
        """Return whether there is a store at the path."""
        return storage_at(str(path)).exists(MARKER)

    @classmethod
    def open(cls, path: str, view: View | None = None) -> Self:
        """Return the store at the path. Its snapshots can be queried for the view too."""
        storage = storage_at(str(path))
        try:
            marker = storage.read(MARKER)
        except (FileNotFoundError, NotADirectoryError):
            raise NotFoundError(
                f"There is no store at {storage.root}; make one with `featurestore extract`, "
                "or name another with --store."
            ) from None
        settings = read_envelope(marker, storage.address(MARKER), "store")
        return cls(storage, bytes.fromhex(settings["erasure_key"]), view)

    @classmethod
    def create(cls, path: str, group: bool = False, view: View | None = None) -> Self:
        """Return the store at the path, made first if there is none.

        A new folder is its owner's alone, or with `group` open to the owner's group as well.
        """
        if not cls.exists(path):
            marker = envelope("store", {"erasure_key": secrets.token_hex(ERASURE_KEY_BYTES)})
            storage_at(str(path)).found(marker, group)
        return cls.open(path, view)

    @property
    def path(self) -> str:
        """The store's absolute folder or its address."""
        return self.storage.root

    def version(self) -> int:
        """Return the number of the newest version; 0 for an empty store."""
        return newest_version(self.storage)

    def snapshot(self, at: At = None) -> Snapshot:
        """Return the newest version, or the one at a number, tag or time."""
        newest = newest_manifest(self.storage)
        return Snapshot(self.storage, newest, newest, self.erasure_key, self.view).at(at)

    def reading(self, at: At, read: Callable[[Snapshot], Result]) -> Result:
        """Return `read(snapshot)`, begun again if `erase` or `vacuum` deletes a file under it."""
        while True:
            snapshot = self.snapshot(at)
            try:
                return read(snapshot)
            except MissingFileError:
                if self.version() == snapshot.newest.version:
                    raise

    def lease(self) -> Lease:
        """Return a lease, to hold in a `with` block until what it wrote has been committed.

        Writers take it before their work, so this is where a store that would fail them says so.
        """
        if self.storage.is_remote:
            from featurestore.store.format import delta_log

            delta_log.check_reachable(self.storage)
        return Lease(self.storage)

    def commit(
        self, operation: str, build: Callable[[Snapshot], Change | None], map_: Map = map
    ) -> int:
        """Publish the change that `build` makes of the newest version; return the version.

        `build` is called again whenever another writer publishes first. If it returns None, or
        a change that changes nothing, no version is made. Files that lose rows are rewritten
        through `map_`, which may hand them to workers.
        """
        from featurestore.store.transaction.commit import commit

        return commit(self.snapshot, operation, build, map_)
