"""The default beat detector.

Every bump in the band of the QRS complex is a candidate. Two small networks turn the evidence on
each candidate, and on each length of interval, into scores. The beats are the sequence of
candidates whose scores, with those of the intervals between them, have the highest sum.
"""

import functools
import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import matrix_product, median
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.qrs.anchors import (
    BIN_OF_INTERVAL,
    LONGEST_INTERVAL,
    N_BINS,
    SHORTEST_INTERVAL,
    first_anchors,
)
from featurestore.signal.qrs.candidates import WORK_HZ, Candidates, at_work_rate, find_candidates
from featurestore.signal.qrs.network_inputs import NetworkInputs, gather_evidence
from featurestore.signal.qrs.r_peaks import climb_to_peaks, dominant_peaks

WEIGHTS_FILE = Path(__file__).with_name("detector.json")
# A first guess that was wrong this often was a poor standard, so the answer becomes the standard.
DOUBTFUL_SHARE = 0.05
# Ragged complexes that match none of their neighbours score like noise, and are then all lost. So
# if most anchors are rejected, each candidate gets this bonus, and that answer holds if its beats
# stand further above the background than the peaks of noise do.
LENIENCY = 1.5
LEAST_PROMINENCE = 1.6
# A long signal is taken in blocks, which overlap by as much as the evidence on a beat reaches.
# Extraction reads a file in the same blocks, and so finds the same beats.
BLOCK_S = 600.0
OVERLAP_S = 30.0
# A block decides this far past its end, and two marks closer than a refractory period are one beat.
SEAM_S = 2.0
SAME_BEAT_S = 0.2


class DetectorNetwork(NamedTuple):
    """One hidden layer of rectified units."""

    hidden: Singles
    bias: Singles
    output: Singles

    def activations(self, evidence: Singles) -> Singles:
        """Return a row for each hidden unit, and a column for each column of the evidence."""
        return np.maximum(self.hidden @ evidence + self.bias[:, None], 0)

    def scores(self, evidence: Singles) -> Singles:
        """Return a score for each column of the evidence."""
        return self.output @ self.activations(evidence)


class DetectorWeights(NamedTuple):
    """All that the detector has learned. benchmarks/fit_detector.py fits it."""

    candidates: DetectorNetwork
    intervals: DetectorNetwork

    def scores(self, evidence: NetworkInputs) -> tuple[Singles, Singles]:
        """Return the score of each candidate, and for each group a row of those of intervals."""
        by_bin = self.intervals.scores(evidence.on_intervals).reshape(-1, N_BINS)
        return self.candidates.scores(evidence.on_candidates), by_bin


@functools.cache
def shipped_weights() -> DetectorWeights:
    """Return the weights that come with the package."""
    stored = json.loads(WEIGHTS_FILE.read_text())
    return DetectorWeights(
        *(
            DetectorNetwork(
                *(np.array(stored[name][part], np.float32) for part in DetectorNetwork._fields)
            )
            for name in DetectorWeights._fields
        )
    )


def detect_beats(
    signal: Floats,
    fs_hz: float,
    stretches: Indices | None = None,
    weights: DetectorWeights | None = None,
    coarse: Singles | None = None,
) -> Indices:
    """Return the sample index of each beat's R peak, in rising order. None lies in a gap.

    A caller that has bridged the gaps already passes that signal and its usable stretches, and
    one that has that signal `at_work_rate` passes it as `coarse`.
    """
    fs_hz = float(fs_hz)
    if stretches is None:
        stretches = usable_stretches(signal, fs_hz)
        signal = bridge_gaps(signal, stretches)
    weights = weights or shipped_weights()
    if len(signal) <= math.ceil(BLOCK_S * fs_hz) + 2 * round(OVERLAP_S * fs_hz):
        beats = _detect(signal, fs_hz, weights, coarse)
    else:
        beats = _detect_in_blocks(signal, fs_hz, weights)
    return beats[stretch_numbers(beats, stretches) != ABSENT]


def continue_beats(settled: Indices, detected: Indices, start: int, fs_hz: float) -> Indices:
    """Return the last block's beats, which reach past the seam at `start`, and then the new one's.

    The two may put a beat at the seam on different sides of it, so neither can simply be cut there.
    """
    earliest = max(start, settled[-1] + SAME_BEAT_S * fs_hz) if len(settled) else start
    return np.concatenate([settled, detected[detected >= earliest]])


def _detect_in_blocks(signal: Floats, fs_hz: float, weights: DetectorWeights) -> Indices:
    overlap = round(OVERLAP_S * fs_hz)
    beats = np.empty(0, np.int64)
    for block in range(math.ceil(len(signal) / (BLOCK_S * fs_hz))):
        start, stop = round(block * BLOCK_S * fs_hz), round((block + 1) * BLOCK_S * fs_hz)
        origin = max(start - overlap, 0)
        detected = origin + _detect(signal[origin : stop + overlap], fs_hz, weights)
        beats = continue_beats(beats, detected[detected < stop + SEAM_S * fs_hz], start, fs_hz)
    return beats


def _detect(
    signal: Floats, fs_hz: float, weights: DetectorWeights, coarse: Singles | None = None
) -> Indices:
    coarse = at_work_rate(signal, fs_hz) if coarse is None else coarse
    return _place_beats(signal, fs_hz, coarse, find_candidates(coarse), weights)


@kernel
def _place_beats(
    signal: Floats, fs_hz: float, coarse: Singles, found: Candidates, weights: DetectorWeights
) -> Indices:
    step = fs_hz / WORK_HZ
    peaks, signs = dominant_peaks(coarse, WORK_HZ, found.samples[choose_beats(found, weights)])
    return climb_to_peaks(signal, fs_hz, peaks * step, signs, int(2 * step) + 1)


@kernel
def choose_beats(found: Candidates, weights: DetectorWeights) -> Indices:
    """Return the numbers of the candidates that are beats."""
    anchors = first_anchors(found)
    chosen = _choose_by(anchors, found, weights, 0.0)
    if _count_changes(anchors, chosen) > DOUBTFUL_SHARE * len(anchors):
        chosen = _choose_by(chosen, found, weights, 0.0)
    if 2 * len(chosen) < len(anchors):
        lenient = _choose_by(anchors, found, weights, LENIENCY)
        if _usual_prominence(found, lenient) > LEAST_PROMINENCE:
            return lenient
    return chosen


@kernel
def _choose_by(
    anchors: Indices, found: Candidates, weights: DetectorWeights, bonus: float
) -> Indices:
    if len(anchors) == 0:
        return anchors
    evidence = gather_evidence(found, anchors)
    scores = _scores(weights.candidates, evidence.on_candidates, bonus)
    by_bin = _scores(weights.intervals, evidence.on_intervals, 0.0)
    return best_sequence(found.samples, evidence.groups, scores, by_bin.reshape(-1, N_BINS))


@vector_kernel
def _scores(network: DetectorNetwork, evidence: Singles, bonus: float) -> Singles:
    """Return `network.scores(evidence) + bonus`."""
    sums = matrix_product(network.hidden, evidence)
    scores = np.full(evidence.shape[1], np.float32(bonus))
    for unit in range(len(sums)):
        bias, weight = network.bias[unit], network.output[unit]
        for i in range(len(scores)):
            scores[i] += weight * max(sums[unit, i] + bias, np.float32(0))
    return scores


@kernel
def _usual_prominence(found: Candidates, chosen: Indices) -> float:
    prominences = np.empty(len(chosen))
    for i, number in enumerate(chosen):
        prominences[i] = found.main[number] - found.main_background[number]
    return median(prominences)


@kernel
def _count_changes(before: Indices, after: Indices) -> int:
    """Return how many numbers are in just one of two rising series."""
    shared = place = 0
    for number in before:
        while place < len(after) and after[place] < number:
            place += 1
        shared += place < len(after) and after[place] == number
    return len(before) + len(after) - 2 * shared


@kernel
def best_sequence(
    samples: Indices, groups: Indices, scores: Singles, interval_scores: Singles
) -> Indices:
    """Return the numbers of the candidates on the path with the highest sum (Viterbi's method)."""
    count = len(samples)
    totals, previous = np.empty(count), np.empty(count, np.int64)
    # Candidates before `recent` are all a pause away, so only the best of them matters.
    recent, best_distant, last = 0, ABSENT, ABSENT
    for i in range(count):
        while samples[i] - samples[recent] > LONGEST_INTERVAL:
            if best_distant == ABSENT or totals[recent] > totals[best_distant]:
                best_distant = recent
            recent += 1
        by_bin = interval_scores[groups[i]]
        best, origin = 0.0, ABSENT
        if best_distant != ABSENT and totals[best_distant] + by_bin[-1] > best:
            best, origin = totals[best_distant] + by_bin[-1], best_distant
        for j in range(recent, i):
            interval = samples[i] - samples[j]
            total = totals[j] + by_bin[BIN_OF_INTERVAL[interval]]
            if interval >= SHORTEST_INTERVAL and total > best:
                best, origin = total, j
        totals[i], previous[i] = best + scores[i], origin
        if totals[i] > (0.0 if last == ABSENT else totals[last]):
            last = i
    path, start = np.empty(count, np.int64), count
    while last != ABSENT:
        start -= 1
        path[start], last = last, previous[last]
    return path[start:]
