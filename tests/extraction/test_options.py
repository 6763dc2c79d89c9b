"""The options that decide what is read and how it is cut reach the workers, and are reported."""

import logging
import shutil
import zipfile

import numpy as np

from featurestore.readers.writing import write_annotations, write_wfdb
from featurestore.signal.simulation import simulate


def test_spans_are_the_segments_and_other_spans_compute_a_recording_again(site):
    site.record("a", duration_s=40)
    segments = "select start_s, duration_s, label from features order by 1"
    spans = site.file("spans.csv", "id,start_s,end_s,condition\na,2,14,rest\na,20,35,task\n")
    site.extract(spans=spans)
    assert site.rows(segments) == [(2, 12, "rest"), (20, 15, "task")]
    assert site.extract(spans=spans).reasons == site.extract().reasons == {}
    spans = site.file("spans.csv", "id,start_s,end_s,condition\na,0,30,rest\n")
    assert site.extract(spans=spans).reasons == {"spans changed": 1}
    assert site.rows(segments) == [(0, 30, "rest")]


def test_a_mark_belongs_to_the_span_that_it_falls_in(site):
    site.record("a", duration_s=40)
    write_annotations(site.folder / "a", "atr", [300, 1500, 7500], ["N"] * 3)
    spans = site.file("spans.csv", "id,start_s,end_s,label\na,2,14,rest\na,20,35,task\n")
    site.extract(spans=spans, annotations="atr")
    assert site.rows("select segment from annotations order by time_s") == [(None,), (0,), (1,)]


def test_a_segment_length_without_effect_is_remarked_on(site, caplog):
    site.record("a", duration_s=30)
    with caplog.at_level(logging.INFO, "featurestore"):
        site.extract(segment_s=10, split_above_s=20, dataset="cut")
        assert "no effect" not in caplog.text
        site.extract(segment_s=10, dataset="whole")
    assert "--segment-s had no effect on 1 recording" in caplog.text
    counts = site.rows("select dataset, count(*) from segments group by 1 order by 1")
    assert counts == [("cut", 3), ("whole", 1)]


def test_unusable_segments_and_duplicates_are_counted(site):
    ecg = simulate(duration_s=12)
    write_wfdb(site.folder / "a", ecg.signal, ecg.fs_hz)
    write_wfdb(site.folder / "flat", np.zeros(3600), 300)
    (site.folder / "copy").mkdir()
    for suffix in (".hea", ".dat"):
        shutil.copy(site.folder / f"a{suffix}", site.folder / "copy")
    result = site.extract()
    assert (result.unusable_reasons, result.duplicates) == ({"flat": 1}, 1)


def test_files_that_are_passed_over_are_named_and_a_broken_archive_is_not_pruned(site):
    site.records("a", "b")
    with zipfile.ZipFile(site.folder / "more.zip", "w") as archive:
        for suffix in (".hea", ".dat"):
            archive.write(site.folder / f"b{suffix}", f"b{suffix}")
    site.remove("b")
    site.extract()
    (site.folder / "more.zip").write_bytes(b"PK")
    result = site.extract(prune=True)
    assert site.ids() == ["a", "more/b"]
    [file] = result.passed_over_files
    assert (file.path, result.passed_over_causes) == ("more.zip", {file.cause: 1})


def test_quiet_leaves_only_what_went_wrong(site, command):
    site.records("a", "b")
    (site.folder / "b.dat").write_bytes(b"")
    (site.folder / "scan.pdf").touch()
    options = ("--store", site.store.path, "--workers", 0, "--features", "hrv", "--quiet")
    outcome = command("extract", site.folder, *options)
    assert (outcome.status, outcome.out) == (3, "")
    assert [line[:13] for line in outcome.err.splitlines()] == ["Failed: b.dat"]
