"""A segment read beat by beat: the timing, shape and surroundings of each."""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.residue import Noise, Residue, cancel_beats, noise_between
from featurestore.features.rhythm.series import count, only, shifted
from featurestore.features.rhythm.shapes import (
    Likeness,
    compare,
    consensus_weights,
    levelled,
    norms,
    pieces,
)
from featurestore.features.rhythm.typical import Typical, find_typical
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Flags, Floats, Indices
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median

# A beat is of the usual shape within these limits, which breathing and posture don't pass.
USUAL_CORRELATION = 0.8
USUAL_SIZES = (0.55, 1.7)
UNMISTAKABLE_CORRELATION = 0.95  # noise doesn't come this close

LOCAL_RADIUS = 4  # intervals to either side that set the expected one
FEWEST_LOCAL = 3
# An odd shape is an artefact if its neighbours are no further apart than this many intervals.
UNDISTURBED_RATIO = 1.3
ORDINARY_RATIOS = (0.75, 1.5)  # an interval within these is neither split by noise nor two in one

# An interval is quiet if its clutter is below this multiple of the median, held within limits.
QUIET_MULTIPLE, QUIET_LIMITS = 1.5, (0.45, 0.7)
MOST_CLUTTER_NEARBY = 0.8

P_WINDOW_S = (-0.22, -0.07)  # the least that is searched: a slow rhythm leaves room for more
T_WINDOW_S = (0.1, 0.2)
WIDTH_WINDOW_S = (-0.1, 0.12)


@dataclass(frozen=True)
class Wave:
    """One wave of every beat, against the consensus of the beats of usual shape."""

    rows: Floats
    consensus: Floats
    likeness: Likeness


@dataclass(frozen=True)
class Strip:
    """The beats that are left when artefacts are dropped. Arrays have an entry a beat.

    Those of intervals have one fewer, and those of `noise` one more.
    """

    segment: Segment
    typical: Typical
    residue: Residue
    kept: Indices
    """Each beat's number among those detected."""
    qrs: Likeness
    is_usual: Flags
    width: Floats
    """How slow the QRS complex is, over the usual beats' median."""
    p_wave: Wave
    t_wave: Wave
    noise: Noise
    clutter: Floats
    """The greater of the clutter before the beat and after it."""
    rr_s: Floats
    """NaN across a gap."""
    is_legible: Flags
    """Whether the interval is unlikely to be split by noise or to hide a beat."""
    is_normal: Flags
    """Whether it is legible, and joins two beats of usual shape."""
    is_quiet: Flags
    """Whether it and both its neighbours are free of noise, whatever its beats' shapes."""
    coupling: Floats
    """The interval before the beat, over the expected one."""
    pause: Floats
    """The interval after the beat, over the expected one."""
    step: Floats
    """The interval before the beat, over the one before that."""


def read_strip(segment: Segment) -> Strip:
    """Return the reading of a segment that has a rhythm."""
    typical = find_typical(segment)
    residue = cancel_beats(segment, typical)
    # Multiplying by 0 carries over the NaN of each interval that spans a gap.
    detected_rr_s = np.diff(typical.positions) / segment.fs_hz + 0 * segment.intervals_s
    is_usual = _has_usual_shape(typical.likeness)
    expected_s = _expected_s(detected_rr_s, is_usual[1:] & is_usual[:-1])
    kept = _real_beats(detected_rr_s, expected_s, is_usual, typical.likeness.distance)

    positions, is_usual = typical.positions[kept], is_usual[kept]
    qrs = Likeness(*(values[kept] for values in typical.likeness))
    noise = noise_between(residue, typical, positions)
    clutter = np.fmax(noise.clutter[:-1], noise.clutter[1:])
    rr_s = np.add.reduceat(detected_rr_s, kept[:-1])
    joins_usual = is_usual[1:] & is_usual[:-1]
    relative = rr_s / _expected_s(rr_s, joins_usual)
    is_calm = _is_calm(noise.clutter[1:-1]) & ~np.isnan(rr_s)
    is_legible = is_calm | _is_plausible(relative, qrs.correlation)
    models = is_usual if count(is_usual) else ~is_usual
    p_start_s, t_end_s = min(-typical.before_s, P_WINDOW_S[0]), max(typical.after_s, T_WINDOW_S[1])
    return Strip(
        segment=segment,
        typical=typical,
        residue=residue,
        kept=kept,
        qrs=qrs,
        is_usual=is_usual,
        width=_widths(_rows(segment, positions, *WIDTH_WINDOW_S), models),
        p_wave=_wave(_smoothed(_rows(segment, positions, p_start_s, P_WINDOW_S[1])), models),
        t_wave=_wave(_rows(segment, positions, T_WINDOW_S[0], t_end_s), models),
        noise=noise,
        clutter=clutter,
        rr_s=rr_s,
        is_legible=is_legible,
        is_normal=is_legible & joins_usual,
        is_quiet=is_calm & (np.maximum(clutter[1:], clutter[:-1]) < MOST_CLUTTER_NEARBY),
        coupling=shifted(relative, 1, len(kept)),
        pause=shifted(relative, 0, len(kept)),
        step=shifted(rr_s[1:] / rr_s[:-1], 2, len(kept)),
    )


def _has_usual_shape(qrs: Likeness) -> Flags:
    has_size = (qrs.size > USUAL_SIZES[0]) & (qrs.size < USUAL_SIZES[1])
    return has_size & (qrs.correlation > USUAL_CORRELATION)


def _is_calm(clutter: Floats) -> Flags:
    return clutter < min(max(QUIET_MULTIPLE * median(clutter), QUIET_LIMITS[0]), QUIET_LIMITS[1])


def _is_plausible(relative: Floats, correlation: Floats) -> Flags:
    """Return whether each interval can be believed even in noise."""
    is_unmistakable = np.minimum(correlation[1:], correlation[:-1]) > UNMISTAKABLE_CORRELATION
    return (relative < ORDINARY_RATIOS[1]) & (is_unmistakable | (relative > ORDINARY_RATIOS[0]))


def _rows(segment: Segment, positions: Floats, first_s: float, last_s: float) -> Floats:
    return levelled(pieces(segment.upright, segment.fs_hz, positions, first_s, last_s))


def _smoothed(rows: Floats) -> Floats:
    return 0.5 * rows[:, 1:-1] + 0.25 * (rows[:, 2:] + rows[:, :-2])


def _wave(rows: Floats, models: Flags) -> Wave:
    consensus = consensus_weights(rows, models) @ rows
    return Wave(rows, consensus, compare(rows, consensus))


def _widths(rows: Floats, models: Flags) -> Floats:
    """Return each complex's size over that of its slope, which needs no onset or offset."""
    widths = norms(rows) / norms(rows[:, 1:] - rows[:, :-1])
    return widths / median(only(widths, models))


@kernel
def _expected_s(rr_s: Floats, joins_usual: Flags) -> Floats:
    """Return the median of the nearby intervals between usual beats; of all, if those are few."""
    usual_s, overall_s = only(rr_s, joins_usual), median(rr_s)
    expected_s = np.empty(len(rr_s))
    for i in range(len(rr_s)):
        nearby_s = usual_s[max(i - LOCAL_RADIUS, 0) : i + LOCAL_RADIUS + 1]
        known = 0
        for interval_s in nearby_s:
            known += not np.isnan(interval_s)
        expected_s[i] = median(nearby_s) if known >= FEWEST_LOCAL else overall_s
    return expected_s


@kernel
def _real_beats(rr_s: Floats, expected_s: Floats, is_usual: Flags, distance: Floats) -> Indices:
    """Return the numbers of the beats, less odd shapes that leave the rhythm undisturbed."""
    kept = np.empty(len(is_usual), np.int64)
    kept[0], total, since_kept_s = 0, 1, 0.0
    for i in range(1, len(rr_s)):
        since_kept_s += rr_s[i - 1]
        is_extra = since_kept_s + rr_s[i] < UNDISTURBED_RATIO * expected_s[i]
        is_odder = is_usual[i + 1] or distance[i] >= distance[i + 1]
        if is_usual[i] or not is_extra or not is_odder:
            kept[total], since_kept_s = i, 0.0
            total += 1
    kept[total] = len(rr_s)
    return kept[: total + 1]
