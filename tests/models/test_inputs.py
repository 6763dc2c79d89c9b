"""Models of several leads, of whole recordings, and of segments that no model may judge."""

import shutil

import numpy as np
import pytest

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.features.framework import runner
from featurestore.readers.leads import TWELVE_LEADS
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate, simulate_leads

FS_HZ = 100.0
V2 = TWELVE_LEADS.index("V2")
NETWORK = {
    "epochs": 12,
    "width": 4,
    "batch_rows": 8,
    "learning_rate": 0.02,
    "half_precision": False,
}


def twelve_leads(seed, label):
    """Only V2 tells the classes apart: in "turned", it is upside down."""
    signal = simulate_leads(fs_hz=FS_HZ, duration_s=8, seed=seed).signal
    signal[:, V2] *= -1 if label == "turned" else 1
    return signal.round(3)


def write(path, signal, leads=TWELVE_LEADS):
    return write_wfdb(path, {lead: signal[:, TWELVE_LEADS.index(lead)] for lead in leads}, FS_HZ)


@pytest.fixture(scope="module")
def leads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("leads")
    for seed, label in enumerate(["usual", "turned"] * 30):
        write(folder / "files" / label / f"r{seed}", twelve_leads(seed, label))
    store, sets = featurestore.Store(folder / "store"), "hrv,leads,multilead,lead_waveforms"
    featurestore.extract(
        folder / "files", store, label_from="{label}/*", leads="all", features=sets, workers=0
    )
    featurestore.train("m", store, parameters={"trees": 20, "learning_rate": 0.3})
    return store


def test_every_lead_is_a_default_input_and_an_explanation_names_it(leads, tmp_path):
    (version,) = leads.models("m")
    assert version.lineage.options.features == ("hrv", "leads", "multilead")
    assert {"leads.st_60_mv in aVR", "leads.median_beat_mv[3] in V6"} < set(version.importances)
    assert version.holdout.accuracy == 1

    signal = twelve_leads(100, "turned")
    (row,) = featurestore.predict(
        "m", write(tmp_path / "new", signal), leads, explain=True
    ).to_pylist()
    assert row["label"] == "turned"
    strongest = row["explanation"][0]
    assert strongest["feature"].endswith(" in V2")
    assert strongest["unit"]

    backwards = leads.model("m").predict(signal[:, ::-1], FS_HZ, leads=TWELVE_LEADS[::-1])
    assert backwards["p_turned"][0].as_py() == pytest.approx(row["p_turned"], abs=1e-6)


def test_a_recording_that_lacks_leads_gets_a_warning_or_fails(leads, tmp_path):
    signal = twelve_leads(100, "usual")
    with pytest.warns(FeatureStoreWarning, match="learned from more leads"):
        rows = featurestore.predict("m", write(tmp_path / "most", signal, TWELVE_LEADS[:-1]), leads)
    assert rows["status"].to_pylist() == ["ok"]
    (row,) = featurestore.predict("m", write(tmp_path / "one", signal, ["II"]), leads).to_pylist()
    assert (row["status"], row["label"]) == ("failed", None)
    assert "learned from 12 leads or more, and the recording has 1" in row["error"]
    with pytest.raises(FeatureStoreError, match="the recording has none of them"):
        leads.model("m").predict(signal[:, 1], FS_HZ)


@pytest.mark.parametrize("learner", ["cnn", "cnn-gru"])
def test_the_networks_take_all_leads(leads, learner, tmp_path):
    store = featurestore.Store(shutil.copytree(leads.path, tmp_path / "store"))
    version = featurestore.train("net", store, learner=learner, parameters=NETWORK)
    assert version.lineage.inputs[0].leads == TWELVE_LEADS
    assert version.holdout.macro_auroc > 0.9
    assert store.export("net", tmp_path / "net.onnx").largest_difference < 1e-5
    found = store.model("net").predict(twelve_leads(100, "turned"), FS_HZ, leads=TWELVE_LEADS)
    assert found["label"].to_pylist() == ["turned"]


def test_a_model_of_one_lead_gives_no_label_where_that_lead_is_dead(store, tmp_path):
    signal = twelve_leads(100, "usual")
    signal[:, 1] = 0
    with pytest.warns(FeatureStoreWarning, match="learned from the lead"):
        (row,) = featurestore.predict(
            "base", write(tmp_path / "dead", signal), store, leads="all"
        ).to_pylist()
    assert (row["status"], row["reason"], row["label"]) == ("unusable", "no_signal", None)


def test_a_users_table_with_a_newer_built_in_name_is_no_default_input(store, archive, fit):
    featurestore.extract(archive, store, features="hrv", define="nn=windows:m=5", workers=0)
    assert fit("m").lineage.options.features == ("af", "hrv")


def test_a_recordings_summary_is_an_input_only_when_named(holters, tmp_path, monkeypatch):
    store = featurestore.Store(tmp_path / "store")
    featurestore.extract(holters, store, annotations="atr", workers=0)
    options = {"holdout": 0, "learner": "logistic"}
    default = featurestore.train("default", store, **options).lineage.options.features
    assert default == ("af", "hrv", "stats", "rhythm", "nn")

    featurestore.train("m", store, features="hrv.rmssd_ms,summary.mean_hr_bpm", **options)
    store.score("m")
    stored = store.sql("select probabilities['N'] from predictions order by record_id, segment")[0]
    monkeypatch.setattr(runner, "SPILL_BYTES", 0)
    monkeypatch.setattr(runner, "ROUND_SEGMENTS", 2)
    rows = featurestore.predict("m", holters, store, workers=0, explain=True).to_pylist()
    assert [row["p_N"] for row in rows] == stored.to_pylist()
    means = dict(
        zip(*store.read("summary", ["record_id", "mean_hr_bpm"]).to_pydict().values(), strict=True)
    )
    for row in rows:
        values = {each["feature"]: each["value"] for each in row["explanation"]}
        assert values["summary.mean_hr_bpm"] == pytest.approx(means[row["record_id"]])


def test_fibrillation_gets_no_label_where_a_flat_line_is_noise(store, tmp_path):
    write_wfdb(tmp_path / "new" / "flat", np.zeros(4000), 200)
    write_wfdb(tmp_path / "new" / "vf", simulate("vf", fs_hz=200, duration_s=20).signal, 200)
    flat, vf = featurestore.predict("base", tmp_path / "new", store).to_pylist()
    assert (flat["reason"], flat["label"], flat["p_~"]) == ("flat", "~", 1)
    assert (vf["reason"], vf["label"], vf["p_~"], vf["p_N"]) == ("fibrillation", None, None, None)

    featurestore.extract(tmp_path / "new", store, features="hrv,af", workers=0)
    store.score("base", dataset="new")
    rows = store.sql("select label, probability from predictions order by record_id")
    assert rows.to_pydict() == {"label": ["~", None], "probability": [1, None]}


@pytest.mark.filterwarnings("ignore:.*It has beats and no signal")
def test_intervals_alone_get_no_label_from_a_model_that_needs_a_signal(store, fit, tmp_path):
    (folder := tmp_path / "strap").mkdir()
    intervals_ms = np.diff(simulate("af").beats) / 0.3
    (folder / "rr.csv").write_text("\n".join(["RR (ms)", *(f"{ms:.0f}" for ms in intervals_ms)]))
    (row,) = featurestore.predict("base", folder, store).to_pylist()
    assert (row["status"], row["reason"], row["label"]) == ("unusable", "no_signal", None)
    fit("intervals", features="hrv")
    assert featurestore.predict("intervals", folder, store)["label"].to_pylist() == ["A"]

    featurestore.extract(folder, store, features="hrv,af", workers=0)
    for model in ("base", "intervals"):
        store.score(model, dataset="strap")
    assert store.sql("select label from predictions order by model")[0].to_pylist() == [None, "A"]
