"""The one path from recordings to feature tables, for extraction, prediction and arrays alike."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from featurestore.features.declaration import RECORD_KEYS, FeatureSet
from featurestore.features.rows import Keys, Rows, TableMaker
from featurestore.features.segment import Segment
from featurestore.features.segmenting import (
    DEFAULT_SEGMENT_S,
    SEGMENTS,
    Readable,
    check_segment_s,
    cut,
)

Tables = dict[str, pa.Table]

# About six hours of the default sets: files of a useful size, in a small part of a worker's memory.
SPILL_BYTES = 24 * 2**20


@dataclass(frozen=True)
class Outcome:
    """What became of one recording."""

    status: str
    """That of its best segment: "ok" or "unusable"."""
    n_segments: int
    failures: Mapping[str, BaseException]
    """What each set that failed raised. The batch holds none of its rows for this recording."""


class Batch:
    """Collects the rows of many recordings, and builds each table once.

    There is a table for each set, and `segments`. With `keyed=False` they lack the columns
    `dataset` and `record_id`.
    """

    def __init__(
        self, sets: Sequence[FeatureSet], segment_s: float = DEFAULT_SEGMENT_S, keyed: bool = True
    ) -> None:
        check_segment_s(segment_s)
        self._makers = {each.name: TableMaker(each) for each in (SEGMENTS, *sets)}
        self._segment_s = segment_s
        self._key_names = [key.name for key in RECORD_KEYS] if keyed else []
        self._rows: defaultdict[str, list[Rows]] = defaultdict(list)
        self.size_bytes = 0
        """The memory that the rows not yet taken hold."""

    def add(
        self,
        keys: Keys,
        recording: Readable,
        only: Sequence[str] | None = None,
        spill: Callable[[Tables], None] | None = None,
    ) -> Outcome:
        """Compute a recording's rows of every table, or `only` of those named.

        If reading raises, the batch is as it was. A recording whose rows grow too many to hold is
        handed to `spill` in parts, all of it and nothing else; what was spilled of a set that then
        fails is the caller's to discard.
        """
        names = self._makers if only is None else only
        rows: dict[str, list[Rows]] = {name: [] for name in names}
        failures: dict[str, BaseException] = {}
        status, count, size_bytes, has_spilled = "unusable", 0, 0, False
        for count, segment in enumerate(cut(recording, self._segment_s), start=1):
            if segment.status == "ok":
                status = "ok"
            size_bytes += self._measure(keys, count - 1, segment, rows, failures)
            if spill and size_bytes > SPILL_BYTES:
                spill(self._tables(rows))
                rows, size_bytes, has_spilled = {name: [] for name in rows}, 0, True
        if spill and has_spilled:
            spill(self._tables(rows))
        else:
            for name, parts in rows.items():
                self._rows[name] += parts
            self.size_bytes += size_bytes
        return Outcome(status, count, failures)

    def take(self) -> Tables:
        """Return every table, even one with no rows, and leave the batch empty."""
        tables = self._tables({name: self._rows.pop(name, []) for name in self._makers})
        self.size_bytes = 0
        return tables

    def _measure(
        self,
        keys: Keys,
        number: int,
        segment: Segment,
        rows: dict[str, list[Rows]],
        failures: dict[str, BaseException],
    ) -> int:
        """Add a segment to `rows`, moving a set that raises to `failures`. Return bytes added."""
        size_bytes = 0
        for name in list(rows):
            try:
                part = self._makers[name].rows(keys, number, segment)
            except (Exception, SystemExit) as error:
                failures[name] = error
                del rows[name]
            else:
                rows[name].append(part)
                size_bytes += part.size_bytes
        return size_bytes

    def _tables(self, rows: Mapping[str, Sequence[Rows]]) -> Tables:
        return {
            name: self._makers[name].table(parts, self._key_names) for name, parts in rows.items()
        }


def warm_up(sets: Sequence[FeatureSet]) -> None:
    """Compile, or load from the disk cache, every kernel that the sets use.

    Users' functions are not run, but all that a segment offers them is.
    """
    from featurestore.signal.simulation import simulate

    ecg = simulate("ectopic")
    segment = Segment(ecg.signal, ecg.fs_hz)
    for declared in (SEGMENTS, *sets):
        if declared.code_hash is None:
            declared.function(segment, **declared.arguments)
        else:
            _ = segment.waves, segment.upright
