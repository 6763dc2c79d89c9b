"""The recordings of a source, a folder at a time."""

import collections
import os
from collections.abc import Iterable, Iterator

from featurestore.errors import ReadError, counted, listed
from featurestore.readers.entries import EntryFinder, PassedOver, Peek, peek
from featurestore.readers.formats.registry import FORMAT_BY_SUFFIX
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.filesystem import Folder
from featurestore.readers.sources.source import RecordingSource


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
        self.passed_over: collections.Counter[str] = collections.Counter()
        self.unreadable: list[str] = []
        self._finder = EntryFinder(source, annotations, exclude, peek)

    def __iter__(self) -> Iterator[Entry]:
        try:
            for folder in self._folders():
                for found in self._finder.entries(self._finder.group(folder), folder.info):
                    if isinstance(found, PassedOver):
                        self.passed_over[found.kind] += 1
                    else:
                        self.found += 1
                        yield found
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

    def _folders(self) -> Iterable[Folder]:
        if self.source.file is not None:
            return [self._finder.folder_of(self.source.file)]
        return self.source.file_system.walk(self.source.enters, self.unreadable)


def find_entry(root: str, path: str, record_id: str) -> Entry:
    """Return the entry of a recording that an earlier listing found in the file at `path`."""
    for entry in Listing(RecordingSource(root, file=path)):
        if entry.record_id == record_id:
            return entry
    raise ReadError(f"{root}/{path} no longer holds {record_id!r}; put it back, or extract again.")
