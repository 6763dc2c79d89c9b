"""Fit the default QRS detector's weights, and write them into the package.

    python -m benchmarks.fit_detector DATA

DATA holds mitdb, svdb, nstdb, cpsc2021, ludb and ptbxl-folds. The waveform network is fitted first,
by logistic loss. The context and interval networks are a conditional random field: the fit raises
the probability of each example's true sequence of candidates among all sequences. The leads' votes
are fitted last, in the same way.
"""

import argparse
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import expit

from benchmarks.detection_edits import Example
from benchmarks.detection_examples import lead_groups, training_examples
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.mains import mains_sinusoids
from featurestore.signal.qrs import fusion, network_inputs
from featurestore.signal.qrs.candidates import (
    MAIN,
    N_INPUTS,
    N_MEASURES,
    REFRACTORY_PERIOD,
    WORK_HZ,
    Candidates,
    at_work_rate,
    find_candidates,
)
from featurestore.signal.qrs.detect import decide_by, first_anchors
from featurestore.signal.qrs.networks import WEIGHTS_FILE, DetectorWeights, Perceptron
from featurestore.signal.qrs.sequence import BIN_OF_INTERVAL, LONGEST_INTERVAL, N_BINS

WAVEFORM_UNITS, CONTEXT_UNITS, INTERVAL_UNITS, VOTE_UNITS = (64, 32), (64, 32), (32, 32), (32, 32)
BATCH_SIZE = 24
LEARNING_RATE = 0.006
WEIGHT_DECAY = 0.03
WARM_UP_STEPS = 50
# For the waveform network, for the context and interval networks, and for the leads' votes.
EPOCHS = (4, 4)
VOTE_EPOCHS = 8
# This share of the examples is seen as the detector's second pass sees it.
SECOND_PASS_SHARE = 0.4
# The waveform network errs more on new people than on those it learned from. So that the context
# network learns to mend that, it meets copies whose first layer is blurred by up to this share.
LARGEST_BLUR = 0.7
# A marked beat is the highest candidate within this, each 60 ms away costing one step of level.
FURTHEST_MARK_S = 0.13
MARK_SCATTER_S = 0.06
# A complex whose peak is this near a gap or an end can't be told from a glitch, and is no beat.
EDGE_S = 0.024
# No two beats have more candidates between them than this, but across a long pause.
MOST_SKIPPED = 63
# Examples with more errors than this weigh less: often their beats show only in the other lead.
TOLERATED_ERRORS = 4

Case = TypeVar("Case")


class Lesson(NamedTuple):
    """An example at the working rate."""

    subject: str
    coarse: Singles
    stretches: Floats
    marks: Floats

    def candidates(self) -> Candidates:
        """Return its candidates, which take less time to find again than memory to keep."""
        return find_candidates(self.coarse, self.stretches)


def prepare(examples: Iterable[Example]) -> list[Lesson]:
    """Return a lesson for each example."""
    lessons = []
    for example in examples:
        fs_hz, beats = example.fs_hz, example.beats[:, None]
        stretches, step = usable_stretches(example.signal, fs_hz), fs_hz / WORK_HZ
        coarse = at_work_rate(bridge_gaps(example.signal, stretches), fs_hz)
        depths = np.minimum(beats - stretches[:, 0], stretches[:, 1] - beats)
        marks = example.beats[(depths > EDGE_S * fs_hz).any(axis=1)]
        lessons.append(Lesson(example.subject, coarse, stretches / step, marks / step))
    return lessons


def fit(lessons: Sequence[Lesson], epochs: tuple[int, int] = EPOCHS) -> DetectorWeights:
    """Return the weights that these lessons teach. The leads' network is left for `fit_votes`."""
    random = np.random.default_rng(0)
    context_inputs = network_inputs.N_CONTEXT_MEASURES + network_inputs.N_TEMPLATE_MEASURES
    weights = DetectorWeights(
        _untrained(N_INPUTS, WAVEFORM_UNITS, random),
        _untrained(context_inputs + N_MEASURES + WAVEFORM_UNITS[1], CONTEXT_UNITS, random),
        _untrained(network_inputs.N_INTERVAL_INPUTS, INTERVAL_UNITS, random),
        _untrained(fusion.N_VOTE_INPUTS, VOTE_UNITS, np.random.default_rng(0)),
    )
    _descend(
        [*weights.waveform],
        lambda batch: _waveform_gradients(batch, weights.waveform),
        _batches(lessons, epochs[0], random),
    )
    _descend(
        [*weights.context, *weights.intervals],
        lambda batch: _sequence_gradients(batch, weights, random),
        _batches(lessons, epochs[1], random),
    )
    return weights


def fit_votes(groups: Iterable[list[Example]], weights: DetectorWeights) -> None:
    """Fit `weights.leads` in place, to groups of simultaneous leads."""
    cases = []
    for group in groups:
        length, fs_hz = min(len(each.signal) for each in group), group[0].fs_hz
        rows = np.array([each.signal[:length] for each in group])
        if leads := fusion.judge_leads(
            rows, np.arange(len(rows)), fs_hz, mains_sinusoids(fs_hz), weights
        ):
            ballot, marks = fusion.ballot_of(leads), group[0].beats * WORK_HZ / fs_hz
            any_level = np.zeros_like(leads[0].found.levels)
            cases.append((ballot, _true_candidates(ballot.samples, any_level, marks)))
    _descend(
        [*weights.leads],
        lambda batch: _vote_gradients(batch, weights.leads),
        _batches(cases, VOTE_EPOCHS, np.random.default_rng(0)),
    )


def _untrained(inputs: int, units: tuple[int, int], random: np.random.Generator) -> Perceptron:
    shapes = ((inputs + 1, units[0]), (units[0] + 1, units[1]), (units[1] + 1,))
    return Perceptron(
        *(random.normal(0, shape[0] ** -0.5, shape).astype(np.float32) for shape in shapes)
    )


def _batches(lessons: Sequence[Case], epochs: int, random: np.random.Generator) -> list[list[Case]]:
    order = np.concatenate([random.permutation(len(lessons)) for _ in range(epochs)])
    return [[lessons[i] for i in part] for part in np.array_split(order, len(order) // BATCH_SIZE)]


def _descend(
    parameters: list[Singles],
    gradients_of: Callable[[list[Case]], list[Singles]],
    batches: list[list[Case]],
) -> None:
    """Change the parameters in place by AdamW, at a rate that falls to zero."""
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in parameters]
    for step, batch in enumerate(batches, start=1):
        rate = LEARNING_RATE * min(step / WARM_UP_STEPS, 1 - step / len(batches))
        gradients = gradients_of(batch)
        for parameter, (mean, square), gradient in zip(parameters, moments, gradients, strict=True):
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / step) * (gradient**2 - square)
            parameter -= rate * (mean / (np.sqrt(square) + 1e-6) + WEIGHT_DECAY * parameter)
            # Dead units decay towards denormal numbers, on which a processor crawls.
            for array in (parameter, mean, square):
                array[np.abs(array) < 1e-15] = 0


class _Pass:
    """A network run over the rows of several lessons, which can then be backpropagated."""

    def __init__(self, network: Perceptron, inputs: list[Singles]) -> None:
        self._network, self._layers = network, [np.concatenate(inputs)]
        for weights in (network.first, network.second):
            self._layers.append(np.maximum(self._layers[-1] @ weights[:-1] + weights[-1], 0))
        outputs = self._layers[-1] @ network.output[:-1] + network.output[-1]
        self.outputs = np.split(outputs, np.cumsum([len(each) for each in inputs])[:-1])

    def gradients(self, errors: list[Floats]) -> list[Singles]:
        """Return the loss's gradient for each array, given that for each lesson's outputs."""
        outer, gradients = np.concatenate(errors).astype(np.float32)[:, None], []
        for weights, layer in zip(self._network[::-1], self._layers[::-1], strict=True):
            gradients.append(np.vstack([layer.T @ outer, outer.sum(axis=0)]).reshape(weights.shape))
            if layer is not self._layers[0]:
                outer = (outer @ weights[:-1].reshape(len(weights) - 1, -1).T) * (layer > 0)
        return gradients[::-1]


def _waveform_gradients(batch: list[Lesson], network: Perceptron) -> list[Singles]:
    found = [lesson.candidates() for lesson in batch]
    run, errors = _Pass(network, [each.inputs for each in found]), []
    for lesson, each, log_odds in zip(batch, found, run.outputs, strict=True):
        error = expit(log_odds.astype(float))
        error[_true_candidates(each.samples, each.levels, lesson.marks)] -= 1
        errors.append(error * _weight_of(error))
    return run.gradients(errors)


def _sequence_gradients(
    batch: list[Lesson], weights: DetectorWeights, random: np.random.Generator
) -> list[Singles]:
    first, cases = weights.waveform.first, []
    blur = random.normal(1, LARGEST_BLUR * random.random() ** 2, first.shape).astype(np.float32)
    waveform = weights.waveform._replace(first=first * blur)
    for lesson in batch:
        found = network_inputs.shortlist(lesson.coarse, lesson.candidates(), waveform)
        anchors = first_anchors(found)
        if random.random() < SECOND_PASS_SHARE:
            anchors = decide_by(anchors, found, weights).chosen
        if len(anchors):
            truth = _true_candidates(found.samples, found.levels, lesson.marks)
            cases.append((found.samples, truth, network_inputs.network_inputs(found, anchors)))
    context = _Pass(weights.context, [inputs.on_candidates for *_, inputs in cases])
    intervals = _Pass(weights.intervals, [inputs.on_intervals for *_, inputs in cases])
    on_candidates, on_intervals = [], []
    for (samples, truth, inputs), scores, by_bin in zip(
        cases, context.outputs, intervals.outputs, strict=True
    ):
        error, on_bins = expected_counts(samples, inputs.groups, scores, by_bin.reshape(-1, N_BINS))
        error[truth] -= 1
        true_bins = BIN_OF_INTERVAL[np.minimum(np.diff(samples[truth]), LONGEST_INTERVAL)]
        np.subtract.at(on_bins, (inputs.groups[truth[1:]], true_bins), 1)
        on_candidates.append(error * _weight_of(error))
        on_intervals.append(on_bins.ravel() * _weight_of(error))
    return [*context.gradients(on_candidates), *intervals.gradients(on_intervals)]


def _vote_gradients(
    batch: list[tuple[fusion.Ballot, Indices]], network: Perceptron
) -> list[Singles]:
    run = _Pass(network, [ballot.inputs.reshape(-1, fusion.N_VOTE_INPUTS) for ballot, _ in batch])
    errors = []
    for (ballot, truth), votes in zip(batch, run.outputs, strict=True):
        sums = (votes.reshape(ballot.is_present.shape) * ballot.is_present).sum(axis=0)
        groups = np.arange(len(sums))
        error = expected_counts(ballot.samples, groups, sums, ballot.interval_scores)[0]
        error[truth] -= 1
        errors.append((ballot.is_present * error * _weight_of(error)).ravel())
    return run.gradients(errors)


def _weight_of(errors: Floats) -> float:
    return float(1 / np.sqrt(1 + np.abs(errors).sum() / TOLERATED_ERRORS))


@kernel
def _true_candidates(samples: Indices, levels: Singles, marks: Floats) -> Indices:
    chosen, count = np.empty(len(marks), np.int64), 0
    for mark in marks:
        best, highest = -1, -np.inf
        for i, sample in enumerate(samples):
            distance_s = abs(sample - mark) / WORK_HZ
            merit = levels[MAIN, sample] - (distance_s / MARK_SCATTER_S) ** 2
            if distance_s < FURTHEST_MARK_S and merit > highest:
                best, highest = i, merit
        if best >= 0 and (
            count == 0 or samples[best] - samples[chosen[count - 1]] >= REFRACTORY_PERIOD
        ):
            chosen[count] = best
            count += 1
    return chosen[:count]


@kernel
def expected_counts(
    samples: Indices, groups: Indices, scores: Singles, interval_scores: Singles
) -> tuple[Floats, Floats]:
    """Return how often a sequence, drawn by its score, holds each candidate and each bin."""
    count = len(samples)
    log_totals = np.empty(count)
    # Column 0 stands for a sequence that starts here, column k for one that comes from k before.
    origins = np.zeros((count, MOST_SKIPPED + 1))
    bins = np.zeros((count, MOST_SKIPPED + 1), np.int64)
    for i in range(count):
        for back in range(1, min(i, MOST_SKIPPED) + 1):
            interval = samples[i] - samples[i - back]
            bins[i, back] = BIN_OF_INTERVAL[min(interval, LONGEST_INTERVAL)]
            total = log_totals[i - back] + interval_scores[groups[i], bins[i, back]]
            origins[i, back] = total if interval >= REFRACTORY_PERIOD else -np.inf
        log_totals[i] = scores[i] + _normalise(origins[i, : i + 1])
    # The last entry stands for the sequence with no beats.
    expected = np.append(log_totals, 0.0)
    _normalise(expected)
    expected_bins = np.zeros(interval_scores.shape)
    for i in range(count - 1, -1, -1):
        for back in range(1, min(i, MOST_SKIPPED) + 1):
            expected[i - back] += expected[i] * origins[i, back]
            expected_bins[groups[i], bins[i, back]] += expected[i] * origins[i, back]
    return expected[:count], expected_bins


@kernel
def _normalise(logs: Floats) -> float:
    """Turn logarithms into shares, in place, and return the logarithm of their sum."""
    top, total = logs.max(), 0.0
    for i in range(len(logs)):
        logs[i] = np.exp(logs[i] - top) if logs[i] > top - 14 else 0.0
        total += logs[i]
    logs /= total
    return top + np.log(total)


def as_json(weights: DetectorWeights) -> str:
    """Return the weights with a line for each input of a layer."""
    networks = {
        name: {part: array.astype(float).round(4).tolist() for part, array in net._asdict().items()}
        for name, net in weights._asdict().items()
    }
    return json.dumps(networks, separators=(",", ":")).replace("],", "],\n") + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    fitted = fit(prepare(training_examples(data)))
    fit_votes(lead_groups(data), fitted)
    WEIGHTS_FILE.write_text(as_json(fitted))
