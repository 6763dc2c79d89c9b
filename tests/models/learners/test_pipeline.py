"""Every learner, from stored features through evaluate, predict, the gate and export."""

import json
import logging
import sys
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

import featurestore
from featurestore.api.base import open_catalog
from featurestore.errors import FeatureStoreError
from featurestore.models.evaluation.gate import GateRules, pass_through_gate
from featurestore.models.learners.registry import LEARNER_NAMES, get_learner
from featurestore.models.learners.trees.ensemble import Ensemble
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate

RATES_BPM = {"slow": 50, "usual": 85, "très vite": 150}
SMALL = {"trees": 20, "epochs": 12, "width": 4, "gru_units": 4, "batch_rows": 8, "points": 100}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """Simulated recordings, classed by their heart rate. The classes differ in size."""
    folder = tmp_path_factory.mktemp("rates")
    for seed, label in enumerate([*RATES_BPM, "usual"] * 15):
        ecg = simulate(fs_hz=100, duration_s=8, seed=seed, heart_rate_bpm=RATES_BPM[label])
        write_wfdb(folder / label / f"r{seed}", ecg.signal, ecg.fs_hz)
    return folder


@pytest.fixture(scope="module")
def store(source, tmp_path_factory):
    store = featurestore.Store(tmp_path_factory.mktemp("learners") / "store")
    sets = {"features": "hrv,waveform", "define": ["short=windows:m=3"]}
    featurestore.extract(source, store, label_from="{label}/*", workers=0, **sets)
    return store


@pytest.fixture(scope="module", params=LEARNER_NAMES)
def version(request, store):
    learner = get_learner(request.param)
    return featurestore.train(
        learner.name,
        store,
        learner=learner.name,
        features="hrv" if learner.input == "features" else None,
        parameters={name: value for name, value in SMALL.items() if name in learner.parameters},
        holdout=0.3,
        balance="priors",
    )


def predicted(version, source, store):
    """Return the labels and probabilities of `predict`, in the order of the ids."""
    predictions = featurestore.predict(version.reference, source, store, workers=0).sort_by(
        "record_id"
    )
    probabilities = np.column_stack([predictions[f"p_{name}"] for name in version.classes])
    return predictions["label"].to_pylist(), probabilities


def opened(store, version, folder):
    """Export the version, and return the runtime's session and the file's metadata."""
    written = store.export(version.reference, folder / "model.onnx")
    assert written.largest_difference <= 1e-5
    session = onnxruntime.InferenceSession(written.output)
    facts = session.get_modelmeta().custom_metadata_map
    return session, {key: json.loads(value) for key, value in facts.items()}


def matrix(rows, facts):
    return np.column_stack([rows[name.split(".")[1]] for name in facts["columns"]]).astype("f4")


def test_the_stored_model_scores_as_it_did_when_trained_and_passes_the_gate(version, store):
    evaluation = featurestore.evaluate(version.name, store)
    assert evaluation.confusion == version.holdout.confusion
    assert evaluation.accuracy >= 0.75
    assert pass_through_gate(open_catalog(store), version, GateRules()).passed
    assert store.models(f"{version.name}@champion")[0].version == version.version


def test_its_onnx_file_predictions_on_stored_rows_as_predict_does_on_the_files(
    version, source, store, tmp_path
):
    labels, probabilities = predicted(version, source, store)
    truth = store.sql("select label from labels order by record_id")["label"].to_pylist()
    assert np.mean(np.array(labels) == truth) >= 0.75
    if version.learner == "knn-dtw":
        with pytest.raises(FeatureStoreError, match="no ONNX form"):
            store.export(version.name, tmp_path / "model.onnx")
        return
    session, facts = opened(store, version, tmp_path)
    assert facts["classes"] == list(version.classes)
    assert max(facts["class_factors"]) > min(facts["class_factors"])
    rows = store.read(next(iter(facts["feature_sets"]))).sort_by("record_id")
    if "samples" in rows.column_names:
        inputs = {"waveform": np.array(rows["samples"].to_pylist(), np.float32)}
    else:
        inputs = {"features": matrix(rows, facts)}
    file_labels, file_probabilities = session.run(["label", "probabilities"], inputs)
    assert file_labels.tolist() == labels
    np.testing.assert_allclose(file_probabilities, probabilities, atol=1e-5)


@pytest.mark.parametrize("vote", ["mean", "majority"])
def test_the_file_of_a_window_model_holds_its_vote(vote, source, store, tmp_path):
    # The waves' heights say little of the rate, so that the windows disagree.
    options = {"learner": "forest", "parameters": {"trees": 7}, "balance": "priors"}
    version = featurestore.train(vote, store, features="short.r_mean_mv", vote=vote, **options)
    session, facts = opened(store, version, tmp_path)
    windows = store.read("short").to_pandas().groupby("record_id")
    outputs = ["vote_label", "vote_probabilities"]
    predictions = [session.run(outputs, {"features": matrix(rows, facts)}) for _, rows in windows]
    labels, probabilities = predicted(version, source, store)
    assert [label[0] for label, _ in predictions] == labels
    np.testing.assert_allclose([shares[0] for _, shares in predictions], probabilities, atol=1e-5)


def test_a_file_that_sends_nulls_the_wrong_way_is_not_written(store, tmp_path, monkeypatch):
    featurestore.train("checked", store, features="hrv.mean_nn_ms", learner="tree")
    output = tmp_path / "model.onnx"
    output.write_text("the last export")
    add_to_graph = Ensemble.add_to_graph

    def add_wrongly(trees, graph, x):
        return add_to_graph(replace(trees, null_goes_left=~trees.null_goes_left), graph, x)

    monkeypatch.setattr(Ensemble, "add_to_graph", add_wrongly)
    with pytest.raises(FeatureStoreError, match="nothing was written"):
        store.export("checked", output)
    assert output.read_text() == "the last export"


def test_export_without_its_extra_gets_the_command_that_installs_it(
    store, tmp_path, command, monkeypatch
):
    featurestore.train("plain", store, features="hrv", learner="tree")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    outcome = command("export", "plain", "--output", tmp_path / "a.onnx", "--store", store.path)
    assert outcome.status == 1
    assert 'pip install ".[onnx]"' in outcome.err


def test_a_search_is_repeated_inside_each_fold_and_keeps_what_was_given(store, caplog):
    options = {"features": "hrv", "learner": "tree", "parameters": {"max_splits": 2}}
    with caplog.at_level(logging.INFO, "featurestore"):
        searched = featurestore.train("searched", store, search=4, cv=2, **options)
    assert sum(message.startswith("Trial 4 of 4") for message in caplog.messages) == 3
    assert searched.parameters["max_splits"] == 2
    # Leaves of 20 or 50 rows are among the trials, and can't hold classes of a dozen apart.
    assert searched.parameters["min_rows_in_leaf"] <= 5


def test_erasing_a_recording_deletes_the_neighbours_that_hold_it_and_spares_a_tree(
    source, tmp_path
):
    store = featurestore.Store(tmp_path / "store")
    options = {"features": "hrv,waveform", "label_from": "{label}/*", "workers": 0}
    featurestore.extract(source, store, **options)
    featurestore.train("neighbours", store, learner="knn-dtw", holdout=0)
    featurestore.train("tree", store, learner="tree", holdout=0)
    erased = store.erase(record="slow/r0")
    assert (erased.models_deleted, erased.models_marked) == (["neighbours@1"], ["tree@1"])
    with pytest.raises(FeatureStoreError, match="erase"):
        featurestore.predict("neighbours", source / "slow", store, workers=0)
