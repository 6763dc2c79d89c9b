"""Anchors, which are a first guess at the beats, and what is usual among them.

Anchors are taken eight at a time, and each such group is described together with the group on
either side. So the standard that a candidate is held to is local, it looks ahead as well as back,
and no single artefact can move it.
"""

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import matrix_product, median, quantile, take_rows, transposed
from featurestore._jit.simd import filled, higher, load_or, lower, store
from featurestore.signal.qrs.candidates import (
    BEAT_REACH,
    SHAPE_LENGTH,
    WORK_HZ,
    Candidates,
    highest_after,
    highest_before,
)

WIDTH = 16
GROUP_SIZE = 8
NEIGHBOURHOOD = 3 * GROUP_SIZE
# An anchor has nothing higher within 0.22 s, and a third of the amplitude of the beats around it.
ANCHOR_DISTANCE = round(0.22 * WORK_HZ)
ANCHOR_LEVEL = -2.2
# Or it has 60 % of their amplitude in the sharp band.
SHARP_ANCHOR_LEVEL = -1.0
# Beats that differ in level by this much, and in nothing else, are half alike.
HALF_ALIKE_LEVEL = 2.0
# Intervals that differ by 3 % are as regular as this rate can tell.
LEAST_IRREGULARITY = 0.03

# Intervals are judged in bins 7 % apart, from the refractory period to a pause.
SHORTEST_INTERVAL = round(0.2 * WORK_HZ)
LONGEST_INTERVAL = round(2.8 * WORK_HZ)
N_BINS = 40
LOG_SECONDS = np.log(np.arange(LONGEST_INTERVAL + 1).clip(1) / WORK_HZ)
BIN_LOG_SECONDS = np.linspace(LOG_SECONDS[SHORTEST_INTERVAL], LOG_SECONDS[-1], N_BINS)
BIN_OF_INTERVAL = np.abs(LOG_SECONDS[:, None] - BIN_LOG_SECONDS).argmin(axis=1)


@kernel
def first_anchors(found: Candidates) -> Indices:
    """Return the numbers of the candidates that plainly stand out."""
    samples, main, sharp = found.samples, found.main, found.sharp
    anchors = np.empty(len(samples), np.int64)
    count = 0
    for i in range(len(samples)):
        before = highest_before(samples, main, i, ANCHOR_DISTANCE)
        if before < main[i] >= highest_after(samples, main, i, ANCHOR_DISTANCE):
            anchors[count] = i
            count += main[i] >= found.ceiling[i] + ANCHOR_LEVEL or _is_sharpest(samples, sharp, i)
    return anchors[:count]


@kernel
def _is_sharpest(samples: Indices, sharp: Floats, index: int) -> bool:
    """A normal beat may be small beside wide ectopic ones, but not in the sharp band."""
    before = highest_before(samples, sharp, index, BEAT_REACH)
    after = highest_after(samples, sharp, index, BEAT_REACH)
    return sharp[index] >= max(before, after) + SHARP_ANCHOR_LEVEL


@kernel
def group_numbers(anchors: Indices, count: int) -> Indices:
    """Return the group that each of `count` candidates falls in."""
    groups = np.empty(count, np.int64)
    passed = 0
    for i in range(count):
        passed += passed + 1 < len(anchors) and anchors[passed + 1] == i
        groups[i] = passed // GROUP_SIZE
    return groups


@kernel
def _count_groups(anchors: Indices) -> int:
    return (len(anchors) + GROUP_SIZE - 1) // GROUP_SIZE


@kernel
def _neighbours(anchors: Indices, group: int) -> Indices:
    """Return the anchors of a group and of the two beside it; at an end, of the nearest three."""
    start = max(0, min((group - 1) * GROUP_SIZE, len(anchors) - NEIGHBOURHOOD))
    return anchors[start : start + NEIGHBOURHOOD]


@kernel
def usual(values: Floats, anchors: Indices, share: float) -> Floats:
    """Return, for each group, a quantile of the values that the anchors around it have."""
    result, chosen = np.empty(_count_groups(anchors)), np.empty(min(len(anchors), NEIGHBOURHOOD))
    for group in range(len(result)):
        for i, anchor in enumerate(_neighbours(anchors, group)):
            chosen[i] = values[anchor]
        result[group] = quantile(chosen, share)
    return result


@kernel
def usual_rhythms(samples: Indices, anchors: Indices) -> tuple[Floats, Floats, Floats]:
    """Return each group's log interval in seconds, its log irregularity, and a row of shares.

    The shares are those of the intervals that lie in or near each bin. They have two peaks in
    bigeminy and none in fibrillation, so that neither rhythm is forced to be regular.
    """
    count = _count_groups(anchors)
    middle, irregularity, shares = np.zeros(count), np.zeros(count), np.zeros((count, N_BINS))
    for group in range(count if len(anchors) > 1 else 0):
        neighbours = _neighbours(anchors, group)
        logs = np.empty(len(neighbours) - 1)
        for i in range(len(logs)):
            interval = min(samples[neighbours[i + 1]] - samples[neighbours[i]], LONGEST_INTERVAL)
            logs[i], own = LOG_SECONDS[interval], BIN_OF_INTERVAL[interval]
            for near in range(max(own - 2, 0), min(own + 3, N_BINS)):
                shares[group, near] += (3 - abs(near - own)) / (3 * len(logs))
        middle[group] = median(logs)
        for i in range(len(logs)):
            logs[i] = abs(logs[i] - middle[group])
        irregularity[group] = np.log(median(logs) + LEAST_IRREGULARITY)
    return middle, irregularity, shares


@kernel
def likenesses(
    shapes: Singles, levels: Floats, anchors: Indices, groups: Indices
) -> tuple[Singles, Singles]:
    """Return each candidate's best correlation with an anchor, and its third best likeness.

    Likeness takes in size as well. Comparing with single anchors, not with their mean, lets beats
    of several forms each find their own kind.
    """
    best, third_best = np.empty(len(shapes), np.float32), np.empty(len(shapes), np.float32)
    singles, stop = levels.astype(np.float32), 0
    for group in range(_count_groups(anchors)):
        start, neighbours = stop, _neighbours(anchors, group)
        while stop < len(groups) and groups[stop] == group:
            stop += 1
        own_shapes = transposed(shapes[start:stop], 0, SHAPE_LENGTH)
        table = matrix_product(take_rows(shapes, neighbours), own_shapes)
        for row, anchor in enumerate(neighbours):
            if start <= anchor < stop:
                table[row, anchor - start] = 0  # no anchor vouches for itself
        _best_matches(table, neighbours, singles, start, best[:stop], third_best[:stop])
    return best, third_best


@vector_kernel
def _best_matches(
    table: Singles,
    anchors: Indices,
    levels: Singles,
    start: int,
    best: Singles,
    third_best: Singles,
) -> None:
    """Fill in both from `start` on, from those candidates' correlations with each anchor."""
    for i in range(start, len(best), WIDTH):
        closest = first = second = third = filled(levels, WIDTH, 0)
        own_levels = load_or(levels, i, WIDTH, 0)
        for row, anchor in enumerate(anchors):
            correlations = load_or(table[row], i - start, WIDTH, 0)
            misfits = (own_levels - levels[anchor]) / HALF_ALIKE_LEVEL
            alike = correlations / (1 + misfits * misfits)
            closest = higher(closest, correlations)
            third = higher(third, lower(second, alike))
            second = higher(second, lower(first, alike))
            first = higher(first, alike)
        store(best, i, closest)
        store(third_best, i, third)
