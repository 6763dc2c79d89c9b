"""The dominant kind of beat: which beats are of it, and their average."""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.series import count, entry, index_of_largest, largest, smallest
from featurestore.features.rhythm.shapes import (
    CYCLE_R,
    GRID_HZ,
    STRIDE,
    Likeness,
    compare,
    consensus_weights,
    cut,
    cut_cycles,
    dot,
    levelled,
    pieces,
    squared_distance,
    weighted_mean,
)
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median, quantile

QRS_REACH_S = 0.08  # to either side of R: all of a narrow complex, and most of a wide one
QRS_REACH = round(QRS_REACH_S * GRID_HZ)
# A detector may mark R in one beat and S in the next, so complexes are slid up to 40 ms to match.
MOST_SHIFT = round(0.04 * GRID_HZ)
LEAST_CORRELATION_TO_SHIFT = 0.7  # where another kind of beat fits best means nothing

# Beats elect the dominant kind among at most this many, so that time grows as the length does.
MOST_CANDIDATES = 24
VOTE_RADIUS = 0.25  # the squared relative difference at which a vote counts for a quarter
FAMILY_RADIUS = 0.4  # and that within which two complexes are of one kind
MEMBER_CORRELATION = 0.85
MEMBER_SIZES = (0.5, 2.0)
SMALLEST_FAMILY = 0.3  # in noise no two beats agree, and the best share of them must do

# A beat's own part of a cycle before and after R: a share of RR, and its limits in seconds.
OWN_BEFORE = (0.38, 0.1, 0.3)
OWN_AFTER = (0.62, 0.15, 0.55)


@dataclass(frozen=True)
class Typical:
    """The average beat of the dominant kind, upright, and every detected beat against it."""

    average_mv: Floats
    """One cycle, as `shapes` lays it out."""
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
    cycles: Floats
    likeness: Likeness
    """Of each beat's QRS complex."""
    is_member: Flags


def find_typical(segment: Segment) -> Typical:
    """Return the typical beat of a segment that has a rhythm."""
    rr_s = median(segment.rr_s)
    before_s, after_s = _own_span_s(rr_s, *OWN_BEFORE), _own_span_s(rr_s, *OWN_AFTER)
    draft, aligned = _align(segment, rr_s)
    cycles = cut_cycles(segment.upright, segment.fs_hz, aligned)
    complexes = pieces(cycles, -QRS_REACH_S, QRS_REACH_S)
    is_member = _members(compare(complexes, draft))

    weights = consensus_weights(pieces(cycles, -before_s, after_s), is_member)
    average_mv = weighted_mean(cycles, weights)
    likeness = compare(complexes, weighted_mean(complexes, weights))
    is_alike = likeness.correlation > LEAST_CORRELATION_TO_SHIFT
    reach = STRIDE * QRS_REACH
    qrs_mv = average_mv[CYCLE_R - reach : CYCLE_R + reach + 1]
    return Typical(
        average_mv=average_mv,
        rr_s=rr_s,
        before_s=before_s,
        after_s=after_s,
        height_mv=largest(qrs_mv) - smallest(qrs_mv),
        steepest_mv=largest(np.abs(qrs_mv[STRIDE:] - qrs_mv[:-STRIDE])),
        positions=np.where(is_alike, aligned, segment.r_positions),
        cycles=cycles,
        likeness=likeness,
        is_member=is_member,
    )


def _own_span_s(rr_s: float, share: float, shortest_s: float, longest_s: float) -> float:
    return min(max(share * rr_s, shortest_s), longest_s)


def _align(segment: Segment, rr_s: float) -> tuple[Floats, Floats]:
    """Return a first draft of the dominant complex, and the sample at which each beat fits it."""
    step, reach = segment.fs_hz / GRID_HZ, QRS_REACH + MOST_SHIFT
    surroundings = cut(segment.upright, segment.r_positions - reach * step, step, 2 * reach + 1)
    complexes = levelled(surroundings, MOST_SHIFT, 1, 2 * QRS_REACH + 1)
    draft = _family_mean(complexes, _elect(complexes, segment.intervals_s, rr_s))
    return draft, segment.r_positions + step * _best_shifts(surroundings, draft)


@kernel
def _difference(first: Floats, second: Floats) -> float:
    """Return the squared distance over the product of the norms; infinite if either is flat."""
    scale = np.sqrt(dot(first, first) * dot(second, second))
    return squared_distance(first, second) / scale if scale > 0 else np.inf


@kernel
def _elect(complexes: Floats, intervals_s: Floats, rr_s: float) -> int:
    """Return the number of the complex that most others resemble.

    A vote weighs as much as the interval before its beat, up to the usual one. So in bigeminy the
    sinus beats win, and a burst of artefacts has little say.
    """
    beats = len(complexes)
    support = np.zeros(beats)
    candidates = min(beats, MOST_CANDIDATES)
    for k in range(candidates):
        candidate = k * beats // candidates
        for voter in range(beats):
            remoteness = 1 + (_difference(complexes[candidate], complexes[voter]) / VOTE_RADIUS)
            support[candidate] += np.fmin(entry(intervals_s, voter - 1), rr_s) / remoteness**2
    return index_of_largest(support)


@kernel
def _family_mean(complexes: Floats, head: int) -> Floats:
    differences, weights = np.empty(len(complexes)), np.empty(len(complexes))
    for i in range(len(complexes)):
        differences[i] = _difference(complexes[head], complexes[i])
    radius = np.fmax(FAMILY_RADIUS, quantile(differences, SMALLEST_FAMILY))
    for i in range(len(complexes)):
        weights[i] = i == head or differences[i] <= radius
    return weighted_mean(complexes, weights)


def _members(likeness: Likeness) -> Flags:
    """Return which complexes are of the dominant kind: at least one is."""
    least = min(MEMBER_CORRELATION, quantile(likeness.correlation, 1 - SMALLEST_FAMILY))
    has_shape = ~(likeness.correlation < least)
    is_member = has_shape & (likeness.size > MEMBER_SIZES[0]) & (likeness.size < MEMBER_SIZES[1])
    return is_member if count(is_member) else has_shape


@kernel
def _best_shifts(rows: Floats, template: Floats) -> Floats:
    """Return how far from its middle each row matches a shorter template best, between steps."""
    shifts, matches = np.empty(len(rows)), np.empty(2 * MOST_SHIFT + 1)
    for i in range(len(rows)):
        for start in range(len(matches)):
            matches[start] = dot(template, rows[i, start:])
        best = index_of_largest(matches)
        before, at, after = entry(matches, best - 1), matches[best], entry(matches, best + 1)
        to_vertex = 0.5 * (before - after) / (before - 2 * at + after)
        shifts[i] = best - MOST_SHIFT + (0.0 if np.isnan(to_vertex) else to_vertex)
    return shifts
