"""Fit the network that tells ECG from noise, other signals and fibrillation, into the package.

    python -m benchmarks.fit_usability DATA

DATA holds mitdb, svdb, vfdb, nstdb, cpsc2021, ludb, ptbxl, cinc2017, wfdb-samples and hard, of
which the last only says what to leave out. Needs PyTorch.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks import sequence_fitting
from benchmarks.sequence_fitting import Batch, Layer, Layers
from benchmarks.usability_examples import FRAMES, Examples, Lead, read_leads
from featurestore._jit.arrays import Flags, Singles
from featurestore.signal.usability.frames import ECG, FRAME, WEIGHTS_FILE

LAYERS = (
    Layer(16, taps=16, stride=4),
    Layer(16, taps=4, stride=2),
    Layer(16, taps=4, stride=2),
    Layer(32, taps=4, stride=2),
    Layer(32, taps=4, stride=2),
    Layer(32, taps=3),
    Layer(32, taps=3, dilation=2),
    Layer(16, taps=3, dilation=4),
    Layer(ECG + 1, taps=1),
)
EXAMPLES = 40_000
BATCH_SIZE = 48
STEPS = 6_000
# Keeps one frame's log odds within about 5, so that no single frame decides a span.
LABEL_SMOOTHING = 0.02
# Batches are of whole examples or of parts, so that recordings of a few seconds are learned too.
BATCH_FRAMES = (4, 8, 12, 19, FRAMES, FRAMES, FRAMES)


def draw_examples(leads: dict[str, list[Lead]]) -> Batch:
    """Return all the examples that these signals give."""
    examples = Examples(leads, np.random.default_rng(0))
    inputs, labels = zip(*(examples.draw() for _ in range(EXAMPLES)), strict=True)
    return np.array(inputs), np.array(labels)


def fit(inputs: Singles, labels: Flags) -> Layers:
    """Return the layers that these examples teach."""
    random = np.random.default_rng(0)

    def next_batch() -> Batch:
        chosen, frames = random.integers(len(inputs), size=BATCH_SIZE), random.choice(BATCH_FRAMES)
        start = random.integers(FRAMES - frames + 1)
        signs = random.choice(np.array([-1, 1], np.float32), (BATCH_SIZE, 1, 1))
        part = inputs[chosen, start * FRAME : (start + frames) * FRAME]
        return signs * part, labels[chosen, start : start + frames]

    return sequence_fitting.fit(LAYERS, next_batch, STEPS, LABEL_SMOOTHING)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    layers = fit(*draw_examples(read_leads(parser.parse_args().data)))
    sequence_fitting.write_layers(layers, WEIGHTS_FILE)
