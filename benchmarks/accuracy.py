"""Accuracy of the default model on rhythms, and of the intervals in `rhythm`.

    python -m benchmarks.accuracy DATA [--seeds 0 1 2] [--workers N]

DATA holds cinc2017, ptbxl, mitdb, cpsc2021 and ludb. Everything goes through the public interface,
with default options but for those that are named here.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wfdb

import featurestore
from benchmarks.detection_scores import SCORED_LEADS, records_in
from featurestore._jit.arrays import Floats
from featurestore.models.metrics import Metrics

FOLDS = 5
AF_CLASS, AF_RHYTHM = "A", "AFIB"  # as CinC 2017 and the annotation files spell it
# Each interval's first and last mark in ludb's notation, where a wave is "(", its peak, and ")".
MARK_PATTERNS = {"pr_interval_ms": "(p)(", "qrs_duration_ms": "(N)", "qt_interval_ms": "(N)(t)"}


@dataclass(frozen=True)
class Tally:
    """How many of something were marked, found, and both."""

    marked: int
    found: int
    agreed: int

    @property
    def sensitivity(self) -> float:
        """The share of the marked that were found."""
        return self.agreed / self.marked

    @property
    def precision(self) -> float:
        """The share of the found that were marked."""
        return self.agreed / self.found

    @property
    def f1(self) -> float:
        """The harmonic mean of the two."""
        return 2 * self.agreed / (self.marked + self.found)


def extract_database(data: Path, store: Path, workers: int | None = None) -> None:
    """Extract one of the public databases, with its labels, as a dataset of its folder's name."""
    if data.name == "cinc2017":
        featurestore.extract(data, store, labels=data / "REFERENCE.csv", workers=workers)
    elif data.name == "ptbxl":
        featurestore.extract(data, store, labels=data / "labels.csv", lead="I", workers=workers)
    else:
        featurestore.extract(data, store, annotations="atr", workers=workers)


def cross_validate(store: Path, dataset: str, seed: int) -> Metrics:
    """Return the out-of-fold scores, and leave a model of the whole dataset under its name."""
    scores = featurestore.train(dataset, store, dataset=dataset, cv=FOLDS, holdout=0, seed=seed).cv
    assert scores is not None
    return scores


def find_af(store: Path, holters: Path, workers: int | None = None) -> Tally:
    """Return how the model of cinc2017 finds the segments that are AF for more than half."""
    predictions = featurestore.predict("cinc2017", holters, store=store, workers=workers)
    found = {
        (row["record_id"], row["segment"])
        for row in predictions.select(["record_id", "segment", "label"]).to_pylist()
        if row["label"] == AF_CLASS
    }
    rows = featurestore.Store(store).sql(
        f"select record_id, segment from features where dataset = '{holters.name}' "
        f"and label = '{AF_RHYTHM}'"
    )
    marked = {(row["record_id"], row["segment"]) for row in rows.to_pylist()}
    return Tally(len(marked), len(found), len(marked & found))


def interval_errors_ms(ludb: Path) -> dict[str, Floats]:
    """Return each lead's interval less the median of its marked beats; NaN where ours is null."""
    errors_ms: dict[str, list[float]] = {column: [] for column in MARK_PATTERNS}
    for path in records_in(ludb):
        record = wfdb.rdrecord(path, channel_names=list(SCORED_LEADS))
        for lead, signal in zip(SCORED_LEADS, record.p_signal.T, strict=True):
            notes = wfdb.rdann(str(path), lead)
            ours = featurestore.compute_features(signal, record.fs, ["rhythm"])["rhythm"]
            for column, pattern in MARK_PATTERNS.items():
                if marked_ms := list(_marked_ms(notes, pattern, record.fs)):
                    errors_ms[column].append(ours[column].to_numpy()[0] - np.median(marked_ms))
    return {column: np.array(errors) for column, errors in errors_ms.items()}


def _marked_ms(notes: wfdb.Annotation, pattern: str, fs_hz: float) -> Iterator[float]:
    symbols = "".join(notes.symbol)
    for first in range(len(symbols)):
        if symbols.startswith(pattern, first):
            yield 1000 * (notes.sample[first + len(pattern) - 1] - notes.sample[first]) / fs_hz


def _report_scores(title: str, runs: Sequence[Metrics]) -> None:
    headline = runs[0].headline
    scores = [getattr(each, headline) for each in runs]
    low, high = runs[0].intervals[headline]
    print(f"{title}: {headline} {np.mean(scores):.4f}; by seed", *(f"{x:.4f}" for x in scores))
    print(f"    95 % confidence interval of the first seed: {low:.3f} to {high:.3f}")
    means = {
        name: np.mean([each.per_class[name].f1 for each in runs]) for name in runs[0].per_class
    }
    print("    F1:", ", ".join(f"{name} {f1:.3f}" for name, f1 in means.items()), flush=True)


def _report_tally(title: str, tally: Tally) -> None:
    print(
        f"{title}: F1 {tally.f1:.3f}, sensitivity {tally.sensitivity:.3f}, "
        f"precision {tally.precision:.3f}, of {tally.marked} marked",
        flush=True,
    )


def report(data: Path, store: Path, seeds: Sequence[int], workers: int | None) -> None:
    """Print every figure."""
    for dataset in ("cinc2017", "ptbxl"):
        extract_database(data / dataset, store, workers)
        _report_scores(dataset, [cross_validate(store, dataset, seed) for seed in seeds])
    for dataset in ("mitdb", "cpsc2021"):
        extract_database(data / dataset, store, workers)
        _report_tally(f"{dataset}, AF segments", find_af(store, data / dataset, workers))
    for column, errors_ms in interval_errors_ms(data / "ludb").items():
        print(
            f"ludb, {column}: {np.nanmean(errors_ms):.1f} ± {np.nanstd(errors_ms):.1f} ms, "
            f"measured in {np.isfinite(errors_ms).sum()} of {len(errors_ms)} leads"
        )


def main() -> None:
    """Run the benchmark in a store that is thrown away."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        report(arguments.data, Path(folder, "store"), arguments.seeds, arguments.workers)


if __name__ == "__main__":
    main()
