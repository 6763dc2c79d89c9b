"""The files below one root: what readers ask of a file system, and the local one."""

import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple, Protocol

# A folder that holds this is a store, whose Parquet files are no recordings.
STORE_MARKER = "featurestore.json"
SYSTEM_FOLDERS = frozenset(
    {"__MACOSX", "__pycache__", "$RECYCLE.BIN", "System Volume Information", "lost+found", "@eaDir"}
)
# Asking for a little more than a small file holds finds its end in one call.
SMALL_READ_BYTES = 65536
READ_FLAGS = os.O_RDONLY | getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)


class FileInfo(NamedTuple):
    """A file as it was listed. `path` is below the root, with forward slashes."""

    path: str
    size: int
    mtime_ns: int


class Folder(NamedTuple):
    """One folder's files. `prefix` is its path below the root: empty, or ending in a slash."""

    prefix: str
    names: Iterable[str]
    subfolders: Collection[str]
    info: Callable[[str], FileInfo | None]


class FileSystem(Protocol):
    """Files below a root. Every failure is an `OSError` that is safe to show and to store."""

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time, or None where there is no such file."""

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes: fewer where it ends early."""

    def walk(self, enters: Callable[[str], bool], unreadable: list[str]) -> Iterator[Folder]:
        """Yield each folder that `enters` accepts, and note those that can't be opened."""

    def local_path(self, path: str) -> str | None:
        """Return the path by which other libraries can open the file, if there is one."""


def is_hidden_folder(name: str) -> bool:
    """Return whether a folder is the operating system's or a tool's own."""
    return name.startswith(".") or name in SYSTEM_FOLDERS


class LocalFiles:
    """A local folder, read with the fewest system calls: their overhead is most of the cost."""

    def __init__(self, root: str) -> None:
        self._root = os.path.join(root, "")

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time, or None where there is no such regular file."""
        try:
            status = os.stat(self._root + path)
        except (OSError, ValueError):
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return FileInfo(path, status.st_size, status.st_mtime_ns)

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""
        return os.path.isdir(self._root + path)

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes: fewer where it ends early."""
        descriptor = os.open(self._root + path, READ_FLAGS)
        try:
            if start == 0 and stop is None:
                data = os.read(descriptor, SMALL_READ_BYTES)
                if len(data) < SMALL_READ_BYTES:
                    return data
            with open(descriptor, "rb", closefd=False) as file:
                file.seek(start)
                return file.read(-1 if stop is None else stop - start)
        finally:
            os.close(descriptor)

    def walk(self, enters: Callable[[str], bool], unreadable: list[str]) -> Iterator[Folder]:
        """Yield folders in order of name, following links but never into a folder above."""
        real_root = os.path.realpath(self._root)
        above = set()
        while (parent := os.path.dirname(real_root)) != real_root:
            above.add(_identity(parent))
            real_root = parent

        waiting = [("", frozenset(above))]
        while waiting:
            prefix, ancestors = waiting.pop()
            try:
                identity = _identity(self._root + prefix)
                if identity in ancestors:
                    continue
                names, subfolders = self._scan(prefix)
            except OSError:
                if not prefix:
                    raise
                unreadable.append(prefix)
                continue
            if STORE_MARKER in names:
                continue
            yield Folder(prefix, _drained(names), subfolders, self.info)
            ancestors |= {identity}
            for name in sorted(subfolders, reverse=True):
                if not is_hidden_folder(name) and enters(f"{prefix}{name}/"):
                    waiting.append((f"{prefix}{name}/", ancestors))

    def local_path(self, path: str) -> str:
        """Return the file's full path."""
        return self._root + path

    def _scan(self, prefix: str) -> tuple[list[str], set[str]]:
        names, subfolders = [], set()
        with os.scandir(self._root + prefix) as found:
            for item in found:
                if _is_folder(item):
                    subfolders.add(item.name)
                else:
                    names.append(item.name)
        return names, subfolders


def _drained(names: list[str]) -> Iterator[str]:
    """Yield the names and let go of them, so that millions aren't held twice."""
    while names:
        yield names.pop()


def _is_folder(item: os.DirEntry[str]) -> bool:
    # Following each of a million links costs as much as the rest of the listing.
    if item.name.endswith((".hea", ".dat", ".mat")) and item.is_symlink():
        return False
    try:
        return item.is_dir()
    except OSError:
        return False


def _identity(folder: str) -> tuple[int, int]:
    status = os.stat(folder)
    return status.st_dev, status.st_ino
