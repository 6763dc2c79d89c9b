"""The default QRS detector.

Every bump in the band of the QRS complex is a candidate. One small network judges each by its
waveform, which gives a first guess at the beats. A second judges it against the P, QRS and T waves
of those, and a third judges each length of RR interval. The beats are the sequence of candidates
whose scores, with those of the intervals between them, have the highest sum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.signal.filters import rebin
from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches
from featurestore.signal.mains import without_hum
from featurestore.signal.qrs.candidates import (
    REFRACTORY_PERIOD,
    WORK_HZ,
    find_candidates,
)
from featurestore.signal.qrs.network_inputs import Shortlist, network_inputs, shortlist
from featurestore.signal.qrs.networks import DetectorWeights, forward, shipped_weights
from featurestore.signal.qrs.r_peaks import climb_to_peaks, dominant_peaks
from featurestore.signal.qrs.sequence import N_BINS, best_sequence

# A candidate is an anchor if its waveform has this much chance (log odds; 38 %) of being a beat.
ANCHOR_LOG_ODDS = -0.5
# A first guess that was wrong this often was a poor standard, so the result becomes the standard.
DOUBTFUL_SHARE = 0.05
# A long signal is taken in blocks, which overlap by about as much as the evidence on a beat
# reaches. Extraction reads a file in the same blocks, and so finds the same beats.
BLOCK_S = 600.0
OVERLAP_S = 30.0
# A block decides this far past its end, and two marks closer than a refractory period are one beat.
SEAM_S = 2.0
SAME_BEAT_S = REFRACTORY_PERIOD / WORK_HZ


class Decision(NamedTuple):
    """The scores of a shortlist, as `best_sequence` takes them, and what it chose."""

    groups: Indices
    scores: Singles
    interval_scores: Singles
    chosen: Indices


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
    fs_hz, weights = float(fs_hz), weights or shipped_weights()
    if stretches is None:
        stretches = usable_stretches(signal, fs_hz)
        signal = bridge_gaps(signal, stretches)

    def detect(start: int, stop: int) -> Indices:
        if stop - start == len(signal):
            return _detect(signal, fs_hz, stretches, weights, coarse)
        inside = np.clip(stretches - start, 0, stop - start)
        return _detect(signal[start:stop], fs_hz, inside[inside[:, 0] < inside[:, 1]], weights)

    return in_blocks(detect, len(signal), fs_hz)


def in_blocks(detect: Callable[[int, int], Indices], length: int, fs_hz: float) -> Indices:
    """Return a signal's beats. `detect(start, stop)` gives those of a part, from its start."""
    overlap = round(OVERLAP_S * fs_hz)
    if length <= math.ceil(BLOCK_S * fs_hz) + 2 * overlap:
        return detect(0, length)
    beats = np.empty(0, np.int64)
    for block in range(math.ceil(length / (BLOCK_S * fs_hz))):
        start, stop = round(block * BLOCK_S * fs_hz), round((block + 1) * BLOCK_S * fs_hz)
        origin = max(start - overlap, 0)
        detected = origin + detect(origin, min(stop + overlap, length))
        beats = continue_beats(beats, detected[detected < stop + SEAM_S * fs_hz], start, fs_hz)
    return beats


def continue_beats(settled: Indices, detected: Indices, start: int, fs_hz: float) -> Indices:
    """Return the last block's beats, which reach past the seam at `start`, and then the new one's.

    The two may put a beat at the seam on different sides of it, so neither can simply be cut there.
    """
    earliest = max(start, settled[-1] + SAME_BEAT_S * fs_hz) if len(settled) else start
    return np.concatenate([settled, detected[detected >= earliest]])


def _detect(
    signal: Floats,
    fs_hz: float,
    stretches: Indices,
    weights: DetectorWeights,
    coarse: Singles | None = None,
) -> Indices:
    signal = without_hum(signal, fs_hz)
    coarse = rebin(signal, fs_hz / WORK_HZ) if coarse is None else coarse
    return _find_beats(signal, fs_hz, coarse, stretches, weights)


@kernel
def _find_beats(
    signal: Floats, fs_hz: float, coarse: Singles, stretches: Indices, weights: DetectorWeights
) -> Indices:
    candidates = find_candidates(coarse, stretches_at_work_rate(stretches, fs_hz))
    found = shortlist(coarse, candidates, weights.waveform)
    centres = taken(found.samples, decide(found, weights).chosen)
    peaks, count = distinct(place_r_peaks(signal, fs_hz, coarse, centres), fs_hz), 0
    for i, number in enumerate(stretch_numbers(peaks, stretches)):
        peaks[count] = peaks[i]
        count += number != ABSENT
    return peaks[:count]


@kernel
def stretches_at_work_rate(stretches: Indices, fs_hz: float) -> Floats:
    """Return the stretches' bounds in samples at the working rate."""
    scaled, step = np.empty((len(stretches), 2)), fs_hz / WORK_HZ
    for row in range(len(stretches)):
        scaled[row, 0], scaled[row, 1] = stretches[row, 0] / step, stretches[row, 1] / step
    return scaled


@kernel
def taken(values: Indices, places: Indices) -> Indices:
    """Return `values[places]`, which takes Numba far longer to compile."""
    result = np.empty(len(places), np.int64)
    for i, place in enumerate(places):
        result[i] = values[place]
    return result


@kernel
def place_r_peaks(signal: Floats, fs_hz: float, coarse: Singles, centres: Indices) -> Indices:
    """Return the R peak in the signal of each complex that is centred on a sample of `coarse`."""
    step = fs_hz / WORK_HZ
    peaks, signs = dominant_peaks(coarse, WORK_HZ, centres)
    return climb_to_peaks(signal, fs_hz, peaks * step, signs, int(2 * step) + 1)


@kernel
def distinct(peaks: Indices, fs_hz: float) -> Indices:
    """Return the R peaks less the repeats: two candidates may climb to one peak between them."""
    kept, count = np.empty(len(peaks), np.int64), 0
    for peak in peaks:
        kept[count] = peak
        count += count == 0 or peak - kept[count - 1] > SAME_BEAT_S / 2 * fs_hz
    return kept[:count]


@kernel
def decide(found: Shortlist, weights: DetectorWeights) -> Decision:
    """Return which of the candidates are beats."""
    anchors = first_anchors(found)
    decision = decide_by(anchors, found, weights)
    if _count_changes(anchors, decision.chosen) > DOUBTFUL_SHARE * len(anchors):
        decision = decide_by(decision.chosen, found, weights)
    return decision


@kernel
def first_anchors(found: Shortlist) -> Indices:
    """Return the numbers of the candidates that are beats by their waveforms alone."""
    scores = np.empty(len(found.samples), np.float32)
    for i in range(len(scores)):
        scores[i] = found.log_odds[i] - ANCHOR_LOG_ODDS
    any_rhythm = np.zeros((1, N_BINS), np.float32)
    return best_sequence(found.samples, np.zeros(len(scores), np.int64), scores, any_rhythm)


@kernel
def decide_by(anchors: Indices, found: Shortlist, weights: DetectorWeights) -> Decision:
    """Return the decision that follows if the anchors are the standard."""
    count = len(found.samples)
    if len(anchors) == 0:
        scores = np.full(count, np.float32(-np.inf))
        return Decision(
            np.zeros(count, np.int64), scores, np.zeros((1, N_BINS), np.float32), anchors
        )
    inputs = network_inputs(found, anchors)
    scores = forward(weights.context, inputs.on_candidates)[0]
    by_bin = forward(weights.intervals, inputs.on_intervals)[0].reshape(-1, N_BINS)
    chosen = best_sequence(found.samples, inputs.groups, scores, by_bin)
    return Decision(inputs.groups, scores, by_bin, chosen)


@kernel
def _count_changes(before: Indices, after: Indices) -> int:
    """Return how many numbers are in just one of two rising series."""
    shared = place = 0
    for number in before:
        while place < len(after) and after[place] < number:
            place += 1
        shared += place < len(after) and after[place] == number
    return len(before) + len(after) - 2 * shared
