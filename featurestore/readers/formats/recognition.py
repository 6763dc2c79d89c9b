"""What one file holds, or why it is passed over, found by opening as few files as possible."""

import re
from collections.abc import Callable
from typing import NamedTuple

from featurestore.readers.formats.registry import (
    FORMAT_BY_SUFFIX,
    SUFFIXES_BY_MACHINE_FORMAT,
    format_by_content,
    reader,
)
from featurestore.readers.formats.signatures import UNREAD_BY_SUFFIX, Unread
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.archives import GZIP
from featurestore.readers.sources.content import Entry, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.sources.source import RecordingSource

# What comes with a database or a download.
DOCUMENT = re.compile(
    r"(?i)(?:read[ _-]?me|licen[cs]e|copying|changelog|sha\d+sums|md5sums)(?![a-z0-9]).*"
)
# Files are opened to tell signals from labels, and one recording from many. Once this many whose
# names differ only in their numbers have held one each, the rest of that series is taken on
# trust, unless they are much larger.
TRUSTED_AFTER, TRUSTED_GROWTH = 8, 2
PEEKED_BYTES = 256 * 1024
MOST_SERIES = 10_000
NUMBERING = re.compile(r"[0-9a-f]*\d[0-9a-f]*")

NO_RECORDING = "holds no ECG"
UNKNOWN_FORMAT = "of no format that is read"
A_DOCUMENT = "a document"
OTHER_DICOM = "DICOM with no ECG waveform"

# The names of a file's recordings; why it has none; or None where it can't be opened.
Members = list[str | None] | str | None
Peek = Callable[[RecordingSource, Entry], Members]


class Recognised(NamedTuple):
    """A file's recordings.

    Attributes:
        entries: One for each.
        gives_way: Whether it is of a kind that people keep beside a conversion or a recording of
            the same name: a machine's own file, a packed one, or a list of RR intervals.
    """

    entries: list[Entry]
    gives_way: bool


def peek(source: RecordingSource, entry: Entry) -> Members:
    """Return the recordings in a file, as its format's `members` does."""
    try:
        files = RecordFiles(source.file_system, entry, PEEKED_BYTES)
        if entry.format not in SUFFIXES_BY_MACHINE_FORMAT:
            return reader(entry.format).members(files)
        found = format_by_content(files) if entry.size else None
        if not isinstance(found, str):
            return found.cause if isinstance(found, Unread) else UNKNOWN_FORMAT
        return [None] if found != "dicom" or reader(found).holds_recording(files) else OTHER_DICOM
    except Exception:
        return None


class Recogniser:
    """Tells what files hold, and remembers the series that need no more opening."""

    def __init__(self, source: RecordingSource, options: ReadOptions, peek: Peek) -> None:
        self._source, self._options, self._peek = source, options, peek
        # For each series, how many files in a row held one recording, and the largest's size.
        self._series: dict[str, tuple[int, int]] = {}

    def recognise(
        self, record_id: str, suffix: str, path: str, info: Callable[[str], FileInfo]
    ) -> Recognised | str:
        """Return the recordings in the file at `path`, or why it is passed over."""
        name, is_named = path.rpartition("/")[2].lower(), path == self._source.file
        inner = suffix.lower().removesuffix(GZIP)
        # DICOM files often have no suffix.
        format_name = FORMAT_BY_SUFFIX.get(
            inner, "table" if is_named else None if inner else "dicom"
        )
        if format_name is None:
            return UNREAD_BY_SUFFIX[inner].cause if inner in UNREAD_BY_SUFFIX else UNKNOWN_FORMAT
        if DOCUMENT.fullmatch(name) and (format_name == "table" or not inner) and not is_named:
            return A_DOCUMENT

        entry = Entry(record_id, format_name, (info(path),))
        gives_way = format_name in SUFFIXES_BY_MACHINE_FORMAT or name.endswith(GZIP)
        if inner or is_named:
            members = self._members(entry, NUMBERING.sub("", name))
        else:
            members = self._peek(self._source, entry) or UNKNOWN_FORMAT
        if not members and self.is_table_of_another_kind(entry):
            members, gives_way = [None], True
        if isinstance(members, str) or not members:
            # A file that was asked for by name is owed the reason why it is no recording.
            return Recognised([entry], gives_way) if is_named else str(members or NO_RECORDING)
        return Recognised([entry._replace(member=member) for member in members], gives_way)

    def _members(self, entry: Entry, series: str) -> list[str | None] | str:
        """Return what a file holds, without opening it if its series has shown that already."""
        n_single, largest = self._series.get(series, (0, 0))
        if n_single >= TRUSTED_AFTER and entry.size <= TRUSTED_GROWTH * largest:
            return [None]
        members = self._peek(self._source, entry)
        if members is None:
            return [None]  # Reading it fails in the same way, and the failure gets its row.
        if len(self._series) > MOST_SERIES:
            self._series.clear()
        # Nothing in its name tells a DICOM image or report from an ECG.
        if members == [None] and entry.format != "dicom":
            self._series[series] = (n_single + 1, max(largest, entry.size))
        else:
            self._series.pop(series, None)
        return members

    def is_table_of_another_kind(self, entry: Entry) -> bool:
        """Return whether the entry is a table of RR intervals, or of a misnamed ECG."""
        if entry.format != "table":
            return False
        files = RecordFiles(self._source.file_system, entry, PEEKED_BYTES, self._options)
        try:
            return bool(reader("table").holds_recording_after_all(files))
        except Exception:
            return False
