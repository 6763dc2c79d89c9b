import shutil

import pytest

import featurestore
from featurestore import FeatureStoreWarning
from featurestore.models.inference import stored
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate


def predictions(store):
    rows = store.sql("from predictions order by dataset, record_id, segment, model")
    return rows.to_pylist(maps_as_pydicts="strict")


@pytest.fixture
def inbox(store, archive, tmp_path):
    """The folder of a second dataset, with no labels."""
    folder = tmp_path / "inbox"
    folder.mkdir()
    for path in archive.glob("rec00[01].*"):
        shutil.copy(path, folder)
    featurestore.extract(folder, store, features="hrv,af", workers=0)
    return folder


@pytest.mark.parametrize("model", ["base", "vote"])
def test_stored_features_give_the_predictions_that_the_files_give(store, archive, model):
    assert store.score(model).scored == 122
    from_files = featurestore.predict(model, archive, store).to_pylist()
    for row, fresh in zip(predictions(store), from_files, strict=True):
        assert (row["record_id"], row["label"]) == (fresh["record_id"], fresh["label"])
        assert row["probabilities"] == {name: fresh[f"p_{name}"] for name in "ANO~"}
        assert row["probability"] == row["probabilities"][row["label"]]


def test_a_segment_without_a_prediction_has_a_row_of_nulls(store, fit):
    fit("site", target="site")
    store.score("site")
    flat, first = predictions(store)[1:3]
    assert [flat[key] for key in ("label", "probability", "probabilities")] == [None] * 3
    assert sum(first["probabilities"].values()) == pytest.approx(1)


def test_only_new_and_changed_recordings_are_scored(store, inbox):
    first = store.score("base", dataset="inbox")
    again = store.score("base", dataset="inbox")
    assert (first.scored, again.scored, again.skipped, again.version) == (2, 0, 2, first.version)
    for name in ("rec001", "new"):
        write_wfdb(inbox / name, simulate("af").signal, 300)
    featurestore.extract(inbox, store, features="hrv,af", workers=0)
    assert store.score("base", dataset="inbox").scored == 2
    assert [row["label"] for row in predictions(store)] == ["A", "N", "A"]


def test_recordings_without_the_models_sets_are_counted_and_wait(store, inbox):
    write_wfdb(inbox / "new", simulate("af").signal, 300)
    featurestore.extract(inbox, store, features="hrv", workers=0)
    with pytest.warns(FeatureStoreWarning, match="Not scoring 1 recording without all of af, hrv"):
        assert store.score("base", dataset="inbox").scored == 2


@pytest.mark.parametrize("rival", ["score", "extract"])
def test_a_writer_that_gets_in_first_leaves_no_double_or_stale_row(
    store, inbox, monkeypatch, rival
):
    run = stored._run

    def overtaken(*arguments):
        yield from run(*arguments)
        monkeypatch.undo()
        if rival == "score":
            store.score("base", dataset="inbox")
        else:
            write_wfdb(inbox / "rec001", simulate("af").signal, 300)
            featurestore.extract(inbox, store, features="hrv,af", workers=0)

    monkeypatch.setattr(stored, "_run", overtaken)
    store.score("base", dataset="inbox")
    expected = ["rec000", "rec001"] if rival == "score" else ["rec000"]
    assert [row["record_id"] for row in predictions(store)] == expected


def test_a_cluster_scores_and_predicts_as_this_process_does(store, archive, monkeypatch):
    from distributed import Client

    here = featurestore.predict("vote", archive, store)
    monkeypatch.setattr(stored, "SEGMENTS_A_PARTITION", 50)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        assert featurestore.predict("vote", archive, store, client=client) == here
        assert store.score("vote", client=client).scored == 122
    assert [row["label"] for row in predictions(store)] == here["label"].to_pylist()
