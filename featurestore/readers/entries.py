"""Which recordings the files of one folder are, found by opening as few of them as possible."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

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
Info = Callable[[str], FileInfo | None]


class PassedOver(NamedTuple):
    """A file that is no recording nor part of one. `kind` is its suffix, or "hidden"."""

    path: str
    kind: str


class Stems(NamedTuple):
    """A folder's file names by stem, with all else that takes the whole folder to know.

    Attributes:
        prefix: The folder's path below the root.
        suffixes: The suffixes of each stem's files.
        subfolders: Those of the stems that also name a folder.
        named_by_header: For a header with no signal file of its own name, the files that it names.
        claimed: All of those files.
        hidden: The names that have no stem.
    """

    prefix: str
    suffixes: dict[str, Suffixes]
    subfolders: set[str]
    named_by_header: dict[str, list[str]]
    claimed: set[str]
    hidden: list[str]


def peek(source: RecordingSource, entry: Entry) -> Members:
    """Return the recordings in a file, as its format's `members` does; None if that fails."""
    try:
        return reader(entry.format).members(RecordFiles(source.file_system, entry, PEEKED_BYTES))
    except Exception:
        return None


class EntryFinder:
    """Turns the files of a source's folders into entries."""

    def __init__(
        self,
        source: RecordingSource,
        annotations: str | None = None,
        exclude: Iterable[str | os.PathLike[str]] = (),
        peek: Peek = peek,
    ) -> None:
        """Prepare to look; files with the suffix `annotations` count as companions."""
        self.source = source
        self._peek = peek
        self._annotations = "." + annotations.lstrip(".").lower() if annotations else None
        root = source.root.rstrip("/") + "/"
        self._excluded = {absolute(path).removeprefix(root) for path in exclude}
        # For each series, how many files in a row held one recording, and the largest's size.
        self._series: dict[str, tuple[int, int]] = {}

    def folder_of(self, name: str) -> Folder:
        """Return one file and its companions, asked for by name: its folder may hold millions."""
        files = self.source.file_system
        stem, suffix = os.path.splitext(name)
        prefix, paths = name[: name.rfind("/") + 1], {name}
        if suffix.lower() in (HEADER, *SIGNAL_SUFFIXES):
            others = (HEADER, *SIGNAL_SUFFIXES, self._annotations or HEADER)
            paths.update(stem + (other.upper() if suffix.isupper() else other) for other in others)
        infos = {path: info for path in paths if (info := files.info(path))}
        stem_folder = [stem.removeprefix(prefix)] if files.is_folder(stem) else []
        return Folder(prefix, [path.removeprefix(prefix) for path in infos], stem_folder, infos.get)

    def group(self, folder: Folder) -> Stems:
        """Return a folder's names by stem. This looks at no file but the rare lone header."""
        suffixes_by_stem: dict[str, Suffixes] = {}
        hidden = []
        # A million records share one tuple of suffixes.
        shared: dict[Suffixes, Suffixes] = {}
        for name in folder.names:
            stem, dot, ending = name.rpartition(".")
            if name.startswith((".", "~$")) and folder.prefix + name != self.source.file:
                hidden.append(name)
                continue
            if not dot:
                stem, ending = name, ""
            suffixes = (*suffixes_by_stem.get(stem, ()), dot + ending)
            suffixes_by_stem[stem] = shared.setdefault(suffixes, suffixes)
        subfolders = suffixes_by_stem.keys() & folder.subfolders
        named, claimed = self._follow_lone_headers(folder, suffixes_by_stem)
        return Stems(folder.prefix, suffixes_by_stem, subfolders, named, claimed, hidden)

    def entries(self, stems: Stems, info: Info) -> Iterator[Entry | PassedOver]:
        """Yield the recordings that the source means, and the files that it means in vain."""
        covers = self.source.covers
        for found in self._entries_in(stems, info):
            if isinstance(found, PassedOver):
                if covers(found.path):
                    yield PassedOver._make(map(_escaped, found))
            elif self.source.glob is None or any(covers(file.path) for file in found.files):
                yield found if found.record_id.isascii() else _storable(found)

    def _entries_in(self, stems: Stems, info: Info) -> Iterator[Entry | PassedOver]:
        yield from (PassedOver(stems.prefix + name, "hidden") for name in stems.hidden)
        claimed = stems.claimed
        plain_records: dict[Suffixes, Suffixes | None] = {}
        for stem in sorted(stems.suffixes):
            suffixes, record_id = stems.suffixes[stem], stems.prefix + stem
            if suffixes not in plain_records:
                plain_records[suffixes] = self._as_plain_record(suffixes)
            plain = plain_records[suffixes]
            if plain and not (claimed and any(record_id + suffix in claimed for suffix in plain)):
                files = [_info(info, record_id + suffix) for suffix in plain]
                yield Entry(record_id, "wfdb", tuple(files))
            else:
                free = [suffix for suffix in suffixes if record_id + suffix not in claimed]
                yield from self._entries_of(stems, info, stem, free)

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
            entry = Entry(stem, "wfdb", (_info(folder.info, folder.prefix + stem + header),))
            paths = reader("wfdb").companions(RecordFiles(self.source.file_system, entry))
            named_by_header[stem] = paths
            claimed.update(paths)
            # Segments may share one signal file that is named after the whole record.
            if not any(path.endswith(HEADER) for path in paths):
                stems += [os.path.splitext(path)[0].removeprefix(folder.prefix) for path in paths]
        return named_by_header, claimed

    def _entries_of(
        self, stems: Stems, info: Info, stem: str, suffixes: list[str]
    ) -> Iterator[Entry | PassedOver]:
        """Yield the recordings among the files of one stem, and the files that are none."""
        record_id, named = stems.prefix + stem, stems.named_by_header.get(stem, ())
        candidates: list[list[Entry]] = []
        others = sorted(suffixes)
        if header := _header_among(suffixes):
            own = [
                header,
                *(s for s in others if s.lower() in (*SIGNAL_SUFFIXES, self._annotations)),
            ]
            files = [_info(info, record_id + suffix) for suffix in own]
            listed_paths = {file.path for file in files}
            files += filter(None, (info(path) for path in named if path not in listed_paths))
            candidates.append([Entry(record_id, "wfdb", tuple(files))])
            others = [suffix for suffix in others if suffix not in own]
        for suffix in others:
            if entries := self._recordings_in(stems.prefix, info, stem, suffix):
                candidates.append(entries)
            else:
                yield PassedOver(record_id + suffix, suffix.lower() or "without suffix")

        single = [entries[0] for entries in candidates if entries[0].member is None]
        many = [entries for entries in candidates if entries[0].member is not None]
        yield from [_clash(single)] if len(single) > 1 else single
        for entries in many:
            # Where members' ids could meet those of another file or folder, they keep the suffix.
            is_unique = len(many) == 1 and stem not in stems.subfolders
            prefix = record_id if is_unique else entries[0].files[0].path
            yield from (entry._replace(record_id=f"{prefix}/{entry.member}") for entry in entries)

    def _recordings_in(self, prefix: str, info: Info, stem: str, suffix: str) -> list[Entry]:
        path = prefix + stem + suffix
        is_named = path == self.source.file
        format_name = FORMAT_BY_SUFFIX.get(suffix.lower(), "table" if is_named else None)
        if format_name is None or path in self._excluded:
            return []
        if DOCUMENT.fullmatch(stem) and format_name == "table" and not is_named:
            return []
        entry = Entry(prefix + stem, format_name, (_info(info, path),))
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


def _header_among(suffixes: Iterable[str]) -> str | None:
    return next((suffix for suffix in suffixes if suffix.lower() == HEADER), None)


def _info(info: Info, path: str) -> FileInfo:
    # A broken link stays in the listing, so that it fails aloud when it is read.
    return info(path) or FileInfo(path, 0, 0)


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
