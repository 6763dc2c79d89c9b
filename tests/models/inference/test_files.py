import json
import subprocess
import sys

import lightgbm
import numpy as np
import pyarrow as pa
import pytest

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.features.framework import runner
from featurestore.models.inference.af_burden import summarise
from featurestore.models.inference.explain import unit_of
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from featurestore.store.catalog import Catalog

OWN_SET = """
from featurestore import feature_set

@feature_set(version=1, columns={"spread_s": "How much the RR intervals vary."})
def spread(segment):
    if segment.duration_s > 25:
        raise ValueError("too long")
    return {"spread_s": segment.rr_s.std()}
"""


def test_the_label_is_the_most_probable_class(trained, archive):
    answers = featurestore.predict("base", archive / "rec00*", trained)
    probabilities = np.column_stack([answers[f"p_{name}"] for name in "ANO~"])
    assert answers["label"].to_pylist() == ["ANO~"[code] for code in probabilities.argmax(axis=1)]
    assert probabilities.sum(axis=1) == pytest.approx(1)


def test_too_few_beats_for_a_window_are_noise_to_a_vote_alone(trained, archive):
    (voted,) = featurestore.predict("vote", archive / "brief.hea", trained).to_pylist()
    (whole,) = featurestore.predict("base", archive / "brief.hea", trained).to_pylist()
    assert (voted["label"], voted["p_~"], voted["status"]) == ("~", 1, "ok")
    assert whole["p_~"] < 1


def test_the_noise_label_may_be_a_class_of_its_own(store, archive, fit):
    with pytest.warns(FeatureStoreWarning, match="only unusable segments will get it"):
        fit("m", where="label <> '~'", noise_label="unreadable")
    answers = featurestore.predict("m", archive, store).to_pylist()
    assert {row["label"] == "unreadable" for row in answers if row["status"] == "ok"} == {False}
    assert (answers[1]["record_id"], answers[1]["label"]) == ("flat", "unreadable")


def test_a_long_recording_has_a_row_a_segment_also_when_answered_in_parts(
    trained, holters, monkeypatch
):
    answers = featurestore.predict("base", holters / "holter0.hea", trained)
    assert answers["start_s"].to_pylist() == list(range(0, 240, 30))
    assert [label == "A" for label in answers["label"].to_pylist()] == [0, 0, 1, 1, 1, 0, 0, 0]
    assert len(featurestore.predict("base", holters / "holter0.hea", trained, segment_s=20)) == 12
    monkeypatch.setattr(runner, "SPILL_BYTES", 500)
    assert featurestore.predict("base", holters / "holter0.hea", trained) == answers


def test_a_summary_has_the_episodes_and_the_burden(trained, holters):
    (row,) = featurestore.predict(
        "base", holters / "holter0.hea", trained, summary=True
    ).to_pylist()
    assert row["af_episodes"] == [{"start_s": 60, "end_s": 150}]
    assert row["af_burden_percent"] == 100 * 90 / 240


def test_noise_ends_an_episode_and_is_no_part_of_the_burden():
    labels = ["A", "A", "~", "A", "N", None]
    rows = [
        {"record_id": "x", "start_s": 30.0 * i, "duration_s": 30.0, "label": label}
        | {"status": "ok", "error": None}
        for i, label in enumerate(labels)
    ]
    (row,) = summarise(pa.Table.from_pylist(rows), "A", "~").to_pylist()
    assert (row["duration_s"], row["analysed_s"], row["af_burden_percent"]) == (180, 120, 75)
    assert (row["af_episode_count"], row["longest_af_episode_s"]) == (2, 60)


def test_explanations_are_lightgbms_largest_contributions(trained, archive):
    (row,) = featurestore.predict("base", archive / "rec002.hea", trained, explain=True).to_pylist()
    columns = trained.models("base")[0].lineage.columns
    stored = trained.sql(
        f"select {', '.join(columns)} from af join hrv using (record_id) where record_id = 'rec002'"
    )
    x = np.array([[column[0].as_py() for column in stored.columns]], np.float32)
    text = Catalog.open(trained.path).snapshot().blobs("models/base/1")["lightgbm.txt"].decode()
    by_class = lightgbm.Booster(model_str=text).predict(x, pred_contrib=True).reshape(4, -1)
    moves = by_class["ANO~".index(row["label"]), :-1]
    strongest = np.argsort(-np.abs(moves))[:5]
    assert [item["feature"] for item in row["explanation"]] == [columns[i] for i in strongest]
    assert [item["contribution"] for item in row["explanation"]] == pytest.approx(moves[strongest])
    values = np.array([item["value"] for item in row["explanation"]], np.float32)
    np.testing.assert_array_equal(values, x[0, strongest])


def test_a_vote_is_explained_and_noise_by_rule_is_not(trained, archive):
    answers = featurestore.predict("vote", archive / "*[t0].hea", trained, explain=True)
    flat, first = answers["explanation"].to_pylist()[:2]
    assert flat is None
    assert [item["feature"].partition(".")[0] for item in first] == ["windows"] * 5


@pytest.mark.parametrize(
    ("column", "unit"),
    [
        ("hrv.rmssd_ms", "ms"),
        ("af.slope_mv_per_s", "mV/s"),
        ("c.y_mv[3]", "mV"),
        ("s.beat_count", ""),
    ],
)
def test_the_unit_is_the_end_of_the_name(column, unit):
    assert unit_of(column) == unit


def test_a_file_without_a_unit_is_answered_with_a_warning(trained, tmp_path):
    np.save(tmp_path / "bare.npy", simulate("af").signal)
    with pytest.warns(FeatureStoreWarning, match=r"1 recording \(bare\): No unit is stated"):
        answers = featurestore.predict("base", tmp_path / "bare.npy", trained, fs=300)
    assert answers["label"].to_pylist() == ["A"]


def test_the_lead_is_inherited_or_chosen_with_a_warning(trained, tmp_path):
    folder, store = tmp_path / "leads", tmp_path / "store"
    folder.mkdir()
    for number in range(8):
        rhythms = ["normal", "af"][:: 1 if number % 2 else -1]
        signals = [simulate(rhythm, seed=number).signal for rhythm in rhythms]
        write_wfdb(folder / f"r{number}", dict(zip(["I", "II"], signals, strict=True)), 300)
    (folder / "labels.csv").write_text("\n".join(f"r{n},{'AN'[n % 2]}" for n in range(8)))
    featurestore.extract(
        folder, store, labels=folder / "labels.csv", lead="I", features="hrv", workers=0
    )
    featurestore.train("m", store, learner="logistic", holdout=0)
    assert featurestore.predict("m", folder, store)["label"].to_pylist() == list("AN" * 4)
    assert featurestore.predict("m", folder, store, lead="II")["label"].to_pylist() == list(
        "NA" * 4
    )
    with pytest.warns(FeatureStoreWarning, match="from the lead 'ECG', but 'II' was read"):
        featurestore.predict("base", folder, trained)


def test_variants_travel_with_the_model_and_own_sets_come_by_module(
    store, archive, holters, fit, tmp_path
):
    module = tmp_path / "own_spread.py"
    module.write_text(OWN_SET)
    own = {"features": "spread", "modules": [module], "define": ["short=windows:m=3"]}
    featurestore.extract(archive, store, workers=0, **own)
    fit("m", features="short,spread")
    with pytest.raises(FeatureStoreError, match="--module"):
        featurestore.predict("m", archive, store)
    (brief,) = featurestore.predict("m", archive / "brief.hea", store, modules=module).to_pylist()
    assert brief["p_~"] < 1
    (long,) = featurestore.predict("m", holters / "holter0.hea", store, modules=module).to_pylist()
    assert long["status"] == "failed"
    assert "spread raised ValueError: too long" in long["error"]


def test_one_file_loads_no_heavy_library(trained, archive):
    arguments = ["predict", "base", str(archive / "rec000.hea"), "--store", trained.path]
    script = f"""
import json, sys
from featurestore.cli.app import main
try:
    main({arguments!r})
finally:
    print(json.dumps(list(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    loaded = set(json.loads(done.stdout.splitlines()[-1]))
    heavy = {"dask", "distributed", "deltalake", "duckdb", "lightgbm", "pandas", "sklearn", "wfdb"}
    assert "rec000" in done.stdout
    assert loaded.isdisjoint({*heavy, "scipy.signal", "scipy.stats"})
