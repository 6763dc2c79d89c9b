from datetime import timedelta

import pyarrow as pa
import pytest

import featurestore
from featurestore.errors import NotFoundError, StoreError, UsageError
from featurestore.store.transaction.change import Change, Delete
from tests.store import toy


def test_the_log_says_when_what_and_by_which_release(catalog, store, command):
    toy.put(catalog, {"a": 1})
    command("tag", "paper", "--store", store.path)
    newest, first = command("log", "--store", store.path, "--json").json
    assert (first["version"], first["operation"], first["tags"]) == (1, "put", ["paper"])
    assert newest["summary"] == {"tag": "paper", "of_version": 1}
    assert first["time"] < newest["time"]
    assert first["product_version"] == featurestore.__version__
    assert len(command("log", "--store", store.path, "--limit", 1).out.splitlines()) == 3


def test_a_version_is_found_by_number_tag_or_time(catalog, store):
    for value in (1, 2, 3):
        toy.put(catalog, {"a": value})
    store.tag("second", at=2)
    time = store.log()[2].time
    for at in (2, "2", "second", time, time.isoformat(), time.replace(tzinfo=None)):
        assert toy.values(catalog, at) == {"a": 2}
    assert toy.values(catalog, time - timedelta(microseconds=1)) == {"a": 1}
    assert toy.values(catalog, "2999-01-01") == {"a": 3}


@pytest.mark.parametrize(
    ("at", "complaint"),
    [
        (9, "no version 9; the newest is 2"),
        ("papr", "did you mean 'paper'"),
        ("2001-01-01", "no version yet"),
        ("1/2/2026", "no version, tag or time"),
    ],
)
def test_a_version_that_does_not_exist_is_explained(catalog, store, at, complaint):
    toy.put(catalog, {"a": 1})
    store.tag("paper")
    with pytest.raises(featurestore.FeatureStoreError, match=complaint):
        store.read("hrv", at=at)


def test_a_tag_moves_only_when_told_to(catalog, store):
    toy.put(catalog, {"a": 1})
    assert store.tag("v1").version == store.tag("v1").version == 1
    changed = toy.put(catalog, {"a": 2})
    with pytest.raises(StoreError, match="--move"):
        store.tag("v1")
    assert store.tag("v1", move=True).version == changed
    store.tag("v1", delete=True)
    with pytest.raises(NotFoundError):
        store.read("hrv", at="v1")
    with pytest.raises(UsageError, match="start with a letter"):
        store.tag("2026")


def test_diff_lists_recordings_and_the_columns_that_moved(catalog, store, command):
    toy.put(catalog, {"same": 1, "moved": 2, "gone": 3})
    toy.put(catalog, {"same": 1, "moved": None, "new": 4})
    gone = Delete(["records", "segments", "hrv"], pa.table({"record_id": ["gone"]}))
    catalog.commit("prune", lambda _: Change(delete=[gone]))
    found = command("diff", 1, 3, "--store", store.path, "--json").json
    assert (found["added"], found["changed"], found["removed"]) == (1, 1, 1)
    changes = {row["record_id"]: row["change"] for row in found["recordings"]}
    assert changes == {"new": "added", "moved": "changed", "gone": "removed"}
    moved = {table["table"]: table["columns"] for table in found["tables"]}
    assert moved == {"records": {}, "segments": {}, "hrv": {"rmssd_ms": 1}}
    assert (
        "1 recording added, 1 changed, 1 removed" in command("diff", 1, "--store", store.path).out
    )
    assert store.diff(0, 1).added == 3


def test_diff_sees_swapped_labels_and_new_columns_but_not_compaction(catalog, store):
    def labels(*names):
        entries = ({"record_id": "a", "label": name, "rank": n} for n, name in enumerate(names))
        return toy.rows("labels", *entries)

    toy.put_tables(catalog, toy.recordings({"a": 1}) | {"labels": labels("A", "O")})
    toy.put_tables(catalog, {"labels": labels("O", "A").append_column("age", [[60, 60]])})
    (table,) = store.diff(1, 2).tables
    assert (table.columns, table.columns_added) == ({"label": 1, "age": 1}, ["age"])
    before = toy.put(catalog, {"b": 2})
    assert store.diff(before, store.compact().version).tables == []


def test_restore_brings_back_tables_and_settings_but_leaves_models(catalog, store):
    toy.put(catalog, {"a": 1})
    catalog.commit("set", lambda _: Change(documents={"datasets": {"ward": {}}}))
    toy.put_tables(catalog, toy.recordings({"a": 2}) | {"later": toy.recordings({"a": 1})["hrv"]})
    trained = toy.put_model(catalog, "vote", {"a": "train"})
    assert store.restore(1).version == store.restore(1).version == trained + 1
    snapshot = catalog.snapshot()
    assert (toy.values(catalog), snapshot.documents) == ({"a": 1}, {})
    assert set(snapshot.tables) == {"records", "segments", "hrv", "splits"}
    assert snapshot.blobs("models/vote/1") == {"model.txt": b"weights of vote"}
    assert toy.delta_rows(f"{store.path}/tables/later") == []
    store.restore(trained)
    assert toy.values(catalog) == {"a": 2}


def test_a_dropped_dataset_can_be_restored(catalog, store, command):
    toy.put(catalog, {"a": 1})
    toy.put(catalog, {"b": 2}, dataset="other")
    catalog.commit("set", lambda _: Change(documents={"datasets": {"ward": 1, "other": 2}}))
    assert "restore 3" in command("drop", "dataset", "ward", "--store", store.path).out
    assert toy.values(catalog) == {"b": 2}
    assert catalog.snapshot().documents == {"datasets": {"other": 2}}
    assert command("drop", "dataset", "ward", "--store", store.path).status == 1
    command("restore", 3, "--store", store.path)
    assert toy.values(catalog) == {"a": 1, "b": 2}


def test_dropping_a_model_takes_its_splits_and_no_other_model(catalog, store):
    toy.put(catalog, {"a": 1})
    for name in ("vote", "vote2"):
        toy.put_model(catalog, name, {"a": "train"})
    store.drop("model", "vote")
    assert list(catalog.snapshot().artifacts) == ["models/vote2/1"]
    assert store.read("splits")["model"].to_pylist() == ["vote2"]
    with pytest.raises(NotFoundError, match="did you mean 'vote2'"):
        store.drop("model", "vote")


def test_restore_does_not_give_a_new_model_the_predictions_of_a_dropped_namesake(catalog, store):
    names = ["vote", "other"]
    for name in names:
        toy.put_model(catalog, name, {"a": "train"})
    answers = pa.table({"dataset": ["ward"] * 2, "record_id": ["a"] * 2, "model": names})
    scored = toy.put_tables(catalog, {"predictions": answers})
    store.drop("model", "vote")
    toy.put_model(catalog, "vote", {"a": "holdout"})
    store.restore(scored)
    assert store.read("predictions")["model"].to_pylist() == ["other"]
