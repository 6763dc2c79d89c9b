"""QRS detection in several leads together.

Each lead is first judged alone. Wherever one of them may hold a beat, a small network then gives
every lead a vote: large where that lead is clean and its beats are plain, and near zero where it is
noisy or faint. The beats are the best sequence by the sums of the votes.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import highest, median
from featurestore.signal.filters import rebin
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.mains import Sinusoids, mains_sinusoids, remove_hum
from featurestore.signal.qrs.anchors import group_numbers, usual
from featurestore.signal.qrs.candidates import (
    MAIN,
    SHARP,
    WORK_HZ,
    as_input,
    find_candidates,
    values_at,
)
from featurestore.signal.qrs.detect import (
    Decision,
    decide,
    distinct,
    in_blocks,
    place_r_peaks,
    stretches_at_work_rate,
)
from featurestore.signal.qrs.network_inputs import Shortlist, shortlist
from featurestore.signal.qrs.networks import DetectorWeights, forward, shipped_weights
from featurestore.signal.qrs.sequence import N_BINS, best_sequence

# Leads are added until there are three, and two of them have plain beats in every span of 4 s.
LEAST_LEADS, LEAST_PLAIN_LEADS = 3, 2
SPAN = round(4 * WORK_HZ)
# Beats are plain if their waveforms have, on average, these log odds (95 %).
PLAIN_LOG_ODDS = 3.0
# Candidates of different leads that are this close are one complex.
SAME_COMPLEX = round(0.1 * WORK_HZ)
# A complex is put to the vote if one lead gives it at least this score.
LEAST_SCORE = -7.0
# A lead's noise is its level at these lags from a complex, which are 0.16 to 0.4 s.
NOISE_LAGS = (-50, -35, -20, 20, 35, 50)
N_VOTE_INPUTS = 16
# A lead that gives a beat less than this may show it too poorly to time it.
CLEAR_VOTE = 1.5


class Lead(NamedTuple):
    """One lead, and what the detector makes of it alone."""

    signal: Floats
    coarse: Singles
    stretches: Floats
    """At the working rate."""
    found: Shortlist
    decision: Decision
    scores: Floats
    """About the log odds of each candidate, with the rhythm left aside."""


class Ballot(NamedTuple):
    """The complexes that some lead may hold, and what each lead says of them."""

    samples: Indices
    inputs: Singles
    """(leads, complexes, `N_VOTE_INPUTS`)"""
    is_present: Singles
    """(leads, complexes): 0 where the lead has a gap, else 1."""
    own: Indices
    """(leads, complexes): the number of the lead's own candidate there, or -1."""
    interval_scores: Singles
    """A row for each complex, from the lead whose beats are plainest there."""


def detect_beats_in_leads(
    signals: Floats, fs_hz: float, reference: int = 0, weights: DetectorWeights | None = None
) -> Indices:
    """Return the sample index of each beat of a signal that has a column for each lead.

    NaN marks an invalid sample, and each lead has its own gaps. A beat is marked at the R peak of
    the reference lead. Where that lead doesn't show it, in a gap too, it is marked at another
    lead's, moved by the usual lag between the two.
    """
    fs_hz, weights, count = float(fs_hz), weights or shipped_weights(), signals.shape[1]
    # Neighbouring leads are alike, so every third comes first: of the usual twelve, V5 and V2.
    order = np.array(sorted(range(count), key=lambda i: (i != reference, (count - 2 - i) % 3, -i)))

    def detect(start: int, stop: int) -> Indices:
        rows = np.require(signals[start:stop].T, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])
        return _find_beats(rows, order, fs_hz, mains_sinusoids(fs_hz), weights)

    return in_blocks(detect, len(signals), fs_hz)


@kernel
def _find_beats(
    rows: Floats, order: Indices, fs_hz: float, sinusoids: Sinusoids, weights: DetectorWeights
) -> Indices:
    leads = judge_leads(rows, order, fs_hz, sinusoids, weights)
    if len(leads) == 0:
        return np.empty(0, np.int64)
    ballot = ballot_of(leads)
    count = len(ballot.samples)
    votes = forward(weights.leads, ballot.inputs.reshape(-1, N_VOTE_INPUTS))[0]
    votes, sums = votes.reshape(len(leads), count), np.zeros(count, np.float32)
    for row in range(len(leads)):
        for i in range(count):
            sums[i] += votes[row, i] * ballot.is_present[row, i]
    chosen = best_sequence(ballot.samples, np.arange(count), sums, ballot.interval_scores)
    return distinct(_r_peaks(leads, fs_hz, chosen, ballot.own, votes), fs_hz)


@kernel
def judge_leads(
    rows: Floats, order: Indices, fs_hz: float, sinusoids: Sinusoids, weights: DetectorWeights
) -> list[Lead]:
    """Return the leads that have beats, judged alone in this order until there are enough."""
    leads = []
    plain_leads = np.zeros(max(round(rows.shape[1] * WORK_HZ / fs_hz / SPAN), 1), np.int64)
    for number in order:
        stretches = usable_stretches(rows[number], fs_hz)
        signal = remove_hum(bridge_gaps(rows[number], stretches), sinusoids)
        coarse, spans = rebin(signal, fs_hz / WORK_HZ), stretches_at_work_rate(stretches, fs_hz)
        found = shortlist(coarse, find_candidates(coarse, spans), weights.waveform)
        decision = decide(found, weights)
        if len(decision.chosen):
            leads.append(Lead(signal, coarse, spans, found, decision, _own_scores(decision)))
            fewest = _count_plain(found, decision.chosen, plain_leads)
            if len(leads) >= LEAST_LEADS and fewest >= LEAST_PLAIN_LEADS:
                break
    return leads


@kernel
def _count_plain(found: Shortlist, chosen: Indices, counts: Indices) -> int:
    """Add 1 to the count of each span whose beats are plain, and return the lowest count."""
    margins = np.zeros(len(counts))
    for number in chosen:
        span = found.samples[number] * len(counts) // found.levels.shape[1]
        margins[span] += found.log_odds[number] - PLAIN_LOG_ODDS
    lowest = counts[0] + 1
    for span in range(len(counts)):
        counts[span] += margins[span] > 0
        lowest = min(lowest, counts[span])
    return lowest


@kernel
def ballot_of(leads: list[Lead]) -> Ballot:
    """Return the ballot of some leads, each of which has a beat."""
    samples = _complexes(leads)
    ballot = Ballot(
        samples,
        np.empty((len(leads), len(samples), N_VOTE_INPUTS), np.float32),
        np.empty((len(leads), len(samples)), np.float32),
        np.empty((len(leads), len(samples)), np.int64),
        np.zeros((len(samples), N_BINS), np.float32),
    )
    plainest = np.full(len(samples), -np.inf)
    for row in range(len(leads)):
        _describe(leads[row], ballot, row, plainest)
    for i in range(len(samples)):
        voters = 0.0
        for row in range(len(leads)):
            voters += ballot.is_present[row, i]
        for row in range(len(leads)):
            # How does this lead compare with the best, and how many are there?
            ballot.inputs[row, i, -2] -= plainest[i]
            ballot.inputs[row, i, -1] = 3 / voters - 1.5
    return ballot


@kernel
def _own_scores(decision: Decision) -> Floats:
    """Return each candidate's score plus that of the likeliest interval."""
    scores = np.empty(len(decision.scores))
    for i, group in enumerate(decision.groups):
        scores[i] = decision.scores[i] + highest(decision.interval_scores[group], 1.0)
    return scores


@kernel
def _complexes(leads: list[Lead]) -> Indices:
    """Return the samples of the candidates that outscore all others of their complex."""
    scores = np.full(len(leads[0].coarse), LEAST_SCORE)
    for lead in leads:
        for i, sample in enumerate(lead.found.samples):
            scores[sample] = max(scores[sample], lead.scores[i])
    kept, count = np.empty(len(scores) // SAME_COMPLEX + 1, np.int64), 0
    for sample in range(len(scores)):
        if scores[sample] > LEAST_SCORE:
            is_new = count == 0 or sample - kept[count - 1] > SAME_COMPLEX
            count += is_new
            if is_new or scores[sample] > scores[kept[count - 1]]:
                kept[count - 1] = sample
    return kept[:count]


@kernel
def _describe(lead: Lead, ballot: Ballot, place: int, plainest: Floats) -> None:
    """Fill in one lead's part of the ballot, and the interval scores where it is the plainest."""
    _, _, stretches, found, decision, scores = lead
    samples, interval_scores = ballot.samples, ballot.interval_scores
    inputs, is_present, own = ballot.inputs[place], ballot.is_present[place], ballot.own[place]
    beats, levels, count = decision.chosen, found.levels, len(found.samples)
    groups = group_numbers(beats, count)
    usual_main = usual(values_at(levels[MAIN], found.samples), beats, 0.5)
    usual_sharp = usual(values_at(levels[SHARP], found.samples), beats, 0.5)
    usual_odds, usual_score = usual(found.log_odds, beats, 0.35), usual(scores, beats, 0.35)
    near = row = passed = 0
    for i, sample in enumerate(samples):
        while near + 1 < count and found.samples[near] < sample - SAME_COMPLEX:
            near += 1
        while row + 1 < len(stretches) and stretches[row, 1] <= sample:
            row += 1
        while passed < len(beats) and found.samples[beats[passed]] < sample - SAME_COMPLEX:
            passed += 1
        best = own[i] = _best_near(found.samples, scores, near, sample)
        is_present[i] = best != ABSENT or stretches[row, 0] <= sample < stretches[row, 1]
        group, at = groups[near], sample if best == ABSENT else found.samples[best]
        is_beat = passed < len(beats) and found.samples[beats[passed]] <= sample + SAME_COMPLEX
        since = sample - found.samples[beats[passed - 1]] if passed else SPAN
        following = passed + is_beat
        until = found.samples[beats[following]] - sample if following < len(beats) else SPAN
        measures = (
            # What does this lead hold here?
            LEAST_SCORE if best == ABSENT else 0.6 * scores[best],
            LEAST_SCORE if best == ABSENT else 0.7 * found.log_odds[best],
            4.0 * is_beat - 2,
            0.0 if best == ABSENT else 4 * abs(at - sample) / SAME_COMPLEX,
            levels[MAIN, at] - usual_main[group],
            levels[SHARP, at] - usual_sharp[group],
            # Could it show a beat here? Has it none for long?
            0.7 * (_noise_level(levels[MAIN], sample) - usual_main[group] + 4),
            0.7 * (_noise_level(levels[SHARP], sample) - usual_sharp[group] + 4),
            2 * np.log(min(since, SPAN) / WORK_HZ),
            2 * np.log(min(until, SPAN) / WORK_HZ),
            # Are its beats plain?
            usual_odds[group] - 4,
            0.7 * usual_score[group] - 4,
            12 / np.sqrt(min(len(beats), 24)) - 2.5,
            # Is a gap or an end near?
            4 * max(1 - min(sample - stretches[row, 0], stretches[row, 1] - sample) / 25, 0.0),
        )
        for column, measure in enumerate(measures):
            inputs[i, column] = as_input(measure)
        plainness = inputs[i, -2] = as_input(usual_odds[group] - 4) - inputs[i, 6] / 2
        if is_present[i] and plainness > plainest[i]:
            by_bin, plainest[i] = decision.interval_scores[decision.groups[near]], plainness
            likeliest = highest(by_bin, 1.0)
            for column in range(N_BINS):
                interval_scores[i, column] = by_bin[column] - likeliest


@kernel
def _best_near(samples: Indices, scores: Floats, first: int, sample: int) -> int:
    """Return the best candidate, from `first` on, of the complex at a sample; -1 if it has none."""
    best = ABSENT
    for i in range(first, len(samples)):
        if abs(samples[i] - sample) > SAME_COMPLEX:
            break
        if best == ABSENT or scores[i] > scores[best]:
            best = i
    return best


@kernel
def _noise_level(levels: Singles, sample: int) -> float:
    total = 0.0
    for lag in NOISE_LAGS:
        total += levels[min(max(sample + lag, 0), len(levels) - 1)]
    return total / len(NOISE_LAGS)


@kernel
def _r_peaks(
    leads: list[Lead], fs_hz: float, chosen: Indices, own: Indices, votes: Singles
) -> Indices:
    """Each beat is marked in the first lead with a clear vote, or else in that with the highest."""
    least, beats = np.full(len(chosen), -np.inf), np.full(len(chosen), ABSENT)
    for row in range(len(leads)):
        for i, number in enumerate(chosen):
            if own[row, number] != ABSENT:
                least[i] = min(max(least[i], votes[row, number]), CLEAR_VOTE)
    shown, centres = np.empty(len(chosen), np.int64), np.empty(len(chosen), np.int64)
    for row, lead in enumerate(leads):
        count = unmarked = 0
        for i, number in enumerate(chosen):
            if own[row, number] != ABSENT and votes[row, number] >= least[i]:
                shown[count], centres[count] = i, lead.found.samples[own[row, number]]
                count, unmarked = count + 1, unmarked + (beats[i] == ABSENT)
        if unmarked:
            peaks = place_r_peaks(lead.signal, fs_hz, lead.coarse, centres[:count])
            _mark(beats, shown, peaks, len(lead.signal))
    return beats


@kernel
def _mark(beats: Indices, shown: Indices, peaks: Indices, length: int) -> None:
    """Give the unmarked beats these peaks, moved by their usual lag from the marked ones."""
    lags, count = np.empty(len(peaks)), 0
    for i, peak in enumerate(peaks):
        lags[count] = beats[shown[i]] - peak
        count += beats[shown[i]] != ABSENT
    lag = round(median(lags[:count])) if count else 0
    for i, peak in enumerate(peaks):
        if beats[shown[i]] == ABSENT:
            beats[shown[i]] = min(max(peak + lag, 0), length - 1)
