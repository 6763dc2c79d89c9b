import errno
import json
import os
import pickle
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars
import pyarrow as pa
import pytest
from deltalake import DeltaTable
from hypothesis import given
from hypothesis import strategies as st

from featurestore import Store
from featurestore.errors import NotFoundError, StoreError, UsageError
from featurestore.store.catalog import Catalog
from featurestore.store.format import delta_log, layout, objects
from featurestore.store.format.manifest import envelope
from featurestore.store.io.folder import FolderStorage
from featurestore.store.transaction import commit
from featurestore.store.transaction.change import Change, Delete
from tests.store import toy


def test_a_changed_recording_replaces_its_rows_and_the_old_version_keeps_them(catalog):
    toy.put(catalog, {"a": 1, "b": 2})
    toy.put(catalog, {"b": 5, "c": 3})
    assert toy.values(catalog) == {"a": 1, "b": 5, "c": 3}
    assert toy.values(catalog, at=1) == {"a": 1, "b": 2}


def test_ids_are_unique_within_a_dataset_only(catalog):
    toy.put(catalog, {"a": 1}, dataset="one")
    toy.put(catalog, {"a": 2}, dataset="two")
    found = catalog.snapshot().sql("select dataset, rmssd_ms from features order by 1")
    assert found.to_pydict() == {"dataset": ["one", "two"], "rmssd_ms": [1, 2]}


def test_a_change_that_changes_nothing_makes_no_version(catalog):
    catalog.commit("set", lambda _: Change(documents={"sets": ("af", "hrv")}))
    absent = Delete(["hrv"], pa.table({"record_id": ["nobody"]}))
    assert catalog.commit("set", lambda _: Change(documents={"sets": ("af", "hrv")})) == 1
    assert catalog.commit("delete", lambda _: Change(delete=[absent])) == 1
    assert catalog.commit("nothing", lambda _: None) == 1


@pytest.mark.parametrize("gives_up", [False, True])
def test_the_loser_of_a_race_starts_again_and_leaves_delta_as_published(
    catalog, store, monkeypatch, gives_up
):
    toy.put(catalog, {"a": 1})
    publish, seen = commit.publish, []

    def overtaken(storage, manifest):
        monkeypatch.setattr(commit, "publish", publish)
        toy.put(catalog, {"winner": 2})
        return publish(storage, manifest)

    def build(snapshot):
        seen.append(snapshot.version)
        return None if gives_up and snapshot.version == 2 else change

    monkeypatch.setattr(commit, "publish", overtaken)
    with catalog.lease() as lease:
        change = toy.upsert(lease.writer, toy.recordings({"loser": 3}))
        catalog.commit("put", build)
    assert seen == [1, 2]
    assert toy.values(catalog) == {"a": 1, "winner": 2} | ({} if gives_up else {"loser": 3})
    assert toy.delta_rows(f"{catalog.path}/tables/hrv") == toy.in_order(store.read("hrv"))


def test_a_delta_commit_is_never_put_on_top_of_one_that_it_has_not_seen(catalog, monkeypatch):
    toy.put(catalog, {"a": 1})
    added = delta_log._added
    with catalog.lease() as lease:
        ours, theirs = (
            lease.writer.write("hrv", toy.recordings({name: 2})["hrv"]) for name in ("b", "c")
        )

    def interrupted(file, data_change):
        monkeypatch.setattr(delta_log, "_added", added)
        delta_log.bring_to(catalog.storage, "hrv", toy.HRV, [theirs])
        return added(file, data_change)

    monkeypatch.setattr(delta_log, "_added", interrupted)
    version = delta_log.bring_to(catalog.storage, "hrv", toy.HRV, [ours])
    assert [row["record_id"] for row in toy.delta_rows(f"{catalog.path}/tables/hrv", version)] == [
        "b"
    ]


@pytest.mark.parametrize("torn", [b"", b'{"add":{"pa', bytes(40)])
@pytest.mark.parametrize("commits", [0, 1])
def test_a_delta_commit_torn_by_a_power_cut_stops_no_later_one(catalog, store, commits, torn):
    for _ in range(commits):
        toy.put_tables(catalog, {"hrv": toy.recordings({"a": 1})["hrv"]})
    (log := Path(catalog.path, "tables/hrv/_delta_log")).mkdir(parents=True, exist_ok=True)
    (log / f"{commits:020}.json").write_bytes(torn)
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 2})["hrv"]})
    assert [row["rmssd_ms"] for row in toy.delta_rows(log.parent)] == [2]
    assert store.verify().ok


def test_writers_that_found_a_store_together_all_commit(tmp_path):
    def write(name):
        toy.put(Catalog.create(tmp_path / "new"), {name: 1})

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, "abcd"))
    assert toy.values(Catalog.open(tmp_path / "new")) == dict.fromkeys("abcd", 1)


def test_an_added_column_is_null_in_older_rows_for_every_engine(catalog, store):
    toy.put(catalog, {"a": 1})
    wider = toy.recordings({"b": 2})["hrv"].append_column("sdnn_ms", pa.array([7.0]))
    toy.put_tables(catalog, {"hrv": wider})
    path = f"{catalog.path}/tables/hrv"
    expected = toy.in_order(store.read("hrv"))
    assert [row["sdnn_ms"] for row in expected] == [None, 7]
    assert toy.delta_rows(path) == toy.in_order(polars.read_delta(path).to_arrow()) == expected
    assert "sdnn_ms" not in store.read("hrv", at=1).column_names
    store.restore(1)
    assert toy.delta_rows(path) == toy.in_order(store.read("hrv", at=1))


def test_a_column_changes_its_type_only_when_no_row_has_the_old_one(catalog, store):
    def ages(record, age):
        return {"labels": toy.rows("labels", {"record_id": record}).append_column("age", [[age]])}

    toy.put_tables(catalog, ages("a", 60))
    with pytest.raises(StoreError, match="'age' of labels holds int64"):
        toy.put_tables(catalog, ages("b", "over 89"))
    toy.put_tables(catalog, ages("a", "over 89"))
    assert [row["age"] for row in toy.delta_rows(f"{catalog.path}/tables/labels")] == ["over 89"]
    assert store.read("labels", at=1)["age"].to_pylist() == [60]


def test_a_type_that_delta_would_change_is_refused(catalog):
    table = toy.recordings({"a": 1})["hrv"].append_column("code", pa.array([1], pa.uint8()))
    with pytest.raises(StoreError, match=r"'code'.*uint8"):
        toy.put_tables(catalog, {"hrv": table})


def test_a_file_that_a_worker_wrote_elsewhere_is_not_committed(catalog, tmp_path):
    with Catalog.create(tmp_path / "other").lease() as lease:
        change = toy.upsert(lease.writer, toy.recordings({"a": 1}))
        with pytest.raises(StoreError, match="all workers share the store"):
            catalog.commit("put", lambda _: change)
    assert catalog.version() == 0


def test_rewrites_can_be_sent_to_other_processes(catalog):
    toy.put(catalog, {"a": 1, "b": 2})
    sent = []

    def remote(function, items):
        sent.extend(items)
        return map(*pickle.loads(pickle.dumps((function, items))))

    change = Change(delete=[Delete(["hrv"], pa.table({"record_id": ["a"]}))])
    catalog.commit("delete", lambda _: change, remote)
    assert (len(sent), toy.values(catalog)) == (1, {"b": 2})


@pytest.mark.parametrize("name", ["plain", "it's [a] *folder* é #1?", "50% of=them"])
def test_a_copied_store_opens_with_its_history_and_takes_commits(catalog, store, tmp_path, name):
    toy.put(catalog, {"a": 1})
    store.tag("first")
    toy.put(catalog, {"a": 2, "b": 2})
    first_time = store.log()[-1].time
    copy = Catalog.open(shutil.copytree(catalog.path, tmp_path / name, copy_function=shutil.copy))
    shutil.rmtree(catalog.path)
    toy.put(copy, {"b": 3})
    assert toy.values(copy, "first") == toy.values(copy, first_time) == {"a": 1}
    assert toy.values(copy) == {"a": 2, "b": 3}
    assert Store(copy.path).verify().ok


def test_a_folder_that_deltalake_would_take_for_another_is_refused(tmp_path):
    with pytest.raises(StoreError, match="'%20'"):
        Catalog.create(tmp_path / "my%20store")
    assert list(tmp_path.iterdir()) == []


def test_other_engines_filter_on_columns_that_have_no_statistics(catalog):
    toy.put(catalog, {"a": 1, "b": 2})
    path = f"{catalog.path}/tables/hrv"
    found = polars.scan_delta(path).filter(polars.col("record_id") == "b").collect()
    assert found["rmssd_ms"].to_list() == [2]
    assert pa.table(DeltaTable(path).scan(predicate="rmssd_ms > 1").read_all()).num_rows == 1


@pytest.mark.parametrize(
    ("group", "file", "folder"), [(False, 0o600, 0o700), (True, 0o660, 0o2770)]
)
def test_every_file_has_the_stores_permissions(tmp_path, monkeypatch, group, file, folder):
    monkeypatch.setattr(delta_log, "CHECKPOINT_INTERVAL", 2)
    before = os.umask(0o022)
    try:
        catalog = Catalog.create(tmp_path / "store", group)
        for value in range(4):
            toy.put(catalog, {"a": value})
    finally:
        os.umask(before)
    paths = [Path(catalog.path), *Path(catalog.path).rglob("*")]
    assert any("checkpoint.parquet" in path.name for path in paths)
    modes = {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in paths}
    assert modes == {(False, file), (True, folder)}


def test_a_folder_with_other_files_does_not_become_a_store(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(StoreError, match="holds other files"):
        Catalog.create(tmp_path)
    with pytest.raises(NotFoundError, match="no store at"):
        Catalog.open(tmp_path)
    with pytest.raises(UsageError, match="folder or s3://"):
        Catalog.open("gs://bucket/store")


@pytest.mark.parametrize("file", ["featurestore.json", "versions/0000000001.json"])
def test_a_newer_format_is_refused(catalog, store, file):
    toy.put(catalog, {"a": 1})
    Path(catalog.path, file).write_text(json.dumps({"format": 3}))
    with pytest.raises(StoreError, match=r"format 3.*upgrade"):
        store.tables()


@pytest.mark.parametrize(("hint", "most_looks"), [(b"1000", 1), (b"998", 4), (b"", 20)])
def test_the_newest_version_is_found_in_a_few_looks(catalog, monkeypatch, hint, most_looks):
    folder = Path(catalog.path, "versions")
    folder.mkdir()
    for version in range(1, 1001):
        (folder / f"{version:010d}.json").touch()
    (folder / "newest").write_bytes(hint)
    looks, size = [], FolderStorage.size
    monkeypatch.setattr(FolderStorage, "size", lambda *call: looks.append(call) or size(*call))
    assert catalog.version() == 1000
    assert len(looks) <= most_looks + 1


KEYS = st.sampled_from("abcdefghijkl")


@given(st.lists(st.tuples(st.dictionaries(KEYS, st.integers()), st.sets(KEYS)), max_size=6))
def test_a_ledger_agrees_with_a_dictionary(catalog, monkeypatch, updates):
    monkeypatch.setattr(objects, "SMALL_CHUNK_BYTES", 0)
    ledger, expected = (), {}
    for entries, removed in updates:
        ledger = objects.update_ledger(catalog.storage, "lease", ledger, entries, removed)
        expected = {key: value for key, value in expected.items() if key not in removed} | entries
        assert objects.read_ledger(catalog.storage, ledger) == expected


def test_a_ledger_stays_in_few_chunks(catalog, monkeypatch):
    monkeypatch.setattr(objects, "SMALL_CHUNK_BYTES", 0)
    ledger = ()
    for number in range(128):
        ledger = objects.update_ledger(catalog.storage, "lease", ledger, {f"{number:03}": None})
        assert len(ledger) <= 7


def test_a_file_system_without_hard_links_is_refused_before_any_write(
    catalog, tmp_path, monkeypatch
):
    def link(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", link)
    for attempt in (lambda: Catalog.create(tmp_path / "new"), lambda: toy.put(catalog, {"a": 1})):
        with pytest.raises(StoreError, match="has no hard links"):
            attempt()
    assert not Catalog.exists(tmp_path / "new")
    assert catalog.storage.list("tables") == {}


def test_a_link_whose_reply_is_lost_counts_as_made(catalog, store, monkeypatch):
    def link_twice(source, target, link=os.link):
        link(source, target)
        link(source, target)

    monkeypatch.setattr(os, "link", link_twice)
    assert toy.put(catalog, {"a": 1}) == 1
    assert store.verify().ok


@pytest.mark.parametrize("part", [(), ("tables", "hrv"), ("retention",), ("erasures",)])
def test_a_field_from_a_newer_release_asks_for_an_upgrade(catalog, part):
    toy.put(catalog, {"a": 1})
    key = layout.version_key(1)
    content = inner = json.loads(catalog.storage.read(key))["manifest"]
    for name in part:
        inner = inner[name]
    inner["novelty"] = 1
    catalog.storage.write(key, envelope("manifest", content))
    with pytest.raises(StoreError, match="novelty; upgrade featurestore"):
        catalog.snapshot()


def test_a_store_gets_a_newer_format_only_when_it_needs_one_and_keeps_it(catalog, store):
    def stored():
        return json.loads(catalog.storage.read(layout.version_key(catalog.version())))

    toy.put(catalog, {"a": 1})
    assert (stored()["format"], "format" in stored()["manifest"]) == (1, False)
    catalog.commit("set", lambda _: Change(documents={"new": 1}, needs_format=2))
    store.restore(1)
    assert stored()["format"] == 2
    assert toy.values(catalog) == {"a": 1}
