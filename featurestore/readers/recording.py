"""A recording in millivolts, whatever file it came from: its lead, its other leads, its beats."""

import datetime
import functools
import math

import numpy as np
import xxhash
from numpy.typing import NDArray

from featurestore.readers.beats import beats_file, read_beats
from featurestore.readers.channels import Beats, Contents, Samples, Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.registry import read_contents
from featurestore.readers.formats.text.intervals import looks_like_intervals
from featurestore.readers.header import HeaderFacts
from featurestore.readers.limits import (
    HIGHEST_RATE_HZ,
    LONGEST_DURATION_DAYS,
    LOWEST_RATE_HZ,
    RATE_RANGE,
)
from featurestore.readers.options import INTERVAL_UNITS, ReadOptions
from featurestore.readers.selection import NO_LEADS, Selection
from featurestore.readers.sources.content import Entry, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.units import is_same_rate, millivolts_per

HASHED_SAMPLES = 2**20
COMPARED_SAMPLES = 2**14
# The leads take turns over this many samples, whose bytes are then fetched only once.
SHARED_SAMPLES = 2**15
# More beats than this beyond the signal's end, and they are another's, or in another unit.
MOST_STRAY_BEATS = 0.02
NO_SIGNAL = "It has beats and no signal, so only what their times give is measured."
LEADS_LEFT_OUT = "Leads with another rate than its main lead's, or without its unit, are left out."
LIKE_INTERVALS = "Its numbers look like RR intervals; if they are, give --unit {} and no --fs."


class Recording:
    """An opened recording. Its samples are read when asked for.

    Attributes:
        record_id: As in its entry.
        lead: The channel's name, as the file has it; "none" without a signal.
        lead_from: Why that channel is read.
        fs_hz: The sampling rate. Without a signal, that in which the beats' times are counted.
        n_samples: The length, gaps included.
        has_signal: Whether there are samples. If not, all are invalid, and there are beats.
        unit: That of the channel, if the file states one.
        calibrated: Whether the samples are in millivolts. If not, their scale is unknown.
        recorded_at: The start in UTC, where the file states it.
        beat_times_s: The rising times of the beats that the user brings, or None.
        beat_types: Their AAMI classes, "N", "S", "V" or "Q", where the file tells any apart.
        beat_gaps_s: A row for each stretch, from a beat to the next, in which beats were lost.
        lead_names: The leads of `read_leads`, by their standard names where they have them.
            Empty without the option `leads`.
        derived_leads: Those of them that are computed from two other limb leads.
        main_lead: The name that `lead` has, or would have, among them.
        unused_leads: How many other leads the file holds, without the option `leads`.
        uses_fs_option: Whether the rate is the option's, so that another would change the result.
        uses_unit_option: Whether the file states no unit, so that the option matters.
        notes: What a user should know of how it was read, as sentences that name no file.
    """

    lead: str
    lead_from: str | None = None
    fs_hz: float
    n_samples: int
    unit: str | None = None
    beat_times_s: Signal | None = None
    beat_types: NDArray[np.str_] | None = None
    beat_gaps_s: Signal = np.empty((0, 2))
    unused_leads: int = 0

    def __init__(self, files: RecordFiles, contents: Contents) -> None:
        self._files, self._read_header = files, contents.header
        self._scale: float | None = None
        self._leads = NO_LEADS
        self.record_id: str = files.entry.record_id
        self.recorded_at: datetime.datetime | None = contents.recorded_at
        self.notes: tuple[str, ...] = contents.notes

        beats = contents.beats
        info = beats_file(files) if files.options.beats and beats is None else None
        self.has_signal: bool = beats is None and self._open_signal(contents, info is not None)
        if info is not None:
            signal = (self.fs_hz, self.duration_s) if self.has_signal else None
            beats = read_beats(files, info, signal)
        if beats is not None:
            self._take_beats(beats)
        self.calibrated: bool = self._scale is not None
        self.lead_names: tuple[str, ...] = self._leads.names
        self.derived_leads: tuple[str, ...] = tuple(self._leads.derived)
        self.main_lead: str = self._leads.main

        if self.n_samples == 0:
            raise RecordingError(
                f"{files.path} is empty of samples; copy or export it again.", FailureCause.EMPTY
            )
        if self.duration_s > LONGEST_DURATION_DAYS * 86_400:
            raise RecordingError(
                f"{files.path} spans more than the limit of {LONGEST_DURATION_DAYS} days; "
                "check its times and its length, or split it.",
                FailureCause.OVER_LIMIT,
            )

    @property
    def duration_s(self) -> float:
        """The length in seconds, gaps included."""
        return self.n_samples / self.fs_hz

    @property
    def files(self) -> tuple[FileInfo, ...]:
        """The files that it is read from, the entry's own first."""
        opened = tuple([content.info for content in self._files.opened.values()])
        return opened or self._files.entry.files

    @functools.cached_property
    def header(self) -> HeaderFacts:
        """What its header says of the patient. It isn't looked at until this is asked for."""
        return self._read_header()

    def read(self, start: int = 0, stop: int | None = None) -> Signal:
        """Return a new array of the samples from `start` up to `stop`; invalid ones are NaN."""
        samples = self._samples.read(*self._within(start, stop))
        if self._scale is not None and self._scale != 1:
            samples *= self._scale
        return samples

    def read_leads(self, start: int = 0, stop: int | None = None) -> Signal:
        """Return the same range of all of `lead_names`, a row a lead."""
        start, stop = self._within(start, stop)
        if stop - start <= SHARED_SAMPLES:
            return self._leads.read(start, stop)
        block = np.empty((len(self.lead_names), stop - start))
        for first in range(start, stop, SHARED_SAMPLES):
            last = min(first + SHARED_SAMPLES, stop)
            block[:, first - start : last - start] = self._leads.read(first, last)
        return block

    def content_hash(self) -> str:
        """Return a hash of its bytes. Once it has been read, this fetches nothing."""
        if self._files.entry.member is None:
            return self._files.content_hash()
        # Of the member alone, so that adding a recording to a file leaves the others unchanged.
        stated = (self.lead, self.fs_hz, self.calibrated, self.recorded_at)
        digest = xxhash.xxh3_128(repr(stated).encode())
        for start in range(0, self.n_samples, HASHED_SAMPLES):
            digest.update(self.read(start, start + HASHED_SAMPLES).tobytes())
            if self.lead_names:
                digest.update(self.read_leads(start, start + HASHED_SAMPLES).tobytes())
        return digest.hexdigest()

    def signal_hash(self) -> str | None:
        """Return a hash that copies share, in any format, gain and offset; None for a flat line.

        It is of the length and of `np.diff(lead) > 0`, in three stretches where the lead is long.
        Without a signal it is of the RR intervals, in whole milliseconds.
        """
        if not self.has_signal and self.beat_times_s is not None:
            rr_ms = np.rint(np.diff(self.beat_times_s) * 1000).astype("<i8")
            return xxhash.xxh3_64_hexdigest(rr_ms.tobytes())
        if self.n_samples <= 4 * COMPARED_SAMPLES:
            samples = self._samples.whole()
        else:
            starts = (self.n_samples * quarter // 4 for quarter in (1, 2, 3))
            samples = np.concatenate([self._samples.read(s, s + COMPARED_SAMPLES) for s in starts])
        rises = samples[1:] > samples[:-1]
        # A lead that is off may still step now and then, and two such aren't copies.
        if np.count_nonzero(rises) <= len(rises) / 100:
            return None
        return xxhash.xxh3_64_hexdigest(np.packbits(rises).tobytes(), seed=self.n_samples)

    def _within(self, start: int, stop: int | None) -> tuple[int, int]:
        stop = self.n_samples if stop is None else min(max(stop, 0), self.n_samples)
        return min(max(start, 0), stop), stop

    def _open_signal(self, contents: Contents, may_lack_it: bool) -> bool:
        """Open the leads, and return whether there are any: with beats there need be none."""
        channels, options = contents.channels, self._files.options
        if may_lack_it and not channels:
            return False
        selection = Selection(channels, options, self._files.path)
        try:
            self._samples: Samples = selection.samples()
        except RecordingError as error:
            if may_lack_it and error.kind is FailureCause.MISSING_FILE:
                return False
            raise
        channel = selection.channel
        self.lead, self.lead_from, self.unit = channel.name, selection.reason, channel.unit
        self.n_samples = self._samples.length
        self.notes += selection.notes + self._samples.notes
        self.uses_fs_option: bool = channel.fs_hz is None
        self.fs_hz = self._rate_hz(channel.fs_hz, contents.no_rate_because)
        if options.fs and not is_same_rate(options.fs, self.fs_hz):
            self.notes += ("The file states another rate than --fs, and its own is used.",)

        stated_scale = millivolts_per(channel.unit) if channel.unit else None
        given_scale = millivolts_per(options.unit) if options.unit else None
        self._scale = stated_scale or given_scale
        self.uses_unit_option: bool = stated_scale is None
        if given_scale and given_scale != self._scale:
            self.notes += ("The file states another unit than --unit, and its own is used.",)

        if options.leads:
            self._leads = selection.leads(self.fs_hz, contents.open_together)
            self.notes += (LEADS_LEFT_OUT,) * self._leads.is_incomplete
        else:
            self.unused_leads = max(selection.count_leads() - 1, 0)
        return True

    def _rate_hz(self, stated_hz: float | None, because: str | None) -> float:
        path, options = self._files.path, self._files.options
        rate_hz = options.fs if stated_hz is None else stated_hz
        is_bare = stated_hz is None and self.unit is None and self._files.entry.format == "table"
        unit = looks_like_intervals(self._samples, rate_hz) if is_bare else None
        if rate_hz is None:
            raise RecordingError(
                f"{path} states no sampling rate{f' ({because})' if because else ''}; give it with "
                f"--fs HZ{f', or if it lists RR intervals, give --unit {unit}' if unit else ''}.",
                FailureCause.NO_RATE,
            )
        if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
            raise RecordingError(
                f"{path} has a sampling rate of {rate_hz:.4g} Hz, outside {RATE_RANGE}; "
                "correct the file, or pick another channel with --lead.",
                FailureCause.OVER_LIMIT,
            )
        if unit and options.unit not in INTERVAL_UNITS:
            self.notes += (LIKE_INTERVALS.format(unit),)
        return float(rate_hz)

    def _take_beats(self, beats: Beats) -> None:
        if not self.has_signal:
            self.lead, self.fs_hz = NO_LEADS.main, beats.fs_hz
            last_s = float(beats.time_s.max(initial=0))
            n_to_last = math.floor(last_s * beats.fs_hz + 0.5) + 1 if len(beats.time_s) else 0
            self.n_samples = max(round(beats.duration_s * beats.fs_hz), n_to_last)
            self._samples = Samples(self.n_samples, lambda a, b: np.full(b - a, np.nan))
            self.uses_fs_option, self.uses_unit_option = beats.uses_fs, beats.uses_unit
            self.notes += (NO_SIGNAL,)
        is_inside = (beats.time_s >= 0) & (np.rint(beats.time_s * self.fs_hz) < self.n_samples)
        if np.count_nonzero(~is_inside) > max(MOST_STRAY_BEATS * len(is_inside), 2):
            raise RecordingError(
                f"{self.files[-1].path} has beats up to {beats.time_s.max():,.0f} s, outside the "
                f"{self.duration_s:,.0f} s of {self._files.path}; check that they are its own, "
                "and their unit."
            )
        self.beat_times_s = beats.time_s[is_inside]
        self.beat_types = None if beats.types is None else beats.types[is_inside]
        self.beat_gaps_s = beats.gaps_s


def open_recording(source: RecordingSource, entry: Entry, options: ReadOptions) -> Recording:
    """Return the entry's recording, or raise a `RecordingError`."""
    files = RecordFiles(source.file_system, entry, options=options)
    return Recording(files, read_contents(files))
