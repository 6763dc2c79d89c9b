"""The recordings of a source: all of them, or one part's while other processes list the rest."""

import collections
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from featurestore.errors import MOST_REPORTED, ReadError, counted, listed
from featurestore.readers.entries import EntryFinder, Info, PassedOver, Stems
from featurestore.readers.formats.recognition import Peek, peek
from featurestore.readers.formats.registry import FORMAT_BY_SUFFIX
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources.content import DEFAULT_OPTIONS, Entry
from featurestore.readers.sources.filesystem import Folder, ListedFolder, Scope, Unreadable
from featurestore.readers.sources.source import RecordingSource

# So many of the files that were passed over are named in a message.
NAMED = 4


class Shard(NamedTuple):
    """Some of the stems of a large folder, and the way to their files' sizes and times."""

    stems: Stems
    info: Info


class ListingCounts:
    """What a listing has seen.

    Attributes:
        found: How many entries.
        passed_over: How many files were no recording nor part of one, by their suffix.
        passed_over_causes: The same by cause.
        passed_over_files: The first of those files.
        unreadable: Folders and archives that couldn't be opened. What they hold isn't gone.
    """

    def __init__(self, source: RecordingSource) -> None:
        self.source = source
        self.found = 0
        self.passed_over: collections.Counter[str] = collections.Counter()
        self.passed_over_causes: collections.Counter[str] = collections.Counter()
        self.passed_over_files: list[PassedOver] = []
        self.unreadable: list[str] = []

    def update(self, other: "ListingCounts") -> None:
        """Add what the listing of another part has seen."""
        self.found += other.found
        self.passed_over.update(other.passed_over)
        self.passed_over_causes.update(other.passed_over_causes)
        files = sorted([*self.passed_over_files, *other.passed_over_files])
        self.passed_over_files = files[:MOST_REPORTED]
        self.unreadable += other.unreadable

    def describe_passed_over(self) -> str:
        """Return the files passed over as part of a sentence: counts by kind, then some by name."""
        kinds = (f"{count:,} {kind}" for kind, count in self.passed_over.most_common())
        total = counted(self.passed_over.total(), "file")
        if not self.passed_over:
            return total
        # One of each cause first: a thousand pictures mustn't hide one export that isn't read.
        firsts = {file.cause: file for file in reversed(self.passed_over_files)}
        shown = [*dict.fromkeys([*sorted(firsts.values()), *self.passed_over_files])][:NAMED]
        names = "; ".join(f"{file.path}: {file.cause}" for file in shown)
        more = "; ..." if self.passed_over.total() > len(shown) else ""
        return f"{total} ({listed(kinds, most=5)}): {names}{more}"

    def nothing_found(self) -> ReadError:
        """Return the error for a source that holds no recording."""
        beside = f" It has only {self.describe_passed_over()}." if self.passed_over else ""
        return ReadError(
            f"{self.source.location} holds no recordings; "
            f"point to files that end in {listed(FORMAT_BY_SUFFIX, len(FORMAT_BY_SUFFIX))}.{beside}"
        )

    def _pass_over(self, file: PassedOver) -> None:
        self.passed_over[file.kind] += 1
        self.passed_over_causes[file.cause] += 1
        if len(self.passed_over_files) < MOST_REPORTED:
            self.passed_over_files.append(file)
        if file.is_unreadable:
            self.unreadable.append(file.path + "/")


class Listing(ListingCounts):
    """The entries of a source. Iterate over it once; the counts are complete after that.

    To share the work, call `of_scope` instead, hand each of `rest` to it in some process, and so
    on. Last, hand all the `parts` of each folder to `of_parts`. All of these can be pickled.
    """

    def __init__(
        self,
        source: RecordingSource,
        annotations: str | None = None,
        exclude: Iterable[str | os.PathLike[str]] = (),
        peek: Peek = peek,
        options: ReadOptions = DEFAULT_OPTIONS,
        most_files: int = sys.maxsize,
    ) -> None:
        """Prepare to list; files with the suffix `annotations` count as companions."""
        super().__init__(source)
        self.rest: list[Scope | Shard] = []
        self.parts: list[Folder] = []
        self._finder = EntryFinder(source, annotations, exclude, peek, options)
        self._most_files = most_files

    def __iter__(self) -> Iterator[Entry]:
        yield from self.of_scope(None)
        while self.rest or self.parts:
            if self.rest:
                yield from self.of_scope(self.rest.pop())
                continue
            by_prefix = collections.defaultdict(list)
            while self.parts:
                part = self.parts.pop()
                by_prefix[part.prefix].append(part)
            for parts in by_prefix.values():
                yield from self.of_parts(parts)

    def of_scope(self, scope: Scope | Shard | None) -> Iterator[Entry]:
        """Yield the entries of about `most_files` files of a scope, or of the whole source."""
        source = self.source
        try:
            if isinstance(scope, Shard):
                yield from self._entries(*scope)
            elif source.file is not None:
                yield from self._of_folder(self._finder.folder_of(source.file))
            else:
                for found in source.file_system.walk(scope, source.enters, self._most_files):
                    if isinstance(found, Unreadable):
                        self.unreadable.append(found.prefix)
                    elif not isinstance(found, Folder):
                        self.rest.append(found)
                    elif found.is_whole:
                        yield from self._of_folder(found)
                    else:
                        self.parts.append(found)
        except OSError as error:
            raise ReadError(
                f"{source.location} can't be listed ({error.strerror or error}); "
                "check that it exists and may be read."
            ) from None

    def of_parts(self, parts: Iterable[Folder]) -> Iterator[Entry]:
        """Yield the entries of a folder that was listed in parts, unless it is a large one."""
        whole = None
        for part in parts:
            whole = whole or ListedFolder(part.prefix)
            whole.subfolders.update(part.subfolders)
            whole.take(part, (part.prefix + name for name in part.names))
        if whole is not None:
            yield from self._of_folder(whole.close())

    def _of_folder(self, folder: Folder) -> Iterator[Entry]:
        stems = self._finder.group(folder)
        if len(folder.names) <= self._most_files:
            yield from self._entries(stems, folder.info)
            return
        # Which files belong together takes the whole folder to tell. The slow part, asking for
        # their sizes and opening some, can be shared.
        ordered = sorted(stems.suffixes)
        size = max(self._most_files * len(ordered) // len(folder.names), 1)
        yield from self._entries(stems._replace(suffixes={}), folder.info)
        for first in range(0, len(ordered), size):
            self.rest.append(self._shard(folder, stems, ordered[first : first + size]))

    def _shard(self, folder: Folder, stems: Stems, own: Sequence[str]) -> Shard:
        suffixes = {stem: stems.suffixes[stem] for stem in own}
        named = {stem: stems.named_by_header[stem] for stem in own if stem in stems.named_by_header}
        some = stems._replace(
            suffixes=suffixes,
            subfolders=stems.subfolders.intersection(own),
            named_by_header=named,
            hidden=[],
        )
        if "://" not in self.source.root:
            return Shard(some, folder.info)
        known = ListedFolder(folder.prefix)
        paths = [folder.prefix + stem + suffix for stem in own for suffix in suffixes[stem]]
        known.take(folder, [*paths, *(path for of_header in named.values() for path in of_header)])
        return Shard(some, known.close().info)

    def _entries(self, stems: Stems, info: Info) -> Iterator[Entry]:
        for found in self._finder.entries(stems, info):
            if isinstance(found, PassedOver):
                self._pass_over(found)
            else:
                self.found += 1
                yield found


def find_entry(
    root: str, path: str, record_id: str, options: ReadOptions = DEFAULT_OPTIONS
) -> Entry:
    """Return the entry of a recording that an earlier listing found in the file at `path`."""
    source = RecordingSource(root, file=path)
    for entry in Listing(source, options=options):
        if entry.record_id == record_id:
            return entry
    raise ReadError(f"{root}/{path} no longer holds {record_id!r}; put it back, or extract again.")
