"""Delineated ECG for fitting the delineator: real leads, and the same reshaped."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import wfdb

from featurestore._jit.arrays import Floats
from featurestore.signal.delineation.cnn import BOUNDS
from featurestore.signal.filters import bandpass, resample
from featurestore.signal.simulation import simulate

FS_HZ = 250.0
SIMULATED_COUNT = 2000
RESHAPED_COPIES = 10
WIDE_QRS_S = 0.13
FIRST_COLUMN = {"p": 0, "N": 2, "t": 4}
P_BOUNDS, QRS_BOUNDS, T_BOUNDS = slice(0, 2), slice(2, 4), slice(4, 6)


@dataclass(frozen=True)
class Example:
    """One lead at `FS_HZ`, and the true bounds of some of its beats."""

    subject: str
    lead: str
    signal: Floats
    bounds: Floats
    """A row for each beat and a column for each of `BOUNDS`, in samples; NaN if absent."""


def training_examples(data: Path) -> Iterator[Example]:
    """Yield each lead of ludb as it is and reshaped in many ways, and simulated ECG."""
    random = np.random.default_rng(0)
    for example in chain.from_iterable(map(_leads, sorted(data.glob("ludb/*.hea")))):
        yield example
        for _ in range(_copies(example)):
            yield _disturbed(_retimed(_resized(example, random), random), random)
    for seed in range(SIMULATED_COUNT):
        yield _simulated(seed, random)


def _copies(example: Example) -> int:
    """Leads I and II, which most single-lead recorders resemble, count more. So do rare beats."""
    is_wide = np.diff(example.bounds[:, QRS_BOUNDS]).max() > WIDE_QRS_S * FS_HZ
    is_rare = is_wide or np.isnan(example.bounds[:, P_BOUNDS]).any()
    return RESHAPED_COPIES * (2 if example.lead in ("i", "ii") else 1) * (2 if is_rare else 1)


def _leads(header: Path) -> Iterator[Example]:
    record = wfdb.rdrecord(header.with_suffix(""))
    for lead, signal in zip(record.sig_name, record.p_signal.T, strict=True):
        bounds = _marked_bounds(wfdb.rdann(str(header.with_suffix("")), lead)) * FS_HZ / record.fs
        if len(bounds) > 1:
            signal = resample(signal.copy(), record.fs, FS_HZ)
            yield Example(f"ludb/{header.stem}", lead, signal, bounds)


def _marked_bounds(notes: wfdb.Annotation) -> Floats:
    """Return the bounds of all beats but the first and last, which are marked only in part."""
    complexes = np.flatnonzero(np.array(notes.symbol) == "N")
    bounds = np.full((len(complexes) + 2, len(BOUNDS)), np.nan)
    for i, symbol in enumerate(notes.symbol):
        if symbol in FIRST_COLUMN and notes.symbol[i - 1 : i + 2 : 2] == ["(", ")"]:
            row, column = np.searchsorted(complexes, i) + (symbol != "t"), FIRST_COLUMN[symbol]
            bounds[row, column : column + 2] = notes.sample[[i - 1, i + 1]]
    inner = bounds[2:-2]
    return inner[~np.isnan(inner[:, FIRST_COLUMN["N"]])]


def _simulated(seed: int, random: np.random.Generator) -> Example:
    ecg = simulate(
        random.choice(["normal", "normal", "af", "ectopic"]),
        fs_hz=FS_HZ,
        duration_s=random.choice([5, 10, 30]),
        seed=1_000_000 + seed,
        heart_rate_bpm=random.uniform(28, 230),
        noise_mv=random.choice([0, 0.003, 0.01, 0.03]),
    )
    bounds = np.column_stack([ecg.times_s[name] for name in BOUNDS])[1:-1] * FS_HZ
    example = Example("simulated", "", ecg.signal, bounds)
    return _resized(example, random) if random.random() < 0.5 else example


def _resized(example: Example, random: np.random.Generator) -> Example:
    """Return the example with its P and T waves larger, smaller, inverted, biphasic or gone."""
    signal, bounds = example.signal.copy(), example.bounds.copy()
    for columns in (P_BOUNDS, T_BOUNDS):
        gain = random.lognormal(0, 0.4) * random.choice([1, -1], p=[0.85, 0.15])
        is_biphasic = random.random() < 0.06
        if columns == P_BOUNDS and random.random() < 0.05:
            gain, bounds[:, columns] = 0.0, np.nan
        marked = example.bounds[:, columns]
        for onset, offset in marked[~np.isnan(marked).any(axis=1)].round().astype(int):
            wave = signal[onset : offset + 1]
            if len(wave) > 2:
                chord = np.linspace(wave[0], wave[-1], len(wave))
                form = np.tanh(np.linspace(-4, 4, len(wave))) if is_biphasic else 1.0
                wave[:] = chord + gain * form * (wave - chord)
    return replace(example, signal=signal, bounds=bounds)


def _retimed(example: Example, random: np.random.Generator) -> Example:
    """Return the marked beats, repeated, with each wave and each rest stretched or squeezed."""
    bounds = example.bounds
    has_p = not np.isnan(bounds[:, P_BOUNDS]).all()
    pace = np.exp(random.triangular(-0.6, 0, 0.25))
    # For the stretch that begins at each of the bounds: P, PR, QRS, ST, T and the rest.
    spreads, paces = [0.12, 0.4, 0.2, 0.3, 0.12, 0.3], pace ** np.array([0.3, 1, 0, 2, 0.7, 4])
    factors = random.lognormal(0, spreads) * paces
    unevenness = random.choice([0.0, 0.1, 0.6], p=[0.6, 0.3, 0.1] if has_p else [0.4, 0.2, 0.4])
    rows, columns = np.nonzero(~np.isnan(bounds))
    knots = np.maximum.accumulate(bounds[rows, columns])
    # The piece closes with as much rest as the first beat has, so that it can be repeated.
    first_rest = np.diff(knots)[np.argmax(np.diff(rows))]
    knots = np.append(knots, min(knots[-1] + first_rest, len(example.signal) - 1))
    pieces, all_bounds, length = [], [], 0
    for _ in range(random.choice([1, 1, 2, 4]) if has_p else 1):
        jitter = np.where(columns == len(BOUNDS) - 1, random.lognormal(0, unevenness, len(rows)), 1)
        moved = np.append(0, np.cumsum(np.diff(knots) * factors[columns] * jitter + 1e-6))
        sources = np.interp(np.arange(int(moved[-1]) + 1), moved, knots)
        piece = np.interp(sources, np.arange(len(example.signal)), example.signal)
        pieces.append(piece - np.linspace(piece[0], piece[-1], len(piece)))
        all_bounds.append(np.full(bounds.shape, np.nan))
        all_bounds[-1][rows, columns] = length + moved[:-1]
        length += len(piece)
    return replace(example, signal=np.concatenate(pieces), bounds=np.concatenate(all_bounds))


def _disturbed(example: Example, random: np.random.Generator) -> Example:
    """Return the example with noise, and perhaps fibrillation, pacing or a recorder's filter."""
    signal, count = example.signal, len(example.signal)
    size = np.ptp(signal)
    if np.isnan(example.bounds[:, P_BOUNDS]).all() and random.random() < 0.4:
        waves = bandpass(random.normal(size=count), FS_HZ, 4.0, 9.0)
        signal = signal + size * random.uniform(0, 0.04) * waves / waves.std()
    if random.random() < 0.04:  # A pacemaker's spike.
        spikes = np.zeros(count)
        spikes[example.bounds[:, QRS_BOUNDS.start].astype(int).clip(0, count - 3) + 2] = 1
        signal = signal + size * random.normal(0, 2) * spikes
    for band_hz, largest in (((0.3, 3.0), 0.15), ((2.0, 12.0), 0.04), ((10.0, 100.0), 0.05)):
        noise = bandpass(random.normal(size=count), FS_HZ, *band_hz, order=1)
        signal = signal + size * largest * random.random() ** 4 * noise / noise.std()
    if random.random() < 0.25:
        signal = bandpass(signal, FS_HZ, random.choice([0.3, 0.5, 1.0]), random.integers(25, 50))
    return replace(example, signal=signal)
