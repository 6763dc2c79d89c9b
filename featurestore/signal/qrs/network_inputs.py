"""What the recording's own beats say of each candidate, and of each length of RR interval.

A change to any measure calls for new weights: run benchmarks/fit_detector.py.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import quantile, take_rows
from featurestore.signal.filters import convolve
from featurestore.signal.qrs.anchors import (
    N_TEMPLATE_MEASURES,
    PADDING,
    group_numbers,
    likenesses,
    template_matches,
    usual,
    usual_rhythms,
)
from featurestore.signal.qrs.candidates import (
    BEAT_REACH,
    MAIN,
    N_MEASURES,
    P_REACH,
    SHARP,
    SHOULDER,
    SLOW,
    T_REACH,
    WORK_HZ,
    Candidates,
    as_input,
    highest_after,
    highest_before,
    values_at,
)
from featurestore.signal.qrs.networks import Perceptron, forward
from featurestore.signal.qrs.sequence import BIN_LOG_SECONDS, N_BINS

# A candidate whose waveform has less than one chance in 400 of being a beat is weighed no further.
LEAST_LOG_ODDS = -6.0
# The slope under a low-pass that keeps P and T waves, and is blind to baseline wander.
SLOPE_TAPS = np.convolve([-0.5, 0.0, 0.5], np.array([1, 2, 3, 2, 1]) / 9)
# Added before a logarithm is taken: below this, a mismatch says nothing more.
LEAST_MISMATCH = 0.02
# Clutter is sought among this many candidates on either side.
CLUTTER_REACH = 8
N_CONTEXT_MEASURES = 23
N_INTERVAL_INPUTS = 8


class Shortlist(NamedTuple):
    """The candidates that the waveform network has not ruled out."""

    samples: Indices
    log_odds: Floats
    descriptions: Singles
    """A row for each: its own measures, and then that network's last hidden units."""
    shapes: Singles
    levels: Singles
    slopes: Singles
    """The slope at every sample of the signal, with `PADDING` at both ends."""


class NetworkInputs(NamedTuple):
    """The inputs of the context network and of the interval network."""

    on_candidates: Singles
    on_intervals: Singles
    """A row for each bin of the first group, then of the second, and so on."""
    groups: Indices
    """The group of each candidate."""


@kernel
def shortlist(coarse: Singles, found: Candidates, network: Perceptron) -> Shortlist:
    """Return the candidates whose waveform may be that of a beat."""
    log_odds, hidden = forward(network, found.inputs)
    kept, count = np.empty(len(log_odds), np.int64), 0
    for i in range(len(log_odds)):
        kept[count] = i
        count += log_odds[i] > LEAST_LOG_ODDS
    kept, samples = kept[:count], np.empty(count, np.int64)
    descriptions = np.empty((count, N_MEASURES + hidden.shape[1]), np.float32)
    for i, number in enumerate(kept):
        samples[i] = found.samples[number]
        _copy(found.inputs[number, :N_MEASURES], descriptions[i])
        _copy(hidden[number], descriptions[i, N_MEASURES:])
    slopes = np.zeros(len(coarse) + 2 * PADDING, np.float32)
    _copy(convolve(coarse, SLOPE_TAPS), slopes[PADDING:])
    shapes = take_rows(found.shapes, kept)
    return Shortlist(samples, values_at(log_odds, kept), descriptions, shapes, found.levels, slopes)


@kernel
def _copy(source: Singles, target: Singles) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def network_inputs(found: Shortlist, anchors: Indices) -> NetworkInputs:
    """Return the inputs as they are if the anchors, of which there must be one, are beats."""
    samples, log_odds, levels = found.samples, found.log_odds, found.levels
    groups = group_numbers(anchors, len(samples))
    main, sharp = values_at(levels[MAIN], samples), values_at(levels[SHARP], samples)
    slow = values_at(levels[SLOW], samples)
    matches = likenesses(found.shapes, main, log_odds, anchors, groups)
    mismatch, unlikeness = _log_shortfalls(matches[0]), _log_shortfalls(matches[1])
    usual_main, small_main = usual(main, anchors, 0.5), usual(main, anchors, 0.25)
    usual_sharp, usual_slow = usual(sharp, anchors, 0.5), usual(slow, anchors, 0.5)
    usual_odds, usual_unlikeness = usual(log_odds, anchors, 0.35), usual(unlikeness, anchors, 0.5)
    usual_prominence = usual(_column(found.descriptions, MAIN), anchors, 0.5)
    usual_slow_prominence = usual(_column(found.descriptions, SLOW), anchors, 0.5)
    overall_main = quantile(usual_main, 0.75)
    interval, irregularity, shares = usual_rhythms(samples, anchors)
    clutter = _clutter(samples, main, anchors)
    since_anchor, novelty_since = _place_in_cycle(samples, levels[MAIN], anchors, -1)
    until_anchor, novelty_until = _place_in_cycle(samples, levels[MAIN], anchors, 1)
    fits = template_matches(found.slopes, samples, anchors, groups)
    width = N_CONTEXT_MEASURES + N_TEMPLATE_MEASURES
    inputs = np.empty((len(samples), width + found.descriptions.shape[1]), np.float32)
    for i, group in enumerate(groups):
        measures = (
            # Did its waveform look like a beat? Did those of its kind, and of its rivals?
            log_odds[i] * 0.7,
            matches[2, i] * 0.7,
            highest_before(samples, log_odds, i, T_REACH) * 0.7,
            highest_after(samples, log_odds, i, P_REACH) * 0.7,
            # Is it as large as the beats here? As the small ones, if ectopic beats tower?
            main[i] - usual_main[group],
            main[i] - small_main[group],
            sharp[i] - usual_sharp[group],
            slow[i] - usual_slow[group],
            # Is it far smaller than the beats elsewhere, as the hiss of a loose lead is?
            min(main[i] - overall_main + 3, 0.0),
            # Is it one bump among many, or something that comes with every beat?
            main[i] - clutter[i],
            2 * since_anchor[i],
            novelty_since[i],
            2 * until_anchor[i],
            novelty_until[i],
            # Does it look like the beats here?
            2 * mismatch[i] + 3,
            2 * unlikeness[i] + 3,
            # Are they plain to see, like each other, and in a rhythm?
            usual_odds[group] - 4,
            2 * usual_prominence[group] - 3,
            2 * usual_slow_prominence[group] - 2,
            2 * usual_unlikeness[group] + 4,
            2 * irregularity[group] + 5,
            4 * interval[group],
            12 / np.sqrt(min(len(anchors), 24)) - 2.5,
        )
        for column, measure in enumerate(measures):
            inputs[i, column] = as_input(measure)
        for column in range(N_TEMPLATE_MEASURES):
            inputs[i, N_CONTEXT_MEASURES + column] = 2 * fits[i, column]
        _copy(found.descriptions[i], inputs[i, width:])
    clarity = (usual_unlikeness, usual_odds, usual_prominence)
    return NetworkInputs(inputs, _on_intervals(interval, irregularity, shares, clarity), groups)


@kernel
def _column(rows: Singles, number: int) -> Floats:
    column = np.empty(len(rows))
    for i in range(len(rows)):
        column[i] = rows[i, number]
    return column


@kernel
def _log_shortfalls(matches: Singles) -> Floats:
    shortfalls = np.empty(len(matches))
    for i in range(len(matches)):
        shortfalls[i] = np.log(1 + LEAST_MISMATCH - matches[i])
    return shortfalls


@kernel
def _on_intervals(
    interval: Floats, irregularity: Floats, shares: Floats, clarity: tuple[Floats, Floats, Floats]
) -> Singles:
    """The plainer the beats are, the less their rhythm has to say."""
    unlikeness, log_odds, prominence = clarity
    inputs = np.empty((len(interval) * N_BINS, N_INTERVAL_INPUTS), np.float32)
    for row in range(len(inputs)):
        group, own = divmod(row, N_BINS)
        measures = (
            BIN_LOG_SECONDS[own],
            2 * (BIN_LOG_SECONDS[own] - interval[group]),
            2 * abs(BIN_LOG_SECONDS[own] - interval[group]) - 1,
            np.sqrt(shares[group, own]) * 4 - 1,
            irregularity[group] + 2.5,
            unlikeness[group] + 2,
            as_input(log_odds[group] - 4),
            prominence[group] - 1.5,
        )
        for column, measure in enumerate(measures):
            inputs[row, column] = measure
    return inputs


@kernel
def _clutter(samples: Indices, levels: Floats, anchors: Indices) -> Floats:
    """Return the second highest level near each candidate that is no anchor's."""
    others, clutter = levels.copy(), np.empty(len(levels))
    for anchor in anchors:
        others[anchor] = -np.inf
    for i, sample in enumerate(samples):
        first = second = -np.inf
        for other in range(max(i - CLUTTER_REACH, 0), min(i + CLUTTER_REACH + 1, len(samples))):
            apart = abs(samples[other] - sample)
            level = others[other] if (apart > SHOULDER) & (apart < BEAT_REACH) else -np.inf
            first, second = max(first, level), max(second, min(first, level))
        clutter[i] = second
    return clutter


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
