"""Immutable files that a version names by key and checksum, and ledgers made of them.

A ledger is a mapping too large to copy into every manifest, such as a table's files. It is kept in
chunks that versions share: a commit writes one chunk, and merges it with those of like size, so
a ledger of n entries has about log n chunks.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from featurestore.errors import StoreError
from featurestore.store.format import layout
from featurestore.store.io.storage import Storage

# Below this size, writing a chunk again costs less than fetching one more in every query.
SMALL_CHUNK_BYTES = 16 * 1024


class FileError(StoreError):
    """A file of the store that isn't as it was written."""

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self.address = address


class MissingFileError(FileError):
    """A file that a version names isn't there."""

    def __str__(self) -> str:
        return (
            f"{self.address} is missing. If erase or vacuum ran meanwhile, run the command again; "
            "otherwise `featurestore verify` lists what to bring back from a backup."
        )


class DamagedFileError(FileError):
    """A file's content isn't what was written."""

    def __str__(self) -> str:
        return (
            f"{self.address} is damaged; bring it back from a backup. "
            "`featurestore verify` checks the other files."
        )


@dataclass(frozen=True)
class StoredObject:
    """An immutable file, and what it must hold."""

    key: str
    size_bytes: int
    sha256: str


Ledger: TypeAlias = tuple[StoredObject, ...]


def checksum(content: bytes) -> str:
    """Return the SHA-256 of the content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def encode(value: object) -> bytes:
    """Return a value as compact JSON."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def put(storage: Storage, key: str, content: bytes) -> StoredObject:
    """Write a new file and return its description."""
    storage.write(key, content)
    return StoredObject(key, len(content), checksum(content))


def put_object(storage: Storage, lease: str, content: bytes, extension: str) -> StoredObject:
    """Write a piece of the catalog and return its description."""
    return put(storage, f"{layout.OBJECTS}/{layout.new_name(lease, extension)}", content)


def get(storage: Storage, stored: StoredObject) -> bytes:
    """Return a file's content, checked against its checksum."""
    try:
        content = storage.read(stored.key)
    except FileNotFoundError:
        raise MissingFileError(storage.address(stored.key)) from None
    if checksum(content) != stored.sha256:
        raise DamagedFileError(storage.address(stored.key))
    return content


def read_ledger(storage: Storage, ledger: Ledger) -> dict[str, Any]:
    """Return a ledger's entries, oldest first."""
    entries: dict[str, Any] = {}
    for chunk in ledger:
        entries.update(json.loads(get(storage, chunk)))
    return entries


def update_ledger(
    storage: Storage,
    lease: str,
    ledger: Ledger,
    put_entries: Mapping[str, Any],
    remove: Collection[str] = (),
) -> Ledger:
    """Return the ledger without the keys to remove, and then with the entries to put."""
    if not put_entries and not remove:
        return ledger
    chunks: list[StoredObject] = []
    tail: dict[str, Any] = {}
    for chunk in ledger:
        entries = read_ledger(storage, (chunk,)) if remove else {}
        if entries.keys().isdisjoint(remove):
            chunks.append(chunk)
        else:
            tail.update({key: entries[key] for key in entries if key not in remove})
    tail.update(put_entries)
    while tail and chunks and chunks[-1].size_bytes <= 2 * len(encode(tail)) + SMALL_CHUNK_BYTES:
        tail = read_ledger(storage, (chunks.pop(),)) | tail
    if tail:
        chunks.append(put_object(storage, lease, encode(tail), "json"))
    return tuple(chunks)
