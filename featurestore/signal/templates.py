"""Beats sorted by form, and the mean beat of each form.

A P wave of 50 µV is lost in the noise of one beat and plain in the mean of twenty, while the
waves of atrial fibrillation cancel. All is done on slopes, which a wandering baseline hardly moves.
"""

from typing import NamedTuple

import numpy as np

from featurestore.signal.arrays import Floats, Indices, Singles
from featurestore.signal.candidates import WORK_HZ
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import median

# A template runs from 0.51 s before the R peak to 0.77 s after it.
LENGTH = 160
R_INDEX = 64
QRS_START, QRS_STOP = R_INDEX - 12, R_INDEX + 12
# A beat's own samples end this far from the R peaks beside it.
CLEAR_OF_PREVIOUS = round(0.09 * WORK_HZ)
CLEAR_OF_NEXT = round(0.06 * WORK_HZ)
# The first and the last beat are taken to have a neighbour no further off than this.
LONGEST_INTERVAL = 3 * WORK_HZ

# Enough beats for a clean mean, and few enough to follow changes of rate and rhythm.
BLOCK_SIZE = 48
MOST_FORMS = 4
# Two complexes are of one form if their likeness (1 for equal ones) is this share of the usual.
SAME_FORM_SHARE = 0.78
TINY = np.float32(1e-30)


class Template(NamedTuple):
    """The mean of some beats of one form, turned so that R points up."""

    slopes: Singles
    scatter: Singles
    """The standard deviation of the beats' slopes about the mean."""
    coverage: Singles
    """The share of the beats that reach each sample."""


@vector_kernel
def cut_beats(slopes: Singles, positions: Floats, signs: Floats) -> tuple[Singles, Singles]:
    """Return a row of upright slopes for each beat, and a row that is 1 where they are its own."""
    rows = np.zeros((len(positions), LENGTH), np.float32)
    owned = np.zeros((len(positions), LENGTH), np.float32)
    for i, position in enumerate(positions):
        first, fraction = int(position) - R_INDEX, np.float32(position - int(position))
        start = int(positions[i - 1]) + CLEAR_OF_PREVIOUS if i > 0 else 0
        stop = int(positions[i + 1]) - CLEAR_OF_NEXT if i + 1 < len(positions) else len(slopes)
        start, stop = max(start, first), max(min(stop, first + LENGTH, len(slopes) - 1), 0)
        span, sign = slopes[start : stop + 1], np.float32(signs[i])
        row, own = rows[i, start - first :], owned[i, start - first :]
        for k in range(stop - start):
            row[k] = sign * (span[k] + fraction * (span[k + 1] - span[k]))
            own[k] = 1
    return rows, owned


@vector_kernel
def _likenesses(rows: Singles) -> Floats:
    """Return 2ab / (aa + bb) for each pair of complexes: a correlation that minds their size."""
    count = len(rows)
    products = np.empty((count, count))
    for i in range(count):
        for j in range(i + 1):
            product = np.float32(0)
            for k in range(QRS_START, QRS_STOP):
                product += rows[i, k] * rows[j, k]
            products[i, j] = product
    likenesses = np.empty((count, count))
    for i in range(count):
        for j in range(i + 1):
            likeness = 2 * products[i, j] / (products[i, i] + products[j, j] + TINY)
            likenesses[i, j] = likenesses[j, i] = likeness
    return likenesses


@kernel
def sort_by_form(rows: Singles) -> Indices:
    """Return the form of each beat, numbered from 0 with none unused.

    The most typical beat leads the first form, the most typical of those unlike it the second, and
    so on. Each beat goes with the leader that it is most like.
    """
    likenesses = _likenesses(rows)
    forms, closest = np.zeros(len(rows), np.int64), np.full(len(rows), -np.inf)
    threshold = 0.0
    for form in range(MOST_FORMS):
        leader = _most_typical(likenesses, closest, threshold)
        if leader < 0:
            break
        if form == 0:
            threshold = SAME_FORM_SHARE * median(likenesses[leader])
        for i in range(len(rows)):
            if likenesses[leader, i] > closest[i]:
                forms[i], closest[i] = form, likenesses[leader, i]
        forms[leader], closest[leader] = form, np.inf
    return forms


@kernel
def _most_typical(likenesses: Floats, closest: Floats, threshold: float) -> int:
    """Return, of the beats that are like no leader, the one most like the rest; -1 if none is."""
    best, highest = -1, -np.inf
    for i in range(len(closest)):
        if closest[i] < threshold:
            total = 0.0
            for j in range(len(closest)):
                total += likenesses[i, j] if closest[j] < threshold else 0.0
            if total > highest:
                best, highest = i, total
    return best


def mean_beat(rows: Singles, owned: Singles) -> Template:
    """Return the template of some beats. Those far from a first mean count less in the second."""
    rough, _, _ = _weighted_mean(rows, owned, np.ones(len(rows)))
    return Template(*_weighted_mean(rows, owned, _trust(rows, owned, rough)))


@vector_kernel
def _weighted_mean(
    rows: Singles, owned: Singles, weights: Floats
) -> tuple[Singles, Singles, Singles]:
    sums = np.zeros((3, LENGTH), np.float32)
    mean, scatter, coverage = sums[0], sums[1], sums[2]
    total = np.float32(0)
    for i in range(len(rows)):
        weight = np.float32(weights[i])
        total += weight
        for k in range(LENGTH):
            mean[k] += weight * rows[i, k]
            scatter[k] += weight * rows[i, k] * rows[i, k]
            coverage[k] += weight * owned[i, k]
    for k in range(LENGTH):
        mean[k] /= coverage[k] + TINY
        scatter[k] = np.sqrt(max(scatter[k] / (coverage[k] + TINY) - mean[k] * mean[k], TINY))
        coverage[k] /= total
    return mean, scatter, coverage


@vector_kernel
def _trust(rows: Singles, owned: Singles, mean: Singles) -> Floats:
    """Return a weight for each beat: 1 up to the usual squared error, and its inverse beyond."""
    errors = np.empty(len(rows))
    for i in range(len(rows)):
        error = count = TINY
        for k in range(LENGTH):
            error += owned[i, k] * (rows[i, k] - mean[k]) ** 2
            count += owned[i, k]
        errors[i] = error / count
    usual = median(errors)
    for i in range(len(rows)):
        errors[i] = min(usual / errors[i], 1.0)
    return errors
