"""Annotated ECG for fitting the beat detector: real pieces, and the same made harder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import wfdb
from scipy.signal import oaconvolve

from benchmarks.detection_scores import BEAT_SYMBOLS
from featurestore._jit.arrays import Floats, Indices
from featurestore.signal.filters import bandpass, moving_average
from featurestore.signal.simulation import simulate

PIECE_S = 40
SIMULATED_COUNT = 600
HARDER_COPIES = 3
MOTION_FS_HZ = 360.0
# nstdb adds noise for two minutes in every four, from the fifth minute on.
MOTION_SPANS_S = [(start, start + 120) for start in (300, 540, 780)]


@dataclass(frozen=True)
class Example:
    """A piece of one lead, with its true beats."""

    subject: str
    signal: Floats
    fs_hz: float
    beats: Indices
    ventricular: Indices

    def around(self, beats: Indices, centre_s: float, width_s: float) -> Floats:
        """Return a weight for each sample: a smooth bump of height 1 at a lag from each beat."""
        radius = round(width_s * self.fs_hz)
        marks = np.zeros(len(self.signal))
        marks[np.clip(beats + round(centre_s * self.fs_hz), 0, len(marks) - 1)] = 1
        plateau = (moving_average(marks, radius) > 1e-9).astype(float)
        return moving_average(moving_average(plateau, radius // 4), radius // 4)


def training_examples(data: Path) -> Iterator[Example]:
    """Yield each real or simulated example as it is, and then made harder in several ways."""
    random, motion = np.random.default_rng(0), electrode_motion(data)
    for example in chain(real_examples(data), simulated_examples(SIMULATED_COUNT, random)):
        yield example
        if len(example.beats):
            yield from (made_harder(example, motion, random) for _ in range(HARDER_COPIES))


def real_examples(data: Path) -> Iterator[Example]:
    """Yield both leads of mitdb and cpsc2021 in pieces, and all twelve of ludb."""
    for header in sorted([*data.glob("mitdb/*.hea"), *data.glob("cpsc2021/*.hea")]):
        yield from _holter_pieces(header.with_suffix(""))
    for header in sorted(data.glob("ludb/*.hea")):
        yield from _resting_leads(header.with_suffix(""))


def subject_of(record: Path) -> str:
    """Return a name that all records of one person share."""
    if record.parent.name == "cpsc2021":
        return f"cpsc2021/{record.name.split('_')[1]}"
    if record.parent.name == "nstdb":
        return f"mitdb/{record.name[:3]}"
    return f"{record.parent.name}/{record.name}"


def _holter_pieces(path: Path) -> Iterator[Example]:
    record, notes = wfdb.rdrecord(path), wfdb.rdann(str(path), "atr")
    symbols, length = np.array(notes.symbol), round(PIECE_S * record.fs)
    for start in range(0, record.sig_len - length, length):
        inside = (start <= notes.sample) & (notes.sample < start + length)
        if "!" in symbols[inside]:  # Ventricular flutter has no beats to mark.
            continue
        beats = notes.sample[inside & np.isin(symbols, BEAT_SYMBOLS)] - start
        ventricular = notes.sample[inside & (symbols == "V")] - start
        for lead in record.p_signal[start : start + length].T:
            yield Example(subject_of(path), lead.copy(), float(record.fs), beats, ventricular)


def _resting_leads(path: Path) -> Iterator[Example]:
    record = wfdb.rdrecord(path)
    for name, lead in zip(record.sig_name, record.p_signal.T, strict=True):
        notes = wfdb.rdann(str(path), name)
        beats = notes.sample[np.array(notes.symbol) == "N"]
        if len(beats) > 2:
            # The first and last beats of a record aren't marked.
            margin = np.diff(beats).min() * 6 // 10
            start, stop = max(beats[0] - margin, 0), beats[-1] + margin
            piece = lead[start:stop].copy()
            yield Example(subject_of(path), piece, float(record.fs), beats - start, beats[:0])


def simulated_examples(count: int, random: np.random.Generator) -> Iterator[Example]:
    """Yield simulated ECG from 28 to 230 beats a minute, rates that the databases lack."""
    for seed in range(count):
        ecg = simulate(
            random.choice(["normal", "af", "ectopic"]),
            fs_hz=250.0,
            duration_s=random.choice([4, 10, 30]),
            seed=1_000_000 + seed,
            heart_rate_bpm=random.uniform(28, 230),
            noise_mv=random.choice([0, 0.01, 0.03]),
        )
        yield Example("simulated", ecg.signal, ecg.fs_hz, ecg.beats, ecg.beats[ecg.symbols == "V"])


def electrode_motion(data: Path) -> Floats:
    """Return the first three of the seven spells of noise that nstdb added to record 118."""
    noisy, clean = (wfdb.rdrecord(data / name).p_signal for name in ("nstdb/118e00", "mitdb/118"))
    spans = (np.array(MOTION_SPANS_S) * MOTION_FS_HZ).astype(int)
    spells = [
        bandpass(added[start:stop].copy(), MOTION_FS_HZ, 0.3, 150.0)
        for added in (noisy - clean).T
        for start, stop in spans
    ]
    return np.concatenate([spell / spell.std() for spell in spells])


def made_harder(example: Example, motion: Floats, random: np.random.Generator) -> Example:
    """Return the example with a random choice of the faults that detectors stumble on."""
    example = replace(example, signal=bandpass(example.signal, example.fs_hz, 0.5, 100.0, 1))
    size = np.median(np.abs(example.signal)[example.around(example.beats, 0, 0.05) > 0.5]) * 4
    for share, change in CHANGES:
        if random.random() < share and len(example.beats) > 2:
            example = change(example, random)
    noise = _noise(example, motion, random)
    return replace(
        example,
        signal=example.signal + size * noise,
        fs_hz=example.fs_hz * np.exp(random.uniform(-0.25, 0.25)),
    )


def _taller_t_waves(example: Example, random: np.random.Generator) -> Example:
    gain = 1 + random.uniform(0.5, 3) * example.around(example.beats, 0.27, 0.12)
    gain = 1 + (gain - 1) * (1 - example.around(example.beats, 0, 0.09))
    return replace(example, signal=example.signal * gain)


def _taller_ectopic_beats(example: Example, random: np.random.Generator) -> Example:
    gain = 1 + random.uniform(0.5, 3) * example.around(example.ventricular, 0.12, 0.22)
    return replace(example, signal=example.signal * gain)


def _drifting_size(example: Example, random: np.random.Generator) -> Example:
    knots = np.sort(random.uniform(0, len(example.signal), 12))
    gain = np.exp(np.interp(np.arange(len(example.signal)), knots, random.normal(0, 0.6, 12)))
    return replace(example, signal=example.signal * gain)


def _blocked_beats(example: Example, random: np.random.Generator) -> Example:
    """Some complexes go with their T waves, singly or as a pause. Their P waves stay."""
    gone = random.random(len(example.beats)) < random.choice([0.05, 0.3])
    first = random.integers(len(gone))
    gone[first : first + random.integers(1, 9)] = True
    weight = np.minimum(1.5 * example.around(example.beats[gone], 0.17, 0.26), 1)
    weight *= 1 - example.around(example.beats[~gone], 0, 0.08)
    return replace(example, signal=example.signal * (1 - weight), beats=example.beats[~gone])


def _odd_beats(example: Example, random: np.random.Generator) -> Example:
    """Some beats give way to early, wide ones of a made-up form, singly or in short runs."""
    beats, fs_hz = example.beats, example.fs_hz
    n_forms = 3
    numbers = np.flatnonzero(random.random(len(beats) - 1) < random.choice([0.04, 0.1, 0.4]))
    if random.random() < 0.2:  # Bigeminy or trigeminy, of one form.
        numbers, n_forms = np.arange(0, len(beats) - 1, random.choice([2, 2, 3])), 1
    numbers = numbers[np.diff(numbers, prepend=-2) > 1]
    gone, kept = beats[numbers + 1], np.delete(beats, numbers + 1)
    weight = np.minimum(1.5 * example.around(gone, 0.14, 0.28), 1)
    signal = example.signal * (1 - weight * (1 - example.around(kept, 0, 0.08)))
    size = np.median(np.abs(example.signal[np.minimum(beats, len(signal) - 1)]))
    forms = [size * _odd_form(fs_hz, random) for _ in range(n_forms)]
    added, ends = [], np.append(beats, len(signal))[numbers + 2]
    for start, due, end in zip(beats[numbers], gone, ends, strict=True):
        at = start + max(0.32 * fs_hz, (due - start) * random.uniform(0.45, 1.0))
        for _ in range(random.choice([1, 1, 1, 2, 4]) if n_forms > 1 else 1):
            form = forms[random.integers(n_forms)]
            first = round(at) - len(form) // 2
            if at < end - 0.33 * fs_hz and 0 <= first < len(signal) - len(form):
                signal[first : first + len(form)] += form
                added.append(round(at))
            at += random.uniform(0.28, 0.5) * fs_hz
    return replace(example, signal=signal, beats=np.sort([*kept, *added]).astype(np.int64))


def _paced_rhythm(example: Example, random: np.random.Generator) -> Example:
    """Every beat is of one made-up form, perhaps behind a pacemaker's spikes."""
    fs_hz, marks = example.fs_hz, np.zeros(len(example.signal))
    form = _odd_form(fs_hz, random)
    form /= np.abs(form).max()
    for lag_s in (random.uniform(0.03, 0.08), random.uniform(0.18, 0.3)):
        if random.random() < 0.4:
            form[round((0.5 - lag_s) * fs_hz)] += random.normal(0, 0.006 * fs_hz)
    beats = example.beats[np.diff(example.beats, prepend=-fs_hz) > 0.4 * fs_hz]
    marks[beats] = np.abs(example.signal[example.beats]).mean()
    signal = oaconvolve(marks, form, "same") + 0.3 * example.signal * (
        1 - example.around(example.beats, 0.05, 0.2)
    )
    return replace(example, signal=signal, beats=beats)


def _odd_form(fs_hz: float, random: np.random.Generator) -> Floats:
    """Return a second of signal: a main lobe in its middle, a notch, and an opposite T wave."""
    time_s, width_s = np.arange(-0.5, 0.5, 1 / fs_hz), random.uniform(0.012, 0.045)
    lobes = [
        (1.0, 0.0, width_s),
        (random.uniform(-0.8, 0.6), random.uniform(-0.06, 0.06), width_s * random.uniform(0.4, 1)),
        (random.uniform(-0.2, 0.2), random.uniform(-0.05, 0.05), 0.008),
        (random.uniform(-0.6, -0.15), random.uniform(0.18, 0.3), random.uniform(0.04, 0.07)),
    ]
    form = sum(height * np.exp(-0.5 * ((time_s - at) / width) ** 2) for height, at, width in lobes)
    return form * random.choice([-1, 1]) * np.exp(random.uniform(-1.0, 1.9))


def _irregular_rhythm(example: Example, random: np.random.Generator) -> Example:
    """The beats are cut apart and laid down again at random intervals, as in fibrillation."""
    beats, fs_hz = example.beats[1:-1], example.fs_hz
    spread_s = random.uniform(0.08, 0.6)
    intervals = (0.25 + random.gamma(3, spread_s / 3, len(beats))) * fs_hz
    moved = np.cumsum(intervals).astype(np.int64) + round(0.1 * fs_hz)
    signal = np.zeros(moved[-1] + round(0.5 * fs_hz))
    lead, taper = round(0.1 * fs_hz), 0.04 * fs_hz
    for beat, following, at in zip(beats, example.beats[2:], moved, strict=True):
        piece = example.signal[max(beat - lead, 0) : min(following - lead, beat + 4 * lead)]
        edge = np.minimum(np.arange(len(piece)), np.arange(len(piece))[::-1])
        signal[at - lead :][: len(piece)] += (
            piece * np.minimum(edge / taper, 1) * random.lognormal(0, 0.15)
        )
    return replace(example, signal=signal, beats=moved)


def _lead_off(example: Example, random: np.random.Generator) -> Example:
    start, stop = np.sort(random.uniform(-0.3, 1.3, 2) * len(example.signal)).astype(int).clip(0)
    signal = example.signal.copy()
    signal[start:stop] = 0
    return replace(
        example,
        signal=signal,
        beats=example.beats[(example.beats < start) | (example.beats >= stop)],
    )


def _ragged_complexes(example: Example, random: np.random.Generator) -> Example:
    """Noise on the complexes alone, as fragmented conduction or a ringing notch filter leaves."""
    weight = example.around(example.beats, 0, random.uniform(0.06, 0.14))
    size = random.uniform(0.2, 1.0) * np.sqrt(
        np.mean((weight * example.signal) ** 2) / weight.mean()
    )
    noise = bandpass(random.normal(size=len(weight)), example.fs_hz, 10.0, 70.0, 1)
    return replace(example, signal=example.signal + size * weight * noise / noise.std())


def _narrow_band(example: Example, random: np.random.Generator) -> Example:
    return replace(
        example, signal=bandpass(example.signal, example.fs_hz, 0.5, random.integers(15, 40))
    )


CHANGES = (
    (0.2, _taller_t_waves),
    (0.3, _taller_ectopic_beats),
    (0.07, _paced_rhythm),
    (0.2, _irregular_rhythm),
    (0.4, _odd_beats),
    (0.08, _ragged_complexes),
    (0.15, _drifting_size),
    (0.15, _blocked_beats),
    (0.03, _lead_off),
    (0.1, _narrow_band),
)


def _noise(example: Example, motion: Floats, random: np.random.Generator) -> Floats:
    """Return hiss, with or without electrode motion, muscle noise and pops, for beats of size 1."""
    count, fs_hz = len(example.signal), example.fs_hz
    noise = random.normal(0, random.uniform(0.002, 0.02), count)
    knots = np.linspace(0, count, 16)
    bursts = np.interp(np.arange(count), knots, random.random(16) < random.choice([0.3, 1.0]))
    if random.random() < 0.3:
        step = MOTION_FS_HZ / fs_hz * random.uniform(0.8, 1.3)
        positions = random.integers(len(motion)) + step * np.arange(count)
        noise += random.uniform(0.2, 2.0) * bursts * motion[positions.astype(int) % len(motion)]
    if random.random() < 0.25:
        muscle = bandpass(random.normal(size=count), fs_hz, random.integers(5, 25), 90.0)
        noise += random.uniform(0.05, 0.35) * bursts * muscle
    if random.random() < 0.1:
        for start in random.integers(count, size=1 + count // round(6 * fs_hz)):
            decay = np.arange(count - start) / (fs_hz * np.exp(random.uniform(-5, -1)))
            noise[start:] += random.normal(0, 2) * np.exp(-np.minimum(decay, 30))
    return noise
