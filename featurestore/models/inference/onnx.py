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
from featurestore.models.data.cohort import stored_rows
from featurestore.models.data.matrix import finest_table
from featurestore.models.inference.predictor import TIE_BREAK, decide, vote
from featurestore.models.learners.base import Classifier
from featurestore.models.learners.inputs import Features, Inputs, Waveforms
from featurestore.models.learners.onnx_graph import Graph
from featurestore.models.learners.registry import get_learner
from featurestore.models.version import ModelVersion
from featurestore.store.io.export import check_output, output_file
from featurestore.store.query.quoting import identifier, literal

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

# All of a dataset like CinC 2017, and seconds of work. A network takes far longer for one.
MOST_ROWS = 10_000
MOST_WAVEFORMS = 100
# Stands in where every recording has been erased: ten seconds at the usual rate of waveforms.
STAND_IN_SAMPLES = 1000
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
    in_dataset = f"dataset = {literal(version.dataset)}"
    cases = pinned.sql(
        f"""FROM (
            SELECT DISTINCT record_id, segment, '{Status.OK}' AS status FROM (
                SELECT record_id, segment FROM {identifier(finest_table(inputs)[0])}
                WHERE {in_dataset} ORDER BY hash(record_id, segment) LIMIT {most}))
        ORDER BY record_id, segment"""
    )
    if len(cases):
        return stored_rows(pinned, version.dataset, cases, inputs).x
    if inputs[0].is_waveform:
        return Waveforms.of([np.sin(np.arange(STAND_IN_SAMPLES))])
    return np.zeros((1, len(version.lineage.columns)), np.float32)


@dataclass(frozen=True)
class Export:
    """A file that was written, and how closely onnxruntime's results from it met the model's."""

    model: str
    output: str
    size_bytes: int
    rows_checked: int
    largest_difference: float


def export_model(
    version: ModelVersion, classifier: Classifier, sample: Inputs, output: Path
) -> Export:
    """Write the version as ONNX, once the file has matched it on the sample of inputs."""
    check_output(output)
    runtime = import_extra("onnxruntime", "onnx")
    content = to_onnx(version, classifier).SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    batches = _with_nulls(_batches(sample))
    difference = max(_check(session, version, classifier, batch) for batch in batches)
    with output_file(output) as file:
        file.write(content)
    rows = sum(len(batch) for batch in batches)
    return Export(version.reference, str(output), len(content), rows, difference)


def to_onnx(version: ModelVersion, classifier: Classifier) -> Any:
    """Return the `onnx.ModelProto`: the classifier, any vote, the class weights and the labels."""
    graph = Graph()
    kind = get_learner(version.learner).input
    width: int | str = "samples" if kind == "waveform" else len(version.lineage.columns)
    by_row = classifier.add_to_graph(graph, kind)
    outputs = _add_decision(graph, by_row, version, "", "rows")
    if _votes(version):
        outputs += _add_decision(graph, _add_vote(graph, by_row, version), version, "vote_", 1)
    model = graph.model([graph.port(kind, np.float32, ["rows", width])], outputs)
    model.producer_name = "featurestore"
    model.doc_string = f"The ECG classifier {version.reference}. For research; no medical device."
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
        "classes": version.classes,
        "class_factors": version.class_factors,
        "noise_label": version.noise_label,
        "grain": lineage.grain,
        "feature_sets": {
            part.table: {"version": part.revision, "definition": part.definition}
            for part in lineage.inputs
        },
    }
    return {key: json.dumps(value) for key, value in facts.items()}


def _add_decision(
    graph: Graph, probabilities: str, version: ModelVersion, prefix: str, rows: int | str
) -> list[Any]:
    """Add `predictor.decide`, and return its two outputs."""
    scaled = graph.node("Mul", [probabilities, graph.constant(version.class_factors)])
    total = graph.node("ReduceSum", [scaled, graph.constant([1], np.int64)])
    shares = graph.node("Div", [scaled, total], name=f"{prefix}probabilities")
    code = graph.node("ArgMax", [shares], {"axis": 1, "keepdims": 0})
    names = graph.constant(version.classes, object)
    label = graph.node("Gather", [names, code], name=f"{prefix}label")
    return [
        graph.port(label, object, [rows]),
        graph.port(shares, np.float32, [rows, len(version.classes)]),
    ]


def _add_vote(graph: Graph, by_row: str, version: ModelVersion) -> str:
    """Add `predictor.vote` among all the rows, but for its scale."""
    mean = graph.node("ReduceMean", [by_row], {"axes": [0]})
    if version.lineage.options.vote == "mean":
        return mean
    ballots = graph.node("Hardmax", [by_row])
    counts = graph.node("ReduceSum", [ballots, graph.constant([0], np.int64)])
    return graph.node("Add", [counts, graph.node("Mul", [mean, graph.constant(TIE_BREAK)])])


def _batches(sample: Inputs) -> list[Features]:
    """Return the sample as the file takes it: in matrices, so waveforms one by one."""
    if isinstance(sample, Waveforms):
        return [np.array([signal]) for signal in sample if len(signal)]
    return np.array_split(sample, len(sample) // BATCH_ROWS + 1)


def _with_nulls(batches: list[Features]) -> list[Features]:
    """Return the batches, copies with nulls where the data had none, and a row of nulls alone."""
    random = np.random.default_rng(0)
    blanked = [np.where(random.random(x.shape) < BLANKED_SHARE, np.nan, x) for x in batches]
    return [*batches, *blanked, np.full_like(batches[0][:1], np.nan)]


def _check(session: Any, version: ModelVersion, classifier: Classifier, x: Features) -> float:
    """Return the largest difference in a probability; raise unless the predictions match."""
    predictions = session.run(None, {session.get_inputs()[0].name: x})
    by_row = classifier.probabilities(x).astype(np.float32)
    difference = _compare(version, by_row, *predictions[:2])
    if not _votes(version):
        return difference
    voted = vote(by_row, np.zeros(len(x), np.int64), 1, version.lineage.options.vote)
    return max(difference, _compare(version, voted, *predictions[2:]))


def _compare(
    version: ModelVersion, voted: Features, labels: NDArray[Any], probabilities: Features
) -> float:
    expected = decide(voted, version.class_factors)[1]
    # A label may differ only in a tie, so it is judged by the probability that the model gives it.
    chosen = expected[np.arange(len(labels)), [version.classes.index(label) for label in labels]]
    difference = np.max([np.abs(probabilities - expected).max(1), expected.max(1) - chosen])
    if not difference <= TOLERANCE:  # A NaN fails too.
        raise FeatureStoreError(
            f"onnxruntime's results differ from those of {version.reference} by {difference:.2g}, "
            f"more than {TOLERANCE:g}, so nothing was written; use predict, or try another "
            "version of onnxruntime."
        )
    return float(difference)
