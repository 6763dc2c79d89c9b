"""Run the papers' systems from their job files, and write the page that compares them.

    ECG_DATA=/path/to/databases python -m benchmarks.papers [JOB...]

A job skips whatever the store already holds, so a run that was stopped goes on where it was.
"""

import argparse
import logging
import statistics
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import onnxruntime
from sklearn.metrics import f1_score
from sklearn.model_selection import KFold, cross_val_predict

from featurestore import FeatureStoreError, Store
from featurestore.api.base import open_catalog
from featurestore.models.evaluation.evaluate import outcomes
from featurestore.models.learners.trees.tree import new_tree
from featurestore.models.metrics import CHALLENGE_CLASSES, Difference, paired_differences
from featurestore.models.registry import resolve

ROOT = Path(__file__).parents[1]
JOBS = {file.stem: file for file in sorted((ROOT / "jobs" / "papers").glob("*.toml"))}
TEMPLATE = Path(__file__).with_name("papers.md.jinja")

DEFAULT = "default"
THESIS_MODELS = ("logistic", "forest", "xgboost", "mlp", "cnn", "cnn-gru")
EXPORTED = (*(f"thesis-{learner}" for learner in THESIS_MODELS), DEFAULT)
COMPARED = (DEFAULT, "vote", "vote-lightgbm", "bin", "boscarino", *EXPORTED[:-1])
BLENDED = ("thesis-cnn", "thesis-cnn-gru", "vote-lightgbm")
# The weaker model's share in a blend. It is fixed, not tuned on the recordings that test it.
BLEND_SHARE = 1 / 3
TIMED_CALLS = 50
# 30 s at the waveforms' 100 Hz.
TIMED_SAMPLES = 3000

PAN_TOMPKINS_ACCURACY = """
    WITH counts AS (
        SELECT frame.record_id, frame.segment, frame_number, count(*) AS beats
        FROM (FROM annotations WHERE dataset = 'mitdb') AS mark
        ASOF JOIN compressed AS frame ON mark.record_id = frame.record_id AND time_s >= start_s
        WHERE time_s < end_s GROUP BY ALL)
    SELECT avg((pan_tompkins_count = coalesce(beats, 0))::INTEGER)
    FROM compressed LEFT JOIN counts USING (record_id, segment, frame_number)
"""
RECONSTRUCTION_ERRORS = """
    SELECT quantile_cont(COLUMNS('prd_cr[0-9]_percent'), [0.25, 0.5, 0.75]) FROM rebuilt
"""


@dataclass(frozen=True)
class Exported:
    """An ONNX file's distance from its model, its size, and the CPU time of one inference."""

    largest_difference: float
    size_bytes: int
    inference_ms: float


def export_and_time(store: Store, model: str) -> Exported:
    """Export the model, and time it on one thread with one row of random numbers a call."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        export = store.export(model, Path(folder, "model.onnx"))
        session = onnxruntime.InferenceSession(export.output, options)
    (port,) = session.get_inputs()
    width = TIMED_SAMPLES if port.name == "waveform" else port.shape[1]
    rows = np.random.default_rng(0).standard_normal((TIMED_CALLS, 1, width), np.float32)
    session.run(None, {port.name: rows[0]})
    started = time.process_time()
    for row in rows:
        session.run(None, {port.name: row})
    inference_ms = 1e3 * (time.process_time() - started) / TIMED_CALLS
    return Exported(export.largest_difference, export.size_bytes, inference_ms)


def blend_gain(store: Store, model: str) -> Difference:
    """Return what blending the model into ours gains, on the recordings that neither saw."""
    snapshot = open_catalog(store).snapshot()
    ours, other = outcomes(snapshot, [resolve(snapshot, DEFAULT), resolve(snapshot, model)])
    mixed = (1 - BLEND_SHARE) * ours.probabilities + BLEND_SHARE * other.probabilities
    blend = replace(ours, predicted=mixed.argmax(axis=1), probabilities=mixed)
    return paired_differences(blend, ours)["challenge_score"]


def leaky_vote_score(store: Store) -> float:
    """Return the vote's challenge score when folds are of windows: a leak, measured on purpose."""
    version = store.models("vote")[-1]
    windows = store.sql(
        "FROM vote JOIN labels USING (dataset, record_id) ORDER BY record_id, window_number"
    ).to_pandas()
    folds = KFold(version.lineage.options.cv, shuffle=True, random_state=0)
    x = windows[list(version.lineage.inputs[0].columns)]
    tree = new_tree(version.parameters, seed=0)
    windows["prediction"] = cross_val_predict(tree, x, windows["label"], cv=folds)
    voted = windows.groupby("record_id")["prediction"].agg(statistics.mode)
    truth = store.read("labels", where="dataset = 'cinc2017'").to_pandas()
    predictions = voted.reindex(truth["record_id"], fill_value=version.noise_label)
    return f1_score(truth["label"], predictions, labels=CHALLENGE_CLASSES, average="macro")


def figures(store: Store) -> dict[str, Any]:
    """Return all that the page shows."""
    return {
        "models": {version.name: version for version in store.models()},
        "comparison": store.compare(COMPARED),
        "exports": {model: export_and_time(store, model) for model in EXPORTED},
        "blends": {model: blend_gain(store, model) for model in BLENDED},
        "leaky_vote_score": leaky_vote_score(store),
        "pan_tompkins_accuracy": store.sql(PAN_TOMPKINS_ACCURACY)[0][0].as_py(),
        "reconstruction_errors": store.sql(RECONSTRUCTION_ERRORS).to_pylist()[0],
    }


def page(store: Store) -> str:
    """Return the page, from a store in which every job has run."""
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    return environment.from_string(TEMPLATE.read_text(encoding="utf-8")).render(figures(store))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the jobs that are named; or run them all, and write the page."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"only these of: {', '.join(JOBS)}")
    parser.add_argument("--store", type=Path, default=ROOT / "jobs" / "papers" / "store")
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "papers.md")
    options = parser.parse_args(arguments)
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {min(unknown)}; choose from {', '.join(JOBS)}")
    store = Store(options.store)
    for name in options.jobs or JOBS:
        store.run(JOBS[name])
    if not options.jobs:
        options.output.write_text(page(store), encoding="utf-8")


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("featurestore").setLevel(logging.INFO)
    try:
        main()
    except FeatureStoreError as error:
        sys.exit(str(error))
