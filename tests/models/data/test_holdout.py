"""Test sets and folds that the user gives, and cohorts of several datasets."""

import shutil

import pytest

import featurestore
from featurestore import FeatureStoreError
from featurestore.datasets.catalog import open_catalog
from featurestore.models.options import TrainOptions
from featurestore.models.training.train import training_digest

QUICK = {"learner": "tree", "features": "hrv"}


def ids(store, query):
    return set(store.sql(query)[0].to_pylist())


def side(store, model, which):
    return ids(store, f"select record_id from splits where model = '{model}' and side = '{which}'")


def test_test_where_is_the_hold_out_within_the_cohort_and_of_later_versions(study):
    options = QUICK | {"where": "fold <= 2"}
    first = featurestore.train("m", study, test_where="fold >= 2", cv="fold", **options)
    assert side(study, "m", "holdout") == ids(
        study, "select record_id from features where fold = 2"
    )
    assert side(study, "m", "train") == ids(study, "select record_id from features where fold < 2")
    assert (first.holdout.count, first.cv.count) == (24, 48)
    assert featurestore.evaluate("m", study).confusion == first.holdout.confusion
    assert featurestore.train("m", study, **options).lineage.options.test_where == "fold >= 2"
    with pytest.raises(FeatureStoreError, match="share one split, with --test-where"):
        featurestore.train("m", study, test_where="fold = 1", **options)


def test_given_folds_are_scored_as_models_of_the_other_folds_would_be(study):
    options = QUICK | {"where": "fold < 2"}
    together = featurestore.train("cv", study, cv="fold", holdout=0, **options).cv
    apart = [
        featurestore.train(f"m{n}", study, test_where=f"fold = {n}", **options) for n in (0, 1)
    ]
    assert together.accuracy == pytest.approx(sum(each.holdout.accuracy for each in apart) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test_where": "record_id in ('rec000', 'rec002')"}, "puts 2 subjects on both sides"),
        ({"cv": "record_id"}, "--cv record_id puts 60 subjects on both sides"),
        ({"cv": "fold"}, "gives no fold to 2 labelled rows"),
        ({"cv": "dataset"}, "only one fold"),
        ({"cv": "fould"}, "did you mean 'fold'"),
        ({"test_where": "fould = 1"}, "--test-where takes an SQL condition.*'fold'"),
        ({"test_where": "false"}, "No labelled row meets --test-where"),
        ({"test_where": "true"}, "Every labelled row meets --test-where"),
        ({"test_where": "fold = 1", "holdout": 0.3}, "takes the place of --holdout"),
    ],
)
def test_a_split_that_cannot_be_right_is_refused(studied, options, message):
    with pytest.raises(FeatureStoreError, match=message):
        featurestore.train("m", studied, **QUICK, **options)


@pytest.mark.parametrize("holdout", [0, 0.2])
def test_rows_outside_a_models_cohort_can_test_it(study, holdout):
    featurestore.train("m", study, where="fold < 3", holdout=holdout, **QUICK)
    found = featurestore.evaluate("m", study, where="fold = 3")
    assert (found.count, found.held_out, found.leakage.count) == (24, False, 0)
    if not holdout:
        assert featurestore.evaluate("m", study).count == 50
        with pytest.raises(FeatureStoreError, match="every one of these labelled rows"):
            featurestore.evaluate("m", study, where="fold = 1")


def test_subgroups_are_scored_as_where_would(studied):
    found = featurestore.evaluate("several", studied, by="sex")
    assert list(found.subgroups) == ["F", "M"]
    alone = featurestore.evaluate("several", studied, where="sex = 'M'")
    assert found.subgroups["M"].per_class == alone.per_class


def test_a_test_condition_that_names_an_erased_subject_goes_with_it(study):
    named = "subject_id in ('person1', 'person2', 'person3')"
    featurestore.train("m", study, test_where=named, **QUICK)
    study.erase(subject="person2")
    assert study.models("m")[0].lineage.options.test_where == "(erased)"
    assert featurestore.evaluate("m", study).count == 4


def test_a_job_sees_a_change_of_folds_but_not_of_threads(study, tmp_path):
    def digest(**more):
        options = TrainOptions(test_where="fold = 2", **more)
        return training_digest(open_catalog(study.path).snapshot(), "m", options)

    before = digest()
    assert digest(threads=1) == before
    (tmp_path / "moved.csv").write_text("record_id,fold\nrec000,2\nrec001,2")
    study.label(tmp_path / "moved.csv")
    assert digest() != before


def test_several_datasets_make_one_model(store, tmp_path, command):
    from tests.models.conftest import write_recordings

    (other := tmp_path / "other").mkdir()
    rows = write_recordings(other, range(120, 144))
    for number in range(120, 144):  # The ids of the first dataset, for other people's signals.
        shutil.move(other / f"rec{number}.hea", other / f"rec{number - 120:03}.hea")
    rows = [f"rec{number:03}{row[6:]}" for number, row in enumerate(rows)]
    (other / "labels.csv").write_text("\n".join(["record_id,label,subject_id,site", *rows]))
    featurestore.extract(other, store, labels=other / "labels.csv", features="hrv,af", workers=0)

    arguments = ["--dataset", "clinic", "--dataset", "other", "--cv", "dataset", "--json"]
    version = command("train", "m", *arguments, "--learner", "tree", "--store", store.path).json
    assert (version["dataset"], version["cv"]["count"]) == ("clinic,other", 146)
    assert version["cv"]["accuracy"] > 0.6
    assert (
        store.sql("select distinct dataset, record_id from splits where model = 'm'").num_rows
        == 146
    )
    found = featurestore.evaluate("m", store, by="dataset")
    assert sum(each.count for each in found.subgroups.values()) == version["holdout"]["count"]
    assert store.score("m").scored == 146
    stored = store.sql("select label from predictions where dataset = 'other' order by record_id")
    assert stored[0].to_pylist() == featurestore.predict("m", other, store)["label"].to_pylist()
