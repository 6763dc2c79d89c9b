"""Fit the two networks that find atrial fibrillation, and write them into the package.

    python -m benchmarks.fit_af DATA

DATA holds afdb, ltafdb, mitdb, svdb, cpsc2021, cinc2017, ludb and ptbxl. Needs PyTorch.
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks import sequence_fitting
from benchmarks.af_examples import AF, Series, interval_series, signal_series
from benchmarks.sequence_fitting import Batch, Layer, Layers
from benchmarks.simulated_artefacts import log_uniform
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore.signal.arrhythmia import af
from featurestore.signal.sequences import as_network

INTERVAL_LAYERS = (
    Layer(32, taps=5),
    Layer(16, taps=3),
    Layer(16, taps=3, dilation=2),
    Layer(16, taps=3, dilation=4),
    Layer(16, taps=3, dilation=8),
    Layer(16, taps=3, dilation=16),
    Layer(16, taps=3, dilation=32),
    Layer(2, taps=1),
)
SIGNAL_LAYERS = (
    Layer(16, taps=3),
    Layer(16, taps=3),
    Layer(16, taps=3, dilation=3),
    Layer(16, taps=3, dilation=9),
    Layer(2, taps=1),
)
INTERVAL_SHARES = {"afdb": 0.27, "ltafdb": 0.59, "mitdb": 0.08, "svdb": 0.06}
SIGNAL_SHARES = {
    "holter": 0.25,
    "composed": 0.35,
    "hand-held": 0.25,
    "resting": 0.1,
    "simulated": 0.05,
}
INTERVAL_STEPS, SIGNAL_STEPS = 3_000, 2_000
BATCH_SIZE = 48
LABEL_SMOOTHING = 0.02
# Beats in the examples of a batch: recordings of 10 s are learned as well as long ones.
INTERVAL_LENGTHS, SIGNAL_LENGTHS = (12, 32, 64, 192, 192), (8, 12, 24, 32, 64, 64)
# The rows are NOT_AF, AF and EITHER.
ALLOWED = np.array([[True, False], [False, True], [True, True]])

Sources = dict[str, list[Series]]


def fit_intervals(sources: Sources) -> Layers:
    """Return the network that judges by intervals alone."""
    random = np.random.default_rng(0)
    every = [series for name in INTERVAL_SHARES for series in sources[name]]
    shares = [
        share / len(sources[name]) for name, share in INTERVAL_SHARES.items() for _ in sources[name]
    ]

    def next_batch() -> Batch:
        length = random.choice(INTERVAL_LENGTHS)
        pieces = []
        for number in random.choice(len(every), BATCH_SIZE, p=shares):
            intervals_s, labels = _cut(every[number], length, random)
            if random.random() < 0.15:
                other = _cut(every[random.integers(len(every))], length, random)
                join = random.integers(length)
                intervals_s[join:], labels[join + 1 :] = other[0][join:], other[1][join + 1 :]
            pieces.append((af.interval_inputs(intervals_s), ALLOWED[labels]))
        inputs, allowed = zip(*pieces, strict=True)
        return np.array(inputs), np.array(allowed)

    return sequence_fitting.fit(INTERVAL_LAYERS, next_batch, INTERVAL_STEPS, LABEL_SMOOTHING)


def _cut(series: Series, length: int, random: Generator) -> tuple[Floats, Indices]:
    """Return the intervals and labels of some beats, at another rate and at times with a gap."""
    start = random.integers(len(series.labels) - length)
    intervals_s = series.intervals_s[start : start + length - 1] * log_uniform(0.8, 1.25, random)
    labels = series.labels[start : start + length].copy()
    if (labels == AF).all() and random.random() < 0.3:
        intervals_s = _redistributed(intervals_s, random)
    elif not labels.any() and random.random() < 0.3:
        intervals_s = _with_sinus_arrhythmia(intervals_s, random)
    if random.random() < 0.1:
        intervals_s[random.integers(length - 1)] = np.nan
    return intervals_s, labels


def _redistributed(intervals_s: Floats, random: Generator) -> Floats:
    """Return intervals in the same order of size but spread otherwise, often about two modes."""
    knots = np.quantile(intervals_s, np.linspace(0.02, 0.98, 7))
    steps = np.r_[0, random.dirichlet(np.full(6, 1.5))]
    moved = np.interp(intervals_s, knots, knots[0] + np.cumsum(steps) * np.ptp(knots))
    return moved + intervals_s - np.clip(intervals_s, knots[0], knots[-1])


def _with_sinus_arrhythmia(intervals_s: Floats, random: Generator) -> Floats:
    """Return intervals that vary as a young person's do. The databases' subjects are old."""
    logs = np.log(intervals_s)
    if np.abs(np.diff(logs)).max() < 0.2 and np.diff(logs).std() > 0.02:
        return np.exp(logs.mean() + (logs - logs.mean()) * random.uniform(1, 2.5))
    breaths = np.cumsum(random.lognormal(0, 0.2, len(logs))) / log_uniform(3, 12, random)
    return intervals_s * np.exp(random.uniform(0.02, 0.16) * np.sin(2 * np.pi * breaths))


def fit_signal(sources: Sources, interval_layers: Layers) -> Layers:
    """Return the network that judges by the signal, and by the other network's verdict."""
    random, network = np.random.default_rng(0), as_network(interval_layers)
    every: list[tuple[Singles, Indices]] = []
    shares: list[float] = []
    for name, share in SIGNAL_SHARES.items():
        usable = [each for each in sources[name] if len(each.intervals_s) >= af.FEWEST_INTERVALS]
        every += [
            (af.signal_inputs(each.intervals_s, *each[3:], network), each.labels) for each in usable
        ]
        # Two in five of each source's draws are of series that hold AF.
        has_af = np.array([AF in each.labels for each in usable])
        weights = np.where(has_af, 0.7 / max(has_af.sum(), 1), 1 / (~has_af).sum())
        shares += list(share * weights / weights.sum())
    counts = np.array([len(labels) for _, labels in every])

    def next_batch() -> Batch:
        length = random.choice(SIGNAL_LENGTHS)
        chances = np.where(counts >= length, shares, 0)
        pieces = []
        for number in random.choice(len(every), (BATCH_SIZE * 2), p=chances / chances.sum()):
            start = random.integers(counts[number] - length + 1)
            pieces.append([each[start : start + length] for each in every[number]])
        inputs, labels = map(np.array, zip(*pieces, strict=True))
        return inputs, ALLOWED[labels]

    return sequence_fitting.fit(SIGNAL_LAYERS, next_batch, SIGNAL_STEPS, LABEL_SMOOTHING)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    intervals = interval_series(data)
    by_intervals = fit_intervals(intervals)
    sequence_fitting.write_layers(by_intervals, af.INTERVAL_WEIGHTS_FILE)
    by_signal = fit_signal(signal_series(data, intervals), by_intervals)
    sequence_fitting.write_layers(by_signal, af.SIGNAL_WEIGHTS_FILE)
