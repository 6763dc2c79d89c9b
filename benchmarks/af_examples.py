"""Series of beats that are labelled as AF or not, for fitting and for scoring."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from benchmarks import simulated_artefacts as artefacts
from benchmarks.detection_examples import subject_of
from benchmarks.detection_scores import BEAT_SYMBOLS
from benchmarks.simulated_artefacts import log_uniform
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore.features.framework.segment import Segment
from featurestore.signal.filters import bandpass
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.simulation import simulate

NOT_AF, AF, EITHER = range(3)
COMPOSED_COUNT, COMPOSED_BEATS = 4_000, 80
SHAPE_LENGTH, R_INDEX = 128, 48
SIMULATED_COUNT = 500
# Of the recordings that aren't AF, which far outnumber those that are.
CINC_STRIDE = {"A": 1, "O": 2, "N": 6, "~": 2}


class Series(NamedTuple):
    """The beats of a recording, or of a part of one."""

    subject: str
    intervals_s: Floats
    labels: Indices
    """For each beat."""
    beat_types: Indices | None = None
    coarse: Singles | None = None
    positions: Floats | None = None


def records(data: Path, name: str) -> list[Path]:
    """Return the records of a database."""
    return sorted(header.with_suffix("") for header in (data / name).rglob("*.hea"))


def labels_at(record: Path, samples: Indices) -> Indices:
    """Return the label that the record's rhythm marks give each sample. Unmarked, it isn't AF."""
    notes = wfdb.rdann(str(record), "atr")
    if record.parent.name == "svdb":
        # It has no rhythm marks, and some AF. But no beat of AF is marked as supraventricular.
        marked = notes.sample[np.isin(notes.symbol, ["S", "a"])]
        reach = 30 * notes.fs
        near = np.searchsorted(marked, samples + reach) - np.searchsorted(marked, samples - reach)
        return np.where(near > 0, NOT_AF, EITHER)
    rhythm = rhythm_at(record, samples)
    return np.select([rhythm == "AFIB", rhythm == "AFL"], [AF, EITHER], NOT_AF)


def rhythm_at(record: Path, samples: Indices) -> NDArray[np.str_]:
    """Return the rhythm that is marked at each sample; "" before the first mark."""
    notes = wfdb.rdann(str(record), "atr")
    is_rhythm = np.char.startswith(notes.aux_note, "(")
    names = np.array(["", *(note.strip("(\0") for note in np.array(notes.aux_note)[is_rhythm])])
    return names[np.searchsorted(notes.sample[is_rhythm], samples, "right")]


def interval_series(data: Path) -> dict[str, list[Series]]:
    """Return, by database, each record's beats as its annotation files give them."""
    suffixes = {"afdb": "qrs", "ltafdb": "qrs", "mitdb": "atr", "svdb": "atr"}
    found: dict[str, list[Series]] = {name: [] for name in suffixes}
    for name, suffix in suffixes.items():
        for record in records(data, name):
            notes = wfdb.rdann(str(record), suffix)
            beats = np.unique(notes.sample[np.isin(notes.symbol, BEAT_SYMBOLS)])
            intervals_s = np.diff(beats) / wfdb.rdheader(record).fs
            found[name].append(Series(subject_of(record), intervals_s, labels_at(record, beats)))
    return found


def signal_series(data: Path, intervals: dict[str, list[Series]]) -> dict[str, list[Series]]:
    """Return, by source, the detector's beats in real, composed and simulated signals."""
    random = np.random.default_rng(0)
    holters = [each for name in ("mitdb", "cpsc2021", "svdb") for each in records(data, name)]
    shapes, rhythms = list(_beat_shapes(data)), intervals["afdb"] + intervals["ltafdb"]
    return {
        "holter": [series for record in holters for series in _holter(record)],
        "composed": [
            _composed(rhythms[i % len(rhythms)], shapes, random) for i in range(COMPOSED_COUNT)
        ],
        "hand-held": list(_hand_held(data / "cinc2017")),
        "resting": list(_resting(data / "ptbxl", random)),
        "simulated": [_simulated(random) for _ in range(SIMULATED_COUNT)],
    }


def detected(subject: str, signal: Floats, fs_hz: float, label: int) -> Series:
    """Return the detector's beats in a signal, all with one label."""
    segment = Segment(signal, fs_hz)
    return Series(
        subject,
        segment.intervals_s,
        np.full(len(segment.beats), label),
        segment.beat_types,
        at_work_rate(segment.bridged, segment.fs_hz),
        segment.r_positions * WORK_HZ / fs_hz,
    )


def _holter(path: Path) -> Iterator[Series]:
    record = wfdb.rdrecord(path)
    for signal in record.p_signal.T:
        series = detected(subject_of(path), signal, record.fs, NOT_AF)
        yield series._replace(labels=labels_at(path, series.positions * record.fs / WORK_HZ))


class BeatShape(NamedTuple):
    """A real lead's mean beat at the working rate, as two waves with R at `R_INDEX`."""

    p_wave: Floats
    qrst: Floats


def _beat_shapes(data: Path) -> Iterator[BeatShape]:
    """Yield the shape of each lead of ludb whose beats have P waves."""
    for path in records(data, "ludb"):
        record = wfdb.rdrecord(path)
        for signal in record.p_signal.T:
            segment = Segment(at_work_rate(signal.copy(), record.fs), WORK_HZ)
            waves, beats = segment.waves, segment.beats
            points = np.array([waves.p_onset, waves.qrs_onset, waves.t_offset])
            room = (beats >= R_INDEX) & (beats < len(segment.signal) - SHAPE_LENGTH)
            whole = room & (points >= 0).all(axis=0)
            if whole.sum() < 5:
                continue
            rows = segment.signal[beats[whole, None] + np.arange(SHAPE_LENGTH) - R_INDEX]
            bounds = np.median((points - beats)[:, whole], axis=1).astype(int) + R_INDEX
            bounds, places = bounds.clip(0, SHAPE_LENGTH - 1), np.arange(SHAPE_LENGTH)
            mean = rows.mean(axis=0)
            mean -= np.interp(places, bounds, mean[bounds])
            mean *= (places >= bounds[0]) * (places <= bounds[2]) / np.ptp(mean)
            yield BeatShape(mean * (places < bounds[1]), mean * (places >= bounds[1]))


def _composed(rhythm: Series, shapes: list[BeatShape], random: Generator) -> Series:
    """Return an ECG made of one person's intervals and another's waves, with P waves outside AF.

    The databases have few onsets of AF with a signal, and few irregular rhythms that aren't AF.
    So pieces are often cut at an onset or an end, and some slow AF is given P waves.
    """
    changes = np.flatnonzero(np.diff(rhythm.labels))
    at_change = len(changes) and random.random() < 0.4
    middle = random.choice(changes) if at_change else random.integers(len(rhythm.labels))
    first = np.clip(
        middle - random.integers(COMPOSED_BEATS), 0, len(rhythm.labels) - COMPOSED_BEATS - 1
    )
    intervals_s = rhythm.intervals_s[first : first + COMPOSED_BEATS].clip(0.25, 4)
    labels = rhythm.labels[first + 1 : first + 1 + COMPOSED_BEATS].copy()
    if (labels == AF).all() and random.random() < 0.25:
        intervals_s = intervals_s * random.uniform(0.7, 1.4) / np.median(intervals_s)
        labels[:] = NOT_AF
    places = R_INDEX + np.cumsum(intervals_s) * WORK_HZ
    time = np.arange(int(places[-1]) + SHAPE_LENGTH)
    (p_wave, qrst), (ectopic_p, ectopic_qrst) = (
        shapes[i] for i in random.integers(len(shapes), size=2)
    )
    early = intervals_s < 0.8 * np.quantile(intervals_s, 0.7)
    is_pvc = early & (
        random.random(len(early)) < random.choice([0, 0, 0.2, 0.9]) / (1 + 3 * (labels == AF))
    )
    speed = np.clip(np.median(intervals_s) ** -0.4, 1, 1.5)
    signal = np.zeros(len(time))
    for place, label, is_early, is_ventricular in zip(places, labels, early, is_pvc, strict=True):
        wave = qrst + (label == NOT_AF) * (
            ectopic_p if is_early and random.random() < 0.5 else p_wave
        )
        near = slice(max(int(place) - R_INDEX, 0), int(place) + SHAPE_LENGTH)
        lags = (time[near] - place) * (0.65 if is_ventricular else speed) + R_INDEX
        signal[near] += np.interp(
            lags, range(SHAPE_LENGTH), ectopic_qrst if is_ventricular else wave, 0, 0
        )
    f_waves = _at_unit_size(artefacts.fibrillation, len(time), random) * log_uniform(
        0.004, 0.07, random
    )
    signal += f_waves * np.interp(time, places, labels != NOT_AF)
    noise = random.choice([artefacts.coloured_noise, artefacts.muscle_noise])
    signal += _at_unit_size(noise, len(time), random) * log_uniform(0.003, 0.08, random)
    series = detected(rhythm.subject, signal, WORK_HZ, NOT_AF)
    nearest = np.rint(np.interp(series.positions, places, range(len(places)))).astype(int)
    return series._replace(labels=labels[nearest])


def _at_unit_size(
    kind: Callable[[int, Generator], Floats], count: int, random: Generator
) -> Floats:
    """Return a simulated signal at the working rate, whose RMS from 2 to 40 Hz is 1."""
    signal = kind(2 * next_fast_len(count), random)[: 2 * count].reshape(-1, 2).mean(axis=1)
    return signal / bandpass(signal, WORK_HZ, 2.0, 40.0).std()


def _hand_held(folder: Path) -> Iterator[Series]:
    with (folder / "REFERENCE.csv").open() as file:
        for number, (name, label) in enumerate(csv.reader(file)):
            if number % CINC_STRIDE[label] == 0:
                record = wfdb.rdrecord(folder / name)
                yield detected(name, record.p_signal[:, 0], record.fs, int(label == "A"))


def _resting(folder: Path, random: Generator) -> Iterator[Series]:
    """Yield lead II and two others of each AF, and of a third of the other recordings."""
    with (folder / "labels.csv").open() as file:
        for number, row in enumerate(csv.DictReader(file)):
            if (is_af := row["label"] == "AFIB") or number % 3 == 0:
                record = wfdb.rdrecord(folder / row["record_id"])
                for signal in record.p_signal.T[
                    [1, *random.choice([0, *range(2, 12)], 2, replace=False)]
                ]:
                    yield detected(f"ptbxl/{row['subject_id']}", signal, record.fs, int(is_af))


def _simulated(random: Generator) -> Series:
    """Return AF, or a rhythm that is as irregular but has P waves."""
    rhythm = str(random.choice(["af", "af", "normal", "normal", "ectopic", "atrial_bigeminy"]))
    irregular = {
        "irregularity": random.uniform(0, 0.25),
        "sinus_arrhythmia": random.uniform(0, 0.25),
    }
    ecg = simulate(
        rhythm,
        fs_hz=250.0,
        duration_s=45,
        seed=int(random.integers(10**6, 10**9)),
        heart_rate_bpm=log_uniform(40, 170 if rhythm == "af" else 110, random),
        noise_mv=log_uniform(0.004, 0.05, random),
        shape=irregular if rhythm == "normal" else None,
    )
    return detected(
        f"simulated/{random.integers(10**9)}", ecg.signal, ecg.fs_hz, int(rhythm == "af")
    )
