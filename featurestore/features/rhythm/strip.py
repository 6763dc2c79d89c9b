"""A segment read beat by beat: the timing, shape and surroundings of each."""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.residue import Noise, Residue, cancel_beats, noise_between
from featurestore.features.rhythm.series import count, only, shifted
from featurestore.features.rhythm.shapes import (
    Likeness,
    agreement,
    compare,
    consensus_weights,
    dot,
    pieces,
    squared_distance,
    weighted_mean,
)
from featurestore.features.rhythm.typical import Typical, find_typical
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Flags, Floats, Indices
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median, quantile

# A complex is of the usual shape within these limits, which breathing and posture don't pass.
USUAL_CORRELATION = 0.8
USUAL_SIZES = (0.55, 1.7)
UNMISTAKABLE_CORRELATION = 0.95  # noise doesn't come this close
# It is odd if it is this far from the typical one, and this many times as far as the better beats.
ODD_DISTANCE, ODD_MULTIPLE, BETTER_SHARE = 0.35, 3.5, 0.3

LOCAL_RADIUS = 4  # intervals to either side that set the expected one
FEWEST_LOCAL = 3
# An odd shape is an artefact if its neighbours are no further apart than this many intervals.
UNDISTURBED_RATIO = 1.3
ORDINARY_RATIOS = (0.75, 1.5)  # an interval within these is neither split by noise nor two in one

# An interval is calm if its clutter is below this multiple of the median, held within limits.
CALM_MULTIPLE, CALM_LIMITS = 1.5, (0.45, 0.7)
MOST_CLUTTER_NEARBY = 0.8

# Seconds after R. The windows for P and T grow outwards where a slow rhythm leaves them room.
P_WINDOW_S, T_WINDOW_S, WIDTH_WINDOW_S = (-0.22, -0.07), (0.1, 0.2), (-0.1, 0.12)


@dataclass(frozen=True)
class Wave:
    """One wave of every beat, against the consensus of the beats of usual shape."""

    consensus_mv: Floats
    likeness: Likeness
    agreement: float
    """The mean correlation between any two of those beats."""


@dataclass(frozen=True)
class Strip:
    """The beats that are left when artefacts are dropped. Arrays have an entry a beat.

    Those of intervals have one fewer, and those of `noise` one more.
    """

    segment: Segment
    typical: Typical
    residue: Residue
    cycles: Floats
    qrs: Likeness
    is_usual: Flags
    is_odd: Flags
    """Whether the complex differs far more than the strip's noise explains."""
    width: Floats
    """How slow the complex is, over the usual beats' median."""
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
    is_usual, is_odd = _sort_shapes(typical.likeness)
    kept, rr_s = _drop_artefacts(segment, typical, is_usual)
    cycles, is_usual, is_odd = typical.cycles[kept], is_usual[kept], is_odd[kept]
    qrs = Likeness(*[values[kept] for values in typical.likeness])

    noise = noise_between(residue, typical, residue.peaks[kept])
    clutter = np.fmax(noise.clutter[:-1], noise.clutter[1:])
    relative = rr_s / _expected_s(rr_s, is_usual)
    is_calm = _is_calm(noise.clutter[1:-1], rr_s)
    is_legible = is_calm | _is_plausible(relative, qrs.correlation)

    models = is_usual if count(is_usual) else ~is_usual
    p_rows = pieces(cycles, min(-typical.before_s, P_WINDOW_S[0]), P_WINDOW_S[1])
    t_rows = pieces(cycles, T_WINDOW_S[0], max(typical.after_s, T_WINDOW_S[1]))
    return Strip(
        segment=segment,
        typical=typical,
        residue=residue,
        cycles=cycles,
        qrs=qrs,
        is_usual=is_usual,
        is_odd=is_odd,
        width=_widths(pieces(cycles, *WIDTH_WINDOW_S), models),
        p_wave=_wave(_smoothed(p_rows), models),
        t_wave=_wave(t_rows, models),
        noise=noise,
        clutter=clutter,
        rr_s=rr_s,
        is_legible=is_legible,
        is_normal=is_legible & is_usual[1:] & is_usual[:-1],
        is_quiet=is_calm & (np.maximum(clutter[1:], clutter[:-1]) < MOST_CLUTTER_NEARBY),
        coupling=shifted(relative, 1, len(kept)),
        pause=shifted(relative, 0, len(kept)),
        step=shifted(rr_s[1:] / rr_s[:-1], 2, len(kept)),
    )


def _sort_shapes(qrs: Likeness) -> tuple[Flags, Flags]:
    """Return which complexes are usual, and which odd. One that noise has blurred is neither."""
    is_odd = qrs.distance > max(ODD_DISTANCE, ODD_MULTIPLE * quantile(qrs.distance, BETTER_SHARE))
    has_size = (qrs.size > USUAL_SIZES[0]) & (qrs.size < USUAL_SIZES[1])
    has_shape = qrs.correlation > USUAL_CORRELATION
    is_usual = has_size & has_shape & (~is_odd | (qrs.correlation > UNMISTAKABLE_CORRELATION))
    return is_usual, is_odd


def _drop_artefacts(segment: Segment, typical: Typical, is_usual: Flags) -> tuple[Indices, Floats]:
    """Return the numbers of the real beats among those detected, and the intervals between them."""
    shifts_s = (typical.positions - segment.r_positions) / segment.fs_hz
    rr_s = segment.intervals_s + shifts_s[1:] - shifts_s[:-1]
    kept = _real_beats(rr_s, is_usual, typical.likeness.distance)
    return kept, np.add.reduceat(rr_s, kept[:-1])


@kernel
def _real_beats(rr_s: Floats, is_usual: Flags, distance: Floats) -> Indices:
    """Return the numbers of the beats, less odd shapes that leave the rhythm undisturbed."""
    expected_s = _expected_s(rr_s, is_usual)
    kept = np.zeros(len(is_usual), np.int64)
    total, since_kept_s = 1, 0.0
    for i in range(1, len(rr_s)):
        since_kept_s += rr_s[i - 1]
        is_extra = since_kept_s + rr_s[i] < UNDISTURBED_RATIO * expected_s[i]
        is_odder = is_usual[i + 1] or distance[i] >= distance[i + 1]
        if is_usual[i] or not is_extra or not is_odder:
            kept[total], since_kept_s = i, 0.0
            total += 1
    kept[total] = len(rr_s)
    return kept[: total + 1]


@kernel
def _expected_s(rr_s: Floats, is_usual: Flags) -> Floats:
    """Return the median of the nearby intervals between usual beats; of all, if those are few."""
    usual_s, overall_s = only(only(rr_s, is_usual[1:]), is_usual[:-1]), median(rr_s)
    expected_s, nearby_s = np.empty(len(rr_s)), np.empty(2 * LOCAL_RADIUS + 1)
    for i in range(len(rr_s)):
        known = 0
        for interval_s in usual_s[max(i - LOCAL_RADIUS, 0) : i + LOCAL_RADIUS + 1]:
            nearby_s[known] = interval_s
            known += not np.isnan(interval_s)
        expected_s[i] = median(nearby_s[:known]) if known >= FEWEST_LOCAL else overall_s
    return expected_s


def _is_calm(clutter: Floats, rr_s: Floats) -> Flags:
    limit = min(max(CALM_MULTIPLE * median(clutter), CALM_LIMITS[0]), CALM_LIMITS[1])
    return (clutter < limit) & np.isfinite(rr_s)


def _is_plausible(relative: Floats, correlation: Floats) -> Flags:
    """Return whether each interval can be believed even in noise."""
    is_unmistakable = np.minimum(correlation[1:], correlation[:-1]) > UNMISTAKABLE_CORRELATION
    return (relative < ORDINARY_RATIOS[1]) & (is_unmistakable | (relative > ORDINARY_RATIOS[0]))


def _wave(rows: Floats, models: Flags) -> Wave:
    consensus_mv = weighted_mean(rows, consensus_weights(rows, models))
    return Wave(consensus_mv, compare(rows, consensus_mv), agreement(rows, models))


@kernel
def _smoothed(rows: Floats) -> Floats:
    smooth = np.empty((len(rows), rows.shape[1] - 2))
    for i in range(len(rows)):
        for j in range(smooth.shape[1]):
            smooth[i, j] = (rows[i, j] + 2 * rows[i, j + 1] + rows[i, j + 2]) / 4
    return smooth


@kernel
def _widths(rows: Floats, models: Flags) -> Floats:
    """Return each complex's size over that of its slope, which needs no onset or offset."""
    widths = np.empty(len(rows))
    for i in range(len(rows)):
        widths[i] = np.sqrt(dot(rows[i], rows[i]) / squared_distance(rows[i, 1:], rows[i, :-1]))
    usual = median(only(widths, models))
    for i in range(len(rows)):
        widths[i] /= usual
    return widths
