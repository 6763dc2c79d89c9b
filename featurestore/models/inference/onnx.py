"""A model version as one ONNX file, which is run and compared with the model before it is kept."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from featurestore.errors import FeatureStoreError, import_extra
from featurestore.features.framework.status import Status
from featurestore.models.data.matrix import finest_table
from featurestore.models.data.stored import in_datasets, stored_rows
from featurestore.models.inference.decision import TIE_BREAK, DecisionRule, Predictions
from featurestore.models.inference.predictor import stand_in
from featurestore.models.learners.base import Estimator
from featurestore.models.learners.inputs import Features, Inputs, Waveforms
from featurestore.models.learners.onnx_graph import Graph
from featurestore.models.learners.registry import get_learner
from featurestore.models.tasks import (
    MULTILABEL,
    REGRESSION,
)
from featurestore.models.version import ModelVersion
from featurestore.store.io.export import check_output, output_file
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# All of a dataset like CinC 2017, and seconds of work. A network takes far longer for one.
MOST_ROWS = 10_000
MOST_WAVEFORMS = 100
# Of a probability; of a regression's value, as a share of the largest.
TOLERANCE = 1e-5
# The check also runs a copy of each row with this share of its values blanked.
BLANKED_SHARE = 0.2
# Rows a call. A vote is checked on each such batch, as if it were a segment.
BATCH_ROWS = 25


def sample_inputs(snapshot: Snapshot, version: ModelVersion) -> Inputs:
    """Return inputs from all over the dataset, as it was when the version was trained on it."""
    inputs = version.lineage.inputs
    most = MOST_WAVEFORMS if inputs[0].is_waveform else MOST_ROWS
    pinned = snapshot.at(version.lineage.store_version)
    table, counter = finest_table(inputs)
    usable = f" AND status = '{Status.OK}'"
    cases = pinned.sql(
        f"""FROM (
            SELECT DISTINCT dataset, record_id, segment, '{Status.OK}' AS status FROM (
                SELECT dataset, record_id, segment
                FROM {identifier(table if counter else "segments")}
                WHERE {in_datasets(version.datasets)}{"" if counter else usable}
                ORDER BY hash(record_id, segment) LIMIT {most}))
        ORDER BY dataset, record_id, segment"""
    )
    return stored_rows(pinned, cases, inputs).x if len(cases) else stand_in(version)


@dataclass(frozen=True)
class Export:
    """A file that was written, and how closely onnxruntime's results from it met the model's."""

    model: str
    output: str
    size_bytes: int
    rows_checked: int
    largest_difference: float


def export_model(
    version: ModelVersion, estimator: Estimator, sample: Inputs, output: Path
) -> Export:
    """Write the version as ONNX, once the file has matched it on the sample of inputs."""
    check_output(output)
    runtime = import_extra("onnxruntime", "onnx")
    content = to_onnx(version, estimator).SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    batches = _with_nulls(_batches(sample))
    difference = max(_check(session, version, estimator, batch) for batch in batches)
    with output_file(output) as file:
        file.write(content)
    rows = sum(len(batch) for batch in batches)
    return Export(version.reference, str(output), len(content), rows, difference)


def to_onnx(version: ModelVersion, estimator: Estimator) -> Any:
    """Return the `onnx.ModelProto`: the estimator, any vote, and the decision rule."""
    graph = Graph()
    kind = get_learner(version.learner).input
    width: int | str = "samples" if kind == "waveform" else len(version.lineage.columns)
    by_row = estimator.add_to_graph(graph, kind)
    outputs = _add_decision(graph, by_row, version, "", "rows")
    if _votes(version):
        outputs += _add_decision(graph, _add_vote(graph, by_row, version), version, "vote_", 1)
    model = graph.model(
        [graph.port(kind, np.float32, ["rows", *version.lineage.inputs[0].leads_axis, width])],
        outputs,
    )
    model.producer_name = "featurestore"
    model.doc_string = f"The ECG model {version.reference}. For research; no medical device."
    graph.onnx.helper.set_model_props(model, _metadata(version))
    graph.onnx.checker.check_model(model)
    return model


def _votes(version: ModelVersion) -> bool:
    """Return whether several rows, such as windows, make one prediction."""
    return version.lineage.grain != "segment" and not version.counts_beats


def _metadata(version: ModelVersion) -> dict[str, str]:
    """Return what a user of the file must know to feed it and to read its predictions, as JSON."""
    lineage = version.lineage
    facts = {
        "model": version.reference,
        "learner": version.learner,
        "columns": lineage.columns,
        "task": version.task,
        "classes": version.classes,
        "thresholds": version.thresholds,
        "class_factors": version.class_factors,
        "noise_label": version.noise_label,
        "grain": lineage.grain,
        "feature_sets": {
            part.table: {"version": part.revision, "definition": part.definition}
            for part in version.feature_inputs
        },
    }
    return {key: json.dumps(value) for key, value in facts.items()}


def _add_decision(
    graph: Graph, outputs: str, version: ModelVersion, prefix: str, rows: int | str
) -> list[Any]:
    """Add `DecisionRule.decide`, and return the descriptions of its results."""
    classes = graph.constant([1], np.int64)
    if version.task == REGRESSION:
        value = graph.node("Squeeze", [outputs, classes], name=f"{prefix}value")
        return [graph.port(value, np.float32, [rows])]
    by_class, name, others = [rows, len(version.classes)], f"{prefix}probabilities", []
    if version.task == MULTILABEL:
        probabilities = graph.node("Identity", [outputs], name=name)
        reached = [probabilities, graph.constant(version.thresholds)]
        labels = graph.node("GreaterOrEqual", reached, name=f"{prefix}labels")
        ranks = graph.node("Add", [probabilities, graph.cast(labels, np.float32)])
        others = [graph.port(labels, np.bool_, by_class)]
    else:
        scaled = graph.node("Mul", [outputs, graph.constant(version.class_factors)])
        total = graph.node("ReduceSum", [scaled, classes])
        ranks = probabilities = graph.node("Div", [scaled, total], name=name)
    code = graph.node("ArgMax", [ranks], {"axis": 1, "keepdims": 0})
    names = graph.constant(version.classes, object)
    label = graph.node("Gather", [names, code], name=f"{prefix}label")
    return [
        graph.port(label, object, [rows]),
        graph.port(probabilities, np.float32, by_class),
        *others,
    ]


def _add_vote(graph: Graph, by_row: str, version: ModelVersion) -> str:
    """Add `DecisionRule.pool` among all the rows, but for its scale."""
    mean = graph.node("ReduceMean", [by_row], {"axes": [0]})
    if version.lineage.options.vote == "mean":
        return mean
    ballots = graph.node("Hardmax", [by_row])
    counts = graph.node("ReduceSum", [ballots, graph.constant([0], np.int64)])
    return graph.node("Add", [counts, graph.node("Mul", [mean, graph.constant(TIE_BREAK)])])


def _batches(sample: Inputs) -> list[Features]:
    """Return the sample as the file takes it: in matrices, so waveforms one by one."""
    if isinstance(sample, Waveforms):
        return [np.array([signal]) for signal in sample if signal.size]
    return np.array_split(sample, len(sample) // BATCH_ROWS + 1)


def _with_nulls(batches: list[Features]) -> list[Features]:
    """Return the batches, copies with nulls where the data had none, and a row of nulls alone."""
    random = np.random.default_rng(0)
    blanked = [np.where(random.random(x.shape) < BLANKED_SHARE, np.nan, x) for x in batches]
    return [*batches, *blanked, np.full_like(batches[0][:1], np.nan)]


def _check(session: Any, version: ModelVersion, estimator: Estimator, x: Features) -> float:
    """Return the largest difference in an output; raise unless the predictions match."""
    results, rule = session.run(None, {session.get_inputs()[0].name: x}), DecisionRule.of(version)
    by_row = estimator.predict(x).astype(np.float32)
    if not _votes(version):
        return _compare(version, rule.decide(by_row), results)
    voted, half = rule.pool(by_row, np.zeros(len(x), np.int64), 1), len(results) // 2
    return max(
        _compare(version, rule.decide(by_row), results[:half]),
        _compare(version, rule.decide(voted), results[half:]),
    )


def _compare(version: ModelVersion, expected: Predictions, results: list[NDArray[Any]]) -> float:
    if version.task == REGRESSION:
        gaps = [(results[0] - expected.targets) / (np.abs(expected.targets).max() or 1)]
    else:
        # Labels may differ only in a tie, so they are judged by the model's own probabilities.
        label, probabilities, *labels = results
        own = ranks = expected.probabilities
        gaps = [probabilities - own]
        if labels:
            gaps.append((own - version.thresholds) * (labels[0] != expected.targets))
            ranks = own + labels[0]
        chosen = ranks[np.arange(len(label)), list(map(version.classes.index, label))]
        gaps.append(ranks.max(axis=1) - chosen)
    difference = np.max([np.abs(gap).max() for gap in gaps])
    if not difference <= TOLERANCE:  # A NaN fails too.
        raise FeatureStoreError(
            f"onnxruntime's results differ from those of {version.reference} by {difference:.2g}, "
            f"more than {TOLERANCE:g}, so nothing was written; use predict, or try another "
            "version of onnxruntime."
        )
    return float(difference)
