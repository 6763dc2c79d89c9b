"""Fit the beat classifier's networks, and write them into the package.

    python -m benchmarks.fit_beat_types DATA

DATA holds mitdb, svdb, cpsc2021 and ptbxl-folds. The beats are the detector's own, so the networks
also learn what its false ones look like.
"""

import argparse
import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from benchmarks.beat_type_examples import (
    UNSCORED,
    Example,
    ectopic_leads,
    holters,
    made_harder,
    pieces,
    resting_leads,
    simulated,
)
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore.signal.beat_types import (
    NORMAL,
    SUPRAVENTRICULAR,
)
from featurestore.signal.beat_types.classifier import (
    WEIGHTS_FILE,
    BeatNetworks,
    probabilities,
)
from featurestore.signal.beat_types.context import (
    FALSE_BEAT,
    N_BELIEFS,
    Timing,
    find_families,
    first_beliefs,
    gather_inputs,
    gather_interval_inputs,
    measure_timing,
)
from featurestore.signal.beat_types.shapes import Shapes, measure_shapes
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.r_peaks import refine_peaks

TOLERANCE_S = 0.15
HARDER_COPIES = 2
SIMULATED_COUNT, SIMULATED_WEIGHT = 900, 0.3
UNITS = (32, 32)
EPOCHS = (4, 8)
BATCH_SIZE = 512
LEARNING_RATE, WEIGHT_DECAY = 0.006, 0.3
# In standard deviations. Without it the networks learn the shapes of these few hearts.
INPUT_NOISE = {"signal": 0.45, "intervals": 0.15}
# N, S, V, paced and false. Calling a bundle-branch block paced would null a whole recording's HRV.
CLASS_WEIGHTS = np.array([1.0, 2.6, 3.5, 0.5, 1.0])
# A subject's beats of one class count fully up to about this many, and then as their root.
FULL_COUNT = 300
SAMPLED_SHARE = 0.12


@dataclass(frozen=True)
class Lesson:
    """An example as the networks see it, and the true class of each beat that was detected."""

    source: str
    subject: str
    shapes: Shapes
    timing: Timing
    classes: Indices


def true_classes(example: Example, beats: Indices) -> Indices:
    """Return the type of the true beat that each detection matches, or else `FALSE_BEAT`."""
    classes = np.full(len(beats), FALSE_BEAT)
    if len(beats):
        nearest = np.searchsorted((beats[1:] + beats[:-1]) / 2, example.beats)
        is_found = np.abs(beats[nearest] - example.beats) <= TOLERANCE_S * example.fs_hz
        classes[nearest[is_found]] = example.types[is_found]
    return classes


def lesson_of(example: Example, all_are: int | None = None) -> Lesson:
    """Return the example as the detector finds it. One without marks has beats of one type."""
    signal, fs_hz = example.signal, example.fs_hz
    beats = detect_beats(signal, fs_hz)
    positions = refine_peaks(signal, fs_hz, beats)
    return Lesson(
        example.source,
        example.subject,
        measure_shapes(signal, fs_hz, positions),
        measure_timing(np.diff(positions) / fs_hz),
        true_classes(example, beats) if all_are is None else np.full(len(beats), all_are),
    )


def lessons_in(data: Path) -> list[Lesson]:
    """Return each example as it is, and the Holters' also in pieces that were made harder."""
    random = np.random.default_rng(0)
    lessons: list[Lesson] = []
    for first, second in holters(data):
        lessons += lesson_of(first), lesson_of(second)
        for _ in range(HARDER_COPIES):
            lessons += [
                lesson_of(made_harder(each, random)) for each in pieces(first, second, random)
            ]
    lessons += [lesson_of(example, kind) for example, kind in resting_leads(data, random)]
    for example in ectopic_leads(data):
        lessons += lesson_of(example), lesson_of(made_harder(example, random))
    lessons += map(lesson_of, simulated(SIMULATED_COUNT, random))
    return [lesson for lesson in lessons if len(lesson.classes) > 1]


def signal_inputs(lesson: Lesson, beliefs: Singles) -> Singles:
    """Return the inputs of the networks that have the signal."""
    families = find_families(lesson.shapes, lesson.timing)
    return gather_inputs(lesson.shapes, lesson.timing, families, beliefs)


def interval_inputs(lesson: Lesson, beliefs: Singles) -> Singles:
    """Return the inputs of the networks that have only intervals."""
    return gather_interval_inputs(lesson.timing, beliefs)


INPUTS: dict[str, Callable[[Lesson, Singles], Singles]] = {
    "signal": signal_inputs,
    "intervals": interval_inputs,
}
# What each class is called where there is no signal.
WITHOUT_SIGNAL = np.array(
    [NORMAL, SUPRAVENTRICULAR, SUPRAVENTRICULAR, NORMAL, FALSE_BEAT, UNSCORED]
)


def fit(lessons: Sequence[Lesson], name: str) -> BeatNetworks:
    """Return a network for each round, each fitted on what those before it believe."""
    random = np.random.default_rng(0)
    rounds: list[list[Singles]] = []
    torch.manual_seed(0)
    torch.set_num_threads(1)
    classes = [
        each.classes if name == "signal" else WITHOUT_SIGNAL[each.classes] for each in lessons
    ]
    weights = _beat_weights(lessons, classes)
    beliefs = [first_beliefs(lesson.timing) for lesson in lessons]
    for epochs in EPOCHS:
        parts = []
        for i, lesson in enumerate(lessons):
            if rounds:
                beliefs[i] = probabilities(INPUTS[name](lesson, beliefs[i]), *rounds[-1])
            # Most beats are plainly normal. A sample of those does, if each counts for the rest.
            doubt = 1 - beliefs[i][np.arange(len(classes[i])), classes[i]]
            chance = np.minimum((SAMPLED_SHARE + 5 * doubt + (classes[i] > 0)) * weights[i], 1)
            kept = random.random(len(chance)) < chance
            inputs = INPUTS[name](lesson, beliefs[i])[kept]
            parts.append((inputs, classes[i][kept], weights[i][kept] / chance[kept]))
        rows, row_classes, row_weights = map(np.concatenate, zip(*parts, strict=True))
        rounds.append(_fit_round(rows, row_classes, row_weights, name, epochs))
    return BeatNetworks(*map(np.array, zip(*rounds, strict=True)))


def _beat_weights(lessons: Sequence[Lesson], classes: Sequence[Indices]) -> list[Floats]:
    """Return weights under which a few hearts with thousands of ectopic beats don't prevail."""
    counts: dict[tuple[str, str], Indices] = {}
    for lesson, own in zip(lessons, classes, strict=True):
        key = lesson.source, lesson.subject
        counts[key] = counts.get(key, 0) + np.bincount(own[own >= 0], minlength=N_BELIEFS)
    weights = []
    for lesson, own in zip(lessons, classes, strict=True):
        by_class = CLASS_WEIGHTS / np.sqrt(1 + counts[lesson.source, lesson.subject] / FULL_COUNT)
        by_class[NORMAL] = max(by_class[NORMAL], 0.6)
        by_class *= SIMULATED_WEIGHT if lesson.source == "simulated" else 1
        weights.append(np.where(own == UNSCORED, 0.0, by_class[own]))
    return weights


def _fit_round(
    inputs: Singles, classes: Indices, weights: Floats, name: str, epochs: int
) -> list[Singles]:
    """Return the layers of a network, with the scaling of its inputs folded into the first."""
    mean, spread = inputs.mean(axis=0), inputs.std(axis=0) + 0.02
    x, y = torch.from_numpy((inputs - mean) / spread), torch.from_numpy(classes)
    w = torch.from_numpy(weights / weights.mean()).float()
    sizes = (x.shape[1], *UNITS, N_BELIEFS)
    layers = [torch.nn.Linear(a, b) for a, b in itertools.pairwise(sizes)]
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    steps = epochs * -(-len(x) // BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps)
    noise = INPUT_NOISE[name] * torch.randn(16 * BATCH_SIZE, x.shape[1])
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(BATCH_SIZE):
            first = int(torch.randint(len(noise) - BATCH_SIZE, ()))
            scores = network(x[batch] + noise[first : first + len(batch)])
            losses = torch.nn.functional.cross_entropy(scores, y[batch], reduction="none")
            optimiser.zero_grad()
            (losses * w[batch]).mean().backward()
            optimiser.step()
            schedule.step()
    matrices = [torch.vstack([each.weight.T, each.bias]).detach().numpy() for each in layers]
    matrices[0][:-1] /= spread[:, None]
    matrices[0][-1] -= mean @ matrices[0][:-1]
    return [np.ascontiguousarray(matrix.round(3)) for matrix in matrices]


def write(networks: dict[str, BeatNetworks]) -> None:
    """Write the networks into the package."""
    stored = {
        name: {
            layer: rows.astype(float).round(3).tolist() for layer, rows in each._asdict().items()
        }
        for name, each in networks.items()
    }
    WEIGHTS_FILE.write_text(json.dumps(stored, separators=(",", ":")).replace("],", "],\n") + "\n")


def main() -> None:
    """Fit on all the data, and write the weights."""
    parser = argparse.ArgumentParser(description="Fit the beat classifier.")
    parser.add_argument("data", type=Path)
    lessons = lessons_in(parser.parse_args().data)
    write({name: fit(lessons, name) for name in INPUTS})


if __name__ == "__main__":
    main()
