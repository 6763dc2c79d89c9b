"""Fetching the next recordings from a remote source while this one is computed.

A request takes ten times as long as a short recording's features, so a worker that asked for one
file at a time would mostly wait. Only bytes are fetched ahead: they are parsed in their turn, so a
crash is still pinned on the right recording.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, cast

from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.filesystem import FileSystem
from featurestore.readers.sources.source import RecordingSource

# The S3 client keeps ten connections.
REQUESTS_AT_ONCE = 10
RECORDINGS_AHEAD = 16
# A larger recording takes longer to compute than to ask for.
LARGEST_BYTES = 2**20


class Prefetcher:
    """A file system that may already hold the file that it is asked for."""

    def __init__(self, files: FileSystem, threads: ThreadPoolExecutor) -> None:
        self._files = files
        self._threads = threads
        self._coming: dict[str, Future[bytes]] = {}

    def fetch(self, entry: Entry) -> None:
        """Begin to fetch the entry's files, if they are small and its own."""
        if entry.size <= LARGEST_BYTES and entry.member is None and entry.problem is None:
            for file in entry.files:
                self._coming[file.path] = self._threads.submit(self._files.read, file.path)

    def forget(self, entry: Entry) -> None:
        """Let go of those of the entry's files that nobody read."""
        for file in entry.files:
            self._coming.pop(file.path, None)

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return a range of a file's bytes."""
        if (start, stop) == (0, None) and (coming := self._coming.pop(path, None)):
            return coming.result()
        return self._files.read(path, start, stop)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)


@dataclass(frozen=True)
class _SourcePrefetcher(RecordingSource):
    files: Prefetcher = field(kw_only=True)

    @property
    def file_system(self) -> FileSystem:
        return cast(FileSystem, self.files)


def in_turn(root: str, entries: Sequence[Entry]) -> Iterator[tuple[RecordingSource, Entry]]:
    """Yield each entry with the source to open it from."""
    source = RecordingSource(root)
    if "://" not in root:
        yield from ((source, entry) for entry in entries)
        return
    with contextlib.ExitStack() as cleanup:
        threads = ThreadPoolExecutor(REQUESTS_AT_ONCE, "featurestore-read-ahead")
        cleanup.callback(threads.shutdown, wait=False, cancel_futures=True)
        files = Prefetcher(source.file_system, threads)
        source = _SourcePrefetcher(root, files=files)
        for entry in entries[:RECORDINGS_AHEAD]:
            files.fetch(entry)
        for later, entry in enumerate(entries, start=RECORDINGS_AHEAD):
            if later < len(entries):
                files.fetch(entries[later])
            yield source, entry
            files.forget(entry)
