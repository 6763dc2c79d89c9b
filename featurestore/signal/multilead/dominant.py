"""Which beats have the dominant shape, judged in all leads at once, and exactly where each lies."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import extreme_index, median
from featurestore.signal.beat_types import BEAT_TYPES, NORMAL, SUPRAVENTRICULAR
from featurestore.signal.qrs.r_peaks import vertex_offset

# Conducted beats are the ones to measure even in bigeminy, where they may be the fewer.
LEAST_CONDUCTED_SHARE = 0.25
# More beats than this hardly lower the noise of a median.
MOST_MEMBERS = 21
# A complex is the 0.1 s to either side of its R peak.
RADIUS = 12
WIDTH = 2 * RADIUS
# The detector's mark may move from the R wave to the S wave, which is this far (48 ms).
FURTHEST_SHIFT = 6
# A member is at least this share as like the template as the median beat is.
LEAST_LIKENESS_SHARE = 0.85
TINY = 1e-30


class Dominant(NamedTuple):
    """The beats of one shape."""

    members: Indices
    """Their numbers among all beats."""
    positions: Floats
    """Every beat's position at the working rate; the members' are aligned with each other."""
    quality: Floats
    """For each lead, the share of its complexes' slope energy that repeats from beat to beat."""


def candidates(beat_types: Indices) -> Indices:
    """Return the numbers of the beats among which the dominant shape is sought."""
    counts = np.bincount(beat_types, minlength=len(BEAT_TYPES)).tolist()
    enough = max(LEAST_CONDUCTED_SHARE * len(beat_types), 2)
    if counts[NORMAL] >= enough:
        is_chosen = beat_types == NORMAL
    elif counts[NORMAL] + counts[SUPRAVENTRICULAR] >= enough:
        is_chosen = (beat_types == NORMAL) | (beat_types == SUPRAVENTRICULAR)
    else:
        is_chosen = beat_types == counts.index(max(counts))
    numbers = np.flatnonzero(is_chosen)
    if len(numbers) > MOST_MEMBERS:
        return numbers[np.arange(MOST_MEMBERS) * len(numbers) // MOST_MEMBERS]
    return numbers


@kernel
def find_dominant(slopes: Singles, positions: Floats, numbers: Indices) -> Dominant:
    """Return those of the numbered beats that are like the most typical one, aligned with it.

    `slopes` has a row for each lead, at the working rate. Each lead counts by its quality and not
    by its size, so a noisy one does no harm.
    """
    complexes = _complexes(slopes, positions, numbers, 0)
    quality, energy = _repeating_share(complexes)
    weights = quality * quality / (energy + TINY)
    template = complexes[_most_typical(complexes, weights)]
    wider = _complexes(slopes, positions, numbers, FURTHEST_SHIFT)
    aligned, likeness = positions.copy(), np.empty(len(numbers))
    for i, number in enumerate(numbers):
        shift, likeness[i] = _best_shift(wider[i], template, weights)
        aligned[number] += shift
    members, count = np.empty(len(numbers), np.int64), 0
    least = LEAST_LIKENESS_SHARE * median(likeness)
    for i, number in enumerate(numbers):
        members[count] = number
        count += likeness[i] >= least
    members = members[:count]
    return Dominant(members, aligned, _repeating_share(_complexes(slopes, aligned, members, 0))[0])


@kernel
def likeness_to_others(slopes: Singles, positions: Floats) -> Floats:
    """Return the correlation of each beat's complex in one lead with the sum of all the others."""
    complexes = _complexes(slopes.reshape(1, -1), positions, np.arange(len(positions)), 0)
    others, likeness = np.zeros(WIDTH, np.float32), np.empty(len(positions))
    for i in range(len(positions)):
        for k in range(WIDTH):
            others[k] += complexes[i, 0, k]
    for i in range(len(positions)):
        own, both = _product(complexes[i, 0], complexes[i, 0]), _product(complexes[i, 0], others)
        rest = _product(others, others) - 2 * both + own
        likeness[i] = (both - own) / np.sqrt(abs(own * rest) + TINY)
    return likeness


@vector_kernel
def _complexes(slopes: Singles, positions: Floats, numbers: Indices, margin: int) -> Singles:
    """Return beats × leads × samples, with zeros for a beat too near an end."""
    width = WIDTH + 2 * margin
    complexes = np.zeros((len(numbers), len(slopes), width), np.float32)
    for i, number in enumerate(numbers):
        whole = int(positions[number])
        first, fraction = whole - RADIUS - margin, np.float32(positions[number] - whole)
        if first >= 0 and first + width < slopes.shape[1]:
            for lead in range(len(slopes)):
                span, row = slopes[lead, first:], complexes[i, lead]
                for k in range(width):
                    row[k] = span[k] + fraction * (span[k + 1] - span[k])
    return complexes


@vector_kernel
def _repeating_share(complexes: Singles) -> tuple[Floats, Floats]:
    """Return each lead's mean product of two different beats over its energy, and that energy."""
    n_beats, n_leads, _ = complexes.shape
    shares, energies = np.zeros(n_leads), np.zeros(n_leads)
    for lead in range(n_leads):
        sums, count = np.zeros(WIDTH, np.float32), 0
        for i in range(n_beats):
            row = complexes[i, lead]
            energy = _product(row, row)
            energies[lead] += energy
            count += energy > 0
            for k in range(WIDTH):
                sums[k] += row[k]
        if count > 1:
            shares[lead] = max((_product(sums, sums) / energies[lead] - 1) / (count - 1), 0.0)
    return shares, energies


@kernel
def _most_typical(complexes: Singles, weights: Floats) -> int:
    """Return the beat whose distances to all others have the least sum."""
    count = len(complexes)
    products, totals = np.zeros((count, count)), np.empty(count)
    for i in range(count):
        for j in range(i + 1):
            for lead, weight in enumerate(weights):
                products[i, j] += weight * _product(complexes[i, lead], complexes[j, lead])
    for i in range(count):
        totals[i] = 0.0 if products[i, i] > 0 else np.inf
        for j in range(count):
            shared = products[max(i, j), min(i, j)]
            totals[i] += np.sqrt(abs(products[i, i] + products[j, j] - 2 * shared))
    return max(extreme_index(totals, 0, count, -1.0), 0)


@kernel
def _best_shift(wider: Singles, template: Singles, weights: Floats) -> tuple[float, float]:
    """Return the shift that fits a complex to the template, and their 2ab / (aa + bb) there."""
    products = np.zeros(2 * FURTHEST_SHIFT + 1)
    for lead, weight in enumerate(weights):
        for shift in range(len(products)):
            products[shift] += weight * _product(template[lead], wider[lead, shift:])
    best, energy = (
        min(max(extreme_index(products, 0, len(products), 1.0), 1), len(products) - 2),
        0.0,
    )
    for lead, weight in enumerate(weights):
        own = wider[lead, best:]
        energy += weight * (_product(own, own) + _product(template[lead], template[lead]))
    to_vertex = vertex_offset(products[best - 1], products[best], products[best + 1])
    return best - FURTHEST_SHIFT + to_vertex, 2 * products[best] / (energy + TINY)


@vector_kernel
def _product(first: Singles, second: Singles) -> float:
    total = np.float32(0)
    for k in range(WIDTH):
        total += first[k] * second[k]
    return float(total)
