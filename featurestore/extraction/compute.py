"""The loop that reads and computes a partition's recordings, for `extract` and `predict` alike."""

from __future__ import annotations

import abc
import time
from collections.abc import Callable, Iterator, Sequence

from featurestore.errors import StoreError
from featurestore.execution.heartbeat import Crash, Heartbeat
from featurestore.extraction.counts import Notes
from featurestore.features.framework.declaration import FeatureSet
from featurestore.features.framework.runner import (
    ROUND_SEGMENTS,
    Batch,
    RecordingResult,
    Tables,
    Work,
)
from featurestore.readers.recording import Recording
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.prefetch import in_turn
from featurestore.readers.sources.source import RecordingSource

UNCALIBRATED_NOTE = "No unit is stated, so amplitude features are null; give it with --unit."

# Opened recordings hold their files' bytes until their group is computed.
GROUP_BYTES = 4 * 2**20
# A loop can stop between groups only, so slow recordings get smaller ones.
GROUP_S = 0.25
# A user's set may turn slow at any recording.
MOST_IN_GROUP_OF_USERS_SETS = 4
# Rows are handed on once they take this much, which bounds a worker's memory whatever the sets.
FLUSH_BYTES = 64 * 2**20


class ComputeLoop(abc.ABC):
    """Opens recordings a group at a time, and computes each group together.

    A subclass says how to open one, and what becomes of its rows. Each recording is known by its
    place among the entries, and ends in one call of `finish` that returns, or of `fail`.

    Attributes:
        notes: What the user should hear of how files were read.
    """

    def __init__(
        self,
        root: str,
        entries: Sequence[Entry],
        sets: Sequence[FeatureSet],
        batch: Batch,
        heartbeat: Heartbeat,
    ) -> None:
        self.notes = Notes()
        self.entries = entries
        self.heartbeat = heartbeat
        self._root = root
        self._batch = batch
        has_users_sets = any(each.code_hash for each in sets)
        self._most_in_group = MOST_IN_GROUP_OF_USERS_SETS if has_users_sets else ROUND_SEGMENTS
        self._sizes_bytes = [entry.size for entry in entries]

    @abc.abstractmethod
    def open(self, place: int, source: RecordingSource) -> Work:
        """Return what is to be computed of a recording."""

    @abc.abstractmethod
    def finish(self, place: int, result: RecordingResult | None) -> None:
        """Take a recording's result, which is None if it needed no table. This may still raise."""

    @abc.abstractmethod
    def fail(self, place: int, problem: Crash | Exception) -> None:
        """Take a recording that failed. If `finish` raised, its rows are still to come."""

    @abc.abstractmethod
    def spill(self, place: int, tables: Tables) -> None:
        """Take some of the rows of one long recording, before its result."""

    @abc.abstractmethod
    def flush(self, tables: Tables) -> None:
        """Take the rows of recordings that are over."""

    @property
    def held_bytes(self) -> int:
        """The memory of the rows that wait for `flush`."""
        return self._batch.size_bytes

    def note_reading(self, recording: Recording) -> None:
        """Note what is remarkable in how a recording was read."""
        for note in recording.notes:
            self.notes.add(note, recording.record_id)
        if recording.has_signal and not recording.calibrated:
            self.notes.add(UNCALIBRATED_NOTE, recording.record_id)

    def run(self, stop: Callable[[int], bool]) -> int:
        """Work until all entries are done, or until `stop(done)`; return how many are done."""
        done = 0
        for done in self._groups():
            if stop(done):
                break
            if self.held_bytes > FLUSH_BYTES:
                self._flush()
        self._flush()
        return done

    def _groups(self) -> Iterator[int]:
        """Compute group after group, and yield after each how many recordings are done."""
        group: dict[int, Work] = {}
        first, size, held_bytes, began = 0, 1, 0, time.monotonic()
        for place, (source, _) in enumerate(in_turn(self._root, self.entries)):
            if work := self._open(place, source):
                group[place] = work
                held_bytes += self._sizes_bytes[place]
            done = place + 1
            if done - first >= size or held_bytes >= GROUP_BYTES or done == len(self.entries):
                self._compute(group)
                is_quick = time.monotonic() - began < GROUP_S
                yield done
                size = min(2 * size, self._most_in_group) if is_quick else max(size // 4, 1)
                group, first, held_bytes, began = {}, done, 0, time.monotonic()

    def _open(self, place: int, source: RecordingSource) -> Work | None:
        """Return the work on a recording, unless it is over already."""
        if crash := self._begin(place):
            self.fail(place, crash)
            return None
        try:
            work = self.open(place, source)
        except Exception as error:
            self._end(place, error)
            return None
        if work.tables is None or work.tables:
            return work
        self._end(place, None)
        return None

    def _compute(self, group: dict[int, Work]) -> None:
        places = list(group)
        results = self._batch.compute(
            list(group.values()),
            lambda member: self._begin(places[member]),
            lambda member, tables: self.spill(places[member], tables),
        )
        for place, result in zip(places, results, strict=True):
            self._begin(place)
            self._end(place, result)

    def _end(self, place: int, result: RecordingResult | Exception | None) -> None:
        try:
            if isinstance(result, Exception):
                raise result
            self.finish(place, result)
        except StoreError:
            raise  # No fault of the recording's.
        except Exception as error:
            self.fail(place, error)

    def _begin(self, place: int) -> Crash | None:
        return self.heartbeat.begin(place, self._sizes_bytes[place])

    def _flush(self) -> None:
        self.heartbeat.rest()
        self.flush(self._batch.take())
