"""Annotated ECG for fitting the QRS detector: real pieces, simulated ones, and both made harder."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import wfdb

from benchmarks.detection_edits import FS_HZ, Example, leads_made_harder, made_harder, paced_rhythm
from benchmarks.detection_scores import BEAT_SYMBOLS, records_in
from featurestore._jit.arrays import Floats, Indices
from featurestore.signal.filters import bandpass, resample
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.simulation import Episode, simulate, simulate_leads

PIECE_S = 30
SIMULATED_COUNT, BLOCK_COUNT = 1200, 500
# How many harder copies each example gets. Few people stand behind the many pieces of Holters.
HARDER_COPIES = {"mitdb": 2, "svdb": 1, "cpsc2021": 5, "ludb": 3, "ptbxl": 2, "simulated": 2}
MOTION_FS_HZ = 360.0
# nstdb adds noise for two minutes in every four, from the fifth minute on.
MOTION_SPANS_S = [(start, start + 120) for start in (300, 540, 780)]
# PTB-XL has no beat marks. A beat is where this many of its 12 leads have one, and a record is
# used only if no other place has more than a few.
LEAST_VOTES, MOST_STRAY_VOTES = 9, 4
SIMULATED_RHYTHMS = ("normal", "normal", "af", "af", "ectopic", "block", "bigeminy")
SIMULATED_EPISODES = {
    "vt": (110, 260),
    "svt": (130, 240),
    "paced": (50, 110),
    "flutter": (40, 150),
    "complete_block": (20, 50),
    "standstill": (1, 1),
    "pause": (1, 1),
}


def training_examples(data: Path, seed: int = 0) -> Iterator[Example]:
    """Yield each real or simulated example as it is, and then made harder in several ways."""
    motion = electrode_motion(data)
    # Each source has its own random numbers, so that a change in one leaves the others as they are.
    sources = (
        real_examples(data, np.random.default_rng(seed)),
        simulated_examples(SIMULATED_COUNT, np.random.default_rng(seed + 1)),
        block_examples(BLOCK_COUNT, np.random.default_rng(seed + 2)),
    )
    for number, examples in enumerate(sources):
        random = np.random.default_rng(seed + number * len(sources))
        for example in examples:
            yield example
            for _ in range(HARDER_COPIES[example.subject.split("/")[0]]):
                yield made_harder(example, motion, random)


def lead_groups(data: Path, seed: int = 0) -> Iterator[list[Example]]:
    """Yield two or three simultaneous leads, as they are or each with faults of its own."""
    random, motion = np.random.default_rng(seed), electrode_motion(data)
    examples = real_examples(data, np.random.default_rng(seed))
    for _, same in groupby(examples, lambda each: (each.subject, each.beats.tobytes())):
        leads = list(same)[:3]
        if len(leads) > 1 and len(leads[0].beats) > 3:
            yield leads
            yield leads_made_harder(leads, motion, random)


def real_examples(data: Path, random: np.random.Generator) -> Iterator[Example]:
    """Yield both leads of the Holters in pieces, and leads of ludb and of PTB-XL's first fold."""
    for database in ("mitdb", "svdb", "cpsc2021"):
        for path in records_in(data / database):
            yield from holter_pieces(path)
    for path in records_in(data / "ludb"):
        yield from _ludb_leads(path)
    with (data / "ptbxl-folds/ptbxl_database.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["strat_fold"] == "1":
                path = data / "ptbxl-folds" / row["filename_lr"]
                yield from _ptbxl_leads(path, f"ptbxl/{row['patient_id']}", random)


def subject_of(record: Path) -> str:
    """Return a name that all records of one person share."""
    if record.parent.name == "cpsc2021":
        return f"cpsc2021/{record.name.split('_')[1]}"
    if record.parent.name == "nstdb":
        return f"mitdb/{record.name[:3]}"
    return f"{record.parent.name}/{record.name}"


def _example(subject: str, lead: Floats, fs_hz: float, beats: Indices, wide: Indices) -> Example:
    signal = resample(np.nan_to_num(lead).astype(float), fs_hz, FS_HZ)
    marks = (
        np.minimum(each * FS_HZ / fs_hz, len(signal) - 1).astype(int) for each in (beats, wide)
    )
    return Example(subject, signal, FS_HZ, *marks)


def holter_pieces(path: Path) -> Iterator[Example]:
    """Yield each piece of an annotated record, a lead at a time."""
    record, notes = wfdb.rdrecord(path), wfdb.rdann(str(path), "atr")
    symbols, length = np.array(notes.symbol), round(PIECE_S * record.fs)
    for start in range(0, record.sig_len - length, length):
        inside = (start <= notes.sample) & (notes.sample < start + length)
        if "!" in symbols[inside]:  # Ventricular flutter has no beats to mark.
            continue
        beats = notes.sample[inside & np.isin(symbols, BEAT_SYMBOLS)] - start
        ventricular = notes.sample[inside & (symbols == "V")] - start
        for lead in record.p_signal[start : start + length].T:
            yield _example(subject_of(path), lead, record.fs, beats, ventricular)


def _ludb_leads(path: Path) -> Iterator[Example]:
    record = wfdb.rdrecord(path)
    for name, lead in zip(record.sig_name, record.p_signal.T, strict=True):
        notes = wfdb.rdann(str(path), name)
        beats = notes.sample[np.array(notes.symbol) == "N"]
        if len(beats) > 2:
            # The first and last beats of a record aren't marked.
            margin = np.diff(beats).min() * 6 // 10
            start, stop = max(beats[0] - margin, 0), beats[-1] + margin
            yield _example(subject_of(path), lead[start:stop], record.fs, beats - start, beats[:0])


def agreed_beats(leads: Floats, fs_hz: float) -> Indices | None:
    """Return the beats that the shipped detector finds in most of 12 leads; None if in doubt."""
    marks = np.sort(np.concatenate([detect_beats(lead.copy(), fs_hz) for lead in leads.T]))
    places = np.split(marks, np.flatnonzero(np.diff(marks) > 0.07 * fs_hz) + 1)
    margin = 0.15 * fs_hz
    places = [each for each in places if len(each) and margin < each[0] < len(leads) - margin]
    beats = np.array([np.median(each) for each in places if len(each) >= LEAST_VOTES], np.int64)
    if len(beats) < 3 or any(MOST_STRAY_VOTES < len(each) < LEAST_VOTES for each in places):
        return None
    return beats


def _ptbxl_leads(path: Path, subject: str, random: np.random.Generator) -> Iterator[Example]:
    """Yield two leads, and the one among some mixtures of leads whose QRS complex is smallest.

    Such a mixture is what an electrode at right angles to the QRS axis records.
    """
    record = wfdb.rdrecord(path)
    if (beats := agreed_beats(record.p_signal, record.fs)) is None:
        return
    margin = round(0.25 * record.fs)
    beats = beats[(margin <= beats) & (beats < record.sig_len - margin)] - margin
    leads = record.p_signal[margin:-margin]
    mixtures = leads @ (random.normal(size=(12, 8)) * (random.random((12, 8)) < 0.4))
    slopes = np.diff(mixtures, axis=0) ** 2
    near = np.abs(np.arange(len(slopes))[:, None] - beats).min(axis=1) < 0.06 * record.fs
    smallest = np.argmin((slopes[near].sum(axis=0) + 1e-9) / (slopes.sum(axis=0) + 1e-9))
    for lead in (*leads.T[random.choice(12, 2, replace=False)], mixtures[:, smallest]):
        yield _example(subject, lead, record.fs, beats, beats[:0])


def simulated_examples(count: int, random: np.random.Generator) -> Iterator[Example]:
    """Yield simulated ECG from 18 to 340 beats a minute, in rhythms that the databases lack."""
    for seed in range(1_000_000, 1_000_000 + count):
        rhythm, rate_bpm = random.choice(SIMULATED_RHYTHMS), np.exp(random.uniform(2.9, 5.83))
        duration_s, episodes = random.choice([10, 20, 30]), []
        if rhythm != "normal":
            rate_bpm = np.clip(rate_bpm, 25, 190)
        if 45 < rate_bpm < 130 and random.random() < 0.8:
            kind = random.choice(list(SIMULATED_EPISODES))
            start_s, span_s = random.uniform([-0.3, 0.2], [0.6, 0.7 if "s" in kind else 1.5])
            rate = random.uniform(*SIMULATED_EPISODES[kind])
            episodes = [Episode(kind, start_s * duration_s, span_s * duration_s, rate)]
        options = {
            "fs_hz": FS_HZ,
            "duration_s": duration_s,
            "seed": seed,
            "heart_rate_bpm": rate_bpm,
            "noise_mv": random.choice([0, 0.01, 0.03]),
            "episodes": episodes,
            "shape": {"t_mv": random.uniform(-1.0, 1.6)} if random.random() < 0.3 else {},
        }
        if random.random() < 0.6:
            ecg = simulate(rhythm, **options)
        else:  # Lead II or a chest lead: in the others a simulated complex may vanish.
            ecg = simulate_leads(rhythm, **options)
            ecg = replace(ecg, signal=ecg.signal[:, random.choice([1, 6, 7, 8, 9])].copy())
        yield Example("simulated", ecg.signal, FS_HZ, ecg.beats, ecg.beats[ecg.symbols == "V"])


def block_examples(count: int, random: np.random.Generator) -> Iterator[Example]:
    """Yield simulated 2:1 and complete AV block, with P waves up to 0.65 times as tall as R."""
    for seed in range(2_000_000, 2_000_000 + count):
        kind = random.choice(["2:1", "wide", "narrow", "made-up"], p=[0.15, 0.45, 0.15, 0.25])
        r_mv, duration_s = random.uniform(0.5, 1.4), random.choice([10, 20, 30, 30])
        shape = {
            "r_mv": r_mv,
            "p_mv": r_mv * random.uniform(0.15, 0.65) * random.choice([1, 1, 1, -1]),
            "pr_s": random.uniform(0.13, 0.21),
        }
        draw = partial(simulate, fs_hz=FS_HZ, duration_s=duration_s, seed=seed)
        atria = partial(draw, heart_rate_bpm=random.uniform(52, 125), shape=shape)
        escape_bpm, p_waves = random.uniform(20, 50), np.zeros(1)
        if kind == "2:1":
            ecg = atria("block")
        elif kind == "wide":  # A quarter start in sinus rhythm.
            start_s = random.uniform(0, duration_s / 2) if random.random() < 0.25 else -3
            ecg = atria(episodes=[Episode("complete_block", start_s, 2 * duration_s, escape_bpm)])
        else:
            ecg = draw(heart_rate_bpm=escape_bpm, shape=shape | {"p_mv": 0.0}, noise_mv=0.0)
            p_waves = atria("standstill").signal
        example = Example("simulated", ecg.signal, FS_HZ, ecg.beats, ecg.beats[:0])
        if kind == "made-up":
            example = paced_rhythm(example, random)
        yield replace(example, signal=example.signal + p_waves)


def electrode_motion(data: Path) -> Floats:
    """Return the first three of the seven spells of noise that nstdb added to record 118."""
    noisy, clean = (wfdb.rdrecord(data / name).p_signal for name in ("nstdb/118e00", "mitdb/118"))
    spans = (np.array(MOTION_SPANS_S) * MOTION_FS_HZ).astype(int)
    spells = [
        resample(bandpass(added[start:stop].copy(), MOTION_FS_HZ, 0.3, 150.0), MOTION_FS_HZ, FS_HZ)
        for added in (noisy - clean).T
        for start, stop in spans
    ]
    return np.concatenate([spell / spell.std() for spell in spells])
