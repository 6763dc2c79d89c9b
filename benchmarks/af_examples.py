"""Series of beats that are labelled as AF or not, for fitting and for scoring."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from featurestore.signal.beat_types import classify
from numpy.random import Generator

from benchmarks.detection_examples import subject_of
from benchmarks.detection_scores import BEAT_SYMBOLS
from benchmarks.simulated_artefacts import log_uniform
from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore.features.framework.segment import Segment
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.simulation import simulate

NOT_AF, AF, EITHER = range(3)
LABEL_OF_RHYTHM = {"AFIB": AF, "AFL": EITHER}
PIECE_S = 120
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
    marks = [(-1, NOT_AF)] + [
        (sample, LABEL_OF_RHYTHM.get(note.strip("(\0"), NOT_AF))
        for sample, note in zip(notes.sample, notes.aux_note, strict=True)
        if note.startswith("(")
    ]
    starts, labels = np.array(marks).T
    return labels[np.searchsorted(starts, samples, "right") - 1]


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


def signal_series(data: Path) -> dict[str, list[Series]]:
    """Return, by source, the detector's beats in real, edited and simulated signals."""
    random = np.random.default_rng(0)
    holters = [each for name in ("mitdb", "cpsc2021", "svdb") for each in records(data, name)]
    whole = [series for record in holters for series in _holter(record)]
    return {
        "holter": whole,
        "irregular": [each for series in whole for each in _made_irregular(series, random)],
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
        classify(segment.bridged, segment.fs_hz, segment.r_positions, segment.intervals_s),
        at_work_rate(segment.bridged, segment.fs_hz),
        segment.r_positions * WORK_HZ / fs_hz,
    )


def _holter(path: Path) -> Iterator[Series]:
    record = wfdb.rdrecord(path)
    for signal in record.p_signal.T:
        series = detected(subject_of(path), signal, record.fs, NOT_AF)
        yield series._replace(labels=labels_at(path, series.positions * record.fs / WORK_HZ))


def _made_irregular(series: Series, random: Generator) -> Iterator[Series]:
    """Yield a piece of slow sinus rhythm with baseline of random lengths put before its P waves."""
    first = random.integers(max(len(series.positions) - PIECE_S, 1))
    beats = slice(first, first + PIECE_S)
    positions, intervals = series.positions[beats], series.intervals_s[beats] * WORK_HZ
    if len(positions) < PIECE_S or series.labels.any() or np.nanmedian(intervals) < 0.72 * WORK_HZ:
        return
    added = random.exponential(log_uniform(0.08, 0.8, random) * WORK_HZ, PIECE_S - 1)
    added *= (random.random(len(added)) < random.uniform(0.3, 1.3)) & (
        intervals[:-1] > 0.7 * WORK_HZ
    )
    rests = np.rint(positions[1:] - 0.3 * WORK_HZ).astype(int)
    repeats = np.ones(int(positions[-1]), int)
    repeats[rests] += added.astype(int)
    repeats[: int(positions[0])] = 0
    signal = np.repeat(series.coarse[: len(repeats)], repeats).astype(np.float64)
    signal += random.normal(0, np.median(np.abs(np.diff(series.coarse))) / 2, len(signal))
    yield detected(series.subject, signal, WORK_HZ, NOT_AF)


def _hand_held(folder: Path) -> Iterator[Series]:
    with (folder / "REFERENCE.csv").open() as file:
        for number, (name, label) in enumerate(csv.reader(file)):
            if number % CINC_STRIDE[label] == 0:
                record = wfdb.rdrecord(folder / name)
                yield detected(name, record.p_signal[:, 0], record.fs, int(label == "A"))


def _resting(folder: Path, random: Generator) -> Iterator[Series]:
    """Yield lead II and another of each AF, and of a third of the other recordings."""
    with (folder / "labels.csv").open() as file:
        for number, row in enumerate(csv.DictReader(file)):
            if (is_af := row["label"] == "AFIB") or number % 3 == 0:
                record = wfdb.rdrecord(folder / row["record_id"])
                for signal in record.p_signal.T[[1, random.integers(2, 12)]]:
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
