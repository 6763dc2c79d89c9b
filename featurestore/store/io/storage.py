"""The few operations that a store needs of a folder or a bucket."""

import contextlib
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO, TypeVar

from featurestore.errors import StoreError, UsageError

Item = TypeVar("Item")
Result = TypeVar("Result")

MARKER = "featurestore.json"
"""The file that makes a folder a store."""
TEMPORARY_SUFFIX = ".tmp"
RANDOM_BYTES = 8
# Each thread may hold a whole file in memory.
THREADS = 4


class Storage(ABC):
    """Files by key. A file appears whole or not at all, and is durable once written."""

    def __init__(self, root: str) -> None:
        self.root = root.rstrip("/") or "/"

    @property
    def is_remote(self) -> bool:
        """Whether each operation is a request to a server."""
        return "://" in self.root

    def address(self, key: str) -> str:
        """Return the path or address at which other programs find a key."""
        return f"{self.root}/{key}"

    def exists(self, key: str) -> bool:
        """Return whether there is a file at the key."""
        return self.size(key) is not None

    @abstractmethod
    def size(self, key: str) -> int | None:
        """Return a file's size in bytes, or None if it doesn't exist."""

    @abstractmethod
    def read(self, key: str) -> bytes:
        """Return a file's content, or raise FileNotFoundError."""

    @abstractmethod
    def open(self, key: str) -> contextlib.AbstractContextManager[BinaryIO]:
        """Return a file from which parts can be read, or raise FileNotFoundError."""

    @abstractmethod
    def write(self, key: str, content: bytes) -> None:
        """Create or replace a file."""

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Create a file unless it exists; return whether this call created it."""

    @abstractmethod
    def list(self, folder: str) -> dict[str, int]:
        """Return the size of every file below a folder, by key."""

    @abstractmethod
    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of the files that exist."""

    @abstractmethod
    def found(self, marker: bytes, group: bool) -> None:
        """Make the root a store by writing its marker, unless another writer just has."""

    @abstractmethod
    def check_writable(self) -> None:
        """Raise now what would otherwise fail a commit, or lose one, after all the work."""

    @abstractmethod
    def prepare(self, folder: str) -> None:
        """Make a folder ready for deltalake to write into."""

    @abstractmethod
    def adopt(self, keys: Iterable[str]) -> None:
        """Make those files that deltalake wrote as durable and as private as our own."""

    def delta_options(self) -> dict[str, str]:
        """Return the `storage_options` with which deltalake reaches the store."""
        return {}

    def filesystem(self) -> Any:
        """Return the fsspec file system through which DuckDB reads, if it needs one."""
        return None

    def invisible(self) -> StoreError:
        """Return the error of a machine that doesn't share the store with the driver."""
        return StoreError(
            f"The store {self.root} isn't visible there; "
            "put it on a file system that all machines share, or on s3://."
        )

    def _occupied(self) -> StoreError:
        return StoreError(
            f"{self.root} holds other files and is not a store; "
            "name a new or empty folder with --store."
        )


def random_name() -> str:
    """Return a name that was never used before and tells nothing."""
    return secrets.token_hex(RANDOM_BYTES)


def check_utf8(text: str, remedy: str) -> None:
    """Refuse a path or an argument whose bytes Python couldn't decode: no table can hold it."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise UsageError(f"{text!a} isn't valid UTF-8; {remedy}.") from None


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return what `map` would, computed on threads. An error or Ctrl-C cancels the rest.

    Arrow, hashing and waiting for S3 all release the GIL.
    """
    pool = ThreadPoolExecutor(THREADS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
