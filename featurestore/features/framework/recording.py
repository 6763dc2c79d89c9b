"""What this layer needs of a recording, and where the beats of a part of one come from."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import Flags, Floats, Indices
from featurestore.features.framework.beat_series import BeatSeries, clipped, complement, length
from featurestore.features.framework.segment import AnnotatedSegment, Segment
from featurestore.signal.arrhythmia.af import find_af
from featurestore.signal.beat_types import BEAT_TYPES, classify, classify_intervals
from featurestore.signal.delineation.delineate import SLOPE_TAPS
from featurestore.signal.filters import convolve
from featurestore.signal.multilead.dominant import likeness_to_others
from featurestore.signal.multilead.leads import NO_LEADS, Leads
from featurestore.signal.qrs.fusion import detect_beats_in_leads
from featurestore.signal.usability.spans import FIBRILLATION

# Another lead stands in for `--lead` only if it can be read for this many times as long.
CLEARER_BY = 1.02
# Beat types and AF are judged in one more lead. These show them best.
TELLING_LEADS = ("V1", "V2", "V5")
LEAST_READABLE_SHARE = 0.9
PLAIN_LIKENESS = 0.8


class Readable(Protocol):
    """A recording: one lead, perhaps with others beside it, or with beats in place of a signal."""

    @property
    def fs_hz(self) -> float:
        """The sampling rate."""

    @property
    def n_samples(self) -> int:
        """The length."""

    @property
    def calibrated(self) -> bool:
        """Whether the samples are known to be in mV."""

    @property
    def has_signal(self) -> bool:
        """False for a recording of beats alone."""

    @property
    def beat_times_s(self) -> Floats | None:
        """The rising times of beats that stand in for the detector's."""

    @property
    def beat_types(self) -> NDArray[np.str_] | None:
        """Which of `BEAT_TYPES` each is, where that is given too."""

    @property
    def beat_gaps_s(self) -> Floats:
        """A row of (start, stop) for each stretch between two of them in which beats were lost."""

    @property
    def main_lead(self) -> str:
        """The name that the lead of `read` has, or would have, among the others."""

    @property
    def lead_names(self) -> tuple[str, ...]:
        """The leads that `read_leads` gives; none without `--leads`."""

    def read(self, start: int, stop: int) -> Floats:
        """Return the samples from start up to stop, with NaN for an invalid one."""

    def read_leads(self, start: int, stop: int) -> Floats:
        """Return a row of such samples for each of `lead_names`."""


@dataclass(frozen=True)
class InMemory:
    """A recording that is an array already."""

    signal: Floats
    fs_hz: float
    calibrated: bool = True
    leads: Leads = field(default_factory=lambda: NO_LEADS)
    main_lead: str = ""
    beat_times_s: Floats | None = None
    beat_types: NDArray[np.str_] | None = None
    beat_gaps_s: Floats = field(default_factory=lambda: np.empty((0, 2)))
    has_signal: bool = True

    @property
    def n_samples(self) -> int:
        """The length."""
        return len(self.signal)

    @property
    def lead_names(self) -> tuple[str, ...]:
        """The leads beside the one that the single-lead sets measure."""
        return self.leads.names

    def read(self, start: int, stop: int) -> Floats:
        """Return the samples from start up to stop."""
        return self.signal[start:stop]

    def read_leads(self, start: int, stop: int) -> Floats:
        """Return a row of samples for each lead."""
        return self.leads.samples[:, start:stop]


def read_part(recording: Readable, start: int, stop: int) -> tuple[Floats, Leads]:
    """Return the measured lead from start up to stop, and the leads beside it."""
    if not recording.has_signal or start >= stop:
        leads = Leads(recording.lead_names, np.empty((len(recording.lead_names), 0)))
        return np.full(max(stop - start, 0), np.nan), leads
    signal, names = recording.read(start, stop), recording.lead_names
    return signal, Leads(names, recording.read_leads(start, stop)) if names else NO_LEADS


def with_its_beats(recording: Readable, signal: Floats, leads: Leads, start: int = 0) -> Segment:
    """Return a part that was read from `start` on, with beats from the best source that it has."""
    fs_hz, calibrated = recording.fs_hz, recording.calibrated
    own = Segment(signal, fs_hz, calibrated=calibrated)
    if recording.beat_times_s is None and not leads:
        return own
    if recording.beat_times_s is None:
        series = _in_all_leads(own, recording.main_lead, leads)
    else:
        given = _given_beats(recording, recording.beat_times_s, start, len(signal))
        series = _as_given(own, given) if recording.has_signal else _without_signal(own, given)
    return AnnotatedSegment(signal, fs_hz, series, calibrated=calibrated, leads=leads)


class _Given(NamedTuple):
    """The beats that a user brings, in samples of one part."""

    samples: Indices
    positions: Floats
    types: Indices | None
    gaps: Indices


def _given_beats(recording: Readable, times_s: Floats, start: int, n_samples: int) -> _Given:
    fs_hz, types = recording.fs_hz, recording.beat_types
    # The last beat may lie on the recording's very end.
    stop = np.inf if start + n_samples == recording.n_samples else start + n_samples - 0.5
    own = slice(*np.searchsorted(times_s, [(start - 0.5) / fs_hz, stop / fs_hz]))
    positions = times_s[own] * fs_hz - start
    # A gap leaves out the two beats that bound it.
    gaps = np.rint(recording.beat_gaps_s * fs_hz - start).astype(np.int64) + np.array([1, 0])
    return _Given(
        samples=np.rint(positions).astype(np.int64).clip(0, n_samples - 1),
        positions=positions,
        types=None if types is None else (types[own, None] == BEAT_TYPES).argmax(axis=1),
        gaps=clipped(gaps, 0, n_samples),
    )


def _without_signal(blank: Segment, given: _Given) -> BeatSeries:
    blank.beats, blank.r_positions = given.samples, given.positions
    blank.readable = complement(given.gaps, blank.n_samples)
    count, intervals_s = len(given.samples), blank.intervals_s
    types = classify_intervals(intervals_s)[:count] if given.types is None else given.types
    return BeatSeries(
        samples=given.samples,
        positions=given.positions,
        preceding_rr_s=blank.preceding_rr_s,
        types=types,
        findings=np.zeros(count, np.int8),
        in_af=find_af(intervals_s, types),
        is_visible=np.zeros(count, np.bool_),
        gaps=given.gaps,
        spans=np.empty((0, 3), np.int64),
    )


def _as_given(lead: Segment, given: _Given) -> BeatSeries:
    """Given beats stand in noise too, but not in a gap or in fibrillation, which have none."""
    is_visible, spans = lead.shows(given.samples), lead.unusable_spans
    lead.unusable_spans = spans[spans[:, 2] == FIBRILLATION]
    is_kept = lead.shows(given.samples)
    lead.beats, lead.r_positions = given.samples[is_kept], given.positions[is_kept]
    lead.preceding_rr_s[np.isin(lead.beats, given.gaps[:, 1])] = np.nan
    if given.types is not None:
        lead.beat_types = given.types[is_kept]
    return replace(lead.series, is_visible=is_visible[is_kept])


def _in_all_leads(own: Segment, name: str, leads: Leads) -> BeatSeries:
    """The beats are sought in all leads, and then timed in the clearest, and typed in two."""
    by_name = {name: own} | {
        other: Segment(leads[other], own.fs_hz) for other in leads if other != name
    }
    if not _is_clear(own):
        name = _clearest(by_name)
    guide = by_name.pop(name)
    if len(guide.stretches):
        signals, reference = leads.independent_with(name, guide.signal)
        beats = detect_beats_in_leads(signals.T, own.fs_hz, reference)
        guide.beats = beats[guide.shows(beats)]
        if other := _second_opinion(by_name):
            positions, intervals_s = guide.r_positions, guide.intervals_s
            types = classify(guide.bridged, own.fs_hz, positions, intervals_s, [other.bridged])
            both = np.array([guide.coarse, other.coarse])
            guide.beat_types = types
            guide.in_af = find_af(intervals_s, types, both, guide.coarse_positions)
    return guide.series if guide is own else replace(guide.series, is_visible=_shows(own, guide))


def _shows(own: Segment, guide: Segment) -> Flags:
    """A small, noisy lead can pass for noise by itself, and yet repeat one complex at each beat."""
    likeness = likeness_to_others(convolve(own.coarse, SLOPE_TAPS), guide.coarse_positions)
    return own.shows(guide.beats) | ((likeness >= PLAIN_LIKENESS) & own.usable[guide.beats])


def _is_clear(lead: Segment) -> bool:
    return length(lead.readable) == lead.n_samples


def _second_opinion(leads: dict[str, Segment]) -> Segment | None:
    """Return a lead that can be read nearly throughout, if one of the likeliest can."""
    for name in sorted(leads, key=lambda name: name not in TELLING_LEADS)[: len(TELLING_LEADS)]:
        if length(leads[name].readable) >= LEAST_READABLE_SHARE * leads[name].n_samples:
            return leads[name]
    return None


def _clearest(leads: dict[str, Segment]) -> str:
    """Return the lead that can be read for longest; of leads that are much alike, the first.

    Fibrillation can pass for a rhythm in one lead, and artefact for fibrillation in one. So where
    most leads show it, one of those is taken.
    """
    live = {name: lead for name, lead in leads.items() if len(lead.stretches)} or leads
    fibrillating = [
        name for name, lead in live.items() if FIBRILLATION in lead.unusable_spans[:, 2]
    ]
    if 2 * len(fibrillating) > len(live):
        return fibrillating[0]
    lengths = {name: length(lead.readable) for name, lead in live.items()}
    return next(name for name in live if CLEARER_BY * lengths[name] >= max(lengths.values()))
