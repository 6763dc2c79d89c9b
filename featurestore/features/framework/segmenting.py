"""How a recording is cut into segments, in flat memory however long it is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from featurestore.errors import UsageError
from featurestore.features.framework.beat_series import BeatSeries
from featurestore.features.framework.recording import Readable, read_part, with_its_beats
from featurestore.features.framework.segment import (
    SHORTEST_USABLE_S,
    AnnotatedSegment,
    Excerpt,
    Segment,
)
from featurestore.features.framework.segment_table import DEFAULT_SEGMENT_S, DEFAULT_SPLIT_ABOVE_S
from featurestore.features.framework.timeline import Timeline
from featurestore.signal.qrs.detect import BLOCK_S, OVERLAP_S, SEAM_S, continue_beats

# Signal to either side of a segment: room for its outer beats' waves, and for filters to settle.
MARGIN_S = 2.0

Spans = Sequence[tuple[float, float]]


def check_segment_s(segment_s: float, split_above_s: float = DEFAULT_SPLIT_ABOVE_S) -> None:
    """Refuse a length at which no segment could be usable, and a limit that is no length."""
    if not SHORTEST_USABLE_S <= segment_s < math.inf:
        raise UsageError(
            f"Segments of {segment_s:g} s can't hold a rhythm; "
            f"give --segment-s a length of {SHORTEST_USABLE_S:g} s or more."
        )
    if not 0 <= split_above_s < math.inf:
        raise UsageError(f"--split-above-s can't be {split_above_s:g}; give a length, from 0.")


def is_short(recording: Readable, split_above_s: float = DEFAULT_SPLIT_ABOVE_S) -> bool:
    """Return whether a recording is one segment, whatever length segments have."""
    return recording.n_samples <= split_above_s * recording.fs_hz


def cut(
    recording: Readable,
    segment_s: float = DEFAULT_SEGMENT_S,
    split_above_s: float = DEFAULT_SPLIT_ABOVE_S,
    spans: Spans | None = None,
    timeline: list[Timeline] | None = None,
) -> Iterator[Segment]:
    """Yield the segments in order; the last may be short. Each sample is read once.

    `spans` of (start, stop) in seconds, in order of their starts, are the segments if they are
    given. The parts of the whole recording's `timeline` are appended to that list, if there is one.
    """
    count, fs_hz = recording.n_samples, recording.fs_hz
    if spans is None and (is_short(recording, split_above_s) or count == 0):
        whole = with_its_beats(recording, *read_part(recording, 0, count))
        yield whole
        if timeline is not None:
            timeline.append(Timeline.of(whole.series, recording))
        return
    reader = _BlockReader(recording, timeline)
    for start, stop in (
        _in_samples(spans, fs_hz) if spans is not None else _even(recording, segment_s)
    ):
        yield reader.excerpt(min(start, count), min(stop, count), start / fs_hz)
    if timeline is not None:
        reader.read_up_to(count, keep_from=count)


def _in_samples(spans: Spans, fs_hz: float) -> Iterator[tuple[int, int]]:
    for start_s, stop_s in spans:
        start = max(round(start_s * fs_hz), 0)
        yield start, max(round(min(stop_s * fs_hz, 2**62)), start)


def _even(recording: Readable, segment_s: float) -> Iterator[tuple[int, int]]:
    number = start = 0
    while start < recording.n_samples:
        number += 1
        stop = round(number * segment_s * recording.fs_hz)
        yield start, stop
        start = stop


class _BlockReader:
    """Moves through a long recording, holding about one block of its samples and beats.

    The blocks are those of `detect_beats`, so the beats are those of the whole signal. Each beat's
    type and rhythm are judged in its block, and so against minutes of context.
    """

    def __init__(self, recording: Readable, timeline: list[Timeline] | None) -> None:
        self._recording, self._timeline = recording, timeline
        self._overlap = round(OVERLAP_S * recording.fs_hz)
        self._blocks_read = 0
        self._origin = 0
        self._signal, self._leads = read_part(recording, 0, 0)
        # The last beat so far, or NaN if time has been lost since.
        self._last_position = math.nan
        self._series = self._read_block(keep_from=0)

    def excerpt(self, start: int, stop: int, start_s: float) -> Excerpt:
        """Return the segment between two samples, which must not begin before the last one."""
        self.read_up_to(stop, keep_from=start)
        origin, fs_hz = self._origin, self._recording.fs_hz
        margin = round(MARGIN_S * fs_hz)
        first, last = max(start - margin, origin), stop + margin
        context = AnnotatedSegment(
            self._signal[first - origin : last - origin],
            fs_hz,
            self._series.between(first, last).shifted(-first),
            start_s=first / fs_hz,
            calibrated=self._recording.calibrated,
            leads=self._leads.between(first - origin, last - origin),
        )
        return Excerpt(context, start - first, stop - first, start_s)

    def read_up_to(self, stop: int, keep_from: int) -> None:
        """Read the blocks that begin before `stop`, and forget what is well before `keep_from`."""
        while (start := self._block_start(self._blocks_read)) < stop:
            block = self._read_block(min(keep_from, start), self._series)
            self._series = self._series.between(self._origin, 2**62).followed_by(block)

    def _read_block(self, keep_from: int, earlier: BeatSeries | None = None) -> BeatSeries:
        """Return the next block's own beats and spans, counted from the start of the recording."""
        recording, fs_hz = self._recording, self._recording.fs_hz
        start, stop = self._block_start(self._blocks_read), self._block_start(self._blocks_read + 1)
        self._hold(
            max(keep_from - self._overlap, 0), min(stop + self._overlap, recording.n_samples)
        )
        self._blocks_read += 1

        first = max(start - self._overlap, 0)
        held = first - self._origin, len(self._signal)
        block = with_its_beats(
            recording, self._signal[held[0] :], self._leads.between(*held), first
        )
        found = block.series.shifted(first)
        settled = found.samples[:0] if earlier is None else earlier.samples
        decided = found.samples[found.samples < stop + SEAM_S * fs_hz]
        beats = continue_beats(settled, decided, start, fs_hz)[len(settled) :]
        own_time = found.between(start, stop)
        own = found.between(beats[0], beats[-1] + 1) if len(beats) else found.between(0, 0)
        own = self._linked(replace(own, gaps=own_time.gaps, spans=own_time.spans), found)
        if self._timeline is not None:
            self._timeline.append(Timeline.of(own, recording))
        return own

    def _linked(self, own: BeatSeries, found: BeatSeries) -> BeatSeries:
        """Give a block's first beat its interval, which may have begun any number of blocks ago."""
        lost, last = found.lost, self._last_position
        if len(own.samples):
            is_unbroken = not ((lost[:, 0] < own.samples[0]) & (lost[:, 1] > last)).any()
            rr_s = own.preceding_rr_s.copy()
            rr_s[0] = (own.positions[0] - last) / self._recording.fs_hz if is_unbroken else np.nan
            own, last = replace(own, preceding_rr_s=rr_s), own.positions[-1]
        self._last_position = math.nan if (own.lost[:, 1] > last).any() else last
        return own

    def _hold(self, start: int, stop: int) -> None:
        """Make the samples that are held those from `start` up to `stop`."""
        kept = start - self._origin, len(self._signal)
        signal, leads = read_part(self._recording, self._origin + len(self._signal), stop)
        self._signal = np.concatenate([self._signal[kept[0] :], signal])
        self._leads = self._leads.between(*kept).followed_by(leads)
        self._origin = start

    def _block_start(self, number: int) -> int:
        return round(number * BLOCK_S * self._recording.fs_hz)
