import json
import logging
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.datasets.catalog import open_catalog
from featurestore.features import registry as feature_sets
from featurestore.features.hrv import declaration as hrv
from featurestore.models.options import TrainOptions
from featurestore.models.training.train import training_digest


def snapshot(store):
    return open_catalog(store.path).snapshot()


@pytest.mark.parametrize("name", ["base", "vote"])
def test_models_learn_the_simulated_rhythms(trained, name):
    (version,) = trained.models(name)
    assert version.classes == ("A", "N", "O", "~")
    assert version.holdout.accuracy > 0.8
    assert sum(version.importances.values()) == pytest.approx(1, abs=1e-3)


def test_the_default_is_the_default_segment_sets_without_their_keys(trained):
    lineage = trained.models("base")[0].lineage
    expected = [f"{n}.{c}" for n in ("af", "hrv") for c in feature_sets.built_in(n).feature_names]
    assert lineage.columns == expected
    assert lineage.store_version == 1
    assert {"featurestore", "numpy", "lightgbm"} <= lineage.libraries.keys()


def test_features_may_be_subsets_columns_and_of_two_grains(fit):
    lineage = fit("m", features="hrv.rmssd_ms, windows.fs4, hrv.rmssd_ms").lineage
    subset = feature_sets.built_in("windows").subsets["fs4"]
    assert lineage.columns == ["hrv.rmssd_ms", *(f"windows.{name}" for name in subset)]
    assert lineage.grain == "window"


def test_cross_validation_scores_unusable_and_too_short_recordings_as_noise(fit):
    only = "record_id < 'rec024'"
    version = fit("m", features="windows", where=only, cv=2, holdout=0)
    assert version.cv.count == 24 + 2
    assert version.cv.confusion["N"]["~"] >= 1


def test_a_stored_version_equals_the_one_returned(store, fit):
    version = fit("m", where="record_id < 'rec060' -- half", cv=2, balance="thresholds", seed=4)
    assert store.models("m") == [version]


def test_where_picks_the_cohort_of_training_and_of_evaluation(store, fit):
    version = fit("m", where="site = 'south'", holdout=0.4)
    assert version.trained_on["recordings"] + version.holdout.count == 60
    assert featurestore.evaluate("m", store).count == version.holdout.count


def test_the_target_may_be_any_column_of_the_labels(fit):
    version = fit("m", target="site")
    assert (version.classes, version.noise_label) == (("north", "south"), None)


def test_of_several_labels_the_first_is_used_or_the_recording_skipped(fit, relabel, caplog):
    relabel("record_id,label", "rec000,N", "rec000,extra", "rec001,N", "rec001,extra")
    with caplog.at_level(logging.INFO, "featurestore"):
        first = fit("first", holdout=0)
    assert "Of 2 recordings with several labels, the first label is used." in caplog.text
    assert "extra" not in first.classes
    skipping = fit("skip", holdout=0, several_labels="skip")
    assert skipping.trained_on["recordings"] == first.trained_on["recordings"] - 2


def test_training_says_when_no_subjects_are_known(archive, tmp_path, caplog):
    labels = tmp_path / "labels.csv"
    labels.write_text("rec000,N\nrec001,N\nrec002,A\nrec003,A")
    source, store = archive / "rec00[0-3].hea", tmp_path / "store"
    featurestore.extract(source, store, labels=labels, features="hrv", workers=0)
    with caplog.at_level(logging.INFO, "featurestore"):
        featurestore.train("m", store, learner="tree", holdout=0)
    assert any(message.startswith("No subjects are known") for message in caplog.messages)


def test_rare_classes_are_favoured_as_balance_says(fit):
    assert fit("none", balance="none").class_factors == (1, 1, 1, 1)
    counts = np.array([40, 41, 20, 21])
    expected = (counts / counts.max()) ** -0.25
    assert fit("priors", balance="priors", holdout=0).class_factors == pytest.approx(expected)


def test_training_like_a_version_gives_its_predictions_whatever_changed_since(
    store, archive, relabel
):
    before = featurestore.predict("vote", archive / "rec01*.hea", store)
    relabel("record_id,label,subject_id", *(f"rec{n:03},A,someone" for n in range(50)))
    store.compact()
    store.vacuum(keep_days=0)
    again = featurestore.train("copy", store, like="vote@1")
    assert featurestore.predict("copy", archive / "rec01*.hea", store) == before
    assert again.holdout == store.models("vote")[0].holdout


def test_the_training_set_can_be_read_back_after_a_vacuum(store, relabel):
    (version,) = store.models("base@1")
    learned = store.read("splits", where="model = 'base' and model_version = 1 and side = 'train'")
    query = "from features semi join learned using (dataset, record_id) order by record_id"
    before = store.sql(query, inputs={"learned": learned})
    relabel("record_id,label", *(f"rec{n:03},O" for n in range(120)))
    store.vacuum(keep_days=0)
    assert store.sql(query, at=version.lineage.store_version, inputs={"learned": learned}) == before
    assert len(before) == version.trained_on["recordings"]


def test_the_digest_follows_what_the_options_select_and_nothing_else(store, fit, relabel):
    options = TrainOptions(where="site = 'north'", learner="tree")
    digest = fit("m", where=options.where, learner="tree").lineage.digest
    relabel("record_id,label,site", "rec002,O,south")
    assert training_digest(snapshot(store), "m", options) == digest
    assert training_digest(snapshot(store), "m", replace(options, seed=1)) != digest
    relabel("record_id,label,site", "rec000,O,north")
    assert training_digest(snapshot(store), "m", options) != digest


def test_no_id_enters_a_description_or_a_models_files(store, fit):
    fit("m", where="subject_id <> 'person7'")
    now = snapshot(store)
    for key, artifact in now.artifacts.items():
        blobs = {name: blob for name, blob in now.blobs(key).items() if name != "cohort.sql"}
        text = json.dumps(artifact.description).encode() + b"".join(blobs.values())
        assert not re.search(rb"person\d|rec\d{3}", text)


def test_a_network_learns_from_waveforms(store, archive):
    pytest.importorskip("torch")
    version = featurestore.train("net", store, learner="cnn", parameters={"epochs": 1, "width": 2})
    assert version.lineage.columns == ["waveform.samples"]
    assert featurestore.evaluate("net", store).confusion == version.holdout.confusion
    predictions = featurestore.predict("net", archive / "*[t0].hea", store).to_pylist()
    assert predictions[0]["record_id"] == "flat"
    assert predictions[0]["label"] == "~"


def test_a_forest_counts_the_annotated_beats_of_frames(holters, tmp_path):
    store = featurestore.Store(tmp_path / "store")
    featurestore.extract(holters, store, features="compressed", annotations="atr", workers=0)
    version = featurestore.train(
        "count",
        store,
        target="beats",
        learner="forest",
        parameters={"trees": 20},
        cv="subject",
        holdout=0,
    )
    marks = store.read("annotations").to_pylist()
    in_frame = np.bincount([int(m["record_id"][-1]) * 120 + int(m["time_s"] // 2) for m in marks])
    expected = {str(beats): count for beats, count in enumerate(np.bincount(in_frame)) if count}
    assert {name: of.support for name, of in version.cv.per_class.items()} == expected
    assert len(version.lineage.columns) == 256
    predictions = featurestore.predict("count", holters / "holter0.hea", store)
    assert predictions["start_s"].to_pylist() == list(range(0, 240, 2))
    assert np.mean(np.array(predictions["label"].to_pylist(), int) == in_frame[:120]) > 0.9


class TestVersionsOfFeatureSets:
    @pytest.fixture
    def mixed(self, archive, tmp_path, monkeypatch):
        """A source and its store, in which rec000 to rec009 alone have version 2 of hrv."""
        source = tmp_path / "source"
        source.mkdir()
        for path in [*archive.glob("rec00*"), *archive.glob("rec01[01].*")]:
            shutil.copy(path, source)
        labels = tmp_path / "labels.csv"
        labels.write_text("\n".join(f"rec{n:03},{'NA'[n % 2]}" for n in range(12)))
        store = featurestore.Store(tmp_path / "store")
        featurestore.extract(source, store, labels=labels, features="hrv", workers=0)
        featurestore.train("old", store, learner="tree", holdout=0)
        monkeypatch.setattr(hrv, "HRV", replace(hrv.HRV, version=hrv.HRV.version + 1))
        featurestore.extract(source / "rec00*", store, features="hrv", workers=0)
        return source, store

    def test_training_names_the_extract_that_mends_a_mix(self, mixed):
        source, store = mixed
        command = f"featurestore extract {source} --dataset source --features hrv"
        with pytest.raises(FeatureStoreError, match=f"for 2 recordings; run `{command}`"):
            featurestore.train("m", store, learner="tree", holdout=0)
        featurestore.extract(source, store, features="hrv", workers=0)
        version = featurestore.train("m", store, learner="tree", holdout=0)
        assert version.trained_on["recordings"] == 12

    def test_old_rows_whose_files_are_gone_are_left_out(self, mixed):
        source, store = mixed
        for path in source.glob("rec01*"):
            path.unlink()
        with pytest.warns(FeatureStoreWarning, match="Leaving out 2 recordings .* files are gone"):
            version = featurestore.train("m", store, learner="tree", holdout=0)
        assert version.trained_on["recordings"] == 10
        assert version.lineage.inputs[0].revision == hrv.HRV.revision

    def test_an_older_model_still_predictions_with_a_warning(self, mixed):
        source, store = mixed
        with pytest.warns(FeatureStoreWarning, match="old@1 learned from version . of hrv"):
            assert len(featurestore.predict("old", source, store)) == 12
        with pytest.warns(FeatureStoreWarning, match="old@1 learned from version . of hrv"):
            assert store.score("old").scored == 12


def test_a_fold_that_leaves_only_unusable_recordings_gets_a_sentence(fit, relabel):
    relabel("record_id,label,subject_id", "rec000,N,person0", "rec001,A,person0")
    with pytest.raises(FeatureStoreError, match="no usable recording"):
        fit("tiny", where="subject_id in ('person0', 'person-flat')", cv="subject", holdout=0)
