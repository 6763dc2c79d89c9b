"""Leases: how a running job tells `vacuum` to spare its files and the versions that it reads.

A lease excludes nobody, so a dead writer leaves nothing to unlock. Nor does safety rest on clocks:
`vacuum` publishes which leases it found expired, and their holders can no longer commit.
"""

import contextlib
import json
import threading
import time
from dataclasses import dataclass
from typing import Self

from featurestore.errors import StoreError
from featurestore.store.format import layout, manifest
from featurestore.store.format.objects import encode
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.io.storage import Storage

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


class Lease:
    """A lease for the length of a `with` block, renewed by a thread."""

    def __init__(self, storage: Storage) -> None:
        self.writer = ParquetWriter(storage, layout.random_name())
        self._storage = storage
        self._key = layout.lease_key(self.writer.lease)
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_alive, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._version = manifest.newest_version(self._storage)
        # Created as a version is, so that a file system that can't do so fails before any work.
        self._storage.create(self._key, self._state())
        self._renewer.start()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._released.set()
        self._renewer.join()
        # A lease that can't be deleted expires.
        with contextlib.suppress(StoreError, OSError):
            self._storage.delete([self._key])

    def _state(self) -> bytes:
        return encode({"expires_s": time.time() + LEASE_S, "version": self._version})

    def _keep_alive(self) -> None:
        while not self._released.wait(RENEWAL_S):
            with contextlib.suppress(StoreError, OSError):
                self._storage.write(self._key, self._state())


def read_leases(storage: Storage) -> dict[str, LeaseState]:
    """Return every lease that hasn't been released, by name. A damaged one counts as expired."""
    leases = {}
    for key in storage.list(layout.LEASES):
        name = key.rpartition("/")[2].removesuffix(".json")
        if name.startswith("."):
            continue
        try:
            leases[name] = LeaseState(**json.loads(storage.read(key)))
        except FileNotFoundError:
            continue
        except (ValueError, TypeError):
            leases[name] = LeaseState(expires_s=0.0, version=0)
    return leases
