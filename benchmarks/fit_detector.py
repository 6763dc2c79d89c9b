"""Fit the default beat detector's weights, and write them into the package.

    python -m benchmarks.fit_detector DATA

DATA holds mitdb, nstdb, cpsc2021 and ludb. The detector is a conditional random field: the fit
raises the probability of each example's true sequence of candidates among all sequences.
"""

import argparse
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.detection_examples import Example, training_examples
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel
from featurestore.signal.qrs.anchors import (
    BIN_OF_INTERVAL,
    LONGEST_INTERVAL,
    SHORTEST_INTERVAL,
    first_anchors,
)
from featurestore.signal.qrs.candidates import WORK_HZ, Candidates, at_work_rate, find_candidates
from featurestore.signal.qrs.detect import (
    WEIGHTS_FILE,
    DetectorNetwork,
    DetectorWeights,
    best_sequence,
)
from featurestore.signal.qrs.network_inputs import NetworkInputs, gather_evidence

CANDIDATE_UNITS = 32
INTERVAL_UNITS = 12
BATCH_SIZE = 16
LEARNING_RATE = 0.01
WEIGHT_DECAY = 0.02
WARM_UP_STEPS = 50
# First on the detector's first guesses, then on those and on its own first answers.
EPOCHS = (2, 4)
# A marked beat is the highest candidate within this, each 60 ms away costing one step of level.
FURTHEST_MARK_S = 0.14
MARK_SCATTER_S = 0.06
# No two beats have more candidates between them than this, but across a long pause.
MOST_SKIPPED = 63
# Examples with more errors than this weigh less: often their beats show only in the other lead.
TOLERATED_ERRORS = 4


@dataclass(frozen=True)
class Lesson:
    """An example as the networks see it, and the numbers of its true candidates."""

    subject: str
    found: Candidates
    evidence: NetworkInputs
    truth: Indices


def prepare(examples: Iterable[Example]) -> list[Lesson]:
    """Return a lesson for each example that has any candidate."""
    lessons = []
    for example in examples:
        found = find_candidates(at_work_rate(example.signal, example.fs_hz))
        anchors = first_anchors(found)
        if len(anchors):
            truth = _true_candidates(found, example.beats * WORK_HZ / example.fs_hz)
            lessons.append(Lesson(example.subject, found, gather_evidence(found, anchors), truth))
    return lessons


def fit(lessons: list[Lesson]) -> DetectorWeights:
    """Return the weights that these lessons teach."""
    random = np.random.default_rng(0)
    weights = DetectorWeights(
        _untrained(CANDIDATE_UNITS, len(lessons[0].evidence.on_candidates), random),
        _untrained(INTERVAL_UNITS, len(lessons[0].evidence.on_intervals), random),
    )
    _descend(weights, lessons, EPOCHS[0], random)
    _descend(weights, lessons + [_revised(each, weights) for each in lessons], EPOCHS[1], random)
    return weights


def _true_candidates(found: Candidates, marks: Floats) -> Indices:
    chosen: list[int] = []
    for mark in marks:
        distance_s = np.abs(found.samples - mark) / WORK_HZ
        merit = found.main - (distance_s / MARK_SCATTER_S) ** 2
        best = int(np.argmax(np.where(distance_s < FURTHEST_MARK_S, merit, -np.inf)))
        interval = found.samples[best] - found.samples[chosen[-1]] if chosen else np.inf
        if distance_s[best] < FURTHEST_MARK_S and interval >= SHORTEST_INTERVAL:
            chosen.append(best)
    return np.array(chosen, np.int64)


def _untrained(units: int, inputs: int, random: np.random.Generator) -> DetectorNetwork:
    return DetectorNetwork(
        hidden=random.normal(0, 0.15, (units, inputs)).astype(np.float32),
        bias=np.zeros(units, np.float32),
        output=random.normal(0, 0.2, units).astype(np.float32),
    )


def _revised(lesson: Lesson, weights: DetectorWeights) -> Lesson:
    """Return the lesson as the detector's second pass sees it."""
    found, evidence = lesson.found, lesson.evidence
    anchors = best_sequence(found.samples, evidence.groups, *weights.scores(evidence))
    return replace(lesson, evidence=gather_evidence(found, anchors)) if len(anchors) else lesson


def _descend(
    weights: DetectorWeights, lessons: list[Lesson], epochs: int, random: np.random.Generator
) -> None:
    """Change the weights in place by AdamW, at a rate that falls to zero."""
    parameters = [*weights.candidates, *weights.intervals]
    moments = [(np.zeros_like(each), np.zeros_like(each)) for each in parameters]
    order = np.concatenate([random.permutation(len(lessons)) for _ in range(epochs)])
    batches = np.array_split(order, len(order) // BATCH_SIZE)
    for step, batch in enumerate(batches, start=1):
        rate = LEARNING_RATE * min(step / WARM_UP_STEPS, 1 - step / len(batches))
        gradients = zip(*(gradients_of(lessons[number], weights) for number in batch), strict=True)
        for parameter, (mean, square), parts in zip(parameters, moments, gradients, strict=True):
            gradient = sum(parts)
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / step) * (gradient**2 - square)
            parameter -= rate * (mean / (np.sqrt(square) + 1e-6) + WEIGHT_DECAY * parameter)


def gradients_of(lesson: Lesson, weights: DetectorWeights) -> list[Singles]:
    """Return the gradient of the lesson's loss for each array of the weights."""
    samples, evidence, truth = lesson.found.samples, lesson.evidence, lesson.truth
    on_candidates, on_bins = expected_counts(samples, evidence.groups, *weights.scores(evidence))
    on_candidates[truth] -= 1
    true_bins = BIN_OF_INTERVAL[np.minimum(np.diff(samples[truth]), LONGEST_INTERVAL)]
    np.subtract.at(on_bins, (evidence.groups[truth[1:]], true_bins), 1)
    weight = 1 / np.sqrt(1 + np.abs(on_candidates).sum() / TOLERATED_ERRORS)
    return [
        *_backpropagate(weights.candidates, evidence.on_candidates, weight * on_candidates),
        *_backpropagate(weights.intervals, evidence.on_intervals, weight * on_bins.ravel()),
    ]


def _backpropagate(network: DetectorNetwork, inputs: Singles, errors: Floats) -> list[Singles]:
    activations, outer = network.activations(inputs), errors.astype(np.float32)
    inner = (activations > 0) * network.output[:, None] * outer
    return [inner @ inputs.T, inner.sum(axis=1), activations @ outer]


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
            origins[i, back] = total if interval >= SHORTEST_INTERVAL else -np.inf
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


def _as_json(weights: DetectorWeights) -> str:
    """Return the weights with a line for each hidden unit."""
    networks = {
        name: {part: array.astype(float).round(4).tolist() for part, array in net._asdict().items()}
        for name, net in weights._asdict().items()
    }
    return json.dumps(networks).replace("], ", "],\n") + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    WEIGHTS_FILE.write_text(_as_json(fit(prepare(training_examples(parser.parse_args().data)))))
