"""Accuracy and speed of `detect_beats` and `delineate`, beside sleepecg and NeuroKit2.

    python -m benchmarks.detection DATA [--held-out]

DATA holds mitdb, svdb, nstdb, cpsc2021, ludb and ptbxl-folds. The shipped weights were fitted on
those records, so --held-out fits others (about ten minutes), and scores each record, and hard cases
made from it, by weights that never saw its subject.
"""

import argparse
import warnings
from collections import defaultdict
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
from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.qrs import detect
from featurestore.signal.qrs.fusion import detect_beats_in_leads
from featurestore.signal.qrs.networks import DetectorWeights

BEAT_DATABASES = ("mitdb", "svdb", "nstdb", "cpsc2021")
NEUROKIT_COLUMNS = ("P_Onsets", "P_Offsets", "R_Onsets", "R_Offsets", "T_Offsets")


def our_waves(signal: Floats, fs_hz: float, method: str = "default") -> dict[str, ArrayLike]:
    """Return the columns of `delineate`."""
    return featurestore.delineate(signal, fs_hz, method=method).to_pydict()


def _sleepecg_beats(signal: Floats, fs_hz: float) -> ArrayLike:
    import sleepecg

    if np.isnan(signal).any():
        signal = bridge_gaps(signal, usable_stretches(signal, fs_hz))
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


def held_out_weights(data: Path) -> dict[Path, DetectorWeights]:
    """Return, for each annotated record, weights fitted without its fold of the subjects."""
    from benchmarks import fit_detector
    from benchmarks.detection_examples import lead_groups, subject_of, training_examples

    lessons = fit_detector.prepare(training_examples(data))
    records = [path for database in BEAT_DATABASES for path in records_in(data / database)]
    by_record = {}
    for is_held in _folds({subject_of(path) for path in records + records_in(data / "ludb")}):
        weights = fit_detector.fit([lesson for lesson in lessons if not is_held(lesson.subject)])
        groups = (group for group in lead_groups(data) if not is_held(group[0].subject))
        fit_detector.fit_votes(groups, weights)
        by_record |= {path: weights for path in records if is_held(subject_of(path))}
    return dict(sorted(by_record.items()))


def report_held_out_beats(weights: dict[Path, DetectorWeights]) -> None:
    """Print the default detector's F1 on each lead alone, and on both together."""
    _print_heading("Beat F1, %, held out", *BEAT_DATABASES)
    for name, detector, leads in (
        ("First lead", detect.detect_beats, 0),
        ("Second lead", detect.detect_beats, 1),
        ("Both together", detect_beats_in_leads, slice(None)),
    ):
        totals = dict.fromkeys(BEAT_DATABASES, Agreement())
        for path, own in weights.items():
            totals[path.parent.name] += score_beats([path], partial(detector, weights=own), leads)[
                0
            ]
        _print_row(name, *map(_beat_cell, totals.values()))


def report_hard_cases(weights: dict[Path, DetectorWeights]) -> None:
    """Print, for each kind of case, the share with no error and the F1, beside sleepecg's."""
    from benchmarks.detection_cases import KINDS, hard_cases, score_case

    scores = defaultdict(list)
    for path, own in weights.items():
        detectors = (partial(detect.detect_beats, weights=own), _sleepecg_beats)
        for kind, example in hard_cases(path) if path.parent.name != "nstdb" else ():
            scores[kind].append([score_case(example, detector) for detector in detectors])
    _print_heading("Cases without an error, % (F1, %)", "default, held out", "sleepecg")
    for kind in KINDS:
        _print_row(kind, *map(_cases_cell, zip(*scores[kind], strict=True)))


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


def _cases_cell(agreements: tuple[Agreement, ...]) -> str:
    faultless = np.mean([each.missed + each.invented == 0 for each in agreements])
    return f"{100 * faultless:.1f} ({_beat_cell(sum(agreements, Agreement()))})"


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
        fitted = held_out_weights(arguments.data)
        report_held_out_beats(fitted)
        report_hard_cases(fitted)
        report_held_out_waves(arguments.data)
    else:
        report_peers(arguments.data)
