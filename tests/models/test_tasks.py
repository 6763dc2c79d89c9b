"""Multi-label models and regressions, through every command."""

import json

import numpy as np
import onnxruntime
import pytest
from sklearn import metrics as reference

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.datasets.catalog import open_catalog
from featurestore.errors import UsageError
from featurestore.models.evaluation.gate import GateRules, pass_through_gate
from featurestore.models.training import fit

QUICK = {"parameters": {"trees": 10, "learning_rate": 0.3}, "where": "fold is not null"}
OPTIONS = {"several": {"several_labels": "all"}, "number": {"target": "rr_ms", "regression": True}}


@pytest.fixture(scope="module")
def predicted(studied, archive):
    """Each model's predictions from the files, by recording."""
    tables = {name: featurestore.predict(name, archive, studied, explain=True) for name in OPTIONS}
    return {
        name: {row["record_id"]: row for row in table.to_pylist()} for name, table in tables.items()
    }


def fold_two(store):
    return store.sql("select record_id, labels, rr_ms from features where fold = 2").to_pylist()


def test_the_labels_are_the_classes_that_reach_their_tuned_thresholds(studied, predicted):
    (version,) = studied.models("several")
    assert version.classes == ("A", "N", "O", "fast", "~")
    assert len(set(version.thresholds)) > 2
    for row in predicted["several"].values():
        by_class = zip(version.classes, version.thresholds, strict=True)
        reached = [name for name, threshold in by_class if row[f"p_{name}"] >= threshold]
        assert row["labels"] == sorted(reached, key=lambda name: -row[f"p_{name}"])
        assert row["label"] in (row["labels"][:1] or version.classes)
    assert {len(row["labels"]) for row in predicted["several"].values()} >= {1, 2}


@pytest.mark.parametrize(("enough", "inner_fits"), [(4000, 3), (20, 1)])
def test_thresholds_are_tuned_on_the_training_rows_alone(study, monkeypatch, enough, inner_fits):
    sizes, real = [], fit.fit
    monkeypatch.setattr(fit, "ENOUGH_FOR_THRESHOLDS", enough)
    monkeypatch.setattr(
        fit, "fit", lambda rows, how: sizes.append(len(rows.truth)) or real(rows, how)
    )
    featurestore.train("m", study, several_labels="all", test_where="fold = 2", **QUICK)
    assert sizes == [64] * inner_fits  # Two thirds of the 96 that are not in fold 2.


def test_the_macro_auroc_is_scikit_learns_on_what_predict_gives(studied, predicted):
    found, rows = featurestore.evaluate("several", studied), fold_two(studied)
    truth = [[name in row["labels"] for name in found.per_class] for row in rows]
    given = [
        [predicted["several"][row["record_id"]][f"p_{name}"] for name in found.per_class]
        for row in rows
    ]
    assert (found.count, found.task, found.confusion) == (24, "multilabel", {})
    assert found.macro_auroc == pytest.approx(reference.roc_auc_score(truth, given))
    assert found.macro_auroc > 0.9
    assert found.macro_auroc == studied.models("several")[0].holdout.macro_auroc


def test_the_mae_is_that_of_the_values_that_predict_gives(studied, predicted):
    found = featurestore.evaluate("number", studied, mistakes=2)
    values = [
        (predicted["number"][row["record_id"]]["value"], row["rr_ms"]) for row in fold_two(studied)
    ]
    errors = [abs(value - truth) for value, truth in values if value is not None]
    assert (found.mae, found.unpredicted) == (pytest.approx(np.mean(errors)), 24 - len(errors))
    assert found.r2 > 0.8
    worst = found.mistakes[0]
    assert abs(float(worst.label) - float(worst.predicted)) == pytest.approx(max(errors), abs=0.01)
    assert predicted["number"]["flat"]["value"] is None


def test_explanations_point_at_the_rate(predicted):
    fast = [row for row in predicted["several"].values() if row["label"] == "fast"]
    for row in (fast[0], predicted["number"]["rec000"]):
        assert row["explanation"][0]["unit"] in ("ms", "/min", "s")


@pytest.mark.parametrize(("model", "column"), [("several", "labels"), ("number", "value")])
def test_score_stores_what_predict_gives(study, predicted, model, column):
    study.score(model)
    rows = study.read("predictions", where=f"model = '{model}'").to_pylist()
    stored = {row["record_id"]: (row[column], row["label"]) for row in rows}
    assert stored == {
        name: (row[column], row.get("label")) for name, row in predicted[model].items()
    }


@pytest.mark.parametrize("model", OPTIONS)
def test_the_onnx_file_gives_what_predict_gives(studied, predicted, model, tmp_path):
    session = onnxruntime.InferenceSession(studied.export(model, tmp_path / "m.onnx").output)
    facts = {
        key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()
    }
    (row,) = studied.read("features", where="record_id = 'rec002'").to_pylist()
    x = np.array([[row[name.split(".")[1]] for name in facts["columns"]]], np.float32)
    expected = predicted[model]["rec002"]
    if model == "number":
        assert session.run(["value"], {"features": x})[0] == pytest.approx([expected["value"]])
    else:
        (labels,) = session.run(["labels"], {"features": x})[0]
        assert set(np.array(facts["classes"])[labels]) == set(expected["labels"])


@pytest.mark.parametrize("model", OPTIONS)
def test_the_gate_and_compare_prefer_the_better_version(study, model):
    blind = QUICK | OPTIONS[model] | {"features": "labels.sex"}
    worse = featurestore.train(model, study, **blind)
    verdict = pass_through_gate(open_catalog(study.path), worse, GateRules())
    metric = {"several": "macro_auroc", "number": "mae"}[model]
    assert (verdict.passed, verdict.figures["metric"]) == (False, metric)
    assert {"several": "is below", "number": "is above"}[model] in verdict.reasons[0]
    assert verdict.figures["leakage"]["count"] == 0

    gap = study.compare([f"{model}@1", worse.reference]).models[1].differences[metric]
    assert gap.low > 0 if model == "number" else gap.high < 0
    again = featurestore.train(model, study, like=f"{model}@1", threads=1)
    assert pass_through_gate(open_catalog(study.path), again, GateRules()).passed


@pytest.mark.parametrize("model", OPTIONS)
def test_held_out_subjects_are_no_drift(studied, model):
    drift = studied.drift(model)
    assert (drift.conclusive, drift.alarm, drift.recordings) == (True, False, 26)


@pytest.mark.parametrize("model", OPTIONS)
def test_windows_vote_and_a_search_is_cross_validated(study, model):
    options = OPTIONS[model] | {"where": "fold < 2", "features": "windows.fs1", "learner": "tree"}
    version = featurestore.train("m", study, holdout=0, cv=2, search=2, **options)
    assert version.cv.count == 48
    assert version.cv.r2 > 0.5 if model == "number" else version.cv.macro_auroc > 0.7


def test_labels_that_the_model_does_not_know_are_not_scored(study):
    with pytest.warns(FeatureStoreWarning, match="no class for 'quick', so those labels aren't"):
        found = featurestore.evaluate("several", study, rename={"fast": "quick"})
    assert set(found.per_class) <= {"A", "N", "O", "~"}


@pytest.mark.filterwarnings("ignore:No usable training recording")  # Some are of noise.
def test_many_numbers_as_classes_get_a_warning(study):
    with pytest.warns(FeatureStoreWarning, match="60 different numbers.*add --regression"):
        featurestore.train("m", study, target="age", learner="tree", holdout=0, where="true")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regression": True}, "needs numbers, and the column 'label' holds"),
        ({"regression": True, "several_labels": "all"}, "doesn't go with --regression"),
        ({"regression": True, "target": "age", "balance": "priors"}, "--balance priors doesn't"),
        ({"several_labels": "all", "target": "sex"}, "--target sex doesn't go with"),
        ({"several_labels": "all", "learner": "adaboost-m2"}, "picks one class of several"),
        ({"target": "rr_ms"}, "add --regression"),
        ({"target": "agee"}, "did you mean 'age'"),
    ],
)
def test_what_a_task_cannot_take_is_refused(studied, options, message):
    with pytest.raises(FeatureStoreError, match=message):
        featurestore.train("m", studied, **options)


def test_models_of_different_tasks_are_not_compared(studied):
    with pytest.raises(UsageError, match="different targets"):
        studied.compare(["base", "several"])


@pytest.mark.parametrize(("model", "title"), [("several", "Macro AUROC"), ("number", "MAE")])
def test_the_commands_show_them(studied, archive, command, model, title):
    def run(*arguments):
        outcome = command(*arguments, "--store", studied.path)
        assert outcome.status == 0, outcome.err
        return outcome

    assert title in run("evaluate", model, "--by", "sex", "--mistakes", 2).out
    assert title in run("models", f"{model}@1").out
    assert title in run("compare", model, model).out
    assert {"several": "labels", "number": "value"}[model] in run(
        "predict", model, archive / "rec000"
    ).out
    assert run("evaluate", model, "--json").json.keys() >= {"macro_auroc", "mae", "leakage"}
