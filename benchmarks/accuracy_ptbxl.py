"""Accuracy of the default model on PTB-XL's diagnoses and ages, and on Chapman's rhythms.

    python -m benchmarks.accuracy_ptbxl DATA [--workers N]

DATA holds ptbxl-folds (folds 1 to 3, as published) and chapman. Folds 1 and 2 are learned from,
and fold 3 is the test. jobs/ptbxl.toml is the same experiment on the whole database.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import featurestore
from featurestore.models.metrics import Metrics

TEST_FOLD = "strat_fold = 3"
# The column of scp_statements.csv that gives each level's labels. The finest is the codes.
LEVELS = {"classes": "diagnostic_class", "subclasses": "diagnostic_subclass", "statements": None}
# SNOMED CT's codes in Chapman's headers, and PTB-XL's statements that come nearest.
SNOMED = {
    "164889003": "AFIB",
    "164890007": "AFLT",
    "426177001": "SBRAD",
    "426783006": "SR",
    "427084000": "STACH",
    "426761007": "SVTAC",
    "59118001": "CRBBB",
    "17338001": "PVC",
    "55827005": "VCLVH",
    "164934002": "TAB_",
    "428750005": "NST_",
}
FEWEST_CASES = 5


def extract(data: Path, store: Path, dataset: str, leads: str | None, workers: int | None) -> None:
    """Extract lead II of PTB-XL, or with `leads` all of them."""
    featurestore.extract(data / "records100", store, dataset=dataset, leads=leads, workers=workers)


def diagnose(data: Path, store: Path, dataset: str, level: str, **options: Any) -> Metrics:
    """Label the dataset at one level, train the model `dataset-level`, and return its test."""
    mapping: dict[str, Any] = {"label_map": data / "scp_statements.csv", "map_to": LEVELS[level]}
    featurestore.Store(store).label(
        data / "ptbxl_database.csv",
        dataset,
        label_column="scp_codes",
        **(mapping if LEVELS[level] else {}),
    )
    return _tested(f"{dataset}-{level}", store, dataset=dataset, several_labels="all", **options)


def estimate_age(store: Path, dataset: str) -> Metrics:
    """Return the errors in age. The database gives that of everyone over 89 as 300."""
    return _tested("age", store, dataset=dataset, target="age", regression=True, where="age < 100")


def on_chapman(chapman: Path, store: Path, model: str, workers: int | None) -> Metrics:
    """Return the scores of a model of the statements on Chapman, which has five times the rate."""
    featurestore.extract(chapman, store, leads="all", header_labels=True, workers=workers)
    with warnings.catch_warnings(action="ignore", category=featurestore.FeatureStoreWarning):
        return featurestore.evaluate(model, store, dataset=chapman.name, rename=SNOMED)


def _tested(model: str, store: Path, **options: Any) -> Metrics:
    scores = featurestore.train(model, store, test_where=TEST_FOLD, **options).holdout
    assert scores is not None
    return scores


def _report(title: str, scores: Metrics) -> None:
    low, high = scores.intervals[scores.headline]
    print(
        f"{title}: {scores.headline} {scores.score:.4f} ({low:.3f} to {high:.3f}), "
        f"{len(scores.per_class)} classes, {scores.count} recordings, macro F1 {scores.macro_f1}",
        flush=True,
    )


def report(data: Path, store: Path, workers: int | None) -> None:
    """Print every figure."""
    ptbxl = data / "ptbxl-folds"
    extract(ptbxl, store, "ii", None, workers)
    _report("Lead II, classes", diagnose(ptbxl, store, "ii", "classes"))
    extract(ptbxl, store, "all", "all", workers)
    _report("12 leads, classes", diagnose(ptbxl, store, "all", "classes"))
    for level in ("subclasses", "statements"):
        # AUROC needs no thresholds, and tuning them for dozens of classes takes minutes.
        _report(f"12 leads, {level}", diagnose(ptbxl, store, "all", level, balance="none"))
    _report("12 leads, age", estimate_age(store, "all"))
    for name, scores in on_chapman(
        data / "chapman", store, "all-statements", workers
    ).per_class.items():
        if scores.support >= FEWEST_CASES:
            low, high = scores.intervals["auroc"]
            print(
                f"chapman, {name}: AUROC {scores.auroc:.3f} ({low:.3f} to {high:.3f}), "
                f"{scores.support} cases"
            )


def main() -> None:
    """Run the benchmark in a store that is thrown away."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        report(arguments.data, Path(folder, "store"), arguments.workers)


if __name__ == "__main__":
    main()
