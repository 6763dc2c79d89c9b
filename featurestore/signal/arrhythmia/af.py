"""Which beats are in atrial fibrillation (AF).

One network judges each beat by the RR intervals around it. Where there is a signal, a second weighs
that verdict against the beat types and against the signal before each QRS, which repeats from beat
to beat only if P waves are there. Viterbi's method then turns the scores into runs.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore.signal.arrhythmia.slopes import slopes_around
from featurestore.signal.beat_types import VENTRICULAR
from featurestore.signal.sequences import ConvNet, best_labels, read_network, run_network

INTERVAL_WEIGHTS_FILE = Path(__file__).with_name("af_intervals.json")
SIGNAL_WEIGHTS_FILE = Path(__file__).with_name("af_signal.json")

# In log odds, for each end of a run of AF: about what four beats that leave no doubt give.
CHANGE_COSTS = np.array([0.0, 18.0], np.float32)
# AF has spells of nearly regular intervals, which only the missing P waves would show to be AF.
BONUS_WITHOUT_SIGNAL = 0.5
# Fewer intervals than this can't be called irregularly irregular.
FEWEST_INTERVALS = 5
# Ectopy repeats its pairs of intervals and AF doesn't. A repeat is sought this many beats each way.
REPEAT_REACH = 12
# The change in an interval's logarithm that counts as half of the largest.
HALF_CHANGE = 0.1
INTERVAL_INPUTS = 7

# The signal is compared in five parts of 64 ms, from 370 ms before R, and then in the QRS.
PART = 8
ATRIAL_PARTS = 5
QRS_START, QRS_LENGTH = ATRIAL_PARTS * PART, 16
LENGTH = QRS_START + QRS_LENGTH
FIRST_LAG = -46
# A beat's template is made of this many beats to each side.
NEIGHBOURS = 4
SIGNAL_INPUTS = INTERVAL_INPUTS + 2 + 3 * ATRIAL_PARTS + 1
TINY = np.float32(1e-20)


class AfNetworks(NamedTuple):
    """All that has been learned of AF. benchmarks/fit_af.py fits it."""

    intervals: ConvNet
    signal: ConvNet


@functools.cache
def shipped_networks() -> AfNetworks:
    """Return the networks that come with the package."""
    return AfNetworks(read_network(INTERVAL_WEIGHTS_FILE), read_network(SIGNAL_WEIGHTS_FILE))


def find_af(
    intervals_s: Floats,
    beat_types: Indices,
    coarse: Singles | None = None,
    positions: Floats | None = None,
) -> Flags:
    """Return whether each beat is in AF. Runs of any length count.

    `intervals_s` are one fewer than the beats, and NaN across a gap. `coarse` is the signal
    `at_work_rate`, or has a row for each of several leads, and `positions` are the R peaks in it.
    Without them the intervals alone decide.
    """
    networks = shipped_networks()
    if len(intervals_s) < FEWEST_INTERVALS:
        return np.zeros(len(beat_types), np.bool_)
    if coarse is None or positions is None:
        return _af_by_intervals(intervals_s, networks.intervals)
    return _af_by_signal(intervals_s, beat_types, np.atleast_2d(coarse), positions, networks)


@kernel
def _af_by_intervals(intervals_s: Floats, network: ConvNet) -> Flags:
    scores = run_network(network, interval_inputs(intervals_s))
    for i in range(len(scores)):
        scores[i, 1] += BONUS_WITHOUT_SIGNAL
    return best_labels(scores, CHANGE_COSTS) == 1


@kernel
def _af_by_signal(
    intervals_s: Floats,
    beat_types: Indices,
    leads: Singles,
    positions: Floats,
    networks: AfNetworks,
) -> Flags:
    """A dead or noisy lead shows no P waves. So each weighs by how well its QRS complexes agree."""
    means, weights = np.zeros((len(positions), 2), np.float32), np.zeros(len(positions))
    for lead in range(len(leads)):
        inputs = signal_inputs(intervals_s, beat_types, leads[lead], positions, networks.intervals)
        scores = run_network(networks.signal, inputs)
        for i in range(len(scores)):
            weight = max(inputs[i, -1], 0.01) ** 8
            weights[i] += weight
            means[i, 1] += (scores[i, 1] - scores[i, 0] - means[i, 1]) * weight / weights[i]
    return best_labels(means, CHANGE_COSTS) == 1


@kernel
def interval_inputs(intervals_s: Floats) -> Singles:
    """Return a row for each beat, about the interval that ends at it; zeros if that is unknown.

    The columns: 1; the logarithm of the interval; its change from the last; the size of its change
    from each of the last three; and how far it and the last are from the most alike pair nearby.
    """
    logs = np.full(len(intervals_s) + 1, np.nan)
    for i in range(len(intervals_s)):
        logs[i + 1] = np.log(intervals_s[i])
    inputs = np.zeros((len(logs), INTERVAL_INPUTS), np.float32)
    for i in range(1, len(logs)):
        if not np.isfinite(logs[i]):
            continue
        inputs[i, 0], inputs[i, 1] = 1, min(max(logs[i], -1.5), 1.0)
        inputs[i, 2] = _squashed(logs[i] - logs[i - 1])
        for lag in range(1, min(i, 3) + 1):
            inputs[i, 2 + lag] = abs(_squashed(logs[i] - logs[i - lag]))
        nearest = np.inf
        for j in range(max(i - REPEAT_REACH, 1), min(i + REPEAT_REACH + 1, len(logs))):
            distance = abs(logs[i] - logs[j]) + abs(logs[i - 1] - logs[j - 1])
            nearest = distance if (distance < nearest) & (j != i) else nearest
        inputs[i, 6] = _squashed(nearest)
    return inputs


@kernel
def _squashed(change: float) -> float:
    """Return a change as a number from -1 to 1; 0 if it is unknown."""
    return change / (abs(change) + HALF_CHANGE) if np.isfinite(change) else 0.0


@kernel
def signal_inputs(
    intervals_s: Floats, beat_types: Indices, coarse: Singles, positions: Floats, network: ConvNet
) -> Singles:
    """Return a row for each beat.

    It holds the beat's `interval_inputs`, the `network`'s log odds from those, whether the beat is
    ventricular, and its `atrial_inputs`.
    """
    rhythm, atria = interval_inputs(intervals_s), atrial_inputs(coarse, positions)
    scores = run_network(network, rhythm)
    inputs = np.empty((len(rhythm), SIGNAL_INPUTS), np.float32)
    for i in range(len(inputs)):
        for k in range(INTERVAL_INPUTS):
            inputs[i, k] = rhythm[i, k]
        inputs[i, INTERVAL_INPUTS] = (scores[i, 1] - scores[i, 0]) / 4
        inputs[i, INTERVAL_INPUTS + 1] = beat_types[i] == VENTRICULAR
        for k in range(atria.shape[1]):
            inputs[i, INTERVAL_INPUTS + 2 + k] = atria[i, k]
    return inputs


@vector_kernel
def atrial_inputs(coarse: Singles, positions: Floats) -> Singles:
    """Return a row for each beat: three numbers for each part before the QRS, and one for the QRS.

    With x the beat's slopes and m its template, each has the agreement 2 x·m / (x·x + m·m). Each
    part also has the sizes of m and of x - m: fourth roots of their energies against the QRS's.
    """
    rows = slopes_around(coarse, positions, FIRST_LAG, LENGTH)
    inputs = np.empty((len(rows), 3 * ATRIAL_PARTS + 1), np.float32)
    template = np.empty(LENGTH, np.float32)
    for i in range(len(rows)):
        _fill_template(template, rows, i)
        product, qrs, other = _products(rows[i], template, QRS_START, QRS_LENGTH)
        inputs[i, -1] = 2 * product / (qrs + other)
        for part in range(ATRIAL_PARTS):
            product, own, other = _products(rows[i], template, part * PART, PART)
            residual = abs(own + other - 2 * product)
            inputs[i, 3 * part] = 2 * product / (own + other)
            inputs[i, 3 * part + 1] = np.sqrt(np.sqrt(other / (other + qrs)))
            inputs[i, 3 * part + 2] = np.sqrt(np.sqrt(residual / (residual + qrs)))
    return inputs


@vector_kernel
def _fill_template(template: Singles, rows: Singles, beat: int) -> None:
    """Average a beat's neighbours, each weighted by the square of its QRS's agreement."""
    total = TINY
    template[:] = 0
    for other in range(max(beat - NEIGHBOURS, 0), min(beat + NEIGHBOURS + 1, len(rows))):
        product, first, second = _products(rows[beat], rows[other], QRS_START, QRS_LENGTH)
        weight = np.float32(max(2 * product / (first + second), 0.05) ** 2 * (other != beat))
        total += weight
        for k in range(LENGTH):
            template[k] += weight * rows[other, k]
    for k in range(LENGTH):
        template[k] *= np.float32(1) / total


@vector_kernel
def _products(x: Singles, m: Singles, start: int, length: int) -> tuple[float, float, float]:
    """Return x·m, x·x and m·m over a part."""
    product, own, other = np.float32(0), TINY, TINY
    for k in range(np.uint64(start), np.uint64(start + length)):
        product += x[k] * m[k]
        own += x[k] * x[k]
        other += m[k] * m[k]
    return float(product), float(own), float(other)
