"""Online lookups, against SQL and the point-in-time join."""

from datetime import timedelta

import pytest

from featurestore import Store
from featurestore.api.online.features import FeatureQuery
from featurestore.api.online.store import OnlineStore
from featurestore.datasets.catalog import create_catalog
from featurestore.errors import UsageError
from featurestore.store.format import parquet
from featurestore.store.io.json_rows import json_rows
from featurestore.store.query import lookup
from tests.store import toy


@pytest.fixture
def catalog(tmp_path):
    return create_catalog(tmp_path / "store")


def found(online, **whose):
    return online.features(FeatureQuery(**whose)).content


@pytest.mark.parametrize("hashes_collide", [False, True])
def test_it_agrees_with_sql_across_files_row_groups_and_versions(
    catalog, monkeypatch, hashes_collide
):
    monkeypatch.setattr(parquet, "ROW_GROUP_RECORDINGS", 3)
    if hashes_collide:
        monkeypatch.setattr(lookup, "_hash", lambda value: len(value or "") % 2)
    store, online = Store(catalog.path), OnlineStore(catalog.path)
    assert found(online, record_id="r1") == []
    labels = [
        {"record_id": "r1", "label": "N", "rank": 0},
        {"record_id": "r1", "label": "A", "rank": 0, "start_s": 30.0, "end_s": 60.0},
    ]
    segments = [
        {"record_id": "r1", "segment": number, "start_s": 30.0 * number, "duration_s": 30.0}
        for number in (1, 0)
    ]
    changes = [
        lambda: toy.put(catalog, {f"r{number}": number for number in range(12)}),
        lambda: toy.put(catalog, {"r1": -1, "r20": 20}),
        lambda: toy.put(catalog, {"r1": 100}, dataset="other"),
        lambda: toy.put_tables(catalog, {"labels": toy.rows("labels", *labels)}),
        lambda: toy.put_tables(catalog, {"segments": toy.rows("segments", *segments)}),
        store.compact,
        lambda: store.erase(record="r11"),
    ]
    for change in changes:
        change()
        for record in ("r1", "r11", "r20", "r99"):
            where = f"dataset = 'ward' and record_id = '{record}'"
            expected = json_rows(store.read("features", where=where).sort_by("segment"))
            assert found(online, dataset="ward", record_id=record) == expected
    with pytest.raises(UsageError, match="one of other, ward"):
        found(online, record_id="r1")


def test_a_lookup_decodes_one_row_group_a_table_and_indexes_a_file_once(catalog, monkeypatch):
    monkeypatch.setattr(parquet, "ROW_GROUP_RECORDINGS", 10)
    toy.put(catalog, {f"r{number}": number for number in range(100)})
    online, groups = OnlineStore(catalog.path), []
    found(online, record_id="r5")
    Store(catalog.path).tag("later")
    read = parquet.pq.ParquetFile.read_row_groups

    def noted(file, numbers, *arguments, **options):
        groups.append(numbers)
        return read(file, numbers, *arguments, **options)

    monkeypatch.setattr(parquet.pq.ParquetFile, "read_row_groups", noted)
    monkeypatch.delattr(lookup, "_FileIndex")
    assert found(online, record_id="r57", columns=["rmssd_ms"]) == [{"rmssd_ms": 57}]
    assert groups == [[5], [5]]


def test_a_subjects_latest_has_nothing_that_began_after_the_time(catalog):
    hour, ann = timedelta(hours=1), {"subject_id": "ann", "status": "ok"}
    records = [
        ann | {"record_id": "first", "recorded_at": toy.NOON},
        ann | {"record_id": "second", "recorded_at": toy.NOON + hour},
        ann | {"record_id": "torn", "recorded_at": toy.NOON + 2 * hour, "status": "failed"},
        {"record_id": "undated", "subject_id": "bob", "status": "ok"},
    ]
    segments = [
        {"record_id": record, "segment": number, "start_s": 30.0 * number}
        for record in ("first", "second", "undated")
        for number in (1, 0)
    ]
    tables = {"records": toy.rows("records", *records), "segments": toy.rows("segments", *segments)}
    toy.put_tables(catalog, tables)
    online, columns = OnlineStore(catalog.path), ["record_id", "segment"]

    def latest(as_of):
        return found(online, subject_id="ann", as_of=as_of, columns=columns)

    assert latest(None) == [{"record_id": "second", "segment": number} for number in (0, 1)]
    assert latest(toy.NOON - timedelta(microseconds=1)) == []
    for seconds in (0, 29, 30, 3599, 3600, 9000):
        moment = toy.NOON + timedelta(seconds=seconds)
        joined = Store(catalog.path).join_as_of([{"subject": "ann", "time": moment}], columns)
        assert latest(moment.replace(tzinfo=None))[-1:] == joined.select(columns).to_pylist()
    with pytest.raises(UsageError, match="no recorded_at"):
        found(online, subject_id="bob")


def test_a_file_that_an_erasure_deletes_under_a_lookup_is_no_error(catalog, monkeypatch):
    toy.put(catalog, {"a": 1, "b": 2})
    online, rows = OnlineStore(catalog.path), lookup.Lookup.rows

    def overtaken(*arguments):
        monkeypatch.setattr(lookup.Lookup, "rows", rows)
        Store(catalog.path).erase(record="a")
        return rows(*arguments)

    monkeypatch.setattr(lookup.Lookup, "rows", overtaken)
    answer = online.features(FeatureQuery(record_id="b", columns=["rmssd_ms"]))
    assert (answer.content, answer.store_version) == ([{"rmssd_ms": 2}], 2)


def test_a_store_in_a_bucket_is_followed_too(bucket, monkeypatch):
    monkeypatch.setattr("featurestore.api.online.store.REMOTE_CHECK_EVERY_S", 0.0)
    catalog = create_catalog(f"{bucket}/store")
    online = OnlineStore(catalog.path)
    toy.put(catalog, {"a": 1})
    assert found(online, record_id="a", columns=["rmssd_ms"]) == [{"rmssd_ms": 1}]
