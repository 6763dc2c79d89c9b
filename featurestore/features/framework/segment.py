"""A stretch of ECG, with everything that feature sets share computed once, when first needed."""

import numpy as np
from numpy.typing import ArrayLike

from featurestore._jit.arrays import ABSENT, Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.features.framework.once import once
from featurestore.features.framework.status import Status
from featurestore.signal.delineation.delineate import delineate
from featurestore.signal.delineation.waves import Waves
from featurestore.signal.filters import LOWEST_FS_HZ, bandpass, resample
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.qrs.candidates import at_work_rate
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.r_peaks import is_inverted, refine_peaks

# The thesis's filter, which is also the usual band of a monitor: (low Hz, high Hz, order).
Band = tuple[float, float, int]
CLEAN_BAND: Band = (0.5, 40.0, 5)

# One interval is a rate but no rhythm, and at 220 a minute a single second can hold two.
FEWEST_INTERVALS = 2
SHORTEST_USABLE_S = 2.0


class Segment:
    """One lead in mV, in which NaN marks an invalid sample. Indices count from its first sample.

    `start_s` is its place in the recording. Unless it is `calibrated`, the unit is unknown.
    """

    def __init__(
        self,
        signal: ArrayLike,
        fs_hz: float,
        *,
        start_s: float = 0.0,
        calibrated: bool = True,
        beats: Indices | None = None,
    ) -> None:
        # A kernel would be compiled a second time for a strided or a read-only array.
        self.signal: Floats = np.asarray(signal, np.float64, order="C")
        if not self.signal.flags.writeable:
            self.signal = self.signal.copy()
        self.fs_hz = float(fs_hz)
        self.start_s = float(start_s)
        self.calibrated = calibrated
        self._bands: dict[Band, Floats] = {}
        if beats is not None:
            self.beats = beats

    @property
    def n_samples(self) -> int:
        """The length, gaps included."""
        return len(self.signal)

    @property
    def duration_s(self) -> float:
        """The length, gaps included."""
        return self.n_samples / self.fs_hz

    @once
    def stretches(self) -> Indices:
        """A row of (start, stop) for each stretch between gaps; none at a rate too low to use."""
        if self.fs_hz < LOWEST_FS_HZ:
            return np.empty((0, 2), np.int64)
        return usable_stretches(self.signal, self.fs_hz)

    @once
    def usable(self) -> Flags:
        """Whether each sample lies outside every gap."""
        usable = np.zeros(len(self.signal), np.bool_)
        for start, stop in self.stretches.tolist():
            usable[start:stop] = True
        return usable

    @once
    def usable_s(self) -> float:
        """The length outside gaps."""
        return sum(stop - start for start, stop in self.stretches.tolist()) / self.fs_hz

    @property
    def has_gaps(self) -> bool:
        """Whether any of it is unusable."""
        return self.usable_s < self.duration_s

    @once
    def bridged(self) -> Floats:
        """The unfiltered signal, with a straight line across each gap."""
        return bridge_gaps(self.signal, self.stretches)

    @once
    def beats(self) -> Indices:
        """The sample of each beat's R peak."""
        if len(self.stretches) == 0:
            return np.empty(0, np.int64)
        return detect_beats(self.bridged, self.fs_hz, self.stretches, coarse=self._coarse)

    @once
    def r_positions(self) -> Floats:
        """Where each R peak lies between samples."""
        return refine_peaks(self.bridged, self.fs_hz, self.beats)

    @once
    def intervals_s(self) -> Floats:
        """The time from each beat to the next, one fewer than the beats; NaN across a gap."""
        return _intervals_s(self.beats, self.r_positions, self.stretches, self.fs_hz)

    @once
    def rr_s(self) -> Floats:
        """The RR intervals, without those that span a gap."""
        if len(self.stretches) == 1:
            return self.intervals_s
        return self.intervals_s[~np.isnan(self.intervals_s)]

    @once
    def status(self) -> Status:
        """Whether a rhythm can be measured: "ok" or "unusable"."""
        is_ok = len(self.rr_s) >= FEWEST_INTERVALS and self.usable_s >= SHORTEST_USABLE_S
        return Status.OK if is_ok else Status.UNUSABLE

    @once
    def inverted(self) -> bool:
        """Whether most R peaks point down as recorded."""
        return is_inverted(self.bridged, self.fs_hz, self.beats)

    @once
    def waves(self) -> Waves:
        """The samples of each beat's onsets, peaks and offsets; -1 where there is none."""
        return delineate(self.bridged, self.fs_hz, self.beats, self.stretches, coarse=self._coarse)

    @once
    def clean(self) -> Floats:
        """The signal from 0.5 to 40 Hz, in the recorded polarity."""
        return -self.upright if self.inverted else self.upright

    @property
    def upright(self) -> Floats:
        """The signal from 0.5 to 40 Hz, turned over if it is inverted."""
        return self.filtered(*CLEAN_BAND)

    def filtered(self, low_hz: float, high_hz: float, order: int) -> Floats:
        """Return the upright signal after a Butterworth band-pass, run forward and backward."""
        band = (low_hz, high_hz, order)
        if band not in self._bands:
            self._bands[band] = self._filter(band)
        return self._bands[band]

    def with_beats(self, beats: Indices) -> "Segment":
        """Return the same segment with another detector's beats, less any that lie in a gap."""
        other = self._like(self.signal, self.fs_hz)
        other.stretches, other.bridged, other.inverted = self.stretches, self.bridged, self.inverted
        other.beats = beats[stretch_numbers(beats, self.stretches) >= 0]
        return other

    def resampled(self, fs_hz: float) -> "Segment":
        """Return the segment as if it had been recorded at another rate, gaps and all."""
        if fs_hz == self.fs_hz:
            return self
        # The low-pass has a gain of 1 only nearly, so a large offset would leave a ripple.
        signal = resample(self.bridged - self.bridged[:1], self.fs_hz, fs_hz)
        nearest = np.rint(np.arange(len(signal)) * self.fs_hz / fs_hz).astype(np.int64)
        signal[~self.usable.take(nearest, mode="clip")] = np.nan
        return self._like(signal, fs_hz)

    def in_context(self) -> "tuple[Segment, slice]":
        """Return the segment with whatever is known to either side, and which beats are its own."""
        return self, slice(None)

    @once
    def _coarse(self) -> Singles:
        return at_work_rate(self.bridged, self.fs_hz)

    def _filter(self, band: Band) -> Floats:
        filtered = bandpass(self.bridged, self.fs_hz, *band)
        return np.negative(filtered, out=filtered) if self.inverted else filtered

    def _like(self, signal: Floats, fs_hz: float) -> "Segment":
        return Segment(signal, fs_hz, start_s=self.start_s, calibrated=self.calibrated)


class Excerpt(Segment):
    """A segment of a long recording, measured with margins so that its ends are not edges."""

    def __init__(self, context: Segment, start: int, stop: int, start_s: float) -> None:
        first, last = np.searchsorted(context.beats, (start, stop)).tolist()
        self._context, self._samples, self._own = context, slice(start, stop), slice(first, last)
        super().__init__(
            context.signal[start:stop],
            context.fs_hz,
            start_s=start_s,
            calibrated=context.calibrated,
            beats=context.beats[first:last] - start,
        )
        stretches = np.clip(context.stretches - start, 0, stop - start)
        self.stretches = stretches[stretches[:, 1] > stretches[:, 0]]
        self.bridged = context.bridged[start:stop]
        self.r_positions = context.r_positions[first:last] - start
        self.inverted = context.inverted

    @once
    def waves(self) -> Waves:
        """The waves of its own beats, with -1 for a point that falls in the next segment."""
        points = self._context.waves.points[:, self._own] - self._samples.start
        return Waves(np.where((points >= 0) & (points < len(self.signal)), points, ABSENT))

    def in_context(self) -> tuple[Segment, slice]:
        """Return the segment with its margins, and which beats are its own."""
        return self._context, self._own

    def _filter(self, band: Band) -> Floats:
        return self._context.filtered(*band)[self._samples]


@kernel
def _intervals_s(beats: Indices, positions: Floats, stretches: Indices, fs_hz: float) -> Floats:
    stretch = stretch_numbers(beats, stretches)
    intervals_s = np.empty(max(len(beats) - 1, 0))
    for i in range(len(intervals_s)):
        unbroken = stretch[i] == stretch[i + 1] >= 0
        intervals_s[i] = (positions[i + 1] - positions[i]) / fs_hz if unbroken else np.nan
    return intervals_s
