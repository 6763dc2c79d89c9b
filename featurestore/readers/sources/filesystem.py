"""The files below one root: what readers ask of a file system, and the local one."""

import contextlib
import functools
import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

# A folder that holds this is a store, whose Parquet files are no recordings.
STORE_MARKER = "featurestore.json"
SYSTEM_FOLDERS = frozenset(
    {"__MACOSX", "__pycache__", "$RECYCLE.BIN", "System Volume Information", "lost+found", "@eaDir"}
)
# Opening a folder costs about as much as listing this many files.
FILES_A_FOLDER = 4
# A walk that hands on its rest cuts it into at least this many scopes, where it can.
FEWEST_SCOPES = 8
# Asking for a little more than a small file holds finds its end in one call.
SMALL_READ_BYTES = 65536
READ_FLAGS = os.O_RDONLY | getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)


class FileInfo(NamedTuple):
    """A file as it was listed. `path` is below the root, with forward slashes."""

    path: str
    size: int
    mtime_ns: int


class Folder(NamedTuple):
    """One folder's files. `prefix` is its path below the root: empty, or ending in a slash.

    One that isn't whole is a part, whose other files lie in other ranges of keys.
    """

    prefix: str
    names: Collection[str]
    subfolders: Collection[str]
    info: Callable[[str], FileInfo | None]
    is_whole: bool = True


class ListedFolder:
    """A folder whose files, with their sizes and times, are being gathered. It can be pickled."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.subfolders: set[str] = set()
        # Size and time in one integer, since a folder may hold millions.
        self.packed: dict[str, int] = {}

    def add(self, info: FileInfo) -> None:
        """Add one of its files."""
        self.packed[info.path[len(self.prefix) :]] = info.mtime_ns << 64 | info.size

    def take(self, folder: Folder, paths: Iterable[str]) -> None:
        """Add files as another part, or the whole, of the same folder has them."""
        for info in filter(None, map(folder.info, paths)):
            self.add(info)

    def close(self, is_whole: bool = True) -> Folder:
        """Return the folder."""
        return Folder(self.prefix, self.packed, self.subfolders, self._info, is_whole)

    def _info(self, path: str) -> FileInfo | None:
        packed = self.packed.get(path[len(self.prefix) :]) if path.startswith(self.prefix) else None
        return None if packed is None else FileInfo(path, packed % 2**64, packed >> 64)


class Unreadable(NamedTuple):
    """A folder that can't be opened."""

    prefix: str


class Subtrees(NamedTuple):
    """Some folders, with all that lies below them."""

    prefixes: Sequence[str]


class KeyRange(NamedTuple):
    """The keys of a bucket after one, up to and including another; None is no bound."""

    after: str
    last: str | None


Scope = Subtrees | KeyRange
"""A part of the files below a root that one process can list while others list the rest."""
Walk = Iterator[Folder | Unreadable | Scope]
Enters = Callable[[str], bool]


class FileSystem(Protocol):
    """Files below a root. Every failure is an `OSError` that is safe to show and to store."""

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time, or None where there is no such file."""

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes: fewer where it ends early."""

    def walk(self, scope: Scope | None, enters: Enters, most_files: int) -> Walk:
        """Yield the folders that `enters` accepts, of a scope or of the whole root.

        Once it has seen about `most_files`, it yields the rest as scopes instead.
        """

    def local_path(self, path: str) -> str | None:
        """Return the path by which other libraries can open the file, if there is one."""


def is_hidden_folder(name: str) -> bool:
    """Return whether a folder is the operating system's or a tool's own."""
    return name.startswith(".") or name in SYSTEM_FOLDERS


def walk_subtrees(
    scan: Callable[[str], Folder | Unreadable | None],
    prefixes: Sequence[str],
    enters: Enters,
    most_files: int,
) -> Walk:
    """Do `FileSystem.walk`, in order of name, with a function that opens one folder or skips it."""
    waiting, n_folders, n_files = list(reversed(prefixes)), 0, 0
    while waiting and n_files < most_files:
        folder = scan(waiting.pop())
        n_folders, n_files = n_folders + 1, n_files + FILES_A_FOLDER
        if isinstance(folder, Unreadable):
            yield folder
        elif folder is not None and STORE_MARKER not in folder.names:
            n_files += len(folder.names)
            inner = (
                folder.prefix + name + "/"
                for name in folder.subfolders
                if not is_hidden_folder(name)
            )
            waiting += sorted(filter(enters, inner), reverse=True)
            yield folder
    if waiting:
        waiting.reverse()
        # Those that wait may be as small as those seen, or each the top of a large tree.
        size = max(min(most_files * n_folders // n_files, len(waiting) // FEWEST_SCOPES), 1)
        yield from (
            Subtrees(waiting[first : first + size]) for first in range(0, len(waiting), size)
        )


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

    def walk(self, scope: Scope | None, enters: Enters, most_files: int) -> Walk:
        """Yield folders in order of name, following links but never into a folder above."""
        prefixes = scope.prefixes if isinstance(scope, Subtrees) else [""]
        scan = functools.partial(self._scan, _Links(self._root))
        return walk_subtrees(scan, prefixes, enters, most_files)

    def paths(self, enters: Enters) -> Iterator[str]:
        """Yield roughly what a walk would find, without holding a folder's names."""
        waiting, links = [""], _Links(self._root)
        while waiting:
            prefix = waiting.pop()
            with contextlib.suppress(OSError), os.scandir(self._root + prefix) as found:
                for item in found:
                    path = prefix + item.name
                    yield path
                    if (
                        _is_folder(item)
                        and not is_hidden_folder(item.name)
                        and enters(path + "/")
                        and not links.leads_up(path + "/")
                    ):
                        waiting.append(path + "/")

    def local_path(self, path: str) -> str:
        """Return the file's full path."""
        return self._root + path

    def _scan(self, links: "_Links", prefix: str) -> Folder | Unreadable | None:
        if links.leads_up(prefix):
            return None
        names, subfolders = [], set()
        try:
            with os.scandir(self._root + prefix) as found:
                for item in found:
                    if _is_folder(item):
                        subfolders.add(item.name)
                    else:
                        names.append(item.name)
        except OSError:
            if not prefix:
                raise
            return Unreadable(prefix)
        return Folder(prefix, names, subfolders, self.info)


class _Links:
    """Finds circles by real paths: on sshfs and WebDAV, every inode number is 0."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._trail = functools.lru_cache(maxsize=256)(self._find_trail)

    def leads_up(self, prefix: str) -> bool:
        """Return whether a folder is one on the way to it, or one that holds the root."""
        *above, real = self._trail(prefix)
        return real in above

    def _find_trail(self, prefix: str) -> tuple[str, ...]:
        """Return the real path of each folder from the top down to this one."""
        if not prefix:
            real = Path(os.path.realpath(self._root))
            return tuple(map(str, (*reversed(real.parents), real)))
        parent, slash, name = prefix[:-1].rpartition("/")
        above = self._trail(parent + slash)
        path = os.path.join(above[-1], name)
        try:
            os.readlink(path)  # Unlike `islink`, it knows Windows's junctions too.
        except OSError:
            return (*above, path)
        return (*above, os.path.realpath(path))


def _is_folder(item: os.DirEntry[str]) -> bool:
    # Following each of a million links costs as much as the rest of the listing.
    if item.name.endswith((".hea", ".dat", ".mat")) and item.is_symlink():
        return False
    try:
        return item.is_dir()
    except OSError:
        return False
