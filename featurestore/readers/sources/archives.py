"""Reading within zip and gzip files, a range at a time, without unpacking them to disk.

A member of a zip file has the path `a.zip/folder/name`, as if the file were a folder.
"""

import bisect
import collections
import errno
import io
import re
import struct
import threading
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from featurestore.readers.limits import GIBIBYTE, MEBIBYTE
from featurestore.readers.sources.filesystem import FileInfo, FileSystem, Folder, is_hidden_folder

ZIP, GZIP = ".zip", ".gz"
WITHIN_ZIP = re.compile(r"(?i)\.zip(?=/)")
# An ECG packs to a half or a tenth, and a bomb to a thousandth. A small file may be all zeros.
MOST_RATIO, ALWAYS_ALLOWED_BYTES, MOST_UNPACKED_BYTES = 100, 32 * MEBIBYTE, 64 * GIBIBYTE
# About a million members. Each process that reads one holds the whole list.
MOST_DIRECTORY_BYTES = 128 * MEBIBYTE
PACKED_CHUNK_BYTES, UNPACKED_CHUNK_BYTES = MEBIBYTE, 4 * MEBIBYTE
# A place to resume from takes some 50 kB, and spares starting again at the first byte.
CHECKPOINT_BYTES = 16 * MEBIBYTE
# Blocks overlap, so places just behind the last that was read are kept too.
RECENT_PLACES, RECENT_BYTES = 8, MEBIBYTE
# An inflater holds on to the input that it hasn't used, and so would each of those places.
FED_BYTES = 32 * 1024
# The signature of a member's own header, and the lengths of the name and extras that follow it.
MEMBER_HEADER = struct.Struct("<4s22xHH")
USUAL_EXTRA_BYTES = 512
# Asking an object store whether an archive has changed costs as much as reading a member.
REMOTE_RECHECK_S = 5.0
KEPT_ARCHIVES, KEPT_STREAMS = 4, 16

ReadRange = Callable[[int, int], bytes]


class ArchiveError(OSError):
    """An archive that is damaged, or of a kind that isn't read. The message names no file."""


class OverLimitError(ArchiveError):
    """An archive that unpacks to too much."""


def most_unpacked_bytes(packed_bytes: int) -> int:
    """Return how much so many bytes may unpack to."""
    return min(max(MOST_RATIO * packed_bytes, ALWAYS_ALLOWED_BYTES), MOST_UNPACKED_BYTES)


def _too_much(packed_bytes: int) -> OverLimitError:
    limit = most_unpacked_bytes(packed_bytes) // MEBIBYTE
    return OverLimitError(f"it unpacks to more than the limit of {limit:,} MiB for its size")


class _Place(NamedTuple):
    """How far a stream has been unpacked."""

    unpacked: int
    packed: int
    inflater: Any
    crc: int


class Inflated:
    """A deflated stream, of which any range can be read in constant memory."""

    def __init__(self, read: ReadRange, n_packed: int, crc: int | None = None) -> None:
        """Prepare to unpack a gzip file, or with its `crc` a member of a zip file."""
        self._read, self._n_packed, self._crc = read, n_packed, crc
        self._window = zlib.MAX_WBITS + 16 if crc is None else -zlib.MAX_WBITS
        self._checkpoints = [_Place(0, 0, zlib.decompressobj(self._window), 0)]
        self._recent: collections.deque[_Place] = collections.deque(maxlen=RECENT_PLACES)

    def read(self, start: int, stop: int | None = None) -> bytes:
        """Return a range of the unpacked bytes: fewer where they end early."""
        parts = []
        for position, chunk in self.chunks(start):
            parts.append(
                chunk[max(start - position, 0) : None if stop is None else stop - position]
            )
            if stop is not None and position + len(chunk) > stop:
                break
        return b"".join(parts)

    def chunks(self, start: int = 0) -> Iterator[tuple[int, bytes]]:
        """Yield the unpacked bytes with their positions, from `start` or a little before."""
        index = bisect.bisect_right(self._checkpoints, start, key=lambda place: place.unpacked)
        earlier = (place for place in self._recent if place.unpacked <= start)
        position, packed, inflater, crc = max(
            [self._checkpoints[index - 1], *earlier], key=lambda place: place.unpacked
        )
        inflater, data, remembered = inflater.copy(), memoryview(b""), position
        while True:
            if len(data) < 2 and packed + len(data) < self._n_packed:
                data = memoryview(
                    self._read(packed, min(packed + PACKED_CHUNK_BYTES, self._n_packed))
                )
            if inflater.eof:
                # One gzip file may be several, one after another.
                if self._crc is not None or bytes(data[:2]) != b"\x1f\x8b":
                    break
                inflater = zlib.decompressobj(self._window)
            if position >= remembered + RECENT_BYTES:
                remembered = position
                self._remember(_Place(position, packed, inflater.copy(), crc))
            try:
                chunk = inflater.decompress(data[:FED_BYTES], UNPACKED_CHUNK_BYTES)
            except zlib.error:
                raise ArchiveError("its packed data is damaged") from None
            rest = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            n_used = len(data[:FED_BYTES]) - len(rest)
            if not (chunk or n_used or inflater.eof):
                raise ArchiveError("its packed data is cut short")
            packed, data = packed + n_used, data[n_used:]
            if position + len(chunk) > most_unpacked_bytes(self._n_packed):
                raise _too_much(self._n_packed)
            crc = crc if self._crc is None else zlib.crc32(chunk, crc)
            yield position, chunk
            position += len(chunk)
        if self._crc not in (None, crc):
            raise ArchiveError("its checksum is wrong")

    def _remember(self, place: _Place) -> None:
        self._recent.append(place)
        if place.unpacked >= self._checkpoints[-1].unpacked + CHECKPOINT_BYTES:
            self._checkpoints.append(place)


class _Member(NamedTuple):
    header_offset: int
    packed_bytes: int
    size: int
    crc: int
    method: int | None


class Archive:
    """The directory of a zip file.

    Attributes:
        info: The file's own.
        members: By their paths within it.
        outside: The names that would lead out of it. They are never read.
    """

    def __init__(self, file_system: FileSystem, info: FileInfo) -> None:
        self.info = info
        self.members: dict[str, _Member] = {}
        self.outside: list[str] = []
        self._file_system = file_system
        self._streams: dict[tuple[int, str], Inflated] = {}
        try:
            listed = zipfile.ZipFile(_DirectoryStream(self._packed, info.size)).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError, struct.error):
            raise ArchiveError("it is damaged, or isn't a zip file") from None
        for item in listed:
            name = item.filename.replace("\\", "/").removeprefix("./")
            if name.endswith("/"):
                continue
            if {"", ".", ".."}.intersection(name.split("/")) or name[1:3] == ":/":
                self.outside.append(name)
                continue
            method = None if item.flag_bits & 1 else item.compress_type
            self.members[name] = _Member(
                item.header_offset, item.compress_size, item.file_size, item.CRC, method
            )

    def member_info(self, path: str) -> FileInfo | None:
        """Return the unpacked size of the member at a path below the root, and the file's time."""
        member = self.members.get(path[len(self.info.path) + 1 :])
        return FileInfo(path, member.size, self.info.mtime_ns) if member else None

    def folders(self) -> Iterator[Folder]:
        """Yield the folders within it that hold files, but for hidden ones."""
        names: dict[str, list[str]] = collections.defaultdict(list)
        subfolders: dict[str, set[str]] = collections.defaultdict(set)
        for path in self.members:
            names[path[: path.rfind("/") + 1]].append(path.rpartition("/")[2])
        for prefix in names:
            parts = prefix.split("/")[:-1]
            for depth, part in enumerate(parts[:32]):
                subfolders["".join(f"{above}/" for above in parts[:depth])].add(part)
        for prefix in sorted(names):
            if not any(map(is_hidden_folder, prefix.split("/"))):
                path = f"{self.info.path}/{prefix}"
                yield Folder(path, names[prefix], subfolders[prefix], self.member_info)

    def read(self, name: str, start: int, stop: int | None) -> bytes:
        """Return a range of a member's bytes."""
        member = self.members.get(name)
        if member is None:
            raise FileNotFoundError(errno.ENOENT, "The archive has no such member")
        if member.method not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ArchiveError("it has a password, or is packed by another method than Deflate")
        if member.size > most_unpacked_bytes(min(member.packed_bytes, self.info.size)):
            raise _too_much(min(member.packed_bytes, self.info.size))
        stop = member.size if stop is None else min(stop, member.size)
        if member.method == zipfile.ZIP_STORED:
            data = self._packed_reader(member)(start, stop)
            if len(data) == member.size and zlib.crc32(data) != member.crc:
                raise ArchiveError("its checksum is wrong")
            return data
        key = threading.get_ident(), name
        stream = self._streams.get(key)
        if stream is None:
            packed_bytes = min(member.packed_bytes, self.info.size)
            stream = Inflated(self._packed_reader(member), packed_bytes, member.crc)
            if member.size > UNPACKED_CHUNK_BYTES:
                self._streams = dict([*self._streams.items(), (key, stream)][-KEPT_STREAMS:])
        return stream.read(start, stop)

    def _packed(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.info.size)
        return self._file_system.read(self.info.path, start, stop) if 0 <= start < stop else b""

    def _packed_reader(self, member: _Member) -> ReadRange:
        """Return what reads a member's packed bytes. A small one comes with its header."""
        offset = member.header_offset
        n_eager = member.packed_bytes if member.packed_bytes <= PACKED_CHUNK_BYTES else 0
        head = self._packed(offset, offset + MEMBER_HEADER.size + USUAL_EXTRA_BYTES + n_eager)
        signature, *lengths = MEMBER_HEADER.unpack_from(head.ljust(MEMBER_HEADER.size))
        if signature != b"PK\x03\x04":
            raise ArchiveError("it isn't where the archive's directory says")
        first = MEMBER_HEADER.size + sum(lengths)

        def read(start: int, stop: int) -> bytes:
            if first + stop <= len(head):
                return head[first + start : first + stop]
            return self._packed(offset + first + start, offset + first + stop)

        return read


class _DirectoryStream(io.RawIOBase):
    """A zip file for `zipfile`, which reads the whole directory at once, however long."""

    def __init__(self, read: ReadRange, size: int) -> None:
        self._read, self._size, self._position = read, size, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + size, self._size)
        if stop - self._position > MOST_DIRECTORY_BYTES:
            raise OverLimitError("it has more than the limit of about a million members")
        data = self._read(self._position, stop)
        self._position += len(data)
        return data


class ArchiveFiles:
    """The files of another file system, and the members of its zip files."""

    def __init__(self, files: FileSystem) -> None:
        self.files = files
        self._archives: dict[str, tuple[Archive, float]] = {}
        self._lock = threading.Lock()

    def __getattr__(self, name: str) -> Any:
        # Walking is the other file system's: to that an archive is a file.
        return getattr(self.files, name)

    def __reduce__(self) -> tuple[type["ArchiveFiles"], tuple[FileSystem]]:
        return ArchiveFiles, (self.files,)

    def info(self, path: str) -> FileInfo | None:
        """Return a file's size and time, or None where there is no such file."""
        archive = self.archive_around(path)
        return archive.member_info(path) if archive else self.files.info(path)

    def is_folder(self, path: str) -> bool:
        """Return whether the path is a folder."""
        if (archive := self.archive_around(path)) is None:
            return self.files.is_folder(path)
        prefix = path[len(archive.info.path) + 1 :] + "/"
        return any(name.startswith(prefix) for name in archive.members)

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes: fewer where it ends early."""
        if (archive := self.archive_around(path)) is None:
            return self.files.read(path, start, stop)
        return archive.read(path[len(archive.info.path) + 1 :], start, stop)

    def local_path(self, path: str) -> str | None:
        """Return the path by which other libraries can open the file; a member has none."""
        return None if self.archive_around(path) else self.files.local_path(path)

    def archive_around(self, path: str) -> Archive | None:
        """Return the zip file that a path leads into. A folder may be named like one."""
        for found in WITHIN_ZIP.finditer(path):
            if archive := self.archive(path[: found.end()]):
                return archive
        return None

    def archive(self, path: str) -> Archive | None:
        """Return the directory of the zip file at a path, or None where there is no file."""
        with self._lock:
            archive, checked_at = self._archives.pop(path, (None, 0.0))
            is_remote = self.files.local_path(path) is None
            if not (archive and is_remote and time.monotonic() < checked_at + REMOTE_RECHECK_S):
                info, checked_at = self.files.info(path), time.monotonic()
                if info is None:
                    return None
                if archive is None or archive.info != info:
                    archive = Archive(self.files, info)
            kept = [*self._archives.items(), (path, (archive, checked_at))]
            self._archives = dict(kept[-KEPT_ARCHIVES:])
            return archive
