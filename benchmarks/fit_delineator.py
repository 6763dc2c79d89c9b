"""Fit the default delineator's network, and write it into the package. Needs PyTorch.

    python -m benchmarks.fit_delineator DATA

DATA holds ludb.
"""

import argparse
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from benchmarks.delineation_examples import FS_HZ, Example, training_examples
from featurestore._jit.arrays import Floats, Singles
from featurestore.signal.delineation.cnn import (
    BOUNDS,
    DILATIONS,
    N_CHANNELS,
    WEIGHTS_FILE,
    DelineatorNetwork,
)
from featurestore.signal.delineation.delineate import find_clusters
from featurestore.signal.delineation.templates import LENGTH, R_INDEX
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.r_peaks import peak_signs, refine_peaks

# A multiple of four, as the kernel takes so many at once.
UNITS = 16
EPOCHS = 14
BATCH_SIZE = 32
LEARNING_RATE = 0.006
WEIGHT_DECAY = 0.1
# Whether a wave is there matters more than a sample either way.
PRESENCE_WEIGHT = 2.0
# A mark counts for the samples around it, as two cardiologists differ by about this many.
MARK_SCATTER = 0.7


@dataclass(frozen=True)
class Lesson:
    """A template as the network sees it, and where its beats have their bounds."""

    subject: str
    channels: Singles
    targets: Singles
    """For each bound, the share of the marks at each sample, and last the share that is absent."""


def prepare(examples: Iterable[Example]) -> list[Lesson]:
    """Return a lesson for each cluster of beats that is marked in each example."""
    return [lesson for example in examples for lesson in _lessons(example)]


def _lessons(example: Example) -> Iterator[Lesson]:
    signal, bounds = example.signal, example.bounds
    beats = detect_beats(signal, FS_HZ)
    positions = refine_peaks(signal, FS_HZ, beats)
    onsets, offsets = (bounds[:, BOUNDS.index(name)] for name in ("qrs_onset", "qrs_offset"))
    holds = (onsets <= positions[:, None]) & (positions[:, None] <= offsets)
    for cluster in find_clusters(
        at_work_rate(signal, FS_HZ), FS_HZ, positions, peak_signs(signal, FS_HZ, beats)
    ):
        members, rows = np.nonzero(holds[cluster.members])
        if len(rows):
            lags = bounds[rows] - positions[cluster.members[members], None]
            yield Lesson(
                example.subject, cluster.channels, _targets(R_INDEX + lags * WORK_HZ / FS_HZ)
            )


def _targets(marks: Floats) -> Singles:
    distances = np.arange(LENGTH) - marks.clip(0, LENGTH - 1)[..., None]
    bumps = np.exp(-0.5 * np.minimum((distances / MARK_SCATTER) ** 2, 40))
    shares = np.nan_to_num(bumps / bumps.sum(axis=2, keepdims=True))
    return np.dstack([shares, np.isnan(marks)]).mean(axis=0).astype(np.float32)


def logits_of(network: list[torch.Tensor], channels: torch.Tensor) -> torch.Tensor:
    """Return what the package's kernels compute, for a batch, in a form that has gradients."""
    entry, layers, biases, exit_weights = network
    state = entry @ channels
    for weights, bias, dilation in zip(layers, biases, DILATIONS, strict=True):
        active = torch.relu(state + bias[:, None])
        state = state + functional.conv1d(active, weights, padding=dilation, dilation=dilation)
    return exit_weights @ state


def fit(lessons: list[Lesson]) -> DelineatorNetwork:
    """Return the network that these lessons teach."""
    torch.manual_seed(0)
    network = [
        0.4 * torch.randn(UNITS, N_CHANNELS),
        0.07 * torch.randn(len(DILATIONS), UNITS, UNITS, 3),
        torch.zeros(len(DILATIONS), UNITS),
        0.05 * torch.randn(len(BOUNDS), UNITS),
    ]
    channels = torch.from_numpy(np.array([lesson.channels for lesson in lessons]))
    targets = torch.from_numpy(np.array([lesson.targets for lesson in lessons]))
    order = torch.cat([torch.randperm(len(lessons)) for _ in range(EPOCHS)])
    batches = order.split(BATCH_SIZE)
    optimiser = torch.optim.AdamW(
        [part.requires_grad_() for part in network], weight_decay=WEIGHT_DECAY
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, LEARNING_RATE, len(batches), pct_start=0.1
    )
    for batch in batches:
        logits = functional.pad(logits_of(network, channels[batch]), (0, 1))
        loss = -(targets[batch] * logits.log_softmax(dim=2)).sum(dim=2).mean()
        log_odds, present = logits[..., :-1].logsumexp(dim=2), 1 - targets[batch, :, -1]
        loss += PRESENCE_WEIGHT * functional.binary_cross_entropy_with_logits(log_odds, present)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network, 1.0)
        optimiser.step()
        schedule.step()
    return DelineatorNetwork(*(part.detach().numpy() for part in network))


def _as_json(network: DelineatorNetwork) -> str:
    parts = {
        part: array.astype(float).round(4).tolist() for part, array in network._asdict().items()
    }
    return json.dumps(parts, separators=(",", ":")).replace("]],", "]],\n") + "\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    WEIGHTS_FILE.write_text(_as_json(fit(prepare(training_examples(parser.parse_args().data)))))
