"""Beats clustered by morphology, and the template (mean beat) of each cluster.

A P wave of 50 µV is lost in the noise of one beat and plain in the mean of twenty, while the
waves of atrial fibrillation cancel. All is done on slopes, which baseline wander hardly moves.
"""

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import matrix_product, median, quantile, transposed
from featurestore.signal.qrs.candidates import WORK_HZ

# A template runs from 0.51 s before the R peak to 0.77 s after it.
LENGTH = 160
R_INDEX = 64
QRS_START, QRS_STOP = R_INDEX - 12, R_INDEX + 12
# A beat's own samples end this far from the R peaks beside it.
CLEAR_OF_PREVIOUS = round(0.09 * WORK_HZ)
CLEAR_OF_NEXT = round(0.06 * WORK_HZ)

# Enough beats for a clean mean, and few enough to follow changes of rate and rhythm.
BLOCK_SIZE = 48
MOST_CLUSTERS = 4
# Complexes of a cluster may differ (1 - likeness) by this much, plus a multiple of what is usual.
LEAST_DIFFERENCE = 0.08
NOISE_ALLOWANCE = 7.0
# However noisy the signal, complexes that are less alike than this are of two clusters.
LEAST_LIKENESS = 0.5
TINY = np.float32(1e-30)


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
    count, samples = len(rows), transposed(rows, QRS_START, QRS_STOP)
    products, powers = matrix_product(transposed(samples, 0, count), samples), np.empty(count)
    for i in range(count):
        powers[i] = products[i, i]
    likenesses = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            likenesses[i, j] = 2 * products[i, j] / (powers[i] + powers[j] + TINY)
    return likenesses


@kernel
def cluster_beats(rows: Singles) -> Indices:
    """Return the cluster of each beat, numbered from 0 with none unused.

    The most typical beat leads the first cluster, the most typical of those unlike it the second,
    and so on. Each beat goes with the leader that it is most like.
    """
    likenesses = _likenesses(rows)
    clusters, closest = np.zeros(len(rows), np.int64), np.full(len(rows), -np.inf)
    threshold = 0.0
    for cluster in range(MOST_CLUSTERS):
        leader = _most_typical(likenesses, closest, threshold)
        if leader < 0:
            break
        if cluster == 0:
            threshold = _threshold(likenesses[leader])
        for i in range(len(rows)):
            if likenesses[leader, i] > closest[i]:
                clusters[i], closest[i] = cluster, likenesses[leader, i]
        clusters[leader], closest[leader] = cluster, np.inf
    return clusters


@kernel
def _threshold(likenesses_to_leader: Floats) -> float:
    """A high quantile stands for the noise, as in bigeminy the median may be a PVC's."""
    noise = 1 - quantile(likenesses_to_leader, 0.7)
    return max(1 - LEAST_DIFFERENCE - NOISE_ALLOWANCE * noise, LEAST_LIKENESS)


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


@kernel
def mean_beat(rows: Singles, owned: Singles) -> tuple[Singles, Singles, Singles]:
    """Return the mean slopes of some beats, their variance, and the share that reach each sample.

    Beats that are far from a first mean count less in the second.
    """
    weights = np.ones(len(rows))
    rough, _ = _weighted_mean(rows, owned, weights)
    squares, errors = _squared_departures(rows, owned, rough)
    usual = median(errors)
    for i in range(len(rows)):
        weights[i] = min(usual / errors[i], 1.0)
    slopes, coverage = _weighted_mean(rows, owned, weights)
    return slopes, _weighted_mean(squares, owned, weights)[0], coverage


@vector_kernel
def _weighted_mean(rows: Singles, owned: Singles, weights: Floats) -> tuple[Singles, Singles]:
    """Return the mean of the rows that own each sample, and their share of the weight."""
    mean, coverage = np.zeros(LENGTH, np.float32), np.zeros(LENGTH, np.float32)
    total = np.float32(0)
    for i in range(len(rows)):
        weight = np.float32(weights[i])
        total += weight
        for k in range(LENGTH):
            mean[k] += weight * rows[i, k]
            coverage[k] += weight * owned[i, k]
    for k in range(LENGTH):
        mean[k] /= coverage[k] + TINY
        coverage[k] /= total
    return mean, coverage


@vector_kernel
def _squared_departures(rows: Singles, owned: Singles, mean: Singles) -> tuple[Singles, Floats]:
    """Return each beat's squared departure from the mean over spans of 40 ms, and its average."""
    squares, errors = np.empty((len(rows), LENGTH), np.float32), np.empty(len(rows))
    padded = np.zeros(LENGTH + 4, np.float32)
    for i in range(len(rows)):
        for k in range(LENGTH):
            padded[k + 2] = owned[i, k] * (rows[i, k] - mean[k])
        error = count = TINY
        for k in range(LENGTH):
            rise = padded[k] + padded[k + 1] + padded[k + 2] + padded[k + 3] + padded[k + 4]
            squares[i, k] = owned[i, k] * rise * rise
            error += squares[i, k]
            count += owned[i, k]
        errors[i] = error / count
    return squares, errors
