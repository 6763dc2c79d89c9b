"""A stretch of ECG, with everything that feature sets share computed once, when first needed."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from featurestore._jit.arrays import ABSENT, Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.features.framework.beat_series import BeatSeries, clipped, complement, length
from featurestore.features.framework.once import once
from featurestore.features.framework.status import Reason, Status
from featurestore.signal.arrhythmia.af import find_af
from featurestore.signal.arrhythmia.long_intervals import inspect_intervals
from featurestore.signal.beat_types import classify
from featurestore.signal.delineation.delineate import delineate
from featurestore.signal.delineation.waves import N_POINTS, R_PEAK, Waves
from featurestore.signal.filters import LOWEST_FS_HZ, bandpass, resample
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.multilead.leads import NO_LEADS, Leads
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.r_peaks import is_inverted, refine_peaks
from featurestore.signal.usability.spans import (
    find_unusable,
    outside_spans,
    unusable_reason,
    without_spans,
)

if TYPE_CHECKING:
    from featurestore.signal.multilead.median_beat import MedianBeat

# The thesis's filter, which is also the usual band of a monitor: (low Hz, high Hz, order).
Band = tuple[float, float, int]
CLEAN_BAND: Band = (0.5, 40.0, 5)

# One interval is a rate but no rhythm, and at 220 a minute a single second can hold two.
FEWEST_INTERVALS = 2
SHORTEST_USABLE_S = 2.0


class Segment:
    """One lead in mV, in which NaN marks an invalid sample. Indices count from its first sample.

    `start_s` is its place in the recording. Unless it is `calibrated`, the unit is unknown.
    `leads` holds the samples of each lead that `--leads` names.
    """

    preceding_type = ABSENT
    """The type of the last beat before the segment; -1 if there is none."""

    def __init__(
        self,
        signal: ArrayLike,
        fs_hz: float,
        *,
        start_s: float = 0.0,
        calibrated: bool = True,
        beats: Indices | None = None,
        leads: Leads = NO_LEADS,
    ) -> None:
        # A kernel would be compiled a second time for a strided or a read-only array.
        self.signal: Floats = np.asarray(signal, np.float64, order="C")
        if not self.signal.flags.writeable:
            self.signal = self.signal.copy()
        self.fs_hz = float(fs_hz)
        self.start_s = float(start_s)
        self.calibrated = calibrated
        self.leads = leads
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
        return length(self.stretches) / self.fs_hz

    @property
    def has_gaps(self) -> bool:
        """Whether any sample lies in a gap."""
        return length(self.stretches) < self.n_samples

    @once
    def bridged(self) -> Floats:
        """The unfiltered signal, with a straight line across each gap."""
        return bridge_gaps(self.signal, self.stretches)

    @once
    def unusable_spans(self) -> Indices:
        """A row of (start, stop, code) for each span of noise, fibrillation or another signal."""
        if len(self.stretches) == 0:
            return np.empty((0, 3), np.int64)
        return find_unusable(self.bridged, self.fs_hz, self.stretches, self.coarse)

    @once
    def readable(self) -> Indices:
        """The stretches in which no beat can hide: those outside gaps and unusable spans."""
        return without_spans(self.stretches, self.unusable_spans)

    @once
    def beats(self) -> Indices:
        """The sample of each beat's R peak."""
        if len(self.stretches) == 0:
            return np.empty(0, np.int64)
        beats = detect_beats(self.bridged, self.fs_hz, self.stretches, coarse=self.coarse)
        return beats[self.shows(beats)] if len(self.unusable_spans) else beats

    def shows(self, beats: Indices) -> Flags:
        """Return whether each of some beats lies outside this lead's gaps and unusable spans."""
        is_in_stretch = stretch_numbers(beats, self.stretches) != ABSENT
        return is_in_stretch & outside_spans(beats, self.unusable_spans)

    @once
    def r_positions(self) -> Floats:
        """Where each R peak lies between samples."""
        return refine_peaks(self.bridged, self.fs_hz, self.beats)

    @once
    def preceding_rr_s(self) -> Floats:
        """The interval that ends at each beat, wherever it began; NaN if a beat may hide in it."""
        return _preceding_rr_s(self.beats, self.r_positions, self.readable, self.fs_hz)

    @once
    def intervals_s(self) -> Floats:
        """The time from each beat to the next, one fewer than the beats; NaN across a gap."""
        return self.preceding_rr_s[1:]

    @once
    def rr_s(self) -> Floats:
        """The RR intervals that end in the segment, without those that span a gap."""
        return self.preceding_rr_s[~np.isnan(self.preceding_rr_s)]

    @once
    def beat_types(self) -> Indices:
        """Each beat's place in `BEAT_TYPES`."""
        return classify(self.bridged, self.fs_hz, self.r_positions, self.intervals_s)

    @once
    def in_af(self) -> Flags:
        """Whether each beat lies in atrial fibrillation."""
        return find_af(self.intervals_s, self.beat_types, self.coarse, self.coarse_positions)

    @once
    def series(self) -> BeatSeries:
        """All that is known of the beats, in a form that outlives the signal."""
        return BeatSeries(
            samples=self.beats,
            positions=self.r_positions,
            preceding_rr_s=self.preceding_rr_s,
            types=self.beat_types,
            findings=inspect_intervals(self.coarse, self.coarse_positions, self.intervals_s),
            in_af=self.in_af,
            is_visible=np.ones(len(self.beats), np.bool_),
            gaps=complement(self.stretches, self.n_samples),
            spans=self.unusable_spans,
        )

    @once
    def reason(self) -> Reason | None:
        """Why no rhythm can be measured; None if one can."""
        usable_samples = round(self.usable_s * self.fs_hz)
        if found := unusable_reason(self.unusable_spans, usable_samples, self.rr_s):
            return Reason(found)
        if len(self.rr_s) >= FEWEST_INTERVALS and self.usable_s >= SHORTEST_USABLE_S:
            return None
        is_flat = 2 * usable_samples < self.n_samples and self.fs_hz >= LOWEST_FS_HZ
        return Reason.FLAT if is_flat else Reason.TOO_FEW_BEATS

    @property
    def status(self) -> Status:
        """Whether a rhythm can be measured."""
        return Status.UNUSABLE if self.reason else Status.OK

    @property
    def on_lead(self) -> Segment:
        """The segment with only the beats that its own lead shows, whose shapes can be measured."""
        return self

    @once
    def inverted(self) -> bool:
        """Whether most R peaks point down as recorded."""
        return is_inverted(self.bridged, self.fs_hz, self.on_lead.beats)

    @once
    def waves(self) -> Waves:
        """The samples of each beat's onsets, peaks and offsets; -1 where there is none."""
        return delineate(self.bridged, self.fs_hz, self.beats, self.stretches, coarse=self.coarse)

    @once
    def median_beat(self) -> MedianBeat:
        """The median of the dominant beats in each of `leads`, and its fiducial points."""
        from featurestore.signal.multilead.median_beat import find_median_beat

        around, own = self.in_context()
        return find_median_beat(
            around.leads, self.fs_hz, around.r_positions, around.beat_types, own
        )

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

    def with_beats(self, beats: Indices) -> Segment:
        """Return the same segment with another detector's beats, less any that it doesn't show."""
        other = self._like(self.signal, self.fs_hz)
        other.stretches, other.bridged, other.inverted = self.stretches, self.bridged, self.inverted
        other.unusable_spans, other.beats = self.unusable_spans, beats[self.shows(beats)]
        return other

    def resampled(self, fs_hz: float) -> Segment:
        """Return the segment as if it had been recorded at another rate, gaps and all."""
        if fs_hz == self.fs_hz:
            return self
        # The low-pass has a gain of 1 only nearly, so a large offset would leave a ripple.
        signal = resample(self.bridged - self.bridged[:1], self.fs_hz, fs_hz)
        nearest = np.rint(np.arange(len(signal)) * self.fs_hz / fs_hz).astype(np.int64)
        signal[~self.usable.take(nearest, mode="clip")] = np.nan
        return self._like(signal, fs_hz)

    def in_context(self) -> tuple[Segment, slice]:
        """Return the segment with whatever is known to either side, and which beats are its own."""
        return self, slice(None)

    @once
    def coarse(self) -> Singles:
        """The signal at the detector's working rate, without hum, on a scale of its own."""
        return at_work_rate(self.bridged, self.fs_hz)

    @once
    def coarse_positions(self) -> Floats:
        """Where each R peak lies in `coarse`."""
        return self.r_positions * (WORK_HZ / self.fs_hz)

    def _filter(self, band: Band) -> Floats:
        filtered = bandpass(self.bridged, self.fs_hz, *band)
        return np.negative(filtered, out=filtered) if self.inverted else filtered

    def _like(self, signal: Floats, fs_hz: float) -> Segment:
        return Segment(signal, fs_hz, start_s=self.start_s, calibrated=self.calibrated)


class AnnotatedSegment(Segment):
    """A segment whose beats were found elsewhere: in a longer stretch, in other leads, or by users.

    Its own lead may show only some of them, or be NaN throughout.
    """

    def __init__(
        self,
        signal: Floats,
        fs_hz: float,
        series: BeatSeries,
        *,
        start_s: float = 0.0,
        calibrated: bool = True,
        leads: Leads = NO_LEADS,
    ) -> None:
        super().__init__(signal, fs_hz, start_s=start_s, calibrated=calibrated, leads=leads)
        self.series = series
        self.beats, self.r_positions = series.samples, series.positions
        self.preceding_rr_s, self.preceding_type = series.preceding_rr_s, series.preceding_type
        self.beat_types, self.in_af = series.types, series.in_af
        self.unusable_spans = series.spans
        self.usable_s = (self.n_samples - length(series.gaps)) / self.fs_hz

    @property
    def on_lead(self) -> Segment:
        """The segment with only the beats that its own lead shows, whose shapes can be measured."""
        return self._restricted or self

    @once
    def waves(self) -> Waves:
        """The samples of each beat's waves. A beat that the lead doesn't show has only its R."""
        if self._restricted is None:
            return delineate(self.bridged, self.fs_hz, self.beats, self.stretches)
        points = np.full((N_POINTS, len(self.beats)), ABSENT)
        points[R_PEAK] = self.beats
        if self.series.is_visible.any():
            points[:, self.series.is_visible] = self._restricted.waves.points
        return Waves(points)

    @once
    def _restricted(self) -> Segment | None:
        is_visible = self.series.is_visible
        if is_visible.all():
            return None
        restricted = self._restrict()
        if 2 * is_visible.sum() < len(is_visible):
            restricted.reason = Reason.NOISE
        return restricted

    def _restrict(self) -> Segment:
        visible = self.series.only(self.series.is_visible)
        series = replace(visible, gaps=complement(self.stretches, self.n_samples))
        return AnnotatedSegment(
            self.signal, self.fs_hz, series, start_s=self.start_s, calibrated=self.calibrated
        )

    def _filter(self, band: Band) -> Floats:
        if len(self.beats) and not self.series.is_visible.any():
            return np.full(self.n_samples, np.nan)
        return super()._filter(band)


class Excerpt(AnnotatedSegment):
    """A segment of a long recording, measured with margins so that its ends are not edges."""

    def __init__(self, context: Segment, start: int, stop: int, start_s: float) -> None:
        super().__init__(
            context.signal[start:stop],
            context.fs_hz,
            context.series.between(start, stop).shifted(-start),
            start_s=start_s,
            calibrated=context.calibrated,
            leads=context.leads.between(start, stop),
        )
        self._context, self._samples = context, slice(start, stop)
        self._own = slice(*np.searchsorted(context.beats, (start, stop)).tolist())
        self.stretches = clipped(context.stretches, start, stop) - start
        self.bridged = context.bridged[start:stop]
        self.inverted = context.inverted

    @once
    def waves(self) -> Waves:
        """The waves of its own beats, with -1 for a point that falls in the next segment."""
        points = self._context.waves.points[:, self._own] - self._samples.start
        return Waves(np.where((points >= 0) & (points < len(self.signal)), points, ABSENT))

    def in_context(self) -> tuple[Segment, slice]:
        """Return the segment with its margins, and which beats are its own."""
        return self._context, self._own

    def _restrict(self) -> Segment:
        samples = self._samples
        return Excerpt(self._context.on_lead, samples.start, samples.stop, self.start_s)

    def _filter(self, band: Band) -> Floats:
        return self._context.filtered(*band)[self._samples]


@kernel
def _preceding_rr_s(beats: Indices, positions: Floats, stretches: Indices, fs_hz: float) -> Floats:
    stretch = stretch_numbers(beats, stretches)
    rr_s = np.full(len(beats), np.nan)
    for i in range(1, len(beats)):
        if stretch[i] == stretch[i - 1] != ABSENT:
            rr_s[i] = (positions[i] - positions[i - 1]) / fs_hz
    return rr_s
