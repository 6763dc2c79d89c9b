"""A store in a folder, on a local or a shared file system."""
# ruff: noqa: D102  (the methods are described on Storage)

import contextlib
import errno
import os
import re
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

from featurestore.errors import StoreError
from featurestore.store.io.storage import MARKER, TEMPORARY_SUFFIX, Storage, random_name

OWNER_MODE = 0o600
GROUP_MODE = 0o660
WRITE_ATTEMPTS = 3
STALE_ATTEMPTS = 5
# How FAT, exFAT, and some shares and mounted buckets answer a request for a hard link or a mode.
UNSUPPORTED = (errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS)
# Delta Lake takes a path for a URL. On Windows, backslashes have become slashes by then.
MISREAD_BY_DELTA = re.compile(r"%[0-9a-fA-F]{2}|[\\\x00-\x1f\x7f]")

Result = TypeVar("Result")


class FolderStorage(Storage):
    """A store in a folder. New files get the permissions that its marker has."""

    def size(self, key: str) -> int | None:
        try:
            return _afresh(lambda: os.stat(self.address(key))).st_size
        except (FileNotFoundError, NotADirectoryError):
            return None

    def read(self, key: str) -> bytes:
        return _afresh(Path(self.address(key)).read_bytes)

    def open(self, key: str) -> BinaryIO:
        return Path(self.address(key)).open("rb")

    def write(self, key: str, content: bytes) -> None:
        self._place(key, content, self._file_mode(), replace=True)

    def create(self, key: str, content: bytes) -> bool:
        return self._place(key, content, self._file_mode(), replace=False)

    def list(self, folder: str) -> dict[str, int]:
        folder, sizes = folder.rstrip("/"), {}
        with contextlib.suppress(FileNotFoundError), os.scandir(self.address(folder)) as entries:
            for entry in entries:
                key = f"{folder}/{entry.name}"
                if entry.is_dir():
                    sizes.update(self.list(key))
                elif (size := self.size(key)) is not None:
                    sizes[key] = size
        return sizes

    def delete(self, keys: Iterable[str]) -> None:
        paths = [Path(self.address(key)) for key in keys]
        with self._explained():
            for path in paths:
                path.unlink(missing_ok=True)
            for folder in {path.parent for path in paths if path.parent.is_dir()}:
                _sync(folder)

    def found(self, marker: bytes, group: bool) -> None:
        root, mode = Path(self.root), GROUP_MODE if group else OWNER_MODE
        self.check_writable()
        if root.is_file():
            raise StoreError(f"{root} is a file; name a new or empty folder with --store.")
        with self._explained():
            root.mkdir(parents=True, exist_ok=True)
            others = [name for name in os.listdir(root) if not _is_litter(name)]
            if self.exists(MARKER):
                return
            if others:
                raise self._occupied()
            set_mode(root, _folder_mode(mode))
            _sync(root.parent)
        self._place(MARKER, marker, mode, replace=False)

    def check_writable(self) -> None:
        if misread := MISREAD_BY_DELTA.search(Path(os.path.realpath(self.root)).as_posix()):
            raise StoreError(
                f"Delta Lake would misread the {misread[0]!r} in {self.root}; "
                "keep the store in a folder whose path lacks it."
            )

    def prepare(self, folder: str) -> None:
        self.check_writable()
        with self._explained():
            _make_folder(Path(self.address(folder)), self._file_mode())

    def adopt(self, keys: Iterable[str]) -> None:
        paths = [Path(self.address(key)) for key in keys if self.exists(key)]
        with self._explained():
            for path in paths:
                set_mode(path, self._file_mode())
                _sync(path)
            for folder in {path.parent for path in paths}:
                _sync(folder)

    def _file_mode(self) -> int:
        return os.stat(self.address(MARKER)).st_mode & GROUP_MODE | OWNER_MODE

    def _place(self, key: str, content: bytes, mode: int, replace: bool) -> bool:
        path = Path(self.address(key))
        with self._explained():
            _make_folder(path.parent, mode)
            for _ in range(WRITE_ATTEMPTS - 1):
                # An erasure deletes every half-written file, since it can't see what they hold.
                with contextlib.suppress(FileNotFoundError):
                    return _write_whole(path, content, mode, replace)
            return _write_whole(path, content, mode, replace)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            remedy = "free some space" if full else "check the folder and its permissions"
            raise StoreError(
                f"The store {self.root} can't be written ({error.strerror or error}); "
                f"{remedy}, and run the command again."
            ) from error


def _write_whole(path: Path, content: bytes, mode: int, replace: bool) -> bool:
    temporary = path.with_name(f".{path.name}.{random_name()}{TEMPORARY_SUFFIX}")
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            set_mode(temporary, mode)
            file.write(content)
            file.flush()
            _flush(file.fileno(), barrier=not replace)
        if replace:
            os.replace(temporary, path)
        else:
            _link(temporary, path)
    except FileExistsError:
        return False
    finally:
        temporary.unlink(missing_ok=True)
    _sync(path.parent, barrier=not replace)
    return True


def _link(temporary: Path, path: Path) -> None:
    """Give a file its name, or raise FileExistsError if another has it."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        # On NFS, our own link is in the way when its reply was lost and it was sent again.
        # Inode numbers can't tell: some file systems give every file the same.
        if path.read_bytes() != temporary.read_bytes():
            raise
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
        raise StoreError(
            f"The file system of {path.parent} has no hard links, without which writers would "
            "overwrite each other; keep the store on another disk, or on s3://."
        ) from error


def _make_folder(folder: Path, file_mode: int) -> None:
    if folder.is_dir():
        return
    _make_folder(folder.parent, file_mode)
    folder.mkdir(_folder_mode(file_mode), exist_ok=True)
    set_mode(folder, _folder_mode(file_mode))
    _sync(folder.parent)


def _folder_mode(file_mode: int) -> int:
    """Let those who read files enter folders. In a shared store, files inherit the group."""
    enter = (file_mode & 0o444) >> 2
    return file_mode | enter | (stat.S_ISGID if file_mode & stat.S_IWGRP else 0)


def set_mode(path: Path, mode: int) -> None:
    """Set a mode, unless somebody else decides it: on a colleague's file, or a mounted share."""
    try:
        path.chmod(mode)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EINVAL, *UNSUPPORTED):
            raise


def _afresh(read: Callable[[], Result]) -> Result:
    """Read again by name where NFS says that another machine has just replaced the file."""
    for _ in range(STALE_ATTEMPTS - 1):
        try:
            return read()
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
    return read()


def _flush(descriptor: int, barrier: bool) -> None:
    """Sync a file. With `barrier`, all that was synced before is on the medium too.

    On macOS, fsync leaves data in the drive's cache, in any order. F_FULLFSYNC empties the whole of
    that cache, so it is asked for around the write that publishes, and not for every file.
    """
    if barrier and sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Network file systems lack it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync(path: Path, barrier: bool = False) -> None:
    # Windows and some network file systems can't sync a folder, and don't need to.
    with contextlib.suppress(PermissionError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            _flush(descriptor, barrier)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EBADF, *UNSUPPORTED):
                raise
        finally:
            os.close(descriptor)


def _is_litter(name: str) -> bool:
    return name.startswith(".") or name == "lost+found"
