"""What workers hand each other, such as lists of files, without it passing through the driver.

A large value is written into the store under the run's lease, and only a small reference travels.
It may hold ids, where no erasure would find them, so it is encrypted with a key that is in the
reference alone. What a killed run leaves is then unreadable, and `vacuum` frees it.
"""

from __future__ import annotations

import contextlib
import pickle
import secrets
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import pyarrow as pa

from featurestore.errors import StoreError
from featurestore.store.format import layout, objects
from featurestore.store.format.objects import StoredObject
from featurestore.store.format.parquet import ParquetWriter
from featurestore.store.io.storage import Storage

# A smaller value costs less to carry along than to write.
MOST_INLINE_BYTES = 8 * 1024
EXTENSION = "bin"
KEY_BYTES = 32
# No key is used twice.
NONCE = bytes(12)

Value = TypeVar("Value", covariant=True)
Item = TypeVar("Item")


@dataclass(frozen=True)
class Spilled(Generic[Value]):
    """A value as a compressed pickle: in `content`, or in a file whose key that is."""

    size_bytes: int
    content: bytes = field(repr=False)
    file: tuple[Storage, StoredObject] | None = None

    def load(self) -> Value:
        """Return the value. Nothing is unpickled that the key doesn't vouch for."""
        content = self.content
        if self.file is not None:
            from cryptography.hazmat.primitives.ciphers.aead import AESGCM

            content = AESGCM(content).decrypt(NONCE, objects.get(*self.file), None)
        value: Value = pickle.loads(pa.decompress(content, self.size_bytes, "zstd"))
        return value


@dataclass(frozen=True)
class SpillArea:
    """Where values wait: in the store, or with no writer in the references themselves."""

    writer: ParquetWriter | None = None

    def put(self, value: Item) -> Spilled[Item]:
        """Return a reference to a value."""
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        return self.share(Spilled(len(pickled), pa.compress(pickled, "zstd", asbytes=True)))

    def share(self, spilled: Spilled[Item]) -> Spilled[Item]:
        """Return a reference that is small, if this area can make it so."""
        if self.writer is None or len(spilled.content) <= max(MOST_INLINE_BYTES, KEY_BYTES):
            return spilled
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        storage, key = self.writer.storage, secrets.token_bytes(KEY_BYTES)
        encrypted = AESGCM(key).encrypt(NONCE, spilled.content, None)
        stored = objects.put_object(storage, self.writer.lease, encrypted, EXTENSION)
        return replace(spilled, content=key, file=(storage, stored))

    def clear(self) -> None:
        """Delete the files of all values."""
        if self.writer is None:
            return
        storage, lease = self.writer.storage, self.writer.lease
        with contextlib.suppress(StoreError, OSError):
            keys = storage.list(layout.OBJECTS)
            storage.delete(
                key for key in keys if layout.lease_of(key) == lease and key.endswith(EXTENSION)
            )
