import csv
import dataclasses
import inspect
import io
import os
import sys

import pytest

import featurestore
from featurestore.cli.commands import extraction
from featurestore.cli.output import progress
from featurestore.execution.options import ClusterOptions
from featurestore.extraction.options import ExtractOptions
from featurestore.readers.labels.read import LabelOptions
from featurestore.readers.options import ReadOptions

FAULTY = """
from featurestore import feature_set

@feature_set(columns=["ratio"])
def faulty(segment):
    return {"ratio": 1 / 0}
"""


@pytest.fixture
def extract(site, command):
    def run(*arguments):
        usual = ("--store", site.store.path, "--workers", 0, "--features", "hrv")
        return command("extract", site.folder, *usual, *arguments)

    return run


def test_json_has_the_version_and_the_counts_and_a_failure_is_status_3(site, extract):
    site.records("a", "[bold]b")
    os.truncate(site.folder / "[bold]b.dat", 10)
    (site.folder / "notes.pdf").touch()
    outcome = extract("--json")
    counts = {"version": 1, "extracted": 1, "skipped": 0, "failed": 1, "passed_over": 1}
    assert outcome.status == 3
    assert counts.items() <= outcome.json.items()
    assert "Failed: [bold]b.dat" in outcome.err
    assert "Passed over 1 file (1 .pdf)" in outcome.err


def test_a_run_ends_in_one_line_and_says_what_is_gone(site, extract):
    site.records("a", "b")
    assert extract().out == "ward: 2 extracted, 0 skipped, 0 failed. The store is at version 1.\n"
    site.remove("b")
    outcome = extract()
    assert outcome.status == 0
    assert "1 recording no longer in the source; --prune" in outcome.err


def test_a_dry_run_gives_its_reasons(site, extract):
    site.record("a")
    extract()
    site.record("b")
    lines = extract("--dry-run", "--features", "hrv,af").out.splitlines()
    assert [line.split() for line in lines[1:]] == [["1", "new"], ["1", "lacks", "af"]]


def test_label_takes_columns_by_name(site, extract, command):
    site.record("a")
    extract()
    path = site.file("odd.csv", "verdict,strip\nAF,a\n")
    columns = ("--id-column", "strip", "--label-column", "verdict")
    outcome = command("label", path, "--store", site.store.path, *columns, "--json")
    assert (outcome.status, outcome.json["version"], outcome.json["changed"]) == (0, 2, 1)
    assert site.rows("select label from labels") == [("AF",)]


def test_contradictory_options_are_a_wrong_call(site, extract):
    site.record("a")
    outcome = extract("--scheduler", "tcp://127.0.0.1:1")
    assert (outcome.status, site.has_store) == (2, False)


def test_progress_gives_the_rate_and_the_time_left():
    assert progress.describe_progress(1200, 6900, 950.0) == "1,200/6,900, 950/s, 0:00:06 left"
    assert progress.describe_progress(1, 10, 0.025) == "1/10, 0.025/s, 0:06:00 left"


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_bar("Extracting") as show:
        show(0, 10)
        show(5, 10)
    assert "━" in sys.stderr.getvalue()
    assert "5/10" in sys.stderr.getvalue()


def test_every_form_of_one_recording_from_one_plain_run(real_data, command, site):
    forms = real_data("forms")
    outcome = command("extract", forms / "files", "--store", site.store.path)
    assert outcome.status == 3
    query = """
        select record_id, records.status, error, median_nn_ms, rmssd_ms, r_amplitude_mv from records
        left join hrv using (record_id) left join af using (record_id)
    """
    found = {row["record_id"]: row for row in site.store.sql(query).to_pylist()}
    with open(forms / "expected.csv", newline="") as file:
        cases = [case for case in csv.DictReader(file) if case["expect"] != "ignored"]
    assert found.keys() == {case["record_id"] for case in cases}
    clean = found["clean"]
    for case in cases:
        row, expect = found[case["record_id"]], case["expect"]
        assert row["status"] == ("ok" if expect.startswith("same") else expect), row
        assert case["error_names"] in (row["error"] or ""), row
        if expect.startswith("same"):
            share, rmssd_ms = (0.01, 15) if expect == "same" else (0.03, 60)
            assert row["median_nn_ms"] == pytest.approx(clean["median_nn_ms"], rel=share), row
            assert row["rmssd_ms"] == pytest.approx(clean["rmssd_ms"], abs=rmssd_ms), row
        if expect == "same":
            assert row["r_amplitude_mv"] == pytest.approx(clean["r_amplitude_mv"], rel=0.1), row


def test_the_last_line_counts_the_sets_that_failed(site, extract):
    site.record("a")
    module = site.file("faulty_set.py", FAULTY)
    outcome = extract("--module", module, "--features", "hrv,faulty")
    assert outcome.status == 3
    assert "0 failed, faulty failed on 1." in outcome.out


def test_every_option_has_one_name_in_the_command_and_in_python():
    groups = (ExtractOptions, ReadOptions, LabelOptions, ClusterOptions)
    names = {each.name for group in groups for each in dataclasses.fields(group)}
    names -= {"read", "label_options", "cluster"}
    of_function = set(inspect.signature(featurestore.extract).parameters)
    of_command = set(inspect.signature(extraction.extract).parameters)
    assert of_function - {"source", "store", "progress"} == names
    assert of_command - {"as_json", "quiet"} == of_function - {"client", "progress"}
