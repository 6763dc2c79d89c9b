"""How a recording is cut into segments."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore.errors import UsageError
from featurestore.features.framework.segment import SHORTEST_USABLE_S, Excerpt, Segment
from featurestore.signal.qrs.detect import BLOCK_S, OVERLAP_S, SEAM_S, continue_beats

DEFAULT_SEGMENT_S = 30.0
LONGEST_UNCUT_S = 120.0
# Signal to either side of a segment: room for its outer beats' waves, and for filters to settle.
MARGIN_S = 2.0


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


def is_short(recording: Readable) -> bool:
    """Return whether a recording is one segment, whatever length segments have."""
    return recording.n_samples <= LONGEST_UNCUT_S * recording.fs_hz


def cut(recording: Readable, segment_s: float = DEFAULT_SEGMENT_S) -> Iterator[Segment]:
    """Yield the segments in order; the last may be short. Each sample is read once."""
    count, fs_hz = recording.n_samples, recording.fs_hz
    if is_short(recording):
        yield Segment(recording.read(0, count), fs_hz, calibrated=recording.calibrated)
        return
    reader = _BlockReader(recording)
    number = start = 0
    while start < count:
        number += 1
        stop = min(round(number * segment_s * fs_hz), count)
        yield reader.excerpt(start, stop)
        start = stop


class _BlockReader:
    """Moves through a long recording, holding about one block of its samples and beats.

    The blocks are those of `detect_beats`, so the beats are those of the whole signal.
    """

    def __init__(self, recording: Readable) -> None:
        self._recording = recording
        self._overlap = round(OVERLAP_S * recording.fs_hz)
        self._blocks_read = 0
        self._origin = 0
        self._samples: Floats = np.empty(0)
        self._beats: Indices = np.empty(0, np.int64)

    def excerpt(self, start: int, stop: int) -> Excerpt:
        """Return the segment between two samples, which must not lie before the last one."""
        while self._block_start(self._blocks_read) < stop:
            self._read_block(keep_from=start)
        beats, origin, fs_hz = self._beats, self._origin, self._recording.fs_hz
        first_beat, next_beat = np.searchsorted(beats, (start, stop)).tolist()
        # Reach back to the beat before, even over a pause, so that its interval is measured.
        needed = int(beats[first_beat - 1]) if 0 < first_beat < next_beat else start
        margin = round(MARGIN_S * fs_hz)
        first, last = max(needed - margin, origin), stop + margin
        context = Segment(
            self._samples[first - origin : last - origin],
            fs_hz,
            start_s=first / fs_hz,
            calibrated=self._recording.calibrated,
            beats=beats[(beats >= first) & (beats < last)] - first,
        )
        return Excerpt(context, start - first, stop - first, start / fs_hz)

    def _read_block(self, keep_from: int) -> None:
        start, stop = self._block_start(self._blocks_read), self._block_start(self._blocks_read + 1)
        fs_hz, count = self._recording.fs_hz, self._recording.n_samples
        unread, wanted = self._origin + len(self._samples), min(stop + self._overlap, count)
        fresh = self._recording.read(unread, wanted) if unread < wanted else np.empty(0)
        origin = max(keep_from - self._overlap, 0)
        self._samples = np.concatenate([self._samples[origin - self._origin :], fresh])
        self._origin = origin

        first = max(start - self._overlap, 0)
        detected = first + Segment(self._samples[first - origin :], fs_hz).beats
        decided = detected[detected < stop + SEAM_S * fs_hz]
        self._beats = continue_beats(self._beats[self._beats >= origin], decided, start, fs_hz)
        self._blocks_read += 1

    def _block_start(self, number: int) -> int:
        return round(number * BLOCK_S * self._recording.fs_hz)
