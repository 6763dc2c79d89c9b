"""The bytes of one recording's files, fetched once and hashed on their way."""

import io
import posixpath
from typing import Any, NamedTuple

import xxhash

from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.limits import GIBIBYTE, MEBIBYTE, MOST_LOADED_BYTES
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.archives import (
    GZIP,
    WITHIN_ZIP,
    ArchiveError,
    Inflated,
    OverLimitError,
)
from featurestore.readers.sources.filesystem import FileInfo, FileSystem

# Up to this much of a recording is fetched in one request a file, and kept. The rest is read
# range by range, so that memory doesn't depend on length.
KEPT_BYTES = 8 * MEBIBYTE
DEFAULT_OPTIONS = ReadOptions()


class Entry(NamedTuple):
    """A recording that a listing found, before any of it is read.

    Attributes:
        record_id: The path below the root without its extension, then `/member` if it has one.
        format: The name of its format in the registry.
        files: The file that stands for it, then its companions.
        member: Which recording it is, in a file that holds many.
        problem: Why it can't be read, where the listing already knows: an id that two files share.
    """

    record_id: str
    format: str
    files: tuple[FileInfo, ...]
    member: str | None = None
    problem: str | None = None

    @property
    def size(self) -> int:
        """The bytes of all its files. Members of one file each count the whole of it."""
        return sum(file.size for file in self.files)


class _Range(NamedTuple):
    path: str
    start: int
    data: bytes


class Content:
    """One file's bytes; those within it, if it is a gzip file."""

    __slots__ = (
        "_file_system",
        "_hash",
        "_hashed_bytes",
        "_inflated",
        "_kept",
        "_last",
        "info",
        "path",
        "size",
    )

    def __init__(
        self, file_system: FileSystem, info: FileInfo, room_bytes: int, last: list[_Range]
    ) -> None:
        """Fetch the file, if there is room to keep it. `last` is shared by a recording's files."""
        self.info = info
        self.path = info.path
        self.size = info.size
        self._file_system = file_system
        self._last = last
        self._inflated: Inflated | None = None
        self._kept = self._fetch(0, None) if info.size <= room_bytes else None
        if info.size and info.path[-3:].lower() == GZIP:
            self._inflate(room_bytes)
        elif self._kept is not None:
            self.size = len(self._kept)
        self._hash = xxhash.xxh3_128()
        self._hashed_bytes = 0

    @property
    def is_kept(self) -> bool:
        """Whether all of it is in memory."""
        return self._kept is not None

    @property
    def local_path(self) -> str | None:
        """The path by which a library can open the file, unless it is remote or packed."""
        return None if self._inflated else self._file_system.local_path(self.path)

    def read(self, start: int, stop: int) -> bytes:
        """Return a range of bytes, cut at the end of the file."""
        if self._kept is not None:
            return self._kept[start:stop]
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        # Each lead of a block asks for the same bytes.
        for path, first, data in self._last:
            if path == self.path and first <= start and stop <= first + len(data):
                return data[start - first : stop - first]
        # A preamble that the reader skips is fetched too, or the hash would need a second pass.
        first = self._hashed_bytes if 0 < start - self._hashed_bytes <= MEBIBYTE else start
        data = self._fetch(first, stop)
        if len(data) < stop - first:
            raise RecordingError(
                f"{self.path} shrank while it was read; run this again.", FailureCause.UNREACHABLE
            )
        if first <= self._hashed_bytes < stop:
            self._hash.update(memoryview(data)[self._hashed_bytes - first :])
            self._hashed_bytes = stop
        self._last[:] = [_Range(self.path, first, data)] if len(data) <= KEPT_BYTES else []
        return data[start - first :]

    def whole(self) -> bytes:
        """Return all its bytes, for formats that can't be read in parts."""
        check_loadable(self.path, self.size)
        return self.read(0, self.size)

    def digest(self) -> bytes:
        """Return the hash of the file, fetching only what hasn't been read in order already."""
        if self._kept is not None:
            return xxhash.xxh3_128_digest(self._kept)
        while self._hashed_bytes < self.size:
            self._last.clear()
            self.read(self._hashed_bytes, self._hashed_bytes + KEPT_BYTES)
        return self._hash.digest()

    def _inflate(self, room_bytes: int) -> None:
        """Unpack the file once, to learn its size, and keep it if there is room."""
        packed, file_system, path = self._kept, self._file_system, self.path

        def read_packed(start: int, stop: int) -> bytes:
            return file_system.read(path, start, stop) if packed is None else packed[start:stop]

        self._inflated = Inflated(read_packed, self.size if packed is None else len(packed))
        chunks = []
        try:
            for position, chunk in self._inflated.chunks():
                self.size = position + len(chunk)
                chunks += [chunk] if self.size <= room_bytes else []
        except OSError as error:
            raise _unreachable(self.path, error) from None
        self._kept = b"".join(chunks) if self.size <= room_bytes else None

    def _fetch(self, start: int, stop: int | None) -> bytes:
        try:
            if self._inflated:
                return self._inflated.read(start, stop)
            return self._file_system.read(self.path, start, stop)
        except OSError as error:
            raise _unreachable(self.path, error) from None


class ContentStream(io.RawIOBase):
    """A file's bytes as a file object, for libraries that seek in one."""

    def __init__(self, content: Content) -> None:
        self._content = content
        self._position = 0

    def readable(self) -> bool:
        """Return True."""
        return True

    def seekable(self) -> bool:
        """Return True."""
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move, and return the new position."""
        self._position = max((0, self._position, self._content.size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer, and return with how many bytes."""
        data = self._content.read(self._position, self._position + len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class RecordFiles:
    """The files that a reader may open for one entry. It remembers which it did."""

    __slots__ = ("_last", "_room_bytes", "entry", "file_system", "opened", "options", "path")

    def __init__(
        self,
        file_system: FileSystem,
        entry: Entry,
        kept_bytes: int = KEPT_BYTES,
        options: ReadOptions = DEFAULT_OPTIONS,
    ) -> None:
        self.entry = entry
        self.path = entry.files[0].path
        self.opened: dict[str, Content] = {}
        self.file_system = file_system
        self.options = options
        # Text is gone through once for each column, and its numbers take as much memory anyway.
        is_revisited = options.leads and entry.format == "table" and kept_bytes == KEPT_BYTES
        self._room_bytes = MOST_LOADED_BYTES if is_revisited else kept_bytes
        self._last: list[_Range] = []

    def main(self) -> Content:
        """Return the file that stands for the recording. An empty one is refused."""
        content = self.open(self.entry.files[0])
        if content.size == 0:
            raise RecordingError(
                f"{self.path} is empty; copy or export it again.", FailureCause.EMPTY
            )
        return content

    def find(self, path: str) -> FileInfo | None:
        """Return another file, or None where it is absent, or outside the source or the archive."""
        for info in self.entry.files:
            if info.path == path:
                return info
        path = posixpath.normpath(path)
        archive = WITHIN_ZIP.search(self.path)
        leaves_archive = archive and not path.startswith(self.path[: archive.end() + 1])
        if path.startswith(("/", "../")) or leaves_archive:
            return None
        for info in self.entry.files:
            if info.path.casefold() in (path.casefold(), path.casefold() + GZIP):
                return info
        try:
            is_packed = self.path.endswith(GZIP)
            found = self.file_system.info(path)
            return found or (self.file_system.info(path + GZIP) if is_packed else None)
        except OSError as error:
            raise _unreachable(self.path, error) from None

    def open(self, info: FileInfo) -> Content:
        """Return a file's bytes, which from now on count towards the recording's hash."""
        content = self.opened.get(info.path)
        if content is None:
            content = Content(self.file_system, info, self._room_bytes, self._last)
            self._room_bytes -= content.size if content.is_kept else 0
            self.opened[info.path] = content
        return content

    def content_hash(self) -> str:
        """Return one hash of all the files opened. Their names and times play no part."""
        return xxhash.xxh3_128_hexdigest(b"".join([file.digest() for file in self.opened.values()]))


def check_loadable(path: str, n_bytes: int) -> None:
    """Refuse a file that would take too much memory, before any of it is taken."""
    if n_bytes > MOST_LOADED_BYTES:
        raise RecordingError(
            f"{path} is over the limit of {MOST_LOADED_BYTES // GIBIBYTE} GiB for its format; "
            "split it, or save it as WFDB or EDF, which have no limit.",
            FailureCause.OVER_LIMIT,
        )


def _unreachable(path: str, error: OSError) -> RecordingError:
    if isinstance(error, ArchiveError):
        is_over = isinstance(error, OverLimitError)
        return RecordingError(
            f"{path} can't be unpacked ({error}); "
            f"{'unpack it yourself, if you trust it' if is_over else 'copy or pack it again'}.",
            FailureCause.OVER_LIMIT if is_over else FailureCause.MALFORMED,
        )
    return RecordingError(
        f"{path} can't be read ({error.strerror or error}); "
        "check that it exists and may be read, and run this again.",
        FailureCause.MISSING_FILE
        if isinstance(error, FileNotFoundError)
        else FailureCause.UNREACHABLE,
    )
