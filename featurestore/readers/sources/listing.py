"""Finding the recordings of a source, a folder at a time, opening as few files as possible."""

import collections
import os
import re
from collections.abc import Callable, Iterable, Iterator

from featurestore.errors import ReadError, counted, listed
from featurestore.readers.formats.registry import FORMAT_BY_SUFFIX, reader
from featurestore.readers.sources.content import Entry, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo, Folder
from featurestore.readers.sources.source import RecordingSource, absolute

HEADER = ".hea"
SIGNAL_SUFFIXES = (".dat", ".mat")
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
SURROGATE = re.compile("[\ud800-\udfff]")

Suffixes = tuple[str, ...]
Members = list[str | None] | None
Peek = Callable[[RecordingSource, Entry], Members]


def peek(source: RecordingSource, entry: Entry) -> Members:
    """Return the recordings in a file, as its format's `members` does; None if that fails."""
    try:
        return reader(entry.format).members(RecordFiles(source.file_system, entry, PEEKED_BYTES))
    except Exception:
        return None


class Listing:
    """The entries of a source. Iterate over it once; the counts are complete after that.

    Attributes:
        found: How many entries it has yielded.
        passed_over: How many files were no recording nor part of one, by their suffix.
        unreadable: Folders that couldn't be opened. What they hold must not count as gone.
    """

    def __init__(
        self,
        source: RecordingSource,
        annotations: str | None = None,
        exclude: Iterable[str | os.PathLike[str]] = (),
        peek: Peek = peek,
    ) -> None:
        """Prepare to list; files with the suffix `annotations` count as companions."""
        self.source = source
        self.found = 0
        self._peek = peek
        self.passed_over: collections.Counter[str] = collections.Counter()
        self.unreadable: list[str] = []
        self._annotations = "." + annotations.lstrip(".").lower() if annotations else None
        root = source.root.rstrip("/") + "/"
        self._excluded = {absolute(path).removeprefix(root) for path in exclude}
        # For each series, how many files in a row held one recording, and the largest's size.
        self._series: dict[str, tuple[int, int]] = {}

    def __iter__(self) -> Iterator[Entry]:
        try:
            for folder in self._folders():
                for entry in self._entries_in(folder):
                    if self.source.glob is None or self._is_meant(entry):
                        self.found += 1
                        yield entry if entry.record_id.isascii() else _storable(entry)
        except OSError as error:
            raise ReadError(
                f"{self.source.location} can't be listed ({error.strerror or error}); "
                "check that it exists and may be read."
            ) from None

    def describe_passed_over(self) -> str:
        """Return the files passed over as part of a sentence: "3 files (2 .pdf, 1 hidden)"."""
        kinds = (f"{count:,} {kind}" for kind, count in self.passed_over.most_common())
        total = counted(self.passed_over.total(), "file")
        return f"{total} ({listed(kinds, most=5)})" if self.passed_over else total

    def nothing_found(self) -> ReadError:
        """Return the error for a source that holds no recording."""
        beside = f", only {self.describe_passed_over()} of other kinds" if self.passed_over else ""
        return ReadError(
            f"{self.source.location} holds no recordings{beside}; "
            f"point to files that end in {listed(FORMAT_BY_SUFFIX)}."
        )

    def _folders(self) -> Iterator[Folder]:
        files, name = self.source.file_system, self.source.file
        if name is None:
            yield from files.walk(self.source.enters, self.unreadable)
            return
        # One file's companions are asked for by name: its folder may hold millions.
        stem, suffix = os.path.splitext(name)
        prefix, paths = name[: name.rfind("/") + 1], {name}
        if suffix.lower() in (HEADER, *SIGNAL_SUFFIXES):
            others = (HEADER, *SIGNAL_SUFFIXES, self._annotations or HEADER)
            paths.update(stem + (other.upper() if suffix.isupper() else other) for other in others)
        infos = {path: info for path in paths if (info := files.info(path))}
        stem_folder = [stem.removeprefix(prefix)] if files.is_folder(stem) else []
        yield Folder(prefix, [path.removeprefix(prefix) for path in infos], stem_folder, infos.get)

    def _entries_in(self, folder: Folder) -> Iterator[Entry]:
        suffixes_by_stem = self._group(folder)
        named_by_header, claimed = self._follow_lone_headers(folder, suffixes_by_stem)
        plain_records: dict[Suffixes, Suffixes | None] = {}
        for stem in sorted(suffixes_by_stem):
            suffixes, record_id = suffixes_by_stem[stem], folder.prefix + stem
            if suffixes not in plain_records:
                plain_records[suffixes] = self._as_plain_record(suffixes)
            plain = plain_records[suffixes]
            if plain and not (claimed and any(record_id + suffix in claimed for suffix in plain)):
                files = [_info(folder, record_id + suffix) for suffix in plain]
                yield Entry(record_id, "wfdb", tuple(files))
            else:
                free = [suffix for suffix in suffixes if record_id + suffix not in claimed]
                yield from self._entries_of(folder, stem, free, named_by_header.get(stem, ()))

    def _group(self, folder: Folder) -> dict[str, Suffixes]:
        suffixes_by_stem: dict[str, Suffixes] = {}
        # A million records share one tuple of suffixes.
        shared: dict[Suffixes, Suffixes] = {}
        for name in folder.names:
            stem, dot, ending = name.rpartition(".")
            if name.startswith((".", "~$")) and folder.prefix + name != self.source.file:
                self._pass_over(folder.prefix + name, "hidden")
                continue
            if not dot:
                stem, ending = name, ""
            suffixes = (*suffixes_by_stem.get(stem, ()), dot + ending)
            suffixes_by_stem[stem] = shared.setdefault(suffixes, suffixes)
        return suffixes_by_stem

    def _as_plain_record(self, suffixes: Suffixes) -> Suffixes | None:
        """Return the suffixes in order if they are a header and its signal file, and no more."""
        if HEADER in suffixes and len(suffixes) == 2:
            for suffix in SIGNAL_SUFFIXES:
                if suffix in suffixes:
                    return HEADER, suffix
        return None

    def _follow_lone_headers(
        self, folder: Folder, suffixes_by_stem: dict[str, Suffixes]
    ) -> tuple[dict[str, list[str]], set[str]]:
        """Return the files named by headers with no signal file of their own name, and all those.

        They may be segments, which look like records, or MATLAB files, which look like recordings.
        """
        lone = {
            suffixes
            for suffixes in set(suffixes_by_stem.values())
            if _header_among(suffixes) and not any(s.lower() in SIGNAL_SUFFIXES for s in suffixes)
        }
        stems = [stem for stem, suffixes in suffixes_by_stem.items() if suffixes in lone]
        named_by_header: dict[str, list[str]] = {}
        claimed: set[str] = set()
        while stems:
            stem = stems.pop()
            header = _header_among(suffixes_by_stem.get(stem, ()))
            if header is None or stem in named_by_header:
                continue
            entry = Entry(stem, "wfdb", (_info(folder, folder.prefix + stem + header),))
            paths = reader("wfdb").companions(RecordFiles(self.source.file_system, entry))
            named_by_header[stem] = paths
            claimed.update(paths)
            # Segments may share one signal file that is named after the whole record.
            if not any(path.endswith(HEADER) for path in paths):
                stems += [os.path.splitext(path)[0].removeprefix(folder.prefix) for path in paths]
        return named_by_header, claimed

    def _entries_of(
        self, folder: Folder, stem: str, suffixes: list[str], named: Iterable[str]
    ) -> list[Entry]:
        """Return the recordings among the files of one stem."""
        record_id = folder.prefix + stem
        candidates: list[list[Entry]] = []
        others = sorted(suffixes)
        if header := _header_among(suffixes):
            own = [
                header,
                *(s for s in others if s.lower() in (*SIGNAL_SUFFIXES, self._annotations)),
            ]
            files = [_info(folder, record_id + suffix) for suffix in own]
            listed_paths = {file.path for file in files}
            files += filter(None, (folder.info(path) for path in named if path not in listed_paths))
            candidates.append([Entry(record_id, "wfdb", tuple(files))])
            others = [suffix for suffix in others if suffix not in own]
        for suffix in others:
            if entries := self._recordings_in(folder, stem, suffix):
                candidates.append(entries)
            else:
                self._pass_over(record_id + suffix, suffix.lower() or "without suffix")

        single = [entries[0] for entries in candidates if entries[0].member is None]
        many = [entries for entries in candidates if entries[0].member is not None]
        found = [_clash(single)] if len(single) > 1 else single
        for entries in many:
            # Where members' ids could meet those of another file or folder, they keep the suffix.
            is_unique = len(many) == 1 and stem not in folder.subfolders
            prefix = record_id if is_unique else entries[0].files[0].path
            found += [entry._replace(record_id=f"{prefix}/{entry.member}") for entry in entries]
        return found

    def _recordings_in(self, folder: Folder, stem: str, suffix: str) -> list[Entry]:
        path = folder.prefix + stem + suffix
        is_named = path == self.source.file
        format_name = FORMAT_BY_SUFFIX.get(suffix.lower(), "table" if is_named else None)
        if format_name is None or path in self._excluded:
            return []
        if DOCUMENT.fullmatch(stem) and format_name == "table" and not is_named:
            return []
        entry = Entry(folder.prefix + stem, format_name, (_info(folder, path),))
        members = self._members(entry, NUMBERING.sub("", (stem + suffix).lower()))
        # A file that was asked for by name is owed the reason why it is no recording.
        return [entry._replace(member=member) for member in members or [None] * is_named]

    def _members(self, entry: Entry, series: str) -> list[str | None]:
        """Return what a file holds, without opening it if its series has shown that already."""
        n_single, largest = self._series.get(series, (0, 0))
        if n_single >= TRUSTED_AFTER and entry.size <= TRUSTED_GROWTH * largest:
            return [None]
        members = self._peek(self.source, entry)
        if members is None:
            return [None]  # Reading it fails in the same way, and the failure gets its row.
        if len(self._series) > MOST_SERIES:
            self._series.clear()
        if members == [None]:
            self._series[series] = (n_single + 1, max(largest, entry.size))
        else:
            self._series.pop(series, None)
        return members

    def _is_meant(self, entry: Entry) -> bool:
        return any(self.source.covers(file.path) for file in entry.files)

    def _pass_over(self, path: str, kind: str) -> None:
        if self.source.covers(path):
            self.passed_over[_escaped(kind)] += 1


def find_entry(root: str, path: str, record_id: str) -> Entry:
    """Return the entry of a recording that an earlier listing found in the file at `path`."""
    for entry in Listing(RecordingSource(root, file=path)):
        if entry.record_id == record_id:
            return entry
    raise ReadError(f"{root}/{path} no longer holds {record_id!r}; put it back, or extract again.")


def _header_among(suffixes: Iterable[str]) -> str | None:
    return next((suffix for suffix in suffixes if suffix.lower() == HEADER), None)


def _info(folder: Folder, path: str) -> FileInfo:
    # A broken link stays in the listing, so that it fails aloud when it is read.
    return folder.info(path) or FileInfo(path, 0, 0)


def _clash(entries: list[Entry]) -> Entry:
    paths = " and ".join(entry.files[0].path for entry in entries)
    return entries[0]._replace(
        files=tuple(file for entry in entries for file in entry.files),
        problem=f"{paths} would share the id {entries[0].record_id!r}; rename or move all but one.",
    )


def _storable(entry: Entry) -> Entry:
    """Return the entry, as a failure if its name isn't text that a table can hold."""
    if not SURROGATE.search(entry.record_id):
        return entry
    files = tuple(file._replace(path=_escaped(file.path)) for file in entry.files)
    problem = f"The name of {files[0].path} isn't valid UTF-8; rename it."
    return Entry(_escaped(entry.record_id), entry.format, files, problem=problem)


def _escaped(name: str) -> str:
    return os.fsencode(name).decode(errors="backslashreplace")
