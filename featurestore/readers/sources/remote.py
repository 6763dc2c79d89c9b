"""Files on any file system that fsspec knows."""

import errno
import time
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec

from featurestore import s3
from featurestore.errors import ReadError
from featurestore.readers.sources.filesystem import (
    Enters,
    FileInfo,
    FileSystem,
    Folder,
    Scope,
    Subtrees,
    Walk,
    walk_subtrees,
)

# Beyond the five attempts of botocore, which may all fall within a few seconds.
RETRY_DELAYS_S = (0.2, 1.0)
# fsspec prescribes no name for a file's time: these are those of its file systems.
TIME_FIELDS = (
    *("mtime", "LastModified", "last_modified", "Last-Modified", "modify", "modificationTime"),
    *("updated", "created"),
)

Result = TypeVar("Result")


def remote_files(root: str) -> FileSystem:
    """Return the files below an address."""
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
            details = with_retries(lambda: self._client.info(self._root + path))
        except FileNotFoundError:
            return None
        return _file_info(path, details) if details["type"] == "file" else None

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""
        self._client.invalidate_cache()
        return with_retries(lambda: self._client.isdir(self._root + path))

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes, in one request."""
        return with_retries(
            lambda: self._client.cat_file(self._root + path, start=start or None, end=stop)
        )

    def walk(self, scope: Scope | None, enters: Enters, most_files: int) -> Walk:
        """Yield folders in order of name."""
        # A client keeps its listings for good, and a schedule keeps its client.
        self._client.invalidate_cache()
        prefixes = scope.prefixes if isinstance(scope, Subtrees) else [""]
        return walk_subtrees(self._folder, prefixes, enters, most_files)

    def local_path(self, path: str) -> None:
        """Return None: no other library can open these."""

    def _folder(self, prefix: str) -> Folder:
        folder = self._root + prefix
        files, subfolders = {}, set()
        for details in with_retries(lambda: self._client.ls(folder, detail=True)):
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
        return Folder(prefix, [path[len(prefix) :] for path in files], subfolders, files.get)


def _file_info(path: str, details: dict[str, Any]) -> FileInfo:
    if details["size"] is None:
        raise OSError(errno.ENOTSUP, "the server doesn't tell the sizes of files")
    moment = next((details[name] for name in TIME_FIELDS if details.get(name)), 0)
    if isinstance(moment, str):
        return FileInfo(path, details["size"], zlib.crc32(moment.encode()))
    seconds = moment.timestamp() if hasattr(moment, "timestamp") else moment
    return FileInfo(path, details["size"], int(seconds * 10**9))


def with_retries(request: Callable[[], Result]) -> Result:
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
