"""The one path from recordings to feature tables, for extraction, prediction and arrays alike."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from featurestore.features.framework.declaration import RECORD_KEYS, FeatureSet
from featurestore.features.framework.recording import InMemory, Readable
from featurestore.features.framework.rows import Keys, RowBuffer
from featurestore.features.framework.segment import Segment
from featurestore.features.framework.segment_table import (
    DEFAULT_SEGMENT_S,
    DEFAULT_SPLIT_ABOVE_S,
    SEGMENTS,
)
from featurestore.features.framework.segmenting import Spans, check_segment_s, cut
from featurestore.features.framework.status import Reason, Status
from featurestore.features.framework.timeline import Timeline
from featurestore.signal.multilead.leads import CHEST_LEADS, LIMB_LEADS, Leads

Tables = dict[str, pa.Table]

# About six hours of the default sets: files of a useful size, in a small part of a worker's memory.
SPILL_BYTES = 24 * 2**20
# Each set is computed for this many segments before the next set is: enough for its code to get
# warm, and few enough for their samples to stay in the processor's last cache.
ROUND_SEGMENTS, ROUND_SAMPLES = 32, 300_000
# A user's set may call `sys.exit`.
SET_FAILURES = (Exception, SystemExit)


class RecordingResult(NamedTuple):
    """What became of one recording."""

    status: Status
    """That of its best segment."""
    n_segments: int
    failures: dict[str, BaseException]
    """What each set that failed raised. The batch holds none of its rows for this recording."""
    reasons: Counter[Reason]
    """How many of its segments are unusable, by their reason."""


class Work(NamedTuple):
    """A recording to compute, under the keys that its rows get."""

    keys: Keys
    recording: Readable
    tables: Collection[str] | None = None
    """The tables that it is to get rows in; by default, all."""
    spans: Spans | None = None
    """The segments as (start, stop) in seconds, in order of their starts, if they are given."""


@dataclass(slots=True, eq=False)
class _Progress:
    """How far one recording of a group has come."""

    place: int
    keys: Keys
    tables: set[str]
    n_segments: int = 0
    failures: dict[str, BaseException] = field(default_factory=dict)
    reasons: Counter[Reason] = field(default_factory=Counter)
    error: Exception | None = None
    is_read: bool = False
    has_spilled: bool = False

    @property
    def result(self) -> RecordingResult | Exception:
        status = Status.OK if self.n_segments > self.reasons.total() else Status.UNUSABLE
        return self.error or RecordingResult(status, self.n_segments, self.failures, self.reasons)


class _Step(NamedTuple):
    progress: _Progress
    number: int
    subject: Segment | Timeline


def _ignore(_place: int) -> None:
    pass


class Batch:
    """Collects the rows of many recordings, and builds each table once.

    There is a table for each set, and `segments`. With `keyed=False` they lack the columns
    `dataset` and `record_id`.
    """

    def __init__(
        self,
        sets: Sequence[FeatureSet],
        segment_s: float = DEFAULT_SEGMENT_S,
        split_above_s: float = DEFAULT_SPLIT_ABOVE_S,
        *,
        keyed: bool = True,
    ) -> None:
        check_segment_s(segment_s, split_above_s)
        self._layouts = {each.name: each.layout for each in (SEGMENTS, *sets)}
        self._of_recordings = {each.name for each in sets if each.is_of_recording}
        self._lengths_s = segment_s, split_above_s
        self._key_names = [key.name for key in RECORD_KEYS] if keyed else []
        self._rows = self._no_rows(self._layouts)

    @property
    def size_bytes(self) -> int:
        """The memory that the rows not yet taken hold."""
        return _size_bytes(self._rows)

    def compute(
        self,
        group: Sequence[Work],
        announce: Callable[[int], object] = _ignore,
        spill: Callable[[int, Tables], None] | None = None,
    ) -> list[RecordingResult | Exception]:
        """Read and compute some recordings; return each one's result, or what it raised.

        One that raises leaves no rows. `announce` hears a recording's place in the group before
        each step that is taken on it. A recording whose rows grow too many to hold is handed to
        `spill` in parts, with its place, all of it and nothing else; what was spilled of a set or
        a recording that then fails is the caller's to discard.
        """
        progress = [
            _Progress(place, dict(keys), set(self._layouts if tables is None else tables))
            for place, (keys, _, tables, _) in enumerate(group)
        ]
        held_bytes = self.size_bytes
        for steps in _rounds(self._steps(group, progress, announce)):
            self._compute_round(steps, announce)
            is_full = self.size_bytes - held_bytes > SPILL_BYTES
            for each in dict.fromkeys(step.progress for step in steps):
                if spill and (each.has_spilled if each.is_read else is_full):
                    spill(each.place, self._tables(self._take_out(each, each.tables)))
                    each.has_spilled = True
                if each.is_read:
                    held_bytes = self.size_bytes
        for each in progress:
            self._take_out(each, self._rows if each.error else each.failures)
        return [each.result for each in progress]

    def _steps(
        self,
        group: Sequence[Work],
        progress: Sequence[_Progress],
        announce: Callable[[int], object],
    ) -> Iterator[_Step]:
        """Yield each recording's segments, with their beats found, and then its timeline."""
        for work, each in zip(group, progress, strict=True):
            announce(each.place)
            parts: list[Timeline] | None = [] if self._of_recordings & each.tables else None
            try:
                for segment in cut(work.recording, *self._lengths_s, work.spans, parts):
                    if segment.reason:
                        each.reasons[segment.reason] += 1
                    each.n_segments += 1
                    yield _Step(each, each.n_segments - 1, segment)
                    announce(each.place)
                if parts:
                    yield _Step(each, 0, Timeline.joined(parts))
            except Exception as error:
                each.error = error
            each.is_read = True

    def _compute_round(self, steps: Sequence[_Step], announce: Callable[[int], object]) -> None:
        for name, rows in self._rows.items():
            is_of_recordings = name in self._of_recordings
            for progress, number, subject in steps:
                if name not in progress.tables or is_of_recordings != isinstance(subject, Timeline):
                    continue
                announce(progress.place)
                try:
                    if isinstance(subject, Timeline):
                        rows.add_whole(progress.keys, subject)
                    else:
                        rows.add(progress.keys, number, subject)
                except SET_FAILURES as error:
                    progress.failures[name] = error
                    progress.tables.remove(name)

    def _take_out(self, progress: _Progress, names: Collection[str]) -> dict[str, RowBuffer]:
        return {name: self._rows[name].take_out(progress.keys) for name in names}

    def take(self) -> Tables:
        """Return every table, even one with no rows, and leave the batch empty."""
        rows, self._rows = self._rows, self._no_rows(self._layouts)
        return self._tables(rows)

    def _no_rows(self, names: Iterable[str]) -> dict[str, RowBuffer]:
        return {name: RowBuffer(self._layouts[name]) for name in names}

    def _tables(self, rows: Mapping[str, RowBuffer]) -> Tables:
        return {name: each.table(self._key_names) for name, each in rows.items()}


def _rounds(steps: Iterable[_Step]) -> Iterator[list[_Step]]:
    """Yield the steps a few at a time. A round ends only once the step after it has been read."""
    held: list[_Step] = []
    n_segments = n_samples = 0
    for step in steps:
        if isinstance(segment := step.subject, Segment):
            if n_segments >= ROUND_SEGMENTS or n_samples >= ROUND_SAMPLES:
                yield held
                held, n_segments, n_samples = [], 0, 0
            n_segments += 1
            n_samples += segment.n_samples * (1 + len(segment.leads))
        held.append(step)
    yield held


def _size_bytes(rows: Mapping[str, RowBuffer]) -> int:
    return sum(each.size_bytes for each in rows.values())


def warm_up(sets: Sequence[FeatureSet]) -> None:
    """Compile, or load from the disk cache, every kernel that the sets use.

    Users' functions are not run, but all that a segment offers them is.
    """
    from featurestore.signal.simulation import Episode, simulate, simulate_leads

    own = [each for each in sets if each.code_hash is None]
    # Some kernels run only where there is an episode, or a span with no beats.
    ecg, eventful = simulate("ectopic"), simulate(episodes=[Episode("vf", 20, 10)])
    recordings = [InMemory(each.signal, each.fs_hz) for each in (ecg, eventful)]
    if any(each.grain == "lead" or each.name == "multilead" for each in own):
        samples = np.ascontiguousarray(simulate_leads("ectopic", fs_hz=ecg.fs_hz).signal.T)
        leads = Leads(LIMB_LEADS + CHEST_LEADS, samples)
        recordings.append(InMemory(leads["II"], ecg.fs_hz, leads=leads, main_lead="II"))
    for result in Batch(own).compute([Work({}, each) for each in recordings]):
        for error in [result] if isinstance(result, Exception) else result.failures.values():
            raise error
    if len(own) < len(sets):
        segment = Segment(ecg.signal, ecg.fs_hz)
        _ = segment.waves, segment.upright, segment.series
