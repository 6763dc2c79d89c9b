"""Anchors, which are the first guess at the beats, and what is usual among them.

Anchors are taken eight at a time, and each such group is described together with the group on
either side. So the standard that a candidate is held to is local, it looks ahead as well as back,
it reaches across a pause, and no single artefact can move it.
"""

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import matrix_product, median, quantile, take_rows, transposed
from featurestore._jit.simd import filled, higher, load, load_or, lower, store
from featurestore.signal.qrs.candidates import HALF_ALIKE_LEVEL, LEAST_ENERGY, SHAPE_LENGTH
from featurestore.signal.qrs.sequence import BIN_OF_INTERVAL, LOG_SECONDS, LONGEST_INTERVAL, N_BINS

WIDTH = 16
GROUP_SIZE = 8
NEIGHBOURHOOD = 3 * GROUP_SIZE
# Intervals that differ by 3 % are as regular as this rate can tell.
LEAST_IRREGULARITY = 0.03

# A candidate is a patch of 128 ms, which is laid on the template at each of these lags from its
# QRS complex: 32 where the P wave lies (from -350 ms), 32 across the complex, and 64 on the T wave.
PATCH = 16
FIRST_LAG = -44
P_LAGS, QRS_LAGS, T_LAGS = 32, 32, 64
N_LAGS = P_LAGS + QRS_LAGS + T_LAGS
T_START = N_LAGS - T_LAGS - 4
TEMPLATE_LENGTH = N_LAGS + PATCH
# Zeros before and after the slopes, so that a template can be cut around any sample.
PADDING = TEMPLATE_LENGTH
N_TEMPLATE_MEASURES = 9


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
    shapes: Singles, levels: Floats, log_odds: Floats, anchors: Indices, groups: Indices
) -> Singles:
    """Return three rows that say how each candidate matches single anchors.

    They are its best correlation; its third best likeness, which takes in size as well; and the
    mean log odds of the anchors that it is like. Comparing with single anchors, not with their
    mean, lets beats of several morphologies each find their own kind.
    """
    matches = np.empty((3, len(shapes)), np.float32)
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
        _best_matches(table, neighbours, singles, log_odds, start, matches)
    return matches


@vector_kernel
def _best_matches(
    table: Singles,
    anchors: Indices,
    levels: Singles,
    log_odds: Floats,
    start: int,
    matches: Singles,
) -> None:
    """Fill in the matches from `start` on, from those candidates' correlations with each anchor."""
    stop = start + table.shape[1]
    for i in range(start, stop, WIDTH):
        zero = closest = first = second = third = votes = filled(levels, WIDTH, 0)
        own_levels, voters = load_or(levels, i, WIDTH, 0), filled(levels, WIDTH, 0.1)
        for row, anchor in enumerate(anchors):
            correlations = load_or(table[row], i - start, WIDTH, 0)
            misfits = (own_levels - levels[anchor]) / HALF_ALIKE_LEVEL
            alike = higher(zero, correlations / (1 + misfits * misfits))
            closest = higher(closest, correlations)
            third = higher(third, lower(second, alike))
            second = higher(second, lower(first, alike))
            first = higher(first, alike)
            weights = (alike * alike) * (alike * alike)
            votes, voters = votes + weights * weights * log_odds[anchor], voters + weights * weights
        store(matches[0, :stop], i, closest)
        store(matches[1, :stop], i, third)
        store(matches[2, :stop], i, votes / voters)


@vector_kernel
def template_matches(
    slopes: Singles, samples: Indices, anchors: Indices, groups: Indices
) -> Singles:
    """Return a row for each candidate: how it fits the P, QRS and T of the anchors' mean beat.

    `slopes` has `PADDING` at both ends. A fit of a to b is 2ab / (aa + bb), a correlation that
    minds their size. So a blocked P wave is known by its likeness to the conducted ones.
    """
    matches = np.empty((len(samples), N_TEMPLATE_MEASURES), np.float32)
    fits, stop, passed = np.empty(N_LAGS, np.float32), 0, 0
    for group in range(_count_groups(anchors)):
        template = _mean_beat(slopes, samples, _neighbours(anchors, group))
        energies = _patch_energies(template)
        p_energy = load(energies, 0, P_LAGS).max()
        t_energy = load(energies, T_START, T_LAGS).max()
        start = stop
        while stop < len(groups) and groups[stop] == group:
            stop += 1
        for i in range(start, stop):
            around = slopes[PADDING + samples[i] + FIRST_LAG - PATCH // 2 :]
            energy = _fit_patch(around[-FIRST_LAG:], template, energies, fits)
            while passed < len(anchors) and anchors[passed] < i:
                passed += 1
            following = passed + (passed < len(anchors) and anchors[passed] == i)
            since = samples[i] - samples[anchors[passed - 1]] if passed else N_LAGS
            until = samples[anchors[following]] - samples[i] if following < len(anchors) else N_LAGS
            measures = (
                # Is it the template's P wave, its complex or its T wave?
                load(fits, 0, P_LAGS).max(),
                load(fits, -FIRST_LAG - 4, 8).max(),
                load(fits, T_START, T_LAGS).max(),
                (energy - p_energy) / (energy + p_energy),
                (energy - t_energy) / (energy + t_energy),
                # Is it what lies this far from every other anchor?
                fits[since - FIRST_LAG] if since - FIRST_LAG < N_LAGS else np.float32(0),
                fits[-until - FIRST_LAG] if until <= -FIRST_LAG else np.float32(0),
                # Does the usual P wave lead it, and the usual T wave follow it?
                _fit(around, template, PATCH // 2, P_LAGS),
                _fit(around, template, PATCH // 2 + T_START, 48),
            )
            for column, measure in enumerate(measures):
                matches[i, column] = measure
    return matches


@vector_kernel
def _mean_beat(slopes: Singles, samples: Indices, anchors: Indices) -> Singles:
    template, share = np.zeros(TEMPLATE_LENGTH, np.float32), np.float32(1 / len(anchors))
    for anchor in anchors:
        beat = slopes[PADDING + samples[anchor] + FIRST_LAG - PATCH // 2 :]
        for k in range(0, TEMPLATE_LENGTH, WIDTH):
            store(template, k, load(template, k, WIDTH) + share * load(beat, k, WIDTH))
    return template


@vector_kernel
def _patch_energies(template: Singles) -> Singles:
    energies = np.empty(N_LAGS, np.float32)
    for lag in range(0, N_LAGS, WIDTH):
        sums = filled(template, WIDTH, float(LEAST_ENERGY))
        for k in range(PATCH):
            sums = sums + load(template, lag + k, WIDTH) * load(template, lag + k, WIDTH)
        store(energies, lag, sums)
    return energies


@vector_kernel
def _fit_patch(patch: Singles, template: Singles, energies: Singles, fits: Singles) -> np.float32:
    """Write the patch's fit to the template at each lag, and return its energy."""
    energy = (load(patch, 0, PATCH) * load(patch, 0, PATCH)).sum()
    for lag in range(0, N_LAGS, T_LAGS):
        products = filled(template, T_LAGS, 0)
        for k in range(PATCH):
            products = products + patch[k] * load(template, lag + k, T_LAGS)
        store(fits, lag, 2 * products / (energy + load(energies, lag, T_LAGS)))
    return np.float32(energy)


@vector_kernel
def _fit(first: Singles, second: Singles, start: int, length: int) -> np.float32:
    products, energies = filled(first, WIDTH, 0), filled(first, WIDTH, float(LEAST_ENERGY))
    for k in range(start, start + length, WIDTH):
        a, b = load(first, k, WIDTH), load(second, k, WIDTH)
        products, energies = products + a * b, energies + a * a + b * b
    return np.float32(2 * products.sum() / energies.sum())
