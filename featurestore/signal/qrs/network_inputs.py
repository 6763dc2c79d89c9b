"""What speaks for a candidate being a beat, and for an interval being one between two beats.

Every measure is a ratio or a time, so none depends on the signal's scale, offset or polarity.
A change to any of them calls for new weights: run benchmarks/fit_detector.py.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import quantile
from featurestore._jit.simd import higher, load, load_or, lower, store, where
from featurestore.signal.qrs.anchors import (
    BIN_LOG_SECONDS,
    N_BINS,
    group_numbers,
    likenesses,
    usual,
    usual_rhythms,
)
from featurestore.signal.qrs.candidates import (
    BEAT_REACH,
    SHOULDER,
    WORK_HZ,
    Candidates,
    highest_after,
    highest_before,
)

# How far a T wave lies behind its complex, and a P wave or a pacing spike ahead of it.
T_REACH = round(0.45 * WORK_HZ)
P_REACH = round(0.3 * WORK_HZ)
# Differences of level count up to a factor of 20 in amplitude, and a plain one is a factor of 4.5.
LARGEST_DIFFERENCE = 6.0
PLAIN_DIFFERENCE = 3.0
# Added before a logarithm is taken: below these, a mismatch or a share says nothing more.
LEAST_MISMATCH = 0.02
LEAST_SHARE = 0.03
# Clutter is sought among this many candidates on either side.
CLUTTER_REACH = 12
WIDTH = 16
# How many rows of the evidence on candidates each kind of measure fills, in this order.
N_ON_SIZE, N_ON_NEIGHBOURS, N_ON_LIKENESS = 14, 9, 5


class NetworkInputs(NamedTuple):
    """The inputs of the detector's two networks, with a row for each measure."""

    on_candidates: Singles
    on_intervals: Singles
    """A column for each bin of the first group, then of the second, and so on."""
    groups: Indices
    """The group of each candidate."""


@kernel
def gather_evidence(found: Candidates, anchors: Indices) -> NetworkInputs:
    """Return the evidence as it looks if the anchors, of which there must be one, are beats."""
    groups = group_numbers(anchors, len(found.samples))
    correlation, likeness = likenesses(found.shapes, found.main, anchors, groups)
    mismatch, unlikeness = _log_shortfalls(correlation), _log_shortfalls(likeness)
    usual_unlikeness = usual(unlikeness, anchors, 0.5)
    interval, irregularity, shares = usual_rhythms(found.samples, anchors)
    evidence = np.empty((N_ON_SIZE + N_ON_NEIGHBOURS + N_ON_LIKENESS, len(groups)), np.float32)
    _on_size(found, anchors, groups, evidence)
    _on_neighbours(found, anchors, evidence[N_ON_SIZE:])
    for i, group in enumerate(groups):
        # Does it look like the beats here? Do they look like each other, and keep a rhythm?
        measures = (
            mismatch[i],
            unlikeness[i],
            usual_unlikeness[group],
            irregularity[group],
            interval[group],
        )
        for row, measure in enumerate(measures):
            evidence[N_ON_SIZE + N_ON_NEIGHBOURS + row, i] = measure
    on_intervals = _on_intervals(interval, irregularity, shares, usual_unlikeness)
    return NetworkInputs(evidence, on_intervals, groups)


@kernel
def _log_shortfalls(matches: Singles) -> Floats:
    shortfalls = np.empty(len(matches))
    for i in range(len(matches)):
        shortfalls[i] = np.log(1 + LEAST_MISMATCH - matches[i])
    return shortfalls


@kernel
def _on_size(found: Candidates, anchors: Indices, groups: Indices, evidence: Singles) -> None:
    main, sharp, slow = found.main, found.sharp, found.slow
    prominence, slow_prominence = np.empty(len(main)), np.empty(len(main))
    for i in range(len(main)):
        prominence[i] = main[i] - found.main_background[i]
        slow_prominence[i] = slow[i] - found.slow_background[i]
    usual_main, small_main = usual(main, anchors, 0.5), usual(main, anchors, 0.25)
    usual_sharp, usual_slow = usual(sharp, anchors, 0.5), usual(slow, anchors, 0.5)
    usual_prominence = usual(prominence, anchors, 0.5)
    usual_slow_prominence = usual(slow_prominence, anchors, 0.5)
    overall_main = quantile(usual_main, 0.75)
    for i, group in enumerate(groups):
        measures = (
            # Is it as large as the beats here? As the small ones, if ectopic beats tower?
            main[i] - usual_main[group],
            main[i] - small_main[group],
            sharp[i] - usual_sharp[group],
            slow[i] - usual_slow[group],
            main[i] - found.ceiling[i],
            # Is it far smaller than the beats elsewhere, as the hiss of a loose lead is?
            min(main[i] - overall_main + PLAIN_DIFFERENCE, 0.0),
            # Has it the spectrum and the width of a complex?
            sharp[i] - main[i],
            slow[i] - main[i],
            main[i] - found.shoulder[i],
            # Does it stand out of the noise? Do the beats here?
            prominence[i],
            sharp[i] - found.sharp_background[i],
            slow_prominence[i],
            usual_prominence[group],
            usual_slow_prominence[group],
        )
        for row, measure in enumerate(measures):
            evidence[row, i] = _limited(measure)


@kernel
def _on_neighbours(found: Candidates, anchors: Indices, evidence: Singles) -> None:
    """Is it one bump among many, or the T or the P wave of something larger?"""
    samples, main, sharp, main_levels = found.samples, found.main, found.sharp, found.main_levels
    above_clutter = _above_clutter(samples, main, anchors)
    since_anchor, novelty_since = _place_in_cycle(samples, main_levels, anchors, -1)
    until_anchor, novelty_until = _place_in_cycle(samples, main_levels, anchors, 1)
    for i in range(len(samples)):
        measures = (
            above_clutter[i],
            min(main[i] - highest_before(samples, main, i, T_REACH), PLAIN_DIFFERENCE),
            min(main[i] - highest_after(samples, main, i, P_REACH), PLAIN_DIFFERENCE),
            min(sharp[i] - highest_before(samples, sharp, i, T_REACH), PLAIN_DIFFERENCE),
            min(sharp[i] - highest_after(samples, sharp, i, P_REACH), PLAIN_DIFFERENCE),
            since_anchor[i],
            novelty_since[i],
            until_anchor[i],
            novelty_until[i],
        )
        for row, measure in enumerate(measures):
            evidence[row, i] = _limited(measure)


@kernel
def _limited(difference: float) -> float:
    return min(max(difference, -LARGEST_DIFFERENCE), LARGEST_DIFFERENCE)


@kernel
def _on_intervals(
    interval: Floats, irregularity: Floats, shares: Floats, unlikeness: Floats
) -> Singles:
    evidence = np.empty((6, len(interval) * N_BINS), np.float32)
    for column in range(evidence.shape[1]):
        group, own = divmod(column, N_BINS)
        measures = (
            BIN_LOG_SECONDS[own],
            BIN_LOG_SECONDS[own] - interval[group],
            abs(BIN_LOG_SECONDS[own] - interval[group]),
            np.log(shares[group, own] + LEAST_SHARE),
            irregularity[group],
            unlikeness[group],
        )
        for row, measure in enumerate(measures):
            evidence[row, column] = measure
    return evidence


@kernel
def _above_clutter(samples: Indices, levels: Floats, anchors: Indices) -> Floats:
    """Return each level less the second highest nearby that is no anchor's."""
    size = len(levels) + 2 * CLUTTER_REACH + WIDTH
    times, clutter, above = np.zeros(size), np.full(size, -np.inf), np.empty(len(levels))
    for i in range(len(levels)):
        times[CLUTTER_REACH + i], clutter[CLUTTER_REACH + i] = samples[i], levels[i]
    for anchor in anchors:
        clutter[CLUTTER_REACH + anchor] = -np.inf
    for i in range(0, len(levels), WIDTH):
        own_times, own = load(times, CLUTTER_REACH + i, WIDTH), load_or(levels, i, WIDTH, 0)
        first = second = own - LARGEST_DIFFERENCE
        for other in range(i, i + 2 * CLUTTER_REACH + 1):
            apart = abs(load(times, other, WIDTH) - own_times)
            beyond_shoulder = where(apart > SHOULDER, load(clutter, other, WIDTH), -np.inf)
            near = where(apart < BEAT_REACH, beyond_shoulder, -np.inf)
            first, second = higher(first, near), higher(second, lower(first, near))
        store(above, i, own - second)
    return above


@kernel
def _place_in_cycle(
    samples: Indices, levels: Singles, anchors: Indices, side: int
) -> tuple[Floats, Floats]:
    """Return how far each candidate is from the anchor before (-1) or after (1), and its novelty.

    The distance runs from -2 at none to 2 at a second or more. Novelty is the level less that at
    the same distance from other anchors: T and P waves come with every beat, ectopic beats don't.
    """
    distances, novelties = np.full(len(samples), 2.0), np.zeros(len(samples))
    passed = 0
    for i, sample in enumerate(samples):
        while passed < len(anchors) and samples[anchors[passed]] < sample + side * SHOULDER:
            passed += 1
        nearest = passed if side > 0 else passed - 1
        if not 0 <= nearest < len(anchors):
            continue
        lag = sample - samples[anchors[nearest]]
        distances[i] = 4 * min(abs(lag) / WORK_HZ, 1.0) - 2
        # Of the four nearest other anchors, the middle two levels count.
        first = max(0, min(nearest - 2, len(anchors) - 5))
        total, lowest, highest, count = 0.0, np.inf, -np.inf, 0
        for other in range(first, min(first + 5, len(anchors))):
            if other != nearest:
                level = levels[min(max(samples[anchors[other]] + lag, 0), len(levels) - 1)]
                total, count = total + level, count + 1
                lowest, highest = min(lowest, level), max(highest, level)
        if count > 2:
            novelties[i] = levels[sample] - (total - lowest - highest) / (count - 2)
    return distances, novelties
