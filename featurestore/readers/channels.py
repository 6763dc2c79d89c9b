"""What a format's reader hands back: channels as the file states them, not yet read."""

import bisect
import datetime
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.header import HeaderFacts

Signal = NDArray[np.float64]
# From a range of samples to a new array, with a row for each of several channels.
ReadRows = Callable[[int, int], Signal]


class Samples(NamedTuple):
    """A channel's values. `read(start, stop)` gives a new array, with NaN for invalid samples."""

    length: int
    read: Callable[[int, int], Signal]
    notes: tuple[str, ...] = ()

    def first(self, count: int) -> Signal:
        """Return the first values, or all where there are fewer."""
        return self.read(0, min(count, self.length))

    def whole(self) -> Signal:
        """Return all the values."""
        return self.read(0, self.length)


class Channel(NamedTuple):
    """One signal of a file.

    Attributes:
        name: As the file has it; safe to store and to show.
        unit: As the file has it, or None where it states none.
        fs_hz: The sampling rate, or None where the file states none.
        open: Checks that the samples are there, and returns them.
        heading: Text above a column that may be its name or a person's. `--lead` matches it,
            but it is never shown.
    """

    name: str
    unit: str | None
    fs_hz: float | None
    open: Callable[[], Samples]
    heading: str | None = None


class Beats(NamedTuple):
    """Beats that a file lists.

    Attributes:
        time_s: Rising, from the start of the recording.
        fs_hz: The rate in which they are counted.
        types: Their AAMI classes, if the file tells any apart.
        gaps_s: A row for each stretch, from a beat to the next, in which beats were lost.
        duration_s: The length of the recording, if more than its beats shows it.
        uses_fs: Whether `--fs` plays a part in reading them.
        uses_unit: Likewise for `--unit`.
    """

    time_s: Signal
    fs_hz: float
    types: NDArray[np.str_] | None = None
    gaps_s: Signal = np.empty((0, 2))
    duration_s: float = 0.0
    uses_fs: bool = False
    uses_unit: bool = False


class Contents(NamedTuple):
    """All that a file says of one recording.

    Attributes:
        format: The format's name for people: "EDF+D".
        channels: Every signal, ECG or not, in the file's order.
        origin: Where the file states rates and units: "the header".
        rate_origin: Where the rate comes from, if from elsewhere: "the time column".
        recorded_at: The start in UTC, or None.
        notes: What was assumed or left out, as whole sentences that don't name the file.
        no_rate_because: Why what looks like a rate isn't taken: "its times run backwards".
        header: Reads what the file says of the patient.
        open_together: Gives what reads a range of several channels, by their positions, as rows.
            It gives None where that is no faster than reading each.
        beats: In place of channels, for a file of RR intervals.
    """

    format: str
    channels: Sequence[Channel]
    origin: str
    rate_origin: str | None = None
    recorded_at: datetime.datetime | None = None
    notes: tuple[str, ...] = ()
    no_rate_because: str | None = None
    header: Callable[[], HeaderFacts] = HeaderFacts
    open_together: Callable[[Sequence[int]], ReadRows | None] | None = None
    beats: Beats | None = None


def in_memory(values: NDArray[Any], notes: tuple[str, ...] = ()) -> Samples:
    """Return the samples of an array. Infinite values become invalid ones."""

    def read(start: int, stop: int) -> Signal:
        with np.errstate(invalid="ignore", over="ignore"):
            block = np.array(values[start:stop], dtype=np.float64)
        block[np.isinf(block)] = np.nan
        return block

    return Samples(len(values), read, notes)


def scaled(
    counts: NDArray[Any], gain: float, offset: float = 0.0, invalid: int | None = None
) -> Samples:
    """Return `counts * gain + offset`. Counts that equal `invalid` are invalid samples."""

    def read(start: int, stop: int) -> Signal:
        with np.errstate(invalid="ignore", over="ignore"):
            block = np.multiply(counts[start:stop], gain, dtype=np.float64)
        if offset:
            block += offset
        if invalid is not None:
            block[counts[start:stop] == invalid] = np.nan
        if counts.dtype.kind == "f":
            block[np.isinf(block)] = np.nan
        return block

    return Samples(len(counts), read)


def with_lost_frames(samples: Samples, counter: Signal, modulus: int | None) -> Samples:
    """Return the samples with gaps where their frames' counter, which may wrap around, skips."""
    with np.errstate(over="ignore", invalid="ignore"):
        lost = np.nan_to_num(np.diff(counter) - 1)
    lost = (lost % modulus if modulus else lost.clip(0, 2**32)).astype(np.int64)
    # A counter that mostly doesn't count says nothing of lost frames.
    if not 0 < np.count_nonzero(lost) < len(lost) / 10:
        return samples
    rows = [0, *(np.flatnonzero(lost) + 1).tolist()]
    return with_gaps(samples, rows, (rows + np.cumsum([0, *lost[lost > 0]])).tolist())


def with_gaps(samples: Samples, firsts: Sequence[int], starts: Sequence[int]) -> Samples:
    """Return the samples cut before each of `firsts`, and the pieces moved to `starts`."""
    if firsts == starts:
        return samples

    def piece(first: int, last: int) -> Samples:
        return Samples(last - first, lambda start, stop: samples.read(first + start, first + stop))

    pieces = list(map(piece, firsts, [*firsts[1:], samples.length]))
    return spliced(starts, pieces, starts[-1] + pieces[-1].length)._replace(notes=samples.notes)


def spliced(starts: Sequence[int], pieces: Sequence[Samples], length: int) -> Samples:
    """Return pieces laid at their rising starts. What lies between them is invalid."""

    def read(start: int, stop: int) -> Signal:
        block = np.full(stop - start, np.nan)
        first_piece = max(bisect.bisect_right(starts, start) - 1, 0)
        for index in range(first_piece, bisect.bisect_left(starts, stop)):
            offset, piece = starts[index], pieces[index]
            low, high = max(start, offset), min(stop, offset + piece.length)
            if low < high:
                block[low - start : high - start] = piece.read(low - offset, high - offset)
        return block

    return Samples(length, read)
