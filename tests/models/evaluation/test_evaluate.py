import dataclasses

import pytest
from sklearn.metrics import f1_score

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.models.inference import predictor


def held_out(store, model):
    return store.sql(
        "select record_id, label from splits join labels using (record_id) "
        f"where model = '{model}' and side = 'holdout' order by 1"
    ).to_pydict()


@pytest.mark.parametrize("model", ["base", "vote"])
def test_the_score_is_that_of_predicting_the_held_out_files(trained, archive, model):
    truth = held_out(trained, model)
    rows = featurestore.predict(model, archive, trained).to_pylist()
    predictions = [row["label"] for row in rows if row["record_id"] in truth["record_id"]]
    found = featurestore.evaluate(model, trained)
    assert found.count == len(predictions)
    assert found.macro_f1 == pytest.approx(f1_score(truth["label"], predictions, average="macro"))
    assert found.confusion == trained.models(model)[0].holdout.confusion


def test_reading_in_parts_changes_nothing(trained, monkeypatch):
    whole = featurestore.evaluate("vote", trained, mistakes=5)
    monkeypatch.setattr(predictor, "CASES_AT_ONCE", 10)
    assert featurestore.evaluate("vote", trained, mistakes=5) == whole


def test_a_wrong_label_is_the_surest_mistake_until_it_is_mended(store, relabel):
    truth = held_out(store, "base")
    victim = truth["record_id"][truth["label"].index("A")]
    before = featurestore.evaluate("base", store)
    relabel("record_id,label", f"{victim},N")
    (mistake,) = featurestore.evaluate("base", store, mistakes=1).mistakes
    assert (mistake.record_id, mistake.label, mistake.predicted) == (victim, "N", "A")
    assert featurestore.evaluate("base", store, at=before.store_version) == before


def test_another_dataset_is_scored_whole_with_its_spans_as_labels(store, holters):
    featurestore.extract(holters, store, features="hrv,af", annotations="atr", workers=0)
    with pytest.warns(FeatureStoreWarning, match="no class for 'AFIB'.* --rename"):
        assert featurestore.evaluate("base", store, dataset="holters").per_class["AFIB"].f1 == 0
    found = featurestore.evaluate("base", store, dataset="holters", rename={"AFIB": "A"})
    assert (found.count, found.subjects, found.held_out) == (24, 3, False)
    assert found.per_class["A"].support == 9
    assert found.per_class["A"].f1 > 0.9
    with pytest.raises(FeatureStoreError, match=r"vote@1 needs windows.* --features windows`"):
        featurestore.evaluate("vote", store, dataset="holters")


def test_a_model_without_a_hold_out_is_not_scored_on_its_own_dataset(store, fit):
    assert fit("all", holdout=0).holdout is None
    with pytest.raises(FeatureStoreError, match="has no hold-out"):
        featurestore.evaluate("all", store)


def test_labels_stay_text_in_a_notebook_and_in_a_terminal(trained):
    found = featurestore.evaluate("base", trained)
    scores = found.per_class["N"]
    odd = dataclasses.replace(found, per_class={"<script>": scores, "\x1b[2J": scores}, model="<b>")
    assert "&lt;script&gt;" in odd._repr_html_()
    assert "<script>" not in odd._repr_html_()
    assert "<b>" not in odd._repr_html_()
    assert "\x1b" not in str(odd)
    assert f"{found.macro_f1:.3f}" in repr(found)


def test_models_are_compared_on_what_all_of_them_held_out(store, fit):
    fit("poor", parameters={"trees": 1, "learning_rate": 0.001}, holdout=0.5)
    poor, base = store.compare(["poor", "base"]).models
    assert base.scores.confusion == featurestore.evaluate("base", store).confusion
    assert poor.scores.count == base.scores.count < featurestore.evaluate("poor", store).count
    assert poor.differences == {}
    gain = base.differences["accuracy"]
    assert gain.value == pytest.approx(base.scores.accuracy - poor.scores.accuracy)
    assert gain.value > 0


def test_models_of_different_targets_are_not_compared(store, fit):
    fit("site", target="site")
    with pytest.raises(FeatureStoreError, match="different targets"):
        store.compare(["base", "site"])
