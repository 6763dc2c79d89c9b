"""Beats and waves scored against cardiologists' marks. Counts and errors are pooled."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb
from numpy.typing import ArrayLike

from featurestore._jit.arrays import Floats, Indices

Detector = Callable[[Floats, float], ArrayLike]
Delineator = Callable[[Floats, float], Mapping[str, ArrayLike]]

# The matching window of ANSI/AAMI EC57.
TOLERANCE_S = 0.15
BEAT_SYMBOLS = tuple("NLRBAaJSVrFejnE/fQ?")
WAVE_OF_SYMBOL = {"p": "p", "N": "qrs", "t": "t"}
SCORED_POINTS = ("p_onset", "p_offset", "qrs_onset", "qrs_offset", "t_offset")
SCORED_LEADS = ("i", "ii")


@dataclass(frozen=True)
class Agreement:
    """How found points compare with marked ones. Agreements add up."""

    errors_ms: tuple[float, ...] = ()
    """Found less marked, for each pair."""
    missed: int = 0
    invented: int = 0

    def __add__(self, other: "Agreement") -> "Agreement":
        return Agreement(
            self.errors_ms + other.errors_ms,
            self.missed + other.missed,
            self.invented + other.invented,
        )

    @property
    def f1_percent(self) -> float:
        """The harmonic mean of sensitivity and precision."""
        paired = 2 * len(self.errors_ms)
        return 100 * paired / (paired + self.missed + self.invented)

    @property
    def mean_ms(self) -> float:
        """The mean error: positive if points are found late."""
        return float(np.mean(self.errors_ms))

    @property
    def sd_ms(self) -> float:
        """The standard deviation of the errors."""
        return float(np.std(self.errors_ms))


def compare(
    marked: ArrayLike, found: ArrayLike, fs_hz: float, span: tuple[float, float] = (0, np.inf)
) -> Agreement:
    """Pair points one to one, the closest first. Outside the span, no point counts as invented."""
    marks, points = np.asarray(marked, float), np.asarray(found, float)
    points = np.sort(points[np.isfinite(points)])
    firsts = points.searchsorted(marks - TOLERANCE_S * fs_hz)
    stops = points.searchsorted(marks + TOLERANCE_S * fs_hz, "right")
    pairs = [
        (mark, point) for mark in range(len(marks)) for point in range(firsts[mark], stops[mark])
    ]
    is_missed, is_invented = np.ones(len(marks), bool), np.ones(len(points), bool)
    errors_ms = []
    for mark, point in sorted(pairs, key=lambda pair: abs(points[pair[1]] - marks[pair[0]])):
        if is_missed[mark] and is_invented[point]:
            is_missed[mark] = is_invented[point] = False
            errors_ms.append(1000 * (points[point] - marks[mark]) / fs_hz)
    is_invented &= (span[0] <= points) & (points <= span[1])
    return Agreement(tuple(errors_ms), int(is_missed.sum()), int(is_invented.sum()))


def records_in(folder: Path) -> list[Path]:
    """Return the folder's WFDB records, as paths without an extension."""
    return [header.with_suffix("") for header in sorted(folder.glob("*.hea"))]


def score_beats(
    records: Iterable[Path], detect: Detector, leads: int | slice = 0
) -> tuple[Agreement, float]:
    """Return the agreement on a lead of each record, and seconds of signal per CPU second."""
    total, signal_s, cpu_s = Agreement(), 0.0, 0.0
    for path in records:
        record, notes = wfdb.rdrecord(path), wfdb.rdann(str(path), "atr")
        signal = record.p_signal[:, leads].copy()
        if signal_s == 0:
            detect(signal, record.fs)  # Imports and compilation aren't timed.
        started = time.process_time()
        found = np.asarray(detect(signal, record.fs))
        cpu_s += time.process_time() - started
        signal_s += len(signal) / record.fs
        marked = notes.sample[np.isin(notes.symbol, BEAT_SYMBOLS)]
        total += compare(_outside_flutter(marked, notes), _outside_flutter(found, notes), record.fs)
    return total, signal_s / cpu_s


def _outside_flutter(samples: Indices, notes: wfdb.Annotation) -> Indices:
    """Ventricular flutter, which is marked by brackets, has no beats to agree on."""
    brackets = notes.sample[np.isin(notes.symbol, ["[", "]"])]
    return samples[brackets.searchsorted(samples) % 2 == 0]


def score_waves(records: Iterable[Path], delineate: Delineator) -> dict[str, Agreement]:
    """Return the agreement on each scored point in leads I and II of ludb's records."""
    totals = dict.fromkeys(SCORED_POINTS, Agreement())
    for path in records:
        record = wfdb.rdrecord(path, channel_names=list(SCORED_LEADS))
        for lead, signal in zip(SCORED_LEADS, record.p_signal.T, strict=True):
            notes = wfdb.rdann(str(path), lead)
            found, span = delineate(signal.copy(), record.fs), (notes.sample[0], notes.sample[-1])
            for point in SCORED_POINTS:
                totals[point] += compare(_marked(notes, point), found[point], record.fs, span)
    return totals


def _marked(notes: wfdb.Annotation, point: str) -> list[int]:
    """A wave is marked at its peak, between an opening and a closing parenthesis."""
    wave, bound = point.split("_")
    step, parenthesis = (1, "(") if bound == "onset" else (-1, ")")
    return [
        notes.sample[i]
        for i, symbol in enumerate(notes.symbol)
        if symbol == parenthesis
        and 0 <= i + step < len(notes.symbol)
        and WAVE_OF_SYMBOL.get(notes.symbol[i + step]) == wave
    ]
