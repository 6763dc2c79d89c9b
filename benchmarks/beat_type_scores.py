"""Score the beat types, and the set `nn` that builds on them, on records that the fit didn't see.

    python -m benchmarks.beat_type_scores DATA [--folds 4]

The classifier is fitted once for each fold of subjects, on the others. Counts are pooled over the
unpaced records of mitdb and svdb, on their first lead.
"""

import argparse
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import wfdb

from benchmarks.beat_type_examples import UNSCORED, Example, holters
from benchmarks.fit_beat_types import INPUTS, Lesson, fit, lessons_in, true_classes
from featurestore._jit.arrays import Flags, Indices
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.hrv.declaration import measure_hrv
from featurestore.features.nn.declaration import measure_nn
from featurestore.signal.arrhythmia.af import find_af
from featurestore.signal.beat_types import BEAT_TYPES, NORMAL, UNKNOWN, classify, classify_intervals
from featurestore.signal.beat_types.classifier import BeatNetworks

SOURCES, PACED_RECORDS = ("mitdb", "svdb"), ("102", "104", "107", "217")
PIECE_S, SHORT_S = 300, 30
LEAST_NORMAL_SHARE = 0.8
# SDNN and RMSSD are right if both are within this share, or this many ms, of the annotations'.
TOLERANCE, TOLERANCE_MS = 0.2, 5

Networks = Mapping[str, BeatNetworks]


def fold_of(source: str, subject: str, folds: int) -> int:
    """Return the fold that holds all of a subject's ECG."""
    return zlib.crc32(f"{source}/{subject}".encode()) % folds


def fit_without(lessons: Sequence[Lesson], fold: int, folds: int) -> Networks:
    """Return networks that have seen no subject of one fold."""
    others = [each for each in lessons if fold_of(each.source, each.subject, folds) != fold]
    return {name: fit(others, name) for name in INPUTS}


def type_counts(example: Example, networks: Networks, others: Sequence[Example] = ()) -> Indices:
    """Return how many beats of each type are right, marked and called so, false ones included."""
    segment = Segment(example.signal, example.fs_hz)
    types = _types(segment, networks, others)
    classes = true_classes(example, segment.beats)
    counts = []
    for kind in range(UNKNOWN):
        called = (types == kind) & (classes != UNSCORED)
        counts.append(
            [(classes[called] == kind).sum(), (example.types == kind).sum(), called.sum()]
        )
    return np.array(counts)


def _types(segment: Segment, networks: Networks, others: Sequence[Example] = ()) -> Indices:
    beats = segment.fs_hz, segment.r_positions, segment.intervals_s
    return classify(segment.bridged, *beats, [each.signal for each in others], networks["signal"])


def _cut(example: Example, length_s: int) -> list[Example]:
    length = round(length_s * example.fs_hz)
    starts = range(0, len(example.signal) - length + 1, length)
    return [example.between(start, start + length) for start in starts]


def sinus_pieces(example: Example, data: Path) -> Iterator[Example]:
    """Yield the five-minute pieces that are in sinus rhythm, with few other beats."""
    notes = wfdb.rdann(str(data / example.source / example.subject), "atr")
    is_sinus: Flags = np.ones(len(example.signal), np.bool_)
    for sample, note in zip(notes.sample, notes.aux_note, strict=True):
        if note.startswith("("):
            is_sinus[sample:] = note.strip("(\0") == "N"
    for number, piece in enumerate(_cut(example, PIECE_S)):
        is_all_sinus = is_sinus[number * len(piece.signal) :][: len(piece.signal)].all()
        if is_all_sinus and (piece.types == NORMAL).mean() >= LEAST_NORMAL_SHARE:
            yield piece


def hrv_verdicts(piece: Example, networks: Networks) -> dict[str, bool]:
    """Return whether each way of measuring gets a piece's SDNN and RMSSD right. Null is wrong."""
    is_normal = piece.types == NORMAL
    nn_ms = np.where(is_normal[1:] & is_normal[:-1], np.diff(piece.beats), np.nan)
    nn_ms *= 1000 / piece.fs_hz
    truth = {"sdnn": np.nanstd(nn_ms, ddof=1), "rmssd": np.nanmean(np.diff(nn_ms) ** 2) ** 0.5}

    def is_right(row: Matrix, prefix: str) -> bool:
        return all(
            abs(row[f"{prefix}{name}_ms"] - ms) <= max(TOLERANCE * ms, TOLERANCE_MS)
            for name, ms in truth.items()
        )

    segment = Segment(piece.signal, piece.fs_hz)
    segment.beat_types = _types(segment, networks)
    verdicts = {
        "hrv": is_right(measure_hrv(segment), ""),
        "nn": is_right(measure_nn(segment), "nn_"),
    }
    segment.beat_types = classify_intervals(segment.intervals_s, networks["intervals"])
    segment.in_af = find_af(segment.intervals_s, segment.beat_types)
    return verdicts | {"nn from intervals": is_right(measure_nn(segment), "nn_")}


def report(data: Path, by_fold: Sequence[Networks]) -> None:
    """Print sensitivity / precision of the types, and the share of pieces whose HRV is right."""
    counts: dict[str, list[Indices]] = defaultdict(list)
    verdicts: dict[str, list[bool]] = defaultdict(list)
    for first, second in holters(data, SOURCES):
        if first.subject in PACED_RECORDS:
            continue
        source, networks = first.source, by_fold[fold_of(first.source, first.subject, len(by_fold))]
        counts[f"{source}, whole"].append(type_counts(first, networks))
        counts[f"{source}, both leads"].append(type_counts(first, networks, [second]))
        counts[f"{source}, 30 s"] += [type_counts(each, networks) for each in _cut(first, SHORT_S)]
        for piece in sinus_pieces(first, data):
            kind = "without" if (piece.types == NORMAL).all() else "with"
            for way, verdict in hrv_verdicts(piece, networks).items():
                verdicts[f"{source}, {kind} ectopy, {way}"].append(verdict)
    for name, parts in counts.items():
        cells = [
            f"{letter} {100 * right / marked:.1f} / {100 * right / called:.1f} of {marked}"
            for letter, (right, marked, called) in zip(BEAT_TYPES, np.sum(parts, 0), strict=False)
        ]
        print(f"{name}: {'; '.join(cells)}")
    for name, rights in sorted(verdicts.items()):
        print(f"{name}: {100 * np.mean(rights):.1f} % of {len(rights)}")


def main() -> None:
    """Fit and score, as the command line says."""
    parser = argparse.ArgumentParser(description="Cross-validate the beat types and `nn`.")
    parser.add_argument("data", type=Path)
    parser.add_argument("--folds", type=int, default=4)
    arguments = parser.parse_args()
    lessons, folds = lessons_in(arguments.data), arguments.folds
    report(arguments.data, [fit_without(lessons, fold, folds) for fold in range(folds)])


if __name__ == "__main__":
    main()
