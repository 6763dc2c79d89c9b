"""Real, simulated and mixed signal, labelled for the network that tells ECG from what isn't."""

import csv
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal.windows import tukey

from benchmarks import simulated_artefacts as artefacts
from benchmarks.detection_examples import MOTION_FS_HZ, electrode_motion
from benchmarks.detection_scores import BEAT_SYMBOLS
from benchmarks.simulated_artefacts import FS_HZ, log_uniform
from featurestore._jit.arrays import Flags, Floats, Indices, Singles
from featurestore.signal.qrs.candidates import WORK_HZ, at_work_rate
from featurestore.signal.simulation import simulate
from featurestore.signal.usability.frames import (
    ECG,
    FIBRILLATION,
    FRAME,
    NOISE,
    NOT_ECG,
    TOO_FAST,
    band_by_frame,
    network_input,
)

FRAMES = 24
LENGTH = FRAMES * FRAME
# Labels that leave a choice. What vfdb marks as VT is often polymorphic, and has no beats to count.
TACHYCARDIA, NOISY_ECG, SMOOTH_ECG, UNLABELLED = range(ECG + 1, ECG + 5)
_ONLY = np.eye(ECG + 1, dtype=bool)
ALLOWED = np.vstack([_ONLY, _ONLY[ECG] | _ONLY[[FIBRILLATION, NOISE, NOT_ECG]], _ONLY.any(0)])
# VT whose autocorrelation reaches this is monomorphic, and must stay usable unless it is as fast
# as what the databases mark as flutter.
MONOMORPHIC_CORRELATION = 0.75
SLOWEST_FLUTTER_BPM = 185
LABEL_OF_RHYTHM = {
    "VT": TACHYCARDIA,
    **dict.fromkeys(("VF", "VFIB", "VFL"), FIBRILLATION),
    **dict.fromkeys(("NOISE", "ASYS"), UNLABELLED),
}
# The other records with such signals are in the archive `hard`, and so are left out.
OTHER_SIGNALS = ("mixedsignals", "multi-segment/fixed1/v102s_1")
SIMULATED_RATES_BPM = {
    **dict.fromkeys(("normal", "ectopic"), (18, 300)),
    **dict.fromkeys(("af", "flutter", "paced", "bigeminy", "block"), (45, 160)),
    "complete_block": (20, 50),
    "vt": (100, 240),
}
CHECKED_S = 30
# The noise's RMS as a share of the QRS peak, both in the band. Between the two, nobody could say.
READABLE_NOISE, DROWNING_NOISE = 0.22, 0.8


class Lead(NamedTuple):
    """One real signal."""

    subject: str
    signal: Singles
    fs_hz: float
    changes: Indices
    """A row of (sample, label) wherever the label changes, the first at sample 0."""
    beats: Indices | None = None
    wide_beats: Indices | None = None


class Piece(NamedTuple):
    """`LENGTH` samples at the working rate, with a label for each."""

    signal: Floats
    labels: Indices


def read_leads(data: Path) -> dict[str, list[Lead]]:
    """Return the real signals by their source. Of each three in CinC, the second is left out."""
    with (data / "cinc2017/REFERENCE.csv").open() as file:
        cinc = list(csv.reader(file))
    paths = {
        "holter": [*_records(data, "mitdb"), *_records(data, "svdb"), *_records(data, "cpsc2021")],
        "vfdb": _records(data, "vfdb"),
        "resting": [*_records(data, "ludb"), *_records(data, "ptbxl")[::3]],
        "hand-held": [data / "cinc2017" / name for name, label in cinc[::3] if label != "~"],
        "noisy": [
            data / "cinc2017" / name for name, label in cinc[::3] + cinc[2::3] if label == "~"
        ],
    }
    leads = {name: [lead for path in own for lead in _leads(path)] for name, own in paths.items()}
    for lead in leads["noisy"]:
        lead.changes[:, 1] = NOISY_ECG
    for lead in leads["vfdb"]:
        _blank_checks(lead, data / "hard/files")
    leads["other"] = [
        _plain(name, np.nan_to_num(signal, nan=np.nanmean(signal)), record.fs * per_frame, NOT_ECG)
        for name in OTHER_SIGNALS
        for record in [wfdb.rdrecord(data / "wfdb-samples" / name, smooth_frames=False)]
        for signal, per_frame, title in zip(
            record.e_p_signal, record.samps_per_frame, record.sig_name, strict=True
        )
        if title.upper() in ("ABP", "PLETH", "RESP")
    ]
    leads["motion"] = [_plain("motion", electrode_motion(data), MOTION_FS_HZ, NOISE)]
    return leads


def _records(data: Path, name: str) -> list[Path]:
    return sorted(header.with_suffix("") for header in (data / name).rglob("*.hea"))


def _plain(subject: str, signal: Floats, fs_hz: float, label: int) -> Lead:
    return Lead(subject, signal.astype(np.float32), float(fs_hz), np.array([[0, label]]))


def _leads(path: Path) -> Iterator[Lead]:
    record, changes, beats, wide = wfdb.rdrecord(path), [(0, ECG)], None, None
    if path.with_suffix(".atr").exists():
        notes = wfdb.rdann(str(path), "atr")
        beats = notes.sample[np.isin(notes.symbol, BEAT_SYMBOLS)]
        wide = notes.sample[np.isin(notes.symbol, list("VL/"))]
        changes += [
            (sample, LABEL_OF_RHYTHM.get(note.strip("(\0"), ECG))
            for sample, note in zip(notes.sample, notes.aux_note, strict=True)
            if note.startswith("(")
        ]
    for signal in np.nan_to_num(record.p_signal.T).astype(np.float32, order="C"):
        yield Lead(path.name, signal, float(record.fs), np.array(changes), beats, wide)


def _blank_checks(lead: Lead, checks: Path) -> None:
    """Blank what the checks were cut from. Their names end in the record and the second."""
    for header in checks.glob(f"fibrillation_{lead.subject}_*.hea"):
        start_s = int(header.stem.rsplit("_", 1)[1])
        lead.signal[round(start_s * lead.fs_hz) : round((start_s + CHECKED_S) * lead.fs_hz)] = (
            np.nan
        )


class Examples:
    """Draws pieces of each label from some real signals and from the simulators, and mixes them."""

    def __init__(self, leads: dict[str, list[Lead]], random: Generator) -> None:
        self._leads, self._random = leads, random
        self._episodes: dict[int, list[tuple[Lead, int, int]]] = defaultdict(list)
        for lead in (*leads["vfdb"], *leads["holter"]):
            stops = [*lead.changes[1:, 0], len(lead.signal)]
            for (start, label), stop in zip(lead.changes, stops, strict=True):
                self._episodes[label] += [(lead, start, stop)] * int(stop > start)

    def draw(self) -> tuple[Singles, Flags]:
        """Return the network's input for one example, and the labels that each frame allows."""
        random = self._random
        signal, labels = self._piece()
        if random.random() < 0.3:
            other, start = self._piece(), random.integers(LENGTH)
            stop = min(start + random.integers(4 * FRAME, LENGTH), LENGTH)
            if (other.labels == FIBRILLATION).any():
                stop = min(stop, start + random.integers(3 * FRAME, 12 * FRAME))
            # Steps are joined, not samples, so that the joins leave no jump.
            steps = np.diff(signal, prepend=signal[0])
            inserted = np.diff(other.signal, prepend=other.signal[0])[start:stop]
            steps[start:stop] = inserted * log_uniform(0.3, 3, random)
            signal, labels[start:stop] = np.cumsum(steps), other.labels[start:stop]
        if random.random() < 0.1:
            start = random.integers(LENGTH)
            gap = slice(start, start + random.integers(20, 600))
            signal[gap.stop :] += signal[start] - signal[min(gap.stop, LENGTH - 1)]
            signal[gap], labels[gap] = signal[start], UNLABELLED
        band = band_by_frame(at_work_rate(signal, WORK_HZ))
        return network_input(band), ALLOWED[labels[FRAME // 2 :: FRAME]]

    def _piece(self) -> Piece:
        shares: dict[Callable[[], Piece], float] = {
            lambda: self._real("holter", 0.7, 1.4): 0.07,
            lambda: self._real("vfdb", 0.85, 1.1): 0.08,
            self._tachycardia: 0.03,
            lambda: self._real("noisy", 0.7, 1.4): 0.03,
            lambda: self._real("resting", 0.65, 0.8): 0.03,
            self._resting: 0.09,
            lambda: self._simulated(ECG, [artefacts.bare_complexes]): 0.03,
            self._low_voltage: 0.025,
            lambda: self._real("hand-held", 0.8, 1.25): 0.095,
            lambda: self._at_rate(self._random.uniform(150, 330), ECG): 0.05,
            self._simulated_rhythm: 0.035,
            lambda: self._at_rate(log_uniform(345, 800, self._random), TOO_FAST): 0.04,
            lambda: self._simulated_ecg("normal", 345, 800, TOO_FAST): 0.015,
            lambda: self._simulated_ecg("normal", 17, 35, ECG): 0.01,
            self._with_dropped_beats: 0.025,
            self._wide_rhythm: 0.06,
            lambda: self._episode(FIBRILLATION, 0.8, 1.4): 0.09,
            lambda: self._simulated(FIBRILLATION, [artefacts.fibrillation]): 0.04,
            self._noise: 0.13,
            lambda: self._real("other", 0.6, 1.4): 0.02,
            lambda: self._simulated(NOT_ECG, [artefacts.pulse]): 0.075,
            lambda: self._simulated(NOT_ECG, [artefacts.slow_wave]): 0.025,
            lambda: self._simulated(NOT_ECG, [artefacts.generator_wave]): 0.005,
        }
        weights = np.array(list(shares.values()))
        source = list(shares)[self._random.choice(len(shares), p=weights / weights.sum())]
        while not (np.isfinite((piece := source()).signal).all() and _band(piece.signal).any()):
            pass
        return self._with_noise(piece)

    def _with_noise(self, piece: Piece) -> Piece:
        """Return the piece at a standard size and either polarity, often with noise added."""
        random, (signal, labels) = self._random, piece
        signal = signal * random.choice([-1, 1]) / _usual_peak(signal)
        if random.random() < 0.15:
            hum = artefacts.hum(2 * LENGTH, random)[::2]
            signal += hum * min(log_uniform(0.05, 5, random), 0.1 / _band(hum).std())
        if random.random() < 0.45:
            return Piece(signal, labels)
        is_ecg = (labels == ECG).all()
        size = log_uniform(0.01, READABLE_NOISE if is_ecg else 0.12, random)
        if is_ecg and random.random() < 0.06:
            size, labels = log_uniform(DROWNING_NOISE, 3, random), np.full(LENGTH, NOISE)
            noise = self._simulated(
                NOISE, [artefacts.coloured_noise, artefacts.muscle_noise]
            ).signal
        elif is_ecg and random.random() < 0.08:
            size, labels = log_uniform(READABLE_NOISE, 1, random), np.full(LENGTH, NOISY_ECG)
            noise = self._real("motion", 0.7, 2).signal
        elif is_ecg and random.random() < 0.08:
            # Tremor looks like fibrillation, but the QRS complexes march through it.
            size, labels = random.uniform(0.1, 0.35), np.full(LENGTH, NOISY_ECG)
            noise = self._simulated(NOISE, [artefacts.fibrillation]).signal
        else:
            noise = self._noise().signal
        return Piece(signal + size * noise / (_band(noise).std() + 1e-9), labels)

    def _noise(self) -> Piece:
        random = self._random
        if random.random() < 0.2:
            return self._real("motion", 0.7, 1.5)
        kinds = [artefacts.muscle_noise, artefacts.hum, artefacts.converter_noise]
        kinds += [artefacts.coloured_noise] * 4 + [artefacts.knocks] * 2
        return self._simulated(NOISE, kinds)

    def _simulated(self, label: int, kinds: Sequence[Callable[[int, Generator], Floats]]) -> Piece:
        lead_in = round(2 * FS_HZ)
        signal = kinds[self._random.integers(len(kinds))](2 * LENGTH + lead_in, self._random)
        if self._random.random() < 0.3:
            signal = np.rint(signal / np.ptp(signal) * log_uniform(100, 2000, self._random))
        return self._cut(_plain("", signal, FS_HZ, label), lead_in, 1.0)

    def _real(self, source: str, slowest: float, fastest: float) -> Piece:
        lead, speed = self._any(source), log_uniform(slowest, fastest, self._random)
        room = len(lead.signal) - LENGTH * speed * lead.fs_hz / WORK_HZ
        return self._cut(lead, self._random.integers(max(room, 1)), speed)

    def _low_voltage(self) -> Piece:
        """Return the smallest of several leads: its QRS is often no larger than its P and T."""
        leads = [self._any("resting") for _ in range(12)]
        return self._resting(min(leads, key=lambda lead: np.ptp(np.diff(lead.signal)) * lead.fs_hz))

    def _resting(self, lead: Lead | None = None) -> Piece:
        """Return a 10 s recording, which is too short by itself, joined to its own start."""
        lead = lead or self._any("resting")
        twice = np.concatenate([lead.signal, lead.signal + lead.signal[-1] - lead.signal[0]])
        return self._cut(lead._replace(signal=twice), 0, log_uniform(0.85, 1.3, self._random))

    def _tachycardia(self) -> Piece:
        signal, labels = self._episode(TACHYCARDIA, 0.8, 1.1)
        band = _band(signal).ravel()[labels == TACHYCARDIA]
        if len(band) > 2 * WORK_HZ and np.isfinite(band).all():
            lags = np.arange(round(0.15 * WORK_HZ), round(0.6 * WORK_HZ))
            sums = np.array([band[lag:] @ band[:-lag] for lag in lags])
            periods = lags[sums > MONOMORPHIC_CORRELATION * (band @ band)]
            if len(periods) and 60 * WORK_HZ / periods[0] < SLOWEST_FLUTTER_BPM:
                labels[labels == TACHYCARDIA] = ECG
        return Piece(signal, labels)

    def _episode(self, label: int, slowest: float, fastest: float) -> Piece:
        episodes = self._episodes[label]
        weights = np.sqrt([stop - start for _, start, stop in episodes])
        lead, start, stop = episodes[self._random.choice(len(weights), p=weights / weights.sum())]
        first = self._random.integers(start, stop) - round(6 * lead.fs_hz)
        return self._cut(lead, max(first, 0), log_uniform(slowest, fastest, self._random))

    def _with_dropped_beats(self) -> Piece:
        """Return a Holter's ECG with a beat every 1.5 to 4 s, and baseline between."""
        lead, every_s = self._any("holter"), self._random.uniform(1.2, 3.3)
        start = self._random.integers(len(lead.signal))
        signal, labels = self._cut(lead, start, 1.0)
        gains, last_s = np.zeros(LENGTH), -np.inf
        time_s = np.arange(LENGTH) / WORK_HZ
        for beat_s in (lead.beats[lead.beats > start][:30] - start) / lead.fs_hz:
            if beat_s - last_s > every_s:
                gains, last_s = gains + (np.abs(time_s - beat_s - 0.1) < 0.35), beat_s
        slopes = np.diff(signal, prepend=signal[0]) * gains
        floor = self._random.normal(0, log_uniform(0.002, 0.04, self._random), LENGTH)
        return Piece(np.cumsum(slopes) + floor * np.ptp(signal), labels)

    def _wide_rhythm(self) -> Piece:
        """Return one real wide beat, widened further and repeated with no baseline between.

        Hyperkalaemia and slow VT look so, and are easily taken for flutter.
        """
        random = self._random
        while len((lead := self._any("holter")).wide_beats) < 10:
            pass
        period_s, width = 60 / random.uniform(70, 170), log_uniform(1, 2.2, random)
        own_s = min(period_s / width * random.uniform(1, 1.4), 0.6)
        first = max(random.choice(lead.wide_beats) - round(0.3 * own_s * lead.fs_hz), 0)
        beat = lead.signal[first:][: round(own_s * lead.fs_hz)].astype(np.float64)
        smoothing_s = log_uniform(0.002, 0.02, random)
        beat = gaussian_filter1d(beat, smoothing_s * lead.fs_hz)
        beat = (beat - np.linspace(beat[0], beat[-1], len(beat))) * tukey(len(beat), 0.2)
        lags_s, time_s = np.arange(len(beat)) * width / lead.fs_hz, np.arange(LENGTH) / WORK_HZ
        jitter = random.choice([0.01, 0.04, 0.12])
        starts_s = period_s * random.lognormal(0, jitter, round(15 / period_s)).cumsum() - 2
        signal = sum(
            np.interp(time_s - start_s, lags_s, beat) * random.lognormal(0, jitter)
            for start_s in starts_s
        )
        # The widest and smoothest can't be told from a pulse either.
        is_sharp = width < 1.3 and smoothing_s < 0.008
        return Piece(signal, np.full(LENGTH, ECG if is_sharp else SMOOTH_ECG))

    def _simulated_rhythm(self) -> Piece:
        rhythm = str(self._random.choice(list(SIMULATED_RATES_BPM)))
        return self._simulated_ecg(rhythm, *SIMULATED_RATES_BPM[rhythm], ECG)

    def _simulated_ecg(self, rhythm: str, lowest: float, highest: float, label: int) -> Piece:
        ecg = simulate(
            rhythm,
            fs_hz=FS_HZ if label == ECG else 1000.0,
            duration_s=13,
            seed=int(self._random.integers(10**6, 10**9)),
            heart_rate_bpm=log_uniform(lowest, highest, self._random),
            noise_mv=self._random.choice([0, 0.003, 0.02]),
        )
        return self._cut(_plain("", ecg.signal, ecg.fs_hz, label), 0, 1.0)

    def _at_rate(self, rate_bpm: float, label: int) -> Piece:
        """Return a Holter's ECG played faster, as an infant's or a small animal's looks."""
        while True:
            lead = self._any("holter")
            beats = lead.beats[self._random.integers(len(lead.beats)) :][: round(rate_bpm / 4)]
            rates_bpm = 60 * lead.fs_hz / np.diff(beats)
            if len(beats) > 30 and rates_bpm.std() < 0.12 * rates_bpm.mean():
                signal, labels = self._cut(lead, beats[0], rate_bpm / np.median(rates_bpm))
                return Piece(signal, np.where(labels == ECG, label, UNLABELLED))

    def _any(self, source: str) -> Lead:
        return self._leads[source][self._random.integers(len(self._leads[source]))]

    @staticmethod
    def _cut(lead: Lead, start: int, speed: float) -> Piece:
        """Return the piece from a sample on, at a speed. It is NaN if the lead is too short."""
        step = lead.fs_hz * speed / WORK_HZ
        samples = lead.signal[start : start + int((LENGTH + 1) * step)].astype(np.float64)
        signal = np.full(LENGTH, np.nan)
        if len(samples) > (LENGTH - 1) * step + 1 and np.isfinite(samples).all():
            signal[:] = at_work_rate(samples, lead.fs_hz * speed)[:LENGTH]
        rows = np.searchsorted(lead.changes[:, 0], start + step * np.arange(LENGTH), "right") - 1
        return Piece(signal, lead.changes[rows, 1])


def _band(signal: Floats) -> Singles:
    return band_by_frame(signal.astype(np.float32))


def _usual_peak(signal: Floats) -> float:
    """Return the median of the band's peaks in each 2 s, or a part of the highest if more."""
    peaks = np.abs(_band(signal)).reshape(-1, 4 * FRAME).max(axis=1)
    return float(max(np.median(peaks), 0.1 * peaks.max()))
