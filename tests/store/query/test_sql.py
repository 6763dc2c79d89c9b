import os
import signal
import subprocess
import sys
import threading
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pytest

from featurestore import FeatureStoreError
from featurestore.errors import NotFoundError, StoreError
from featurestore.store.catalog import Catalog
from featurestore.store.query import engine
from tests.store import toy


@pytest.fixture
def ward(catalog, store):
    labels = toy.rows(
        "labels",
        {"record_id": "a", "label": "O", "rank": 1},
        {"record_id": "a", "label": "A", "rank": 0},
    ).append_column("status", [["inpatient", "inpatient"]])
    toy.put_tables(catalog, toy.recordings({"a": 1, "b": 2}, {"a": "s1"}) | {"labels": labels})
    return store


def test_the_view_has_a_row_a_segment_with_its_first_label_and_all(ward):
    columns = ["record_id", "subject_id", "label", "labels", "status", "labels_status", "rmssd_ms"]
    assert [list(row.values()) for row in toy.in_order(ward.read("features", columns))] == [
        ["a", "s1", "A", ["A", "O"], "ok", "inpatient", 1],
        ["b", None, None, None, "ok", None, 2],
    ]


def test_a_segment_takes_the_spans_that_cover_more_than_half_of_it(catalog, store):
    segments = [
        {"record_id": "h", "segment": n, "start_s": 30.0 * n, "duration_s": 30.0} for n in range(4)
    ]
    spans = [("AF", 0, 45), ("AF", 60, 68), ("N", 68, 80), ("AF", 80, 90), ("N", 100, None)]
    labels = [{"label": label, "start_s": start, "end_s": end} for label, start, end in spans]
    labels = [{"record_id": "h", "rank": 0, **label} for label in [{"label": "holter"}, *labels]]
    tables = {"segments": toy.rows("segments", *segments), "labels": toy.rows("labels", *labels)}
    toy.put_tables(catalog, tables)
    found = store.sql("select label, labels from features order by segment").to_pydict()
    assert found["labels"] == [["AF", "holter"], ["holter"], ["AF", "holter"], ["N", "holter"]]
    assert found["label"] == ["AF", "holter", "AF", "N"]


def test_a_column_whose_name_is_taken_gets_its_tables(ward, catalog):
    toy.put_tables(catalog, {"short": toy.recordings({"a": 9})["hrv"]})
    found = ward.read("features", ["rmssd_ms", "short_rmssd_ms"], "record_id = 'a'")
    assert found.to_pylist() == [{"rmssd_ms": 1, "short_rmssd_ms": 9}]


def test_an_empty_store_answers_queries(store):
    assert store.sql("select label, count(*) from labels group by 1").num_rows == 0
    assert store.sql("select label, subject_id from features").num_rows == 0


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("select sum(RMSSD_MS) from Features", 3),
        ("select max(columns('rmssd.*')) from features", 2),
        ("select max(f.rmssd_ms) from (from features) f", 2),
        ("select to_json(f)->>'rmssd_ms' from features f where record_id = 'b'", "2.0"),
        ("select count(*) from features natural join (select 2 as rmssd_ms)", 1),
        ("select count(*) from features join (select 2 as rmssd_ms) using (rmssd_ms)", 1),
        ("with records as (select 7 as n) select max(n) from records, features", 7),
        ("select count(*) from (describe features) where column_name = 'rmssd_ms'", 1),
        ("select count(*) from (show tables)", 5),
        ("select count(*) from information_schema.tables", 5),
        ("select column_count from duckdb_views() where view_name = 'hrv'", len(toy.HRV)),
        ("select A from (pivot labels on label in ('A') using count(*) group by record_id)", 1),
        ("with recursive t(n) as (select 1 union select 2 from t) select count(*) from t", 2),
        ("select count(*) from range(3); -- a comment", 3),
    ],
)
def test_leaving_out_unused_tables_changes_no_answer(ward, query, expected):
    assert ward.sql(query)[0].to_pylist() == [expected]


def test_only_the_tables_that_a_query_needs_are_opened(ward):
    (file,) = Path(ward.path, "tables/hrv").glob("*.parquet")
    file.unlink()
    assert ward.sql("select count(label) from features")[0].to_pylist() == [1]
    with pytest.raises(StoreError, match=f"{file.name} is missing"):
        ward.sql("select rmssd_ms from features")


@pytest.mark.parametrize(
    "query",
    [
        "delete from records",
        "drop view records",
        "create table mine as select 1",
        "copy records to '{out}'",
        "explain analyze copy records to '{out}'",
        "with saved as (copy records to '{file}' (use_tmp_file false)) select 1",
        "select 1; copy records to '{out}'",
        "copy records to '{out}'; select 1",
        "export database '{out}'",
        "attach '{out}' as other",
        "set enable_external_access = true",
        "select * from enable_logging(storage = 'file', storage_path = '{out}')",
        "pivot (from enable_logging(storage = 'file', storage_path = '{out}')) on Success",
        "select * from query('select 1')",
        "select * from read_text('{store}/featurestore.json')",
        "select * from '{store}/featurestore.json'",
        "",
    ],
)
def test_a_query_can_only_read_the_tables(ward, tmp_path, query):
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    (file,) = tmp_path.glob("store/tables/records/*.parquet")
    with pytest.raises(FeatureStoreError, match=r"only read|one query|tables alone"):
        ward.sql(query.format(out=tmp_path / "out.csv", store=ward.path, file=file))
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_no_extension_is_fetched(ward):
    query = "select value from duckdb_settings() where name like 'auto%known_extensions'"
    assert ward.sql(query)["value"].to_pylist() == ["false", "false"]


@pytest.mark.parametrize(
    ("query", "sentence"),
    [
        ("select * from record", "There is no table 'record'; did you mean 'records'?"),
        ("select rmsd_ms from features", "There is no column 'rmsd_ms'; did you mean 'rmssd_ms'?"),
        ("select h.rmsd from hrv h", "There is no column 'rmsd'; did you mean 'rmssd_ms'?"),
        ("select label from hrv", "The query's tables have no column 'label'; features has it."),
    ],
)
def test_an_unknown_name_gets_one_sentence(ward, command, query, sentence):
    outcome = command("query", query, "--store", ward.path)
    assert (outcome.status, outcome.out, outcome.err) == (1, "", f"Error: {sentence}\n")


def test_read_keeps_types_and_descriptions_and_refuses_unknown_columns(ward):
    assert ward.read("hrv").schema.equals(toy.HRV, check_metadata=True)
    assert ward.describe("features")[-1].description == "Variation of RR."
    with pytest.raises(NotFoundError, match="did you mean 'rmssd_ms'"):
        ward.read("hrv", ["rmssd"])


def test_parameters_and_ones_own_tables_stay_data(ward):
    mine = pa.table({"record_id": ["a", "b"], "note": ["it's", "--"]})
    query = "select rmssd_ms from hrv join mine using (record_id) where note = ?"
    assert ward.sql(query, parameters=["it's"], inputs={"mine": mine})[0].to_pylist() == [1]


def test_an_error_late_in_a_stream_is_a_sentence_too(store):
    query = "select case when range < 400000 then 1 else error('late') end from range(500000)"
    with pytest.raises(FeatureStoreError, match=r"The query failed.*late"):
        store.sql(query)


def test_to_dask_is_lazy_and_keeps_to_its_version(ward, catalog):
    toy.put(catalog, {"c": 4})
    frame = ward.to_dask("features", where="rmssd_ms <> 2")
    toy.put(catalog, {"d": 8})
    assert frame.npartitions == 2
    assert frame["rmssd_ms"].sum().compute(scheduler="sync") == 5
    computed = frame.compute(scheduler="sync").set_index("record_id")
    assert list(computed.loc["a", "labels"]) == ["A", "O"]
    assert len(ward.to_dask("hrv", ["rmssd_ms"])) == 4
    assert len(ward.to_dask("labels", at=0)) == 0


def test_a_query_runs_in_utc_and_loads_no_heavy_library(ward, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    query = "select hour(recorded_at) as h, recorded_at, label from features order by record_id"
    script = (
        "import atexit, sys; from featurestore.cli.app import main;"
        "heavy = {'pandas', 'numba', 'dask', 'deltalake', 'lightgbm'};"
        "atexit.register(lambda: print(sorted(heavy.intersection(sys.modules))));"
        "main(sys.argv[1:])"
    )
    arguments = [sys.executable, "-c", script, "query", query, "--store", ward.path]
    lines = subprocess.run(
        arguments, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert lines[2].split() == ["12", *str(datetime(2026, 3, 1, 12, tzinfo=UTC)).split(), "A"]
    assert lines[-1] == "[]"


def test_tables_gives_the_delta_version_that_has_the_same_rows(ward, catalog, command):
    toy.put(catalog, {"a": 5, "c": 6})
    for at in (1, 2):
        for table in command("tables", "--store", ward.path, "--at", at, "--json").json:
            rows = toy.delta_rows(table["path"], table["delta_version"])
            assert rows == toy.in_order(ward.read(table["name"], at=at))
            assert len(rows) == table["rows"]
    assert "Variation of RR." in command("describe", "hrv", "--store", ward.path).out
    assert f"{ward.path}/tables/hrv" in command("tables", "--store", ward.path).out


def test_ones_own_table_cannot_take_a_stored_ones_name(ward):
    with pytest.raises(FeatureStoreError, match="give your own another name"):
        ward.sql("select * from labels", inputs={"labels": [{"a": 1}]})


def test_a_time_that_python_cannot_hold_gets_a_sentence(ward, command):
    outcome = command("query", "select 'infinity'::date", "--store", ward.path)
    assert (outcome.status, "cast it to text" in outcome.err) == (1, True)


def test_ctrl_c_as_duckdb_reports_it_stays_an_interrupt(catalog):
    with pytest.raises(KeyboardInterrupt), engine.connect(catalog.storage):
        raise RuntimeError("Query interrupted")


def test_ctrl_c_stops_a_query_that_would_run_for_days(tmp_path):
    snapshot = Catalog.create(str(tmp_path / "store")).snapshot()
    snapshot.sql("select 1")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            snapshot.sql("select sum(hash(range)) from range(1_000_000_000_000_000)")
    finally:
        signal.signal(signal.SIGINT, before)
    assert snapshot.sql("select 2 as two").to_pylist() == [{"two": 2}]
