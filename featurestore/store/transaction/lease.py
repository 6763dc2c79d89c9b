"""Leases: how a running job tells `vacuum` to spare its files and the versions that it reads.

A lease excludes nobody, so a dead writer leaves nothing to unlock. Nor does safety rest on clocks:
`vacuum` publishes which leases it found expired, and their holders can no longer commit.
"""

import contextlib
import json
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from featurestore.errors import StoreError, from_stored
from featurestore.store.format import layout
from featurestore.store.format.manifest import newest_version
from featurestore.store.format.objects import encode
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.io.storage import Storage, random_name

# Far longer than any pause of a live driver, or any sane difference between clocks.
LEASE_S = 3600.0
RENEWAL_S = 300.0


@dataclass(frozen=True)
class LeaseState:
    """Until when a lease lasts, in Unix time, and the newest version when it was taken."""

    expires_s: float
    version: int

    @property
    def has_expired(self) -> bool:
        """Whether its holder has been silent for so long that it counts as dead."""
        return self.expires_s < time.time()


class RenewedFile:
    """A file that states when it expires, and that a thread writes anew until it is stopped."""

    def __init__(
        self, storage: Storage, key: str, content: Callable[[], bytes], renewal_s: float
    ) -> None:
        self._storage = storage
        self._key = key
        self._content = content
        self._renewal_s = renewal_s
        self._stopped = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="lease", daemon=True)

    def create(self) -> bool:
        """Create the file and begin to renew it; return False if it exists."""
        if created := self._storage.create(self._key, self._content()):
            self._renewer.start()
        return created

    def stop(self) -> None:
        """Return when the file will not be written again."""
        self._stopped.set()
        self._renewer.join()

    def _renew(self) -> None:
        while not self._stopped.wait(self._renewal_s):
            with contextlib.suppress(StoreError, OSError):  # The next renewal may succeed.
                self._storage.write(self._key, self._content())


class Lease:
    """A lease for the length of a `with` block."""

    def __init__(self, storage: Storage) -> None:
        self.writer = ParquetWriter(storage, random_name())
        self._storage = storage
        self._key = layout.lease_key(self.writer.lease)
        self._file = RenewedFile(storage, self._key, self._state, RENEWAL_S)

    def __enter__(self) -> Self:
        self._storage.check_writable()
        self._version = newest_version(self._storage)
        # Created as a version is, so that a file system that can't do so fails before any work.
        self._file.create()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._file.stop()
        # A lease that can't be deleted expires.
        with contextlib.suppress(StoreError, OSError):
            self._storage.delete([self._key])

    def _state(self) -> bytes:
        return encode({"expires_s": time.time() + LEASE_S, "version": self._version})


def read_leases(storage: Storage) -> dict[str, LeaseState]:
    """Return every lease that hasn't been released, by name. A damaged one counts as expired."""
    leases = {}
    for key in storage.list(layout.LEASES):
        name = key.rpartition("/")[2].removesuffix(".json")
        if name.startswith("."):
            continue
        try:
            leases[name] = from_stored(LeaseState, json.loads(storage.read(key)), "A lease")
        except FileNotFoundError:
            continue
        except (ValueError, TypeError, AttributeError):
            leases[name] = LeaseState(expires_s=0.0, version=0)
    return leases
