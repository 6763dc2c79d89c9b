import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from featurestore import FeatureStoreError
from featurestore.cli.output import formats
from featurestore.store.catalog import Catalog

AWKWARD = ["it's", 'say "hi", twice', "two\nlines", "[bold]é[/bold]", "007", "-1.5", "~", "-"]
FORMULAS = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "\t=1", "-1\n+1"]


@pytest.fixture
def query(command, tmp_path):
    store = Catalog.create(tmp_path / "store").path
    return lambda *arguments: command("query", *arguments, "--store", store)


def test_csv_keeps_text_and_disarms_formulas(capsys):
    formats.write_result(pa.table({"=id": AWKWARD + FORMULAS}), formats.Format.CSV, None)
    cells = [cell for (cell,) in csv.reader(io.StringIO(capsys.readouterr().out))]
    assert cells == ["'=id", *AWKWARD, *(f"'{formula}" for formula in FORMULAS)]


def test_csv_quotes_nothing_needlessly_and_writes_every_type(query):
    assert query("select 'N' a, -0.1::float b, null c", "--format", "csv").out == "a,b,c\nN,-0.1,\n"
    text = query("select ['A', 'é'], map{'N': 0.5}, interval 90 second", "--format", "CSV").out
    assert list(csv.reader(io.StringIO(text)))[1] == ['["A", "é"]', '{"N": 0.5}', "P0M0DT90S"]


def test_json_is_an_array_of_objects_with_plain_values(query):
    sql = """select sum(1) n, 'nan'::double x, 1.5 d, timestamptz '2026-03-01 12:00' t,
        map{'N': [1]} m, 2 n"""
    expected = {"n": 1, "x": None, "d": 1.5, "t": "2026-03-01T12:00:00+00:00", "m": {"N": [1]}}
    assert query(sql, "--format", "json").json == [expected | {"n_1": 2}]
    assert query("select 1 where false", "--json").json == []


def test_a_table_shows_text_as_text(query):
    lines = query("select '[red]a' || chr(27) || '[2J' as id, sum(5) as n").out.splitlines()
    assert (lines[0].split(), lines[2].split()) == (["id", "n"], ["[red]a\\x1b[2J", "5"])


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.parquet", lambda path: pq.read_table(path).to_pylist()),
        ("out.JSON", lambda path: json.loads(path.read_text())),
        ("out.csv", lambda path: list(csv.DictReader(path.read_text().splitlines()))),
    ],
)
def test_the_extension_chooses_the_format_of_a_streamed_file(query, tmp_path, name, read):
    outcome = query("select range as n from range(70000)", "--output", tmp_path / name)
    assert (outcome.status, outcome.out) == (0, "")
    assert [int(row["n"]) for row in read(tmp_path / name)] == list(range(70_000))


def test_a_failure_midway_leaves_the_old_file(tmp_path):
    def batches():
        yield pa.record_batch({"n": [1]})
        raise FeatureStoreError("late")

    (output := tmp_path / "out.csv").write_text("old")
    reader = pa.RecordBatchReader.from_batches(pa.schema({"n": pa.int64()}), batches())
    with pytest.raises(FeatureStoreError, match="late"):
        formats.write_result(reader, None, output)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"out.csv": "old"}


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        ("out.xlsx", "doesn't tell the format"),
        ("nowhere/out.csv", "doesn't exist"),
        ("store", "is a folder"),
        ("store/featurestore.json", "inside a store"),
    ],
)
def test_an_output_that_cannot_be_right_is_refused(query, tmp_path, output, complaint):
    outcome = query("select 1", "--output", tmp_path / output)
    assert outcome.status in (1, 2)
    assert complaint in outcome.err
