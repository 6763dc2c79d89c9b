"""How a recording is cut into segments, and the `segments` table that lists them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from featurestore.errors import UsageError
from featurestore.features.declaration import BOOL, FLOAT64, Column, FeatureSet
from featurestore.features.segment import SHORTEST_USABLE_S, Excerpt, Segment
from featurestore.signal.arrays import Floats, Indices

DEFAULT_SEGMENT_S = 30.0
LONGEST_UNCUT_S = 120.0
# Beats are detected a block at a time, with enough overlap for the detector to settle.
BLOCK_S = 600.0
OVERLAP_S = 30.0
# Signal to either side of a segment: room for its outer beats' waves, and for filters to settle.
MARGIN_S = 2.0
# Two blocks' marks that are closer than the heart's refractory period are the same beat.
SAME_BEAT_S = 0.2

STATUSES = ("unusable", "ok")


class Readable(Protocol):
    """What this layer needs of a recording."""

    @property
    def fs_hz(self) -> float:
        """The sampling rate."""

    @property
    def n_samples(self) -> int:
        """The length."""

    @property
    def calibrated(self) -> bool:
        """Whether the samples are known to be in mV."""

    def read(self, start: int, stop: int) -> Floats:
        """Return the samples from start up to stop, with NaN for an invalid one."""


@dataclass(frozen=True)
class InMemory:
    """A recording that is an array already."""

    signal: Floats
    fs_hz: float
    calibrated: bool = True

    @property
    def n_samples(self) -> int:
        """The length."""
        return len(self.signal)

    def read(self, start: int, stop: int) -> Floats:
        """Return the samples from start up to stop."""
        return self.signal[start:stop]


def check_segment_s(segment_s: float) -> None:
    """Refuse a length at which no segment could be usable."""
    if not SHORTEST_USABLE_S <= segment_s < math.inf:
        raise UsageError(
            f"Segments of {segment_s:g} s can't hold a rhythm; "
            f"give --segment-s a length of {SHORTEST_USABLE_S:g} s or more."
        )


def cut(
    recording: Readable, segment_s: float = DEFAULT_SEGMENT_S, block_s: float = BLOCK_S
) -> Iterator[Segment]:
    """Yield the segments in order, holding one block in memory. The last may be short."""
    count, fs_hz = recording.n_samples, recording.fs_hz
    if count <= LONGEST_UNCUT_S * fs_hz:
        yield Segment(recording.read(0, count), fs_hz, calibrated=recording.calibrated)
        return
    per_block, overlap = max(1, int(block_s / segment_s)), round(OVERLAP_S * fs_hz)
    settled = np.empty(0, np.int64)
    number = 0
    while (start := round(number * segment_s * fs_hz)) < count:
        edges = [round((number + i) * segment_s * fs_hz) for i in range(per_block + 1)]
        edges = sorted({min(edge, count) for edge in edges})
        origin = max(start - overlap, 0)
        signal = recording.read(origin, min(edges[-1] + overlap, count))
        detected = Segment(signal, fs_hz).beats + origin
        beats = _continue_beats(settled[settled >= origin], detected, start, fs_hz)
        for first, stop in itertools.pairwise(edges):
            yield _excerpt(recording, signal, origin, beats, first, stop)
        settled = beats[beats < edges[-1] + MARGIN_S * fs_hz]
        number += per_block


def _continue_beats(settled: Indices, detected: Indices, start: int, fs_hz: float) -> Indices:
    """Return the last block's beats, which reach past the seam, and then the new block's.

    The two may put a beat at the seam on different sides of it, so neither can simply be cut there.
    """
    earliest = max(start, settled[-1] + SAME_BEAT_S * fs_hz) if len(settled) else start
    return np.concatenate([settled, detected[detected >= earliest]])


def _excerpt(
    recording: Readable, block: Floats, origin: int, beats: Indices, start: int, stop: int
) -> Excerpt:
    """Return a segment of a block that begins at `origin`. Indices are the recording's."""
    margin = round(MARGIN_S * recording.fs_hz)
    first_beat, next_beat = np.searchsorted(beats, (start, stop)).tolist()
    # Reach back to the beat before, however long the pause, so that its interval is measured.
    needed = int(beats[first_beat - 1]) if 0 < first_beat < next_beat else start
    first, last = max(needed - margin, origin), stop + margin
    context = Segment(
        block[first - origin : last - origin],
        recording.fs_hz,
        start_s=first / recording.fs_hz,
        calibrated=recording.calibrated,
        beats=beats[(beats >= first) & (beats < last)] - first,
    )
    return Excerpt(context, start - first, stop - first, start / recording.fs_hz)


def _describe(segment: Segment) -> dict[str, float]:
    return {
        "start_s": segment.start_s,
        "duration_s": segment.duration_s,
        "usable_s": segment.usable_s,
        "status": STATUSES.index(segment.status),
        "inverted": segment.inverted if len(segment.beats) else math.nan,
    }


SEGMENTS = FeatureSet(
    name="segments",
    version=1,
    description="Where each segment lies in its recording, and whether it can be measured.",
    function=_describe,
    needs_rhythm=False,
    columns=(
        Column("start_s", "Time from the start of the recording.", FLOAT64, is_feature=False),
        Column("duration_s", "Length of the segment.", FLOAT64, is_feature=False),
        Column(
            "usable_s",
            "Length outside gaps, which are runs of invalid samples and flat lines.",
            FLOAT64,
            is_feature=False,
        ),
        Column(
            "status",
            "ok, or unusable: under 2 s outside gaps, or fewer than two RR intervals.",
            pa.string(),
            is_feature=False,
            words=STATUSES,
        ),
        Column(
            "inverted",
            "Whether most R peaks point down as recorded. Null if there is no beat.",
            BOOL,
            is_feature=False,
        ),
    ),
)
