"""Files on S3, or on any other file system that fsspec knows."""

import errno
import functools
import os
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import fsspec

from featurestore import s3
from featurestore.errors import ReadError
from featurestore.readers.sources.filesystem import (
    STORE_MARKER,
    FileInfo,
    FileSystem,
    Folder,
    is_hidden_folder,
)

S3_PROTOCOLS = ("s3", "s3a")
# Beyond the five attempts of botocore, which may all fall within a few seconds.
RETRY_DELAYS_S = (0.2, 1.0)
# The one folder of a store that a listing in order of name reaches before the store's marker.
STORE_FOLDER_BEFORE_MARKER = "blobs"
LAST_CHARACTER = "\U0010ffff"
# fsspec prescribes no name for a file's time: these are those of its file systems.
TIME_FIELDS = (
    *("mtime", "LastModified", "last_modified", "Last-Modified", "modify", "modificationTime"),
    *("updated", "created"),
)

Result = TypeVar("Result")


def remote_files(root: str) -> FileSystem:
    """Return the files below an address. A process shares one connection for the same settings."""
    if root.partition("://")[0] in S3_PROTOCOLS:
        return S3Files(root, s3.filesystem())
    return _connect(root, os.getpid())


@functools.lru_cache(maxsize=16)
def _connect(root: str, _process: int) -> FileSystem:
    protocol = root.partition("://")[0]
    try:
        return RemoteFiles(root, fsspec.url_to_fs(root)[0])
    except (ImportError, ValueError, TypeError):
        raise ReadError(
            f"There is no file system for {protocol}:// addresses; "
            "install and configure fsspec's package for it, or use a folder or s3://."
        ) from None
    except Exception as error:
        raise ReadError(
            f"{root} can't be reached ({s3.error_code(error)}); "
            "check its address and your credentials."
        ) from None


class RemoteFiles:
    """Files through fsspec, listed a folder at a time."""

    def __init__(self, root: str, client: Any) -> None:
        self._client = client
        self._root = client._strip_protocol(root).rstrip("/") + "/"

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time, or None where there is no such file."""
        self._client.invalidate_cache()
        try:
            details = _with_retries(lambda: self._client.info(self._root + path))
        except FileNotFoundError:
            return None
        return _file_info(path, details) if details["type"] == "file" else None

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""
        self._client.invalidate_cache()
        return _with_retries(lambda: self._client.isdir(self._root + path))

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes, in one request."""
        return _with_retries(
            lambda: self._client.cat_file(self._root + path, start=start or None, end=stop)
        )

    def walk(self, enters: Callable[[str], bool], unreadable: list[str]) -> Iterator[Folder]:
        """Yield folders in order of name."""
        # A client keeps its listings for good, and a schedule keeps its client.
        self._client.invalidate_cache()
        waiting = [""]
        while waiting:
            prefix = waiting.pop()
            files, subfolders = self._scan(prefix)
            if prefix + STORE_MARKER not in files:
                yield Folder(prefix, [path[len(prefix) :] for path in files], subfolders, files.get)
                inner = (f"{prefix}{name}/" for name in subfolders if not is_hidden_folder(name))
                waiting += sorted(filter(enters, inner), reverse=True)

    def local_path(self, path: str) -> None:
        """Return None: no other library can open these."""

    def _scan(self, prefix: str) -> tuple[dict[str, FileInfo], set[str]]:
        folder = self._root + prefix
        files, subfolders = {}, set()
        for details in _with_retries(lambda: self._client.ls(folder, detail=True)):
            # Object stores list the placeholder of a folder among what it holds.
            if details["name"].strip("/") == folder.strip("/"):
                continue
            name = details["name"].rstrip("/").rpartition("/")[2]
            if details["type"] == "directory":
                subfolders.add(name)
            elif details["size"] is not None:
                files[prefix + name] = _file_info(prefix + name, details)
            elif info := self.info(prefix + name):
                files[prefix + name] = info
        return files, subfolders


class _OpenFolder:
    """A folder whose keys are still arriving."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.subfolders: set[str] = set()
        # Size and time in one integer, since a folder may hold millions.
        self._packed: dict[str, int] = {}

    def add(self, name: str, info: FileInfo) -> None:
        self._packed[name] = info.mtime_ns << 64 | info.size

    def close(self) -> Folder:
        return Folder(self.prefix, self._packed, self.subfolders, self._info)

    def _info(self, path: str) -> FileInfo | None:
        packed = self._packed.get(path[len(self.prefix) :])
        return None if packed is None else FileInfo(path, packed % 2**64, packed >> 64)


class _Objects:
    """The objects below a key, in order. Those below `skipped` are leapt over."""

    def __init__(self, page: Callable[..., dict[str, Any]], key: str) -> None:
        self.skipped = LAST_CHARACTER
        self._page = page
        self._key = key

    def __iter__(self) -> Iterator[FileInfo]:
        paging: dict[str, str] = {}
        while True:
            page, path = self._page("", **paging), ""
            for details in page.get("Contents", []):
                path = details["Key"][len(self._key) :]
                if not path.startswith(self.skipped):
                    yield _object_info(path, details)
            if not page.get("IsTruncated"):
                return
            if path.startswith(self.skipped):
                paging = {"StartAfter": self._key + max(self.skipped + LAST_CHARACTER, path)}
            else:
                paging = {"ContinuationToken": page["NextContinuationToken"]}


class S3Files(RemoteFiles):
    """Files on S3, listed a thousand to a request however many folders they are in."""

    def __init__(self, root: str, client: Any) -> None:
        super().__init__(root, client)
        self._bucket, _, self._key = self._root.partition("/")

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time as a listing has them, or None if there is no such file."""
        first = self._first_object(path)
        return _object_info(path, first) if first and first["Key"] == self._key + path else None

    def is_folder(self, path: str) -> bool:
        """Return whether any key lies below the path."""
        return self._first_object(path and path + "/") is not None

    def walk(self, enters: Callable[[str], bool], unreadable: list[str]) -> Iterator[Folder]:
        """Yield each folder once the keys have passed beyond it."""
        folders = [_OpenFolder("")]
        objects = _Objects(self._page, self._key)
        for info in objects:
            while not info.path.startswith(folders[-1].prefix):
                yield folders.pop().close()
            *inner, name = info.path[len(folders[-1].prefix) :].split("/")
            for folder in inner:
                folders[-1].subfolders.add(folder)
                folders.append(_OpenFolder(f"{folders[-1].prefix}{folder}/"))
            unwanted = self._unwanted(folders, len(inner), name, enters)
            if unwanted == 0:
                return
            if unwanted is not None:
                objects.skipped = folders[unwanted].prefix
                del folders[unwanted:]
            elif name:
                folders[-1].add(name, info)
        yield from (folder.close() for folder in reversed(folders))

    def _unwanted(
        self, folders: list[_OpenFolder], n_new: int, name: str, enters: Callable[[str], bool]
    ) -> int | None:
        """Return the depth of the first folder that is hidden, not meant, or a store."""
        for depth in range(len(folders) - n_new, len(folders)):
            above, prefix = folders[depth - 1].prefix, folders[depth].prefix
            folder = prefix[len(above) : -1]
            if is_hidden_folder(folder) or not enters(prefix):
                return depth
            if folder == STORE_FOLDER_BEFORE_MARKER and self.info(above + STORE_MARKER):
                return depth - 1
        return len(folders) - 1 if name == STORE_MARKER else None

    def _first_object(self, prefix: str) -> dict[str, Any] | None:
        try:
            page = self._page(prefix, MaxKeys=1)
            # A page may be empty though keys follow, as after many deletions.
            while page.get("IsTruncated") and not page.get("Contents"):
                page = self._page(prefix, ContinuationToken=page["NextContinuationToken"])
        except FileNotFoundError:
            return None
        return next(iter(page.get("Contents", [])), None)

    def _page(self, prefix: str, **paging: str | int) -> dict[str, Any]:
        request = {"Bucket": self._bucket, "Prefix": self._key + prefix, **paging}
        return _with_retries(lambda: self._client.call_s3("list_objects_v2", **request))


def _object_info(path: str, details: dict[str, Any]) -> FileInfo:
    # S3 keeps whole seconds. The digits below them come from the ETag, so that an object
    # that is replaced within the same second still shows as changed.
    tag = zlib.crc32(details.get("ETag", "").encode()) % 10**9
    return FileInfo(path, details["Size"], int(details["LastModified"].timestamp()) * 10**9 + tag)


def _file_info(path: str, details: dict[str, Any]) -> FileInfo:
    if details["size"] is None:
        raise OSError(errno.ENOTSUP, "the server doesn't tell the sizes of files")
    moment = next((details[name] for name in TIME_FIELDS if details.get(name)), 0)
    if isinstance(moment, str):
        return FileInfo(path, details["size"], zlib.crc32(moment.encode()))
    seconds = moment.timestamp() if hasattr(moment, "timestamp") else moment
    return FileInfo(path, details["size"], int(seconds * 10**9))


def _with_retries(request: Callable[[], Result]) -> Result:
    """Return a request's answer, asking again after a failure that may pass.

    The error is worded here, because a client's own may quote a key or a signed address.
    """
    for delay_s in (*RETRY_DELAYS_S, None):
        try:
            return request()
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "no such file") from None
        except Exception as error:
            kind = s3.error_code(error)
            if isinstance(error, PermissionError) or "Credential" in kind or "Profile" in kind:
                raise PermissionError(errno.EACCES, f"access is denied: {kind}") from None
            if delay_s is not None:
                time.sleep(delay_s)
    raise OSError(errno.EIO, f"the server failed or didn't answer: {kind}")
