"""Where recordings are: a folder, a file or a glob, local or on any fsspec file system."""

import fnmatch
import functools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from featurestore import s3
from featurestore.errors import ReadError
from featurestore.readers.sources.archives import ArchiveFiles
from featurestore.readers.sources.filesystem import FileInfo, FileSystem, LocalFiles

URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class RecordingSource:
    """A root, and which of the files below it are meant. Small, and safe to send to workers.

    Attributes:
        root: An absolute path or an address, with no slash at its end.
        file: The name of the one file that is meant, if only one is.
        glob: The pattern below the root that files or their folders must match, if any.
    """

    root: str
    file: str | None = None
    glob: str | None = None

    @classmethod
    def at(cls, location: str | os.PathLike[str]) -> "RecordingSource":
        """Return the source at a folder, a file, a WFDB record's name or a glob.

        A path that exists is taken literally, whatever brackets or stars it has.
        """
        path = absolute(location)
        try:
            if source := cls._existing(path) or cls._matching(path):
                return source
        except OSError as error:
            raise ReadError(f"{path} can't be reached ({error}); check its address.") from None
        raise ReadError(f"There is no folder or file {path}; check the path.")

    @property
    def name(self) -> str:
        """The root's own name, which is the default name of its dataset."""
        return self.root.rpartition("/")[2] or "root"

    @property
    def location(self) -> str:
        """The source as a user would write it."""
        below = self.file or self.glob
        return f"{self.root.rstrip('/')}/{below}" if below else self.root

    @property
    def file_system(self) -> FileSystem:
        """The files below the root."""
        return file_system_at(self.root)

    def info(self, path: str) -> FileInfo | None:
        """Return the present size and time of a file below the root, or None if it has gone."""
        try:
            return self.file_system.info(path)
        except OSError as error:
            raise ReadError(f"{path} can't be reached ({error}); run this again.") from None

    def covers(self, path: str) -> bool:
        """Return whether a file below the root is among those meant."""
        if self.file is not None:
            is_member = path.startswith(self.file + "/")
            return is_member or os.path.splitext(path)[0] == os.path.splitext(self.file)[0]
        return self.glob is None or _matches(path.split("/"), self.glob.split("/"), False)

    def enters(self, prefix: str) -> bool:
        """Return whether a folder below the root may hold files that are meant."""
        return self.glob is None or _matches(prefix.split("/")[:-1], self.glob.split("/"), True)

    @classmethod
    def _existing(cls, path: str) -> "RecordingSource | None":
        if file_system_at(path).is_folder(""):
            return cls(path)
        folder, name = split(path)
        if not _is_address_alone(folder):
            for file in (name, name + ".hea"):
                if file_system_at(folder).info(file):
                    return cls(folder, file=file)
        return None

    @classmethod
    def _matching(cls, path: str) -> "RecordingSource | None":
        folder, glob = split(path)
        while WILDCARD.search(folder) and not file_system_at(folder).is_folder(""):
            folder, name = split(folder)
            glob = f"{name}/{glob}"
        if _is_address_alone(folder) or not WILDCARD.search(glob):
            return None
        return cls(folder, glob=glob) if file_system_at(folder).is_folder("") else None


def absolute(location: str | os.PathLike[str]) -> str:
    """Return a location in one spelling: absolute, with forward slashes and none at its end."""
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise ReadError("The path is empty; give a folder or a file.")
    if not URL.match(text):
        return os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")
    if "@" in text.split("/")[2]:
        raise ReadError(
            "The address holds a user name or a key, which would be stored with it; "
            "give those in the environment, and leave them out of the address."
        )
    return text.rstrip("/")


def split(path: str) -> tuple[str, str]:
    """Return the folder and the name of an absolute location."""
    folder, _, name = path.rpartition("/")
    return folder or "/", name


def file_system_at(root: str) -> FileSystem:
    """Return the files below a root, those in archives too. Only a remote one imports fsspec."""
    # A bucket's client is a new one when the AWS settings have changed.
    client = s3.filesystem() if root.startswith(("s3://", "s3a://")) else None
    return _file_system(root, os.getpid(), client)


@functools.lru_cache(maxsize=16)
def _file_system(root: str, _process: int, s3_client: object) -> FileSystem:
    files: FileSystem
    if "://" not in root:
        files = LocalFiles(root)
    elif s3_client is not None:
        from featurestore.readers.sources.bucket import S3Files

        files = S3Files(root, s3_client)
    else:
        from featurestore.readers.sources.remote import remote_files

        files = remote_files(root)
    return cast(FileSystem, ArchiveFiles(files))


def _is_address_alone(folder: str) -> bool:
    return folder.endswith(":/")


def _matches(parts: Sequence[str], pattern: Sequence[str], is_folder: bool) -> bool:
    """Return whether a path matches, or lies in a folder that does, or leads to what may."""
    if not pattern:
        return True
    if not parts:
        return is_folder
    if pattern[0] == "**":
        return _matches(parts, pattern[1:], is_folder) or _matches(parts[1:], pattern, is_folder)
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:], is_folder)
