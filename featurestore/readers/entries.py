"""Which recordings the files of one folder are, and what their ids are."""

import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from featurestore.readers.beats import read_beats
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.recognition import Members, Peek, Recognised, Recogniser, peek
from featurestore.readers.formats.registry import BEATS_ALONE, FORMAT_BY_SUFFIX, reader
from featurestore.readers.formats.signatures import INNER_ARCHIVE
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.archives import GZIP, ZIP, Archive, ArchiveFiles
from featurestore.readers.sources.content import DEFAULT_OPTIONS, Entry, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo, Folder
from featurestore.readers.sources.source import RecordingSource, absolute

__all__ = ["EntryFinder", "Members", "PassedOver", "Peek", "Stems", "peek"]

HEADER = ".hea"
SIGNAL_SUFFIXES = (".dat", ".mat")
SURROGATE = re.compile("[\ud800-\udfff]")
# A DICOM file may be named by its UID, whose last number is no suffix.
UID = re.compile(r".*\.\d+\.\d+\.\d+")
# So many members are looked for beside an archive, to tell whether it was unpacked there.
SOUGHT_MEMBERS = 16

HIDDEN = "hidden"
LABELS = "the file of labels"
SHADOWED = "shares its id with a file that is read"
UNPACKED = "an archive that is unpacked beside itself"
OUTSIDE = "named as if outside its archive"
NO_BEATS = "named as beats are, and lists none"
BESIDE_MANY = "beats beside a file of many recordings"

Suffixes = tuple[str, ...]
Info = Callable[[str], FileInfo | None]


class PassedOver(NamedTuple):
    """A file that is no recording nor part of one.

    Attributes:
        path: Below the root.
        kind: Its suffix, or "hidden".
        cause: Why, in a few words that name no file.
        is_unreadable: Whether it is an archive that can't be opened, whose recordings aren't gone.
    """

    path: str
    kind: str
    cause: str
    is_unreadable: bool = False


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


class _Stem(NamedTuple):
    """The files whose paths begin with `path`, and whose recording would have `record_id`."""

    path: str
    record_id: str
    info: Info
    named_by_header: Iterable[str]
    names_folder: bool

    def file(self, suffix: str) -> FileInfo:
        return _info(self.info, self.path + suffix)

    def passed_over(self, suffix: str, cause: str) -> PassedOver:
        return PassedOver(self.path + suffix, suffix.lower() or "without suffix", cause)


class EntryFinder:
    """Turns the files of a source's folders into entries. A zip file is a folder to it."""

    def __init__(
        self,
        source: RecordingSource,
        annotations: str | None = None,
        exclude: Iterable[str | os.PathLike[str]] = (),
        peek: Peek = peek,
        options: ReadOptions = DEFAULT_OPTIONS,
    ) -> None:
        """Prepare to look; files of `annotations` and of the option `beats` are companions."""
        self.source = source
        self._options = options
        self._recogniser = Recogniser(source, options, peek)
        self._annotations = "." + annotations.lstrip(".").lower() if annotations else None
        self._beats = options.beats_endings
        root = source.root.rstrip("/") + "/"
        self._excluded = {absolute(path).removeprefix(root) for path in exclude}

    def folder_of(self, name: str) -> Folder:
        """Return one file and its companions, asked for by name: its folder may hold millions."""
        files = self.source.file_system
        prefix = name[: name.rfind("/") + 1]
        stem, suffix = self._split(name.removeprefix(prefix))
        others = [*self._beats, *(suffix + ending for ending in self._beats)]
        if _unpacked(suffix) in (HEADER, *SIGNAL_SUFFIXES, *self._beats):
            others += [HEADER, *SIGNAL_SUFFIXES, self._annotations or HEADER]
        others += [other + GZIP for other in others if suffix.endswith(GZIP)]
        paths = {name, *(prefix + stem + (s.upper() if suffix.isupper() else s) for s in others)}
        infos = {path: info for path in paths if (info := files.info(path))}
        stem_folder = [stem] if files.is_folder(prefix + stem) else []
        return Folder(prefix, [path.removeprefix(prefix) for path in infos], stem_folder, infos.get)

    def group(self, folder: Folder) -> Stems:
        """Return a folder's names by stem. This looks at no file but the rare lone header."""
        suffixes_by_stem: dict[str, Suffixes] = {}
        hidden = []
        # A million records share one tuple of suffixes.
        shared: dict[Suffixes, Suffixes] = {}
        for name in folder.names:
            if name.startswith((".", "~$")) and folder.prefix + name != self.source.file:
                hidden.append(name)
                continue
            stem, suffix = name[:-4], name[-4:]
            if self._beats or suffix not in (HEADER, *SIGNAL_SUFFIXES):
                stem, suffix = self._split(name)
            suffixes = (*suffixes_by_stem.get(stem, ()), suffix)
            suffixes_by_stem[stem] = shared.setdefault(suffixes, suffixes)
        subfolders = suffixes_by_stem.keys() & folder.subfolders
        named, claimed = self._follow_lone_headers(folder, suffixes_by_stem)
        return Stems(folder.prefix, suffixes_by_stem, subfolders, named, claimed, hidden)

    def entries(self, stems: Stems, info: Info) -> Iterator[Entry | PassedOver]:
        """Yield the recordings that the source means, and the files that it means in vain."""
        for found in self._entries_in(stems, info):
            if isinstance(found, PassedOver):
                if self._is_meant(found.path):
                    yield found._replace(path=_escaped(found.path), kind=_escaped(found.kind))
            elif self.source.glob is None or any(self._is_meant(f.path) for f in found.files):
                yield found if found.record_id.isascii() else _storable(found)

    def _is_meant(self, path: str) -> bool:
        return self.source.file is not None or self.source.covers(path)

    def _split(self, name: str) -> tuple[str, str]:
        """Return a name's stem and its suffix, which may be of several parts: `.csv.gz`."""
        core = name[: len(_unpacked(name))] if name[-3:].lower() == GZIP else name
        if ending := next((each for each in self._beats if core.lower().endswith(each)), None):
            # The beats of r01.edf may be r01.edf.qrs.
            stem, suffix = os.path.splitext(core[: -len(ending)])
            stem += "" if suffix.lower() in FORMAT_BY_SUFFIX else suffix
        else:
            stem = core if UID.fullmatch(core) or "." not in core else core.rpartition(".")[0]
        return stem, name[len(stem) :]

    def _entries_in(self, stems: Stems, info: Info) -> Iterator[Entry | PassedOver]:
        yield from (PassedOver(stems.prefix + name, HIDDEN, HIDDEN) for name in stems.hidden)
        claimed, id_prefix = stems.claimed, stems.prefix
        if archive := self._archive_around(stems.prefix):
            end = len(archive.info.path)
            id_prefix = id_prefix[: end - len(ZIP)] + id_prefix[end:]
        plain_records: dict[Suffixes, Suffixes | None] = {}
        for stem in sorted(stems.suffixes):
            suffixes, path = stems.suffixes[stem], stems.prefix + stem
            if suffixes not in plain_records:
                plain_records[suffixes] = _as_plain_record(suffixes)
            plain = plain_records[suffixes]
            if plain and not (claimed and any(path + suffix in claimed for suffix in plain)):
                files = [_info(info, path + suffix) for suffix in plain]
                yield Entry(id_prefix + stem, "wfdb", tuple(files))
            else:
                named = stems.named_by_header.get(stem, ())
                yield from self._entries_of(
                    _Stem(path, id_prefix + stem, info, named, stem in stems.subfolders),
                    sorted(s for s in suffixes if path + s.removesuffix(GZIP) not in claimed),
                )

    def _follow_lone_headers(
        self, folder: Folder, suffixes_by_stem: dict[str, Suffixes]
    ) -> tuple[dict[str, list[str]], set[str]]:
        """Return the files named by headers with no signal file of their own name, and all those.

        They may be segments, which look like records, or MATLAB files, which look like recordings.
        """
        lone = {
            suffixes
            for suffixes in set(suffixes_by_stem.values())
            if _header_among(suffixes)
            and not any(_unpacked(s) in SIGNAL_SUFFIXES for s in suffixes)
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

    def _entries_of(self, stem: _Stem, suffixes: list[str]) -> Iterator[Entry | PassedOver]:
        """Yield the recordings among the files of one stem, and the files that are none."""
        doubles = [s for s in suffixes if s.lower().endswith(GZIP) and s[: -len(GZIP)] in suffixes]
        yield from (stem.passed_over(suffix, UNPACKED) for suffix in doubles)
        beats = [s for s in suffixes if _unpacked(s).endswith(self._beats) and s not in doubles]
        beats = [suffix for suffix in beats if stem.path + suffix not in self._excluded][:1]
        others = [suffix for suffix in suffixes if suffix not in doubles + beats]
        archives = [suffix for suffix in others if _unpacked(suffix) == ZIP]

        found: dict[str, Recognised] = {}
        for suffix, outcome in self._recognise(stem, [s for s in others if s not in archives]):
            if isinstance(outcome, str):
                yield stem.passed_over(suffix, outcome)
            else:
                found[suffix] = outcome
        single = {s: each for s, each in found.items() if each.entries[0].member is None}
        many = [each for suffix, each in found.items() if suffix not in single]

        for suffix in self._shadowed(single):
            del single[suffix]
            yield stem.passed_over(suffix, SHADOWED)
        entries = [each.entries[0] for each in single.values()]
        if len(entries) > 1:
            yield _clash(entries)
        elif entries:
            yield entries[0]._replace(files=(*entries[0].files, *map(stem.file, beats)))
        elif beats:
            yield stem.passed_over(beats[0], BESIDE_MANY) if many else self._alone(stem, beats[0])

        for each in many:
            # Where members' ids could meet those of another file or folder, they keep the suffix.
            n_rivals = sum(each.gives_way or not other.gives_way for other in many)
            suffix = each.entries[0].files[0].path[len(stem.path) :]
            prefix = stem.record_id + ("" if n_rivals == 1 and not stem.names_folder else suffix)
            yield from (one._replace(record_id=f"{prefix}/{one.member}") for one in each.entries)
        for index, suffix in enumerate(archives):
            if (many or index) and self.source.file is None:
                yield stem.passed_over(suffix, SHADOWED)
            else:
                yield from self._entries_of_archive(stem, suffix)

    def _shadowed(self, rivals: dict[str, Recognised]) -> list[str]:
        """Return the suffixes of those that give way to another file with their id."""
        if len(rivals) < 2:
            return []
        yielding = [
            suffix
            for suffix, found in rivals.items()
            if found.gives_way or self._recogniser.is_table_of_another_kind(found.entries[0])
        ]
        firm = (found.entries[0] for suffix, found in rivals.items() if suffix not in yielding)
        is_any_meant = any(self._is_meant(file.path) for entry in firm for file in entry.files)
        return yielding if is_any_meant else []

    def _recognise(
        self, stem: _Stem, suffixes: list[str]
    ) -> Iterator[tuple[str, Recognised | str]]:
        """Yield each suffix with its recordings or the cause of none, but for a header's own."""
        if header := _header_among(suffixes):
            companions = (*SIGNAL_SUFFIXES, self._annotations)
            own = [header, *(s for s in suffixes if _unpacked(s) in companions and s != header)]
            files = list(map(stem.file, own))
            listed = {file.path for file in files}
            files += filter(None, (stem.info(p) for p in stem.named_by_header if p not in listed))
            entry = Entry(stem.record_id, "wfdb", tuple(files))
            yield header, Recognised([entry], gives_way=header.lower() != HEADER)
            suffixes = [suffix for suffix in suffixes if suffix not in own]
        for suffix in suffixes:
            path = stem.path + suffix
            if path in self._excluded:
                yield suffix, LABELS
            else:
                yield suffix, self._recogniser.recognise(
                    stem.record_id, suffix, path, lambda path: _info(stem.info, path)
                )  # fmt: skip

    def _alone(self, stem: _Stem, suffix: str) -> Entry | PassedOver:
        """Return the entry of beats that have no recording, unless the file is something else."""
        entry = Entry(stem.record_id, BEATS_ALONE, (stem.file(suffix),))
        try:
            files = RecordFiles(self.source.file_system, entry, options=self._options)
            read_beats(files, entry.files[0], None)
        except RecordingError as error:
            is_of_another_kind = error.kind in (FailureCause.MALFORMED, FailureCause.EMPTY)
            if is_of_another_kind and self.source.file is None:
                return stem.passed_over(suffix, NO_BEATS)
        return entry

    def _archive_around(self, path: str) -> Archive | None:
        files = self.source.file_system
        return files.archive_around(path) if isinstance(files, ArchiveFiles) else None

    def _entries_of_archive(self, stem: _Stem, suffix: str) -> Iterator[Entry | PassedOver]:
        path = stem.path + suffix
        if not self.source.enters(path + "/"):
            return
        if suffix.lower() != ZIP or self._archive_around(path):
            yield stem.passed_over(suffix, INNER_ARCHIVE.cause)
            return
        try:
            archive = self._archive_around(path + "/")
            if archive is None:
                raise OSError("there is no such file")
        except OSError as error:
            cause = f"an archive that can't be opened: {error.strerror or error}"
            yield stem.passed_over(suffix, cause)._replace(is_unreadable=True)
            return
        if self.source.file is None and self._is_unpacked(stem, archive):
            yield stem.passed_over(suffix, UNPACKED)
            return
        yield from (PassedOver(f"{path}/{name}", OUTSIDE, OUTSIDE) for name in archive.outside)
        for folder in archive.folders():
            yield from self._entries_in(self.group(folder), folder.info)

    def _is_unpacked(self, stem: _Stem, archive: Archive) -> bool:
        """Return whether a folder has its name, or its recordings' files stand beside it."""
        if stem.names_folder and self.source.enters(stem.path + "/"):
            return True
        folder = stem.path[: stem.path.rfind("/") + 1]
        recordings = (
            (name, member.size)
            for name, member in archive.members.items()
            if _unpacked(self._split(name)[1]) in ("", *FORMAT_BY_SUFFIX)
            and not re.search(
                r"(?i)(?:^|/)(?:\.|__MACOSX|read.?me|licen|records$|annotators$)", name
            )
        )
        for name, size in itertools.islice(recordings, SOUGHT_MEMBERS):
            for path in {folder + name, folder + name.partition("/")[2]} - {folder}:
                beside = self.source.file_system.info(path)
                if beside and beside.size == size and self.source.covers(path):
                    return self._holds_same(archive, name, path)
        return False

    def _holds_same(self, archive: Archive, name: str, path: str) -> bool:
        """Return whether a member begins as a file does: two recordings may be of one size."""
        try:
            return archive.read(name, 0, 2**16) == self.source.file_system.read(path, 0, 2**16)
        except OSError:
            return False


def _unpacked(suffix: str) -> str:
    """Return the suffix of what a file holds, in lower case: `.csv` for `.CSV.gz`."""
    return suffix.lower().removesuffix(GZIP)


def _as_plain_record(suffixes: Suffixes) -> Suffixes | None:
    """Return the suffixes in order if they are a header and its signal file, and no more."""
    if HEADER in suffixes and len(suffixes) == 2:
        for suffix in SIGNAL_SUFFIXES:
            if suffix in suffixes:
                return HEADER, suffix
    return None


def _header_among(suffixes: Iterable[str]) -> str | None:
    return min(
        (suffix for suffix in suffixes if _unpacked(suffix) == HEADER), key=len, default=None
    )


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
