import time
from pathlib import Path

import pytest

from featurestore.errors import NotFoundError, StoreError
from featurestore.store.format import layout
from featurestore.store.maintenance import compact, vacuum
from featurestore.store.transaction import lease
from tests.store import toy


def parquet_files(store, table="hrv"):
    return sorted(Path(store.path, "tables", table).glob("*.parquet"))


def test_compact_merges_small_files_and_changes_no_row(catalog, store, command):
    for name in "cab":
        toy.put(catalog, {name: 1})
    before = toy.content(store.path)
    result = command("compact", "--store", store.path, "--json").json
    assert result == {"version": 4, "files_merged": 9, "files_written": 3}
    assert toy.content(store.path) == toy.content(store.path, at=3) == before
    assert store.compact().version == 4


def test_compact_keeps_files_below_the_target(catalog, store, monkeypatch):
    monkeypatch.setattr(compact, "TARGET_ROWS", 3)
    for name in "abcde":
        toy.put(catalog, {name: 1})
    store.compact(["hrv"])
    assert sorted(file.rows for file in catalog.snapshot().files("hrv")) == [2, 3]


def test_compact_does_not_bring_back_rows_replaced_meanwhile(catalog):
    toy.put(catalog, {"a": 1})
    toy.put(catalog, {"b": 1})

    def overtaken(function, items):
        merged = list(map(function, items))
        toy.put(catalog, {"a": 2})
        return merged

    assert compact.compact(catalog, map_=overtaken).files_merged == 0
    assert toy.values(catalog) == {"a": 2, "b": 1}


def test_vacuum_keeps_what_tags_and_models_hold_and_frees_the_rest(catalog, store):
    versions = {value: toy.put(catalog, {"a": value}) for value in (1, 2, 3)}
    toy.put_model(catalog, "vote", {"a": "train"})
    store.tag("first", at=versions[1])
    toy.put(catalog, {"a": 4})
    assert store.vacuum().files_removed == 0
    planned = store.vacuum(0, dry_run=True)
    assert len(parquet_files(store)) == 4

    result = store.vacuum(0)

    assert (result.versions_removed, result.freed_bytes) == (3, planned.freed_bytes)
    assert len(parquet_files(store)) == 3
    assert [toy.values(catalog, at)["a"] for at in ("first", versions[3], None)] == [1, 3, 4]
    for refused in (store.restore, store.tables, lambda at: store.tag("late", at)):
        with pytest.raises(NotFoundError, match="removed by vacuum"):
            refused(versions[2])
    assert [entry.version for entry in store.log() if not entry.readable] == [5, 4, 2]
    assert store.verify().ok
    assert store.vacuum(0).version == result.version

    store.tag("first", delete=True)
    store.drop("model", "vote")
    store.vacuum(0)
    assert len(parquet_files(store)) == 1
    assert toy.traces(store.path, "weights of vote") == []


def test_a_version_is_kept_for_some_days_after_it_is_replaced(catalog, store, monkeypatch):
    toy.put(catalog, {"a": 1})
    toy.put(catalog, {"a": 2})
    replaced_s = store.log()[0].time.timestamp()
    for days, removed in ((29.9, 0), (30.1, 1)):
        monkeypatch.setattr(vacuum.time, "time", lambda days=days: replaced_s + days * 86_400)
        assert store.vacuum().versions_removed == removed


def test_vacuum_spares_a_running_job_and_files_that_are_not_ours(catalog, store):
    toy.put(catalog, {"a": 1})
    notes = Path(store.path, "tables/hrv/notes.parquet")
    notes.touch()
    with catalog.lease() as running:
        change = toy.upsert(running.writer, toy.recordings({"b": 2}))
        toy.put(catalog, {"a": 3})
        assert store.vacuum(0).running_jobs == 1
        assert toy.values(catalog, at=1) == {"a": 1}
        catalog.commit("put", lambda _: change)
    assert toy.values(catalog) == {"a": 3, "b": 2}
    assert notes.exists()


def test_a_job_whose_lease_was_found_expired_cannot_commit(catalog, store, monkeypatch):
    toy.put(catalog, {"a": 1})
    monkeypatch.setattr(lease, "LEASE_S", -1)
    with catalog.lease() as slow:
        monkeypatch.undo()
        assert store.vacuum().version == 2
        # Even files written after it woke up are unsafe: a sweep may be deleting them now.
        change = toy.upsert(slow.writer, toy.recordings({"b": 2}))
        with pytest.raises(StoreError, match="silent for so long"):
            catalog.commit("put", lambda _: change)
    assert store.vacuum().files_removed == 3


def test_a_lease_is_renewed_until_it_is_released(catalog, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_S", 0.01)
    with catalog.lease():
        first = lease.read_leases(catalog.storage)
        while lease.read_leases(catalog.storage) == first:
            time.sleep(0.01)
    assert lease.read_leases(catalog.storage) == {}


def test_vacuum_deletes_nothing_while_it_cannot_tell_what_is_needed(catalog, store):
    toy.put(catalog, {"a": 1})
    Path(store.path, catalog.snapshot().tables["hrv"].files[0].key).unlink()
    with pytest.raises(StoreError, match="is missing"):
        store.vacuum(0)
    assert len(parquet_files(store)) == 1


def test_verify_names_any_file_that_is_missing_or_has_one_wrong_bit(catalog, store):
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 1})["hrv"]})
    toy.put_model(catalog, "vote", {"a": "train"})
    toy.put_tables(catalog, {"hrv": toy.recordings({"a": 2})["hrv"]})
    files = [file for file in Path(store.path).glob("*/**/*.*") if file.is_file()]
    assert {file.suffix for file in files} == {".json", ".parquet", ".arrow", ".bin"}
    for file in files:
        content = file.read_bytes()
        file.unlink()
        assert [(f.path, f.problem) for f in store.verify().faults] == [(str(file), "missing")]
        if "_delta_log" not in file.parts:
            middle = len(content) // 2
            file.write_bytes(
                content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
            )
            assert [(f.path, f.problem) for f in store.verify().faults] == [(str(file), "damaged")]
        file.write_bytes(content)
    assert store.verify().ok


def test_verify_lists_all_faults_and_fails(catalog, store, command):
    toy.put(catalog, {"a": 1})
    assert command("verify", "--store", store.path).status == 0
    (lost,), (cut,) = parquet_files(store), parquet_files(store, "records")
    lost.unlink()
    cut.write_bytes(b"PAR1")
    Path(store.path, "tables/segments/_delta_log", f"{0:020}.json").write_text("{")
    outcome = command("verify", "--store", store.path)
    assert outcome.status == 1
    assert all(name in outcome.out for name in (lost.name, cut.name, "segments/_delta_log"))


def test_a_reader_starts_again_when_vacuum_takes_its_files(catalog, store):
    toy.put(catalog, {"a": 1})

    def read(snapshot):
        if snapshot.version == 1:
            toy.put(catalog, {"a": 2})
            store.vacuum(0)
        return snapshot.read("hrv")["rmssd_ms"].to_pylist()

    assert catalog.reading(None, read) == [2]


def test_damage_is_never_rewritten_under_a_new_checksum(catalog, store):
    toy.put(catalog, {"a": 1})
    toy.put(catalog, {"b": 1})
    file = parquet_files(store)[0]
    file.write_bytes(file.read_bytes().replace(b"parquet-cpp", b"parquet-cqq"))
    with pytest.raises(StoreError, match=f"{file.name} is damaged"):
        store.compact()


def test_nothing_is_deleted_while_a_lost_version_hides_later_ones(catalog, store):
    for name in "abc":
        toy.put(catalog, {name: 1})
    catalog.storage.delete([layout.version_key(2)])
    catalog.storage.write(layout.NEWEST_HINT, b"1")
    files = parquet_files(store)
    for delete in (store.vacuum, lambda: store.erase(record="a")):
        with pytest.raises(StoreError, match=r"0000000002\.json is missing"):
            delete()
    assert parquet_files(store) == files
