"""Accuracy and speed of `detect_beats` and `delineate`, beside sleepecg and NeuroKit2.

    python -m benchmarks.detection DATA [--held-out]

DATA holds mitdb, nstdb, cpsc2021 and ludb. The shipped weights were fitted on those records, so
--held-out fits others (about five minutes), and scores each record by weights that never saw its
subject.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import featurestore
from benchmarks.detection_scores import (
    SCORED_POINTS,
    Agreement,
    Delineator,
    Detector,
    records_in,
    score_beats,
    score_waves,
)
from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore.signal.delineation import cnn
from featurestore.signal.delineation import delineate as delineation
from featurestore.signal.delineation.waves import POINTS
from featurestore.signal.qrs import detect

BEAT_DATABASES = ("mitdb", "nstdb", "cpsc2021")
NEUROKIT_COLUMNS = ("P_Onsets", "P_Offsets", "R_Onsets", "R_Offsets", "T_Offsets")


def our_waves(signal: Floats, fs_hz: float, method: str = "default") -> dict[str, ArrayLike]:
    """Return the columns of `delineate`."""
    return featurestore.delineate(signal, fs_hz, method=method).to_pydict()


def _sleepecg_beats(signal: Floats, fs_hz: float) -> ArrayLike:
    import sleepecg

    return sleepecg.detect_heartbeats(signal, fs_hz)


def _neurokit_beats(signal: Floats, fs_hz: float) -> Indices:
    import neurokit2

    return neurokit2.ecg_peaks(neurokit2.ecg_clean(signal, fs_hz), fs_hz)[1]["ECG_R_Peaks"]


def _neurokit_waves(signal: Floats, fs_hz: float) -> dict[str, ArrayLike]:
    import neurokit2

    clean, beats = neurokit2.ecg_clean(signal, fs_hz), _neurokit_beats(signal, fs_hz)
    if len(beats) < 2:  # NeuroKit2 would raise.
        return {point: [] for point in SCORED_POINTS}
    _, waves = neurokit2.ecg_delineate(clean, beats, fs_hz, method="prominence")
    columns = zip(SCORED_POINTS, NEUROKIT_COLUMNS, strict=True)
    return {point: waves[f"ECG_{column}"] for point, column in columns}


DETECTORS: dict[str, Detector] = {
    "default": featurestore.detect_beats,
    "sombrero": partial(featurestore.detect_beats, method="sombrero"),
    "bandpass": partial(featurestore.detect_beats, method="bandpass"),
    "sleepecg": _sleepecg_beats,
    "NeuroKit2": _neurokit_beats,
}
DELINEATORS: dict[str, Delineator] = {
    "default": our_waves,
    "slope": partial(our_waves, method="slope"),
    "NeuroKit2, prominence": _neurokit_waves,
}


def report_peers(data: Path) -> None:
    """Print a table of the detectors and one of the delineators."""
    _print_heading("Beat F1, %", *BEAT_DATABASES, "Speed on mitdb, sleepecg = 1")
    results = {
        name: [score_beats(records_in(data / database), detect) for database in BEAT_DATABASES]
        for name, detect in DETECTORS.items()
    }
    _, peer_speed = results["sleepecg"][0]
    for name, scores in results.items():
        agreements, speeds = zip(*scores, strict=True)
        _print_row(name, *map(_beat_cell, agreements), f"{speeds[0] / peer_speed:.2f}")
    _print_heading("F1 %, error in ms", *SCORED_POINTS)
    for name, delineate in DELINEATORS.items():
        _print_row(
            name, *map(_wave_cell, score_waves(records_in(data / "ludb"), delineate).values())
        )


def report_held_out_beats(data: Path) -> None:
    """Print the default detector's F1 in two folds of subjects."""
    from benchmarks import detection_examples, fit_detector

    lessons = fit_detector.prepare(detection_examples.training_examples(data))
    totals = dict.fromkeys(BEAT_DATABASES, Agreement())
    for is_held in _folds({lesson.subject for lesson in lessons}):
        weights = fit_detector.fit([lesson for lesson in lessons if not is_held(lesson.subject)])
        for database in BEAT_DATABASES:
            records = records_in(data / database)
            if held := [path for path in records if is_held(detection_examples.subject_of(path))]:
                totals[database] += score_beats(
                    held, partial(detect.detect_beats, weights=weights)
                )[0]
    _print_heading("Beat F1, %", *BEAT_DATABASES)
    _print_row("default, held out", *map(_beat_cell, totals.values()))


def report_held_out_waves(data: Path) -> None:
    """Print the default delineator's agreement in two folds of subjects."""
    from benchmarks import delineation_examples, detection_examples, fit_delineator

    lessons = fit_delineator.prepare(delineation_examples.training_examples(data))
    totals = dict.fromkeys(SCORED_POINTS, Agreement())
    for is_held in _folds({lesson.subject for lesson in lessons}):
        network = fit_delineator.fit([lesson for lesson in lessons if not is_held(lesson.subject)])
        records = records_in(data / "ludb")
        held = [path for path in records if is_held(detection_examples.subject_of(path))]
        for point, agreement in score_waves(held, partial(_waves_by, network)).items():
            totals[point] += agreement
    _print_heading("F1 %, error in ms", *SCORED_POINTS)
    _print_row("default, held out", *map(_wave_cell, totals.values()))


def _folds(subjects: set[str]) -> list[Callable[[str], bool]]:
    """Return, for each fold, a test of whether it holds a subject. Simulated ECG is in none."""
    people = sorted(subjects - {"simulated"})
    return [frozenset(people[fold::2]).__contains__ for fold in range(2)]


def _waves_by(network: cnn.DelineatorNetwork, signal: Floats, fs_hz: float) -> dict[str, ArrayLike]:
    beats = detect.detect_beats(signal, fs_hz)
    points = delineation.delineate(signal, fs_hz, beats, network=network).points
    return dict(zip(POINTS, np.where(points == ABSENT, np.nan, points), strict=True))


def _beat_cell(agreement: Agreement) -> str:
    return f"{agreement.f1_percent:.2f}"


def _wave_cell(agreement: Agreement) -> str:
    return f"{agreement.f1_percent:.1f}, {round(agreement.mean_ms)} ± {agreement.sd_ms:.1f}"


def _print_heading(*titles: str) -> None:
    print()
    _print_row(*titles)
    _print_row(*["---"] * len(titles))


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="neurokit2")
    if arguments.held_out:
        report_held_out_beats(arguments.data)
        report_held_out_waves(arguments.data)
    else:
        report_peers(arguments.data)
