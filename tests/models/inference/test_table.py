"""A model that is loaded once."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import wfdb

import featurestore
from featurestore import FeatureStoreError


def signal_of(archive, name):
    record = wfdb.rdrecord(str(archive / name))
    return record.p_signal[:, 0], record.fs


def numbers(table):
    return table.drop_columns("record_id").to_pylist()


@pytest.mark.parametrize("name", ["base", "vote"])
def test_an_array_a_file_and_the_stored_features_give_the_same_numbers(store, archive, name):
    model, path = store.model(name), archive / "rec002"
    from_array = model.predict(*signal_of(archive, "rec002"))
    assert numbers(from_array) == numbers(model.predict(path))
    assert model.predict(path) == featurestore.predict(name, path, store)
    store.score(name)
    (stored,) = store.read("predictions", where="record_id = 'rec002'")["probabilities"].to_pylist()
    assert dict(stored) == {
        each: from_array[f"p_{each}"][0].as_py() for each in model.version.classes
    }


def test_it_needs_the_store_no_more_and_can_be_pickled(store, archive):
    model = store.model("base@1")
    shutil.rmtree(store.path)
    model.warm_up()
    given = signal_of(archive, "rec002")
    assert pickle.loads(pickle.dumps(model)).predict(*given) == model.predict(*given)


def test_many_threads_get_their_own_predictions(trained, archive):
    model = trained.model("base")
    signals = [signal_of(archive, f"rec{number:03}") for number in range(12)] * 8

    def predict(given):
        return model.predict(*given, explain=True)

    with ThreadPoolExecutor(8) as threads:
        together = list(threads.map(predict, signals))
    assert together == list(map(predict, signals[:12])) * 8


def test_predict_takes_an_array_and_a_list_of_paths(trained, archive):
    paths = [archive / "rec002.hea", str(archive / "rec000")]
    rows = featurestore.predict("base", paths, trained)
    assert rows["record_id"].to_pylist() == ["rec000", "rec002"]
    signal, fs = signal_of(archive, "rec002")
    for form in (signal, signal.tolist(), signal[:, None]):
        assert numbers(featurestore.predict("base", form, trained, fs=fs)) == numbers(rows[1:])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.zeros(3000), "needs its sampling rate"),
        ([], "list of sources is empty"),
        (None, "must be"),
        ({"a": 1}, "must be"),
        (["a.hea", 3], "must be"),
    ],
)
def test_any_other_source_gets_a_sentence(trained, source, message):
    with pytest.raises(FeatureStoreError, match=message):
        featurestore.predict("base", source, trained)


def test_two_sources_with_one_id_are_refused(trained, archive):
    with pytest.raises(FeatureStoreError, match="a recording named rec000"):
        featurestore.predict("base", [archive / "rec000"] * 2, trained)
