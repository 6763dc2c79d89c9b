"""The dominant kind of beat: which beats are of it, and their average."""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.series import shifted
from featurestore.features.rhythm.shapes import (
    GRID_HZ,
    Likeness,
    compare,
    consensus_weights,
    cut,
    levelled,
    norms,
    pieces,
)
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import vector_kernel
from featurestore.signal.statistics import median, quantile

QRS_REACH_S = 0.08  # to either side of R: all of a narrow complex, and most of a wide one
# A detector may mark R in one beat and S in the next, so complexes are slid this far to match.
MOST_SHIFT_S = 0.04
LEAST_CORRELATION_TO_SHIFT = 0.7  # where another kind of beat fits best means nothing

# Beats elect the dominant kind among at most this many, so that time grows as the length does.
MOST_CANDIDATES = 64
VOTE_RADIUS = 0.25  # the squared relative difference at which a vote has fallen to 1/e
FAMILY_RADIUS = 0.4  # and that within which two complexes are of one kind
MEMBER_CORRELATION = 0.85
MEMBER_SIZES = (0.5, 2.0)
SMALLEST_FAMILY = 0.3  # in noise no two beats agree, and the best share of them must do

# The average is kept at a finer step than the grid's, since waves are timed on it.
AVERAGE_HZ = 200.0
AVERAGE_BEFORE_S, AVERAGE_AFTER_S = 0.5, 0.6
AVERAGE_R = round(AVERAGE_BEFORE_S * AVERAGE_HZ)
AVERAGE_LENGTH = AVERAGE_R + round(AVERAGE_AFTER_S * AVERAGE_HZ) + 1
# A beat's own part of a cycle, as a share of RR and within limits in seconds, before and after R.
OWN_BEFORE = (0.38, 0.1, 0.3)
OWN_AFTER = (0.62, 0.15, 0.55)


@dataclass(frozen=True)
class Typical:
    """The average beat of the dominant kind, upright, and every detected beat against it."""

    average_mv: Floats
    """Sampled at `AVERAGE_HZ`, with R at `AVERAGE_R`."""
    rr_s: float
    before_s: float
    """How far before R the beat's own P wave may reach, short of the last T wave."""
    after_s: float
    height_mv: float
    """From the top of its QRS complex to the bottom."""
    steepest_mv: float
    """The largest change within its QRS complex in one step of the grid."""
    positions: Floats
    """Where each beat matches it best, in samples."""
    complexes: Floats
    """Each beat's levelled QRS complex, a row a beat."""
    likeness: Likeness
    is_member: Flags


def find_typical(segment: Segment) -> Typical:
    """Return the typical beat of a segment that has a rhythm."""
    signal, fs_hz = segment.upright, segment.fs_hz
    rr_s = median(segment.rr_s)
    before_s, after_s = _own_span_s(rr_s, *OWN_BEFORE), _own_span_s(rr_s, *OWN_AFTER)

    draft = _elect(_complexes(segment, segment.r_positions), segment.intervals_s, rr_s)
    reach_s = QRS_REACH_S + MOST_SHIFT_S
    surroundings = pieces(signal, fs_hz, segment.r_positions, -reach_s, reach_s)
    aligned = segment.r_positions + _best_shifts(surroundings, draft) * (fs_hz / GRID_HZ)
    complexes = _complexes(segment, aligned)
    is_member = _members(compare(complexes, draft))

    cycles = levelled(pieces(signal, fs_hz, aligned, -before_s, after_s))
    weights = consensus_weights(cycles, is_member)
    starts = aligned - AVERAGE_BEFORE_S * fs_hz
    average_mv = weights @ cut(signal, starts, fs_hz / AVERAGE_HZ, AVERAGE_LENGTH)
    likeness = compare(complexes, weights @ complexes)
    is_alike = likeness.correlation > LEAST_CORRELATION_TO_SHIFT
    qrs_mv = pieces(
        average_mv, AVERAGE_HZ, np.array([AVERAGE_R], float), -QRS_REACH_S, QRS_REACH_S
    )[0]
    return Typical(
        average_mv=average_mv,
        rr_s=rr_s,
        before_s=before_s,
        after_s=after_s,
        height_mv=qrs_mv.max() - qrs_mv.min(),
        steepest_mv=np.abs(qrs_mv[1:] - qrs_mv[:-1]).max(),
        positions=np.where(is_alike, aligned, segment.r_positions),
        complexes=complexes,
        likeness=likeness,
        is_member=is_member,
    )


def _own_span_s(rr_s: float, share: float, shortest_s: float, longest_s: float) -> float:
    return min(max(share * rr_s, shortest_s), longest_s)


def _complexes(segment: Segment, positions: Floats) -> Floats:
    return levelled(pieces(segment.upright, segment.fs_hz, positions, -QRS_REACH_S, QRS_REACH_S))


def _elect(complexes: Floats, intervals_s: Floats, rr_s: float) -> Floats:
    """Return the mean of the complex that most others resemble, and of those others.

    A vote weighs as much as the interval before its beat, up to the usual one. So in bigeminy the
    sinus beats win, and a burst of artefacts has little say.
    """
    stride = 1 + len(complexes) // MOST_CANDIDATES
    lengths = norms(complexes)
    candidates, own_lengths = complexes[::stride], lengths[::stride, np.newaxis]
    squares = own_lengths**2 + lengths**2 - 2 * candidates @ complexes.T
    differences = np.fmin(squares / (own_lengths * lengths), np.inf)
    votes = np.fmin(shifted(intervals_s, 1, len(complexes)), rr_s)
    from_winner = differences[(np.exp(differences / -VOTE_RADIUS) @ votes).argmax()]
    family = ~(from_winner > max(FAMILY_RADIUS, quantile(from_winner, SMALLEST_FAMILY)))
    return (family / np.count_nonzero(family)) @ complexes


def _members(likeness: Likeness) -> Flags:
    least = min(MEMBER_CORRELATION, quantile(likeness.correlation, 1 - SMALLEST_FAMILY))
    has_shape = ~(likeness.correlation < least)
    is_member = has_shape & (likeness.size > MEMBER_SIZES[0]) & (likeness.size < MEMBER_SIZES[1])
    return is_member if np.count_nonzero(is_member) else has_shape


@vector_kernel
def _best_shifts(rows: Floats, template: Floats) -> Floats:
    """Return how far from its middle each row matches a shorter template best, between steps."""
    count = rows.shape[1] - len(template) + 1
    shifts, matches = np.empty(len(rows)), np.empty(count)
    for i in range(len(rows)):
        best = 0
        for start in range(count):
            span, total = rows[i, start:], 0.0
            for j in range(len(template)):
                total += span[j] * template[j]
            matches[start] = total
            if total > matches[best]:
                best = start
        shifts[i] = best - (count - 1) / 2
        if 0 < best < count - 1:
            before, at, after = matches[best - 1], matches[best], matches[best + 1]
            shifts[i] += 0.5 * (before - after) / (before - 2 * at + after)
    return shifts
