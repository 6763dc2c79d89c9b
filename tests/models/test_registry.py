from concurrent.futures import ThreadPoolExecutor

import pytest

import featurestore
from featurestore import FeatureStoreError
from featurestore.datasets.catalog import open_catalog
from featurestore.models import registry
from featurestore.models.training import train
from featurestore.models.version import Verdict

REFUSAL = Verdict(passed=False, reasons=("It is worse.",), figures={"difference": -0.1})


def meant(store, reference):
    return registry.resolve(open_catalog(store.path).snapshot(), reference).version


def test_a_bare_name_is_the_champion_else_the_newest_that_was_not_refused(store, fit):
    catalog, second, third = open_catalog(store.path), fit("base"), fit("base")
    assert meant(store, "base") == 3
    registry.refuse(catalog, third, REFUSAL)
    assert meant(store, "base") == 2
    assert store.models("base@3")[0].verdict == REFUSAL
    store.promote("base@1")
    assert meant(store, "base") == meant(store, "base@champion") == 1
    registry.promote(catalog, second, "gate", Verdict(passed=True))
    assert [version.states for version in store.models("base")] == [[], ["champion"], ["refused"]]


def test_a_model_whose_every_version_was_refused_must_be_named_exactly(store):
    registry.refuse(open_catalog(store.path), store.models("base")[0], REFUSAL)
    with pytest.raises(FeatureStoreError, match="refused every version"):
        featurestore.evaluate("base", store)
    assert meant(store, "base@1") == 1


def test_each_move_is_logged_and_promoting_the_champion_is_none(store, fit):
    fit("base")
    for number in (1, 2, 1):
        store.promote(f"base@{number}")
    version = open_catalog(store.path).version()
    store.promote("base@1")
    assert open_catalog(store.path).version() == version
    with pytest.raises(FeatureStoreError, match="did you mean 'base'"):
        store.promotions(model="bass")
    moves = [(move.previous, move.version) for move in store.promotions("base")]
    assert moves == [(None, 1), (1, 2), (2, 1)]


def test_trainings_at_once_get_a_number_each(store, fit):
    with ThreadPoolExecutor(3) as pool:
        made = list(pool.map(lambda seed: fit("base", learner="tree", seed=seed), range(3)))
    assert sorted(version.version for version in made) == [2, 3, 4]
    rows = store.sql("select count(*) from splits where model = 'base' group by model_version")
    assert rows[0].to_pylist() == [122] * 4


def test_restore_forgets_neither_a_model_nor_its_split(store):
    before = featurestore.evaluate("base", store)
    store.restore(1)
    assert featurestore.evaluate("base", store).confusion == before.confusion
    assert len(store.read("splits")) == 2 * 122


def test_erasure_marks_a_model_and_takes_a_cohort_that_names_the_subject(store, fit):
    (subject,) = store.sql("select max(subject_id) from splits where side = 'train'")[0].to_pylist()
    before = fit("m", where=f"site = 'north' and subject_id <> '{subject}'").holdout
    store.erase(subject=subject)
    assert store.models("base")[0].erased_recordings > 0
    assert store.models("m")[0].lineage.options.where == "(erased)"
    assert featurestore.evaluate("m", store).confusion == before.confusion
    with pytest.raises(FeatureStoreError, match="named an erased id"):
        featurestore.train("m", store, like="m@1")
    fit("m", where=f"subject_id <> '{subject}'")
    assert store.models("m@2")[0].lineage.options.where == "(erased)"


def test_a_model_is_not_stored_if_its_rows_were_erased_while_it_trained(store, fit, monkeypatch):
    real_fit = train.fit

    def erase_meanwhile(examples, options):
        store.erase(subject="person1")
        return real_fit(examples, options)

    monkeypatch.setattr(train, "fit", erase_meanwhile)
    # The erasure is published, but has yet to delete the files that the training is reading.
    monkeypatch.setattr("featurestore.store.erasure.erase.sweep", lambda *_, **__: None)
    with pytest.raises(FeatureStoreError, match="erased during the training"):
        fit("m", holdout=0)
    assert [version.name for version in store.models()] == ["base", "vote"]


def test_models_work_in_a_bucket(archive, bucket):
    store, source = featurestore.Store(f"{bucket}/store"), archive / "rec00[0-3].hea"
    with pytest.warns(featurestore.FeatureStoreWarning, match="match"):
        featurestore.extract(
            source, store, labels=archive / "labels.csv", features="hrv", workers=0
        )
    featurestore.train("m", store, learner="logistic", holdout=0)
    store.promote("m@1")
    assert featurestore.predict("m@champion", source, store)["label"].to_pylist() == list("NNAA")
