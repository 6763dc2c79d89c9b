"""ECG whose beats have known types, for fitting and scoring the beat classifier."""

import ast
import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import wfdb

from featurestore._jit.arrays import Floats, Indices
from featurestore.signal.beat_types import NORMAL, SUPRAVENTRICULAR, UNKNOWN, VENTRICULAR
from featurestore.signal.filters import bandpass, resample
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.simulation import Episode, simulate

HOLTERS = ("mitdb", "svdb", "cpsc2021")
# A fusion or unclassifiable beat counts neither for nor against.
UNSCORED = -1
TYPE_OF_SYMBOL = {
    **dict.fromkeys("NLRBejn", NORMAL),
    **dict.fromkeys("AaJS", SUPRAVENTRICULAR),
    **dict.fromkeys("VEr", VENTRICULAR),
    "/": UNKNOWN,
    **dict.fromkeys("FfQ?!", UNSCORED),
}
PTBXL_FOLDS = ("1", "2")  # The others are left for testing models that learn from these types.
# PTB-XL's statements under which some beats aren't normal, and those of wide normal beats.
ECTOPIC = {"PVC", "PAC", "PRC(S)", "BIGU", "TRIGU", "SVARR", "SVTAC", "PSVT", "3AVB"}
WIDE = {"CLBBB", "CRBBB", "IVCD", "WPW"}
IRREGULAR = {"AFIB", "AFLT", "SARRH"}
PTBXL_HZ, FEWEST_BEATS = 100.0, 5
PIECES_S = (10, 10, 30, 30, 30, 30, 60, 300)
SWAY = 0.35  # at most: the standard deviation of the angle in radians, and of the log gain
RATES_HZ = (100.0, 128.0, 250.0, 300.0, 500.0)


@dataclass(frozen=True)
class Example:
    """One lead, with the true beats and their types."""

    source: str
    subject: str
    signal: Floats
    fs_hz: float
    beats: Indices
    types: Indices

    def between(self, start: int, stop: int) -> "Example":
        """Return a piece."""
        inside = (start <= self.beats) & (self.beats < stop)
        signal = self.signal[start:stop].copy()
        return replace(
            self, signal=signal, beats=self.beats[inside] - start, types=self.types[inside]
        )


def holters(data: Path, sources: tuple[str, ...] = HOLTERS) -> Iterator[tuple[Example, Example]]:
    """Yield the two leads of each annotated record."""
    for header in sorted(path for name in sources for path in data.glob(f"{name}/*.hea")):
        path, source = header.with_suffix(""), header.parent.name
        record, notes = wfdb.rdrecord(path), wfdb.rdann(str(path), "atr")
        marks = [
            (sample, TYPE_OF_SYMBOL[symbol])
            for sample, symbol in zip(notes.sample, notes.symbol, strict=True)
            if symbol in TYPE_OF_SYMBOL
        ]
        beats, types = np.array(marks).T
        subject = path.name.split("_")[1] if source == "cpsc2021" else path.name
        first, second = (
            Example(source, subject, np.nan_to_num(lead), float(record.fs), beats, types)
            for lead in record.p_signal.T
        )
        yield first, second


def pieces(first: Example, second: Example, random: np.random.Generator) -> Iterator[Example]:
    """Yield the pieces that hold other than normal beats, and some of the rest.

    Each is a mixture of the two leads, and so shows the same heart from another side. In some,
    that side and the gain sway, as with breathing, so that normal beats differ from one another.
    """
    start = 0
    while (stop := start + round(random.choice(PIECES_S) * first.fs_hz)) < len(first.signal):
        one, other, start = first.between(start, stop), second.between(start, stop), stop
        if (one.types > NORMAL).mean() > 0.02 or random.random() < 0.3:
            depth = random.uniform(0, SWAY) if random.random() < 0.5 else 0.0
            angle = random.normal(0, 0.8) + depth * _sway(one, random)
            along, across = (each.signal - np.median(each.signal) for each in (one, other))
            mixture = np.cos(angle) * along + np.sin(angle) * across
            yield replace(one, signal=np.exp(depth * _sway(one, random)) * mixture)


def _sway(example: Example, random: np.random.Generator) -> Floats:
    """Return a curve through a standard normal value every second."""
    time_s = np.arange(len(example.signal)) / example.fs_hz
    knots_s = np.arange(time_s[-1] + 1)
    return np.interp(time_s, knots_s, random.standard_normal(len(knots_s)))


def _resting_records(data: Path) -> Iterator[tuple[Path, dict[str, str], set[str]]]:
    """Yield the path of each of PTB-XL's records, its row in the database and its statements."""
    folder = data / "ptbxl-folds"
    with (folder / "ptbxl_database.csv").open() as file:
        for row in csv.DictReader(file):
            if row["strat_fold"] in PTBXL_FOLDS:
                yield folder / row["filename_lr"], row, set(ast.literal_eval(row["scp_codes"]))


def resting_leads(data: Path, random: np.random.Generator) -> Iterator[tuple[Example, int]]:
    """Yield unmarked leads of PTB-XL in which every beat is of one type, and that type.

    They show the shapes of far more hearts than the Holters do: bundle-branch blocks above all.
    """
    nothing = np.empty(0, np.int64)
    for path, row, codes in _resting_records(data):
        if codes & ECTOPIC or row["extra_beats"]:
            continue
        count = 8 if codes & IRREGULAR else 6 if "PACE" in codes else 3 if codes & WIDE else 1
        if count > 1 or random.random() < 0.4:
            for lead in random.permutation(wfdb.rdrecord(path).p_signal.T)[:count]:
                example = Example(
                    "ptbxl", row["patient_id"], lead.copy(), PTBXL_HZ, nothing, nothing
                )
                yield example, UNKNOWN if "PACE" in codes else NORMAL


def ectopic_leads(data: Path) -> Iterator[Example]:
    """Yield every lead of PTB-XL's records with PVCs or PACs, whose beats a rule has typed.

    The statements say which ectopy a record has, and twelve leads together show which beats it is,
    even where one lead hardly does. That gives several times the Holters' hearts with ectopy.
    """
    for path, row, codes in _resting_records(data):
        if "PACE" in codes or not codes & {"PVC", "PAC"}:
            continue
        leads = wfdb.rdrecord(path).p_signal.T.copy()
        by_lead = sorted((detect_beats(lead, PTBXL_HZ) for lead in leads), key=len)
        beats = by_lead[len(by_lead) // 2]
        if len(beats) >= FEWEST_BEATS:
            types = _types_by_rule(leads, beats, codes)
            if (types > NORMAL).any():
                for lead in leads:
                    yield Example("ptbxl", row["patient_id"], lead, PTBXL_HZ, beats, types)


def _types_by_rule(leads: Floats, beats: Indices, codes: set[str]) -> Indices:
    """Return the types that timing and the likeness of complexes leave in no doubt."""
    rr = np.diff(beats)
    prematurity = np.r_[1, rr / np.median(rr)]
    filtered = np.array([bandpass(lead, PTBXL_HZ, 1, 30) for lead in leads]).T

    def complexes(shift: int) -> Floats:
        samples = beats[:, None] + shift + np.arange(-8, 9)
        return filtered.take(samples, axis=0, mode="clip").reshape(len(beats), -1)

    usual = np.median(complexes(0)[1:][prematurity[1:] >= 1], axis=0)
    likeness = np.max([np.corrcoef(usual, complexes(k))[0, 1:] for k in range(-4, 5)], axis=0)
    in_af = bool(codes & {"AFIB", "AFLT"})
    types = np.where((likeness > 0.9) & ((prematurity > 0.92) | in_af), NORMAL, UNSCORED)
    if "PVC" in codes:
        types[(likeness < 0.75) & (prematurity < 1)] = VENTRICULAR
    if "PAC" in codes and not in_af:
        is_conducted = likeness > (0.9 if "PVC" in codes else 0.6)
        types[is_conducted & (prematurity < 0.85)] = SUPRAVENTRICULAR
    return types


def simulated(count: int, random: np.random.Generator) -> Iterator[Example]:
    """Yield simulated ECG with what the databases have little of: long runs, block and extremes."""
    kinds = ("svt", "vt", "bigeminy", "atrial_bigeminy", "paced", "pause", "block", "af", "pac")
    for seed in range(count):
        duration_s, kind = float(random.choice([10, 30, 30, 90])), str(random.choice(kinds))
        length_s = duration_s * random.uniform(0.05, 0.7)
        episode = Episode(kind, random.uniform(1, duration_s - length_s), length_s)
        is_plain = random.random() < 0.35
        ecg = simulate(
            str(random.choice(["normal", "af", "ectopic", "paced"], p=(0.4, 0.2, 0.3, 0.1)))
            if is_plain
            else "normal",
            fs_hz=float(random.choice(RATES_HZ)),
            duration_s=duration_s,
            seed=2_000_000 + seed,
            heart_rate_bpm=np.exp(random.uniform(*np.log((25, 260)))) if is_plain else None,
            noise_mv=random.choice([0, 0.01, 0.03, 0.06]),
            shape={"sinus_arrhythmia": random.uniform(0.05, 0.2)} if seed % 4 == 0 else None,
            episodes=[] if is_plain else [episode],
        )
        types = np.array([TYPE_OF_SYMBOL[symbol] for symbol in ecg.symbols], np.int64)
        yield Example("simulated", str(seed), ecg.signal, ecg.fs_hz, ecg.beats, types)


def made_harder(example: Example, random: np.random.Generator) -> Example:
    """Return the example faster or slower, through another recorder, and with bursts of noise."""
    fs_hz, new_fs_hz = example.fs_hz * np.exp(random.uniform(-0.2, 0.2)), random.choice(RATES_HZ)
    signal = example.signal
    if random.random() < 0.5:
        signal = bandpass(signal, fs_hz, random.uniform(0.3, 2), random.uniform(25, 60), 1)
    ratio = round(new_fs_hz / fs_hz, 1)  # Few ratios need few sets of taps.
    signal = resample(signal, 1.0, ratio)
    fs_hz, beats = fs_hz * ratio, np.rint(example.beats * ratio).astype(np.int64)
    size, time_s = bandpass(signal, fs_hz, 3, 30).std(), np.arange(len(signal)) / fs_hz
    for low_hz, high_hz, gain in ((0.1, 1, 1.5), (1, 8, 1.0), (10, 45, 0.6)):
        if random.random() < 0.4:
            noise = bandpass(random.standard_normal(len(signal)), fs_hz, low_hz, high_hz)
            knots_s = np.arange(0, time_s[-1] + 2, 2)
            bursts = np.interp(time_s, knots_s, random.lognormal(-1.5, 1.0, len(knots_s)))
            signal = signal + random.uniform(0, gain) * size * bursts * noise / noise.std()
    return replace(example, signal=signal, fs_hz=fs_hz, beats=beats)
