"""The dominant beat morphology: which beats are of it, and their average."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, median, quantile
from featurestore._jit.vectors import weighted_mean
from featurestore.features.measures import differences
from featurestore.features.rhythm.morphology.inputs import KernelInputs
from featurestore.features.rhythm.morphology.series import (
    count,
    entry,
    index_of_largest,
    largest,
    magnitudes,
    smallest,
)
from featurestore.features.rhythm.morphology.shapes import (
    CYCLE_R,
    GRID_HZ,
    STRIDE,
    Similarity,
    compare,
    consensus_weights,
    cut,
    cut_cycles,
    levelled,
    pieces,
)

QRS_REACH_S = 0.08  # to either side of R: all of a narrow complex, and most of a wide one
QRS_REACH = round(QRS_REACH_S * GRID_HZ)
# A detector may mark R in one beat and S in the next, so complexes are slid up to 40 ms to match.
MOST_SHIFT = round(0.04 * GRID_HZ)
LEAST_CORRELATION_TO_SHIFT = 0.7  # where another kind of beat fits best means nothing

# Beats elect the dominant shape among at most this many, so that time grows as the length does.
MOST_CANDIDATES = 16
VOTE_RADIUS = 0.25  # the squared relative difference at which a vote counts for a quarter
FAMILY_RADIUS = 0.4  # and that within which two complexes are of one kind
MEMBER_CORRELATION = 0.85
MEMBER_SIZES = (0.5, 2.0)
SMALLEST_FAMILY = 0.3  # in noise no two beats agree, and the best share of them must do

# A beat's own part of a cycle before and after R: a share of RR, and its limits in seconds.
OWN_BEFORE = (0.38, 0.1, 0.3)
OWN_AFTER = (0.62, 0.15, 0.55)


class Template(NamedTuple):
    """The average beat of the dominant shape, upright."""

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


class Detected(NamedTuple):
    """Every detected beat, against the template."""

    positions: Floats
    """Where each matches it best, in samples."""
    cycles: Floats
    qrs: Similarity
    is_member: Flags
    """Whether it is of the dominant shape. At least one is."""


@kernel
def find_template(inputs: KernelInputs) -> tuple[Template, Detected]:
    """Return the template of a segment that has a rhythm, and how its beats compare."""
    intervals_s, peaks = inputs.preceding_rr_s[1:], inputs.r_positions
    rr_s = median(intervals_s)
    before_s, after_s = _own_span_s(rr_s, *OWN_BEFORE), _own_span_s(rr_s, *OWN_AFTER)
    step, reach = inputs.fs_hz / GRID_HZ, QRS_REACH + MOST_SHIFT
    surroundings = cut(inputs.upright, peaks - reach * step, step, 2 * reach + 1)
    draft = _draft(surroundings, intervals_s, rr_s)
    aligned = peaks + step * _best_shifts(surroundings, draft)

    cycles = cut_cycles(inputs.upright, inputs.fs_hz, aligned)
    complexes = pieces(cycles, -QRS_REACH_S, QRS_REACH_S)
    is_member = _members(complexes, draft)
    weights = consensus_weights(pieces(cycles, -before_s, after_s), is_member)
    average_mv = weighted_mean(cycles, weights)
    qrs = compare(complexes, weighted_mean(complexes, weights))
    positions = np.empty(len(peaks))
    for i in range(len(peaks)):
        positions[i] = aligned[i] if qrs.correlation[i] > LEAST_CORRELATION_TO_SHIFT else peaks[i]
    height_mv, steepest_mv = _height_and_steepest_mv(average_mv)
    template = Template(average_mv, rr_s, before_s, after_s, height_mv, steepest_mv)
    return template, Detected(positions, cycles, qrs, is_member)


@kernel
def _own_span_s(rr_s: float, share: float, shortest_s: float, longest_s: float) -> float:
    return min(max(share * rr_s, shortest_s), longest_s)


@kernel
def _height_and_steepest_mv(cycle_mv: Floats) -> tuple[float, float]:
    qrs_mv = cycle_mv[CYCLE_R - STRIDE * QRS_REACH : CYCLE_R + STRIDE * QRS_REACH + 1]
    return largest(qrs_mv) - smallest(qrs_mv), largest(magnitudes(differences(qrs_mv, STRIDE)))


@kernel
def _draft(surroundings: Floats, intervals_s: Floats, rr_s: float) -> Floats:
    """Return the mean of the complex that most others resemble, and of those others.

    A vote weighs as much as the interval before its beat, up to the usual one. So in bigeminy the
    sinus beats win, and a burst of artefacts has little say.
    """
    complexes = levelled(surroundings, MOST_SHIFT, 1, 2 * QRS_REACH + 1)
    beats = len(complexes)
    candidates = min(beats, MOST_CANDIDATES)
    most_support, from_winner = -1.0, np.zeros(beats)
    for k in range(candidates):
        remoteness, support = _remoteness(complexes, k * beats // candidates), 0.0
        for voter in range(beats):
            vote = np.fmin(entry(intervals_s, voter - 1), rr_s)
            support += vote / (1 + remoteness[voter] / VOTE_RADIUS) ** 2
        if support > most_support:
            most_support, from_winner = support, remoteness
    radius = np.fmax(FAMILY_RADIUS, quantile(from_winner, SMALLEST_FAMILY))
    weights = np.empty(beats)
    for i in range(beats):
        weights[i] = from_winner[i] <= radius
    return weighted_mean(complexes, weights)


@kernel
def _remoteness(complexes: Floats, origin: int) -> Floats:
    """Return each one's squared distance from one of them, over the product of the two norms."""
    similarity, remoteness = compare(complexes, complexes[origin]), np.empty(len(complexes))
    for i in range(len(complexes)):
        remoteness[i] = np.fmin(similarity.distance[i] ** 2 / similarity.size[i], np.inf)
    remoteness[origin] = 0.0  # even if it is flat
    return remoteness


@kernel
def _members(complexes: Floats, draft: Floats) -> Flags:
    correlation, size, _ = compare(complexes, draft)
    least = min(MEMBER_CORRELATION, quantile(correlation, 1 - SMALLEST_FAMILY))
    is_member = np.empty(len(complexes), np.bool_)
    for i in range(len(complexes)):
        is_member[i] = correlation[i] >= least and MEMBER_SIZES[0] < size[i] < MEMBER_SIZES[1]
    if count(is_member) == 0:
        is_member[index_of_largest(correlation)] = True
    return is_member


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
