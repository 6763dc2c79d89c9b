import dataclasses
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import featurestore
from featurestore.datasets import upsert
from featurestore.datasets.catalog import open_catalog
from featurestore.datasets.records import RecordRow
from featurestore.datasets.schema import RECORDS_SCHEMA
from featurestore.datasets.settings import reopen_recording
from featurestore.errors import FeatureStoreError, FeatureStoreWarning
from featurestore.features.registry import built_in
from featurestore.signal.simulation import simulate


def counts(result):
    return result.extracted, result.skipped, result.failed


def test_a_record_has_the_columns_of_its_table():
    assert list(RecordRow._fields) == RECORDS_SCHEMA.names


def test_only_new_and_changed_files_are_computed(site):
    site.records("a", "b")
    assert counts(site.extract()) == (2, 0, 0)
    site.record("b", heart_rate_bpm=90)
    site.record("deep/c")
    result = site.extract()
    assert counts(result) == (2, 1, 0)
    assert result.reasons == {"new": 1, "size or time of a file changed": 1}
    assert site.heart_rates() == {"a": 60, "b": 90, "deep/c": 60}
    assert site.ids() == site.ids("hrv") == site.ids("segments") == ["a", "b", "deep/c"]


def test_a_run_with_nothing_to_do_commits_nothing_and_loads_no_cluster(site):
    site.record("a")
    site.extract()
    script = (
        "import sys, featurestore\n"
        "result = featurestore.extract(*sys.argv[1:], features='hrv')\n"
        "print(result.version, result.skipped, {'distributed', 'deltalake'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, site.folder, site.store.path]
    assert subprocess.check_output(command, text=True).strip() == "1 1 set()"


def test_a_touched_file_is_hashed_but_not_computed(site):
    site.records("a", "b")
    site.extract()
    site.touch("a")
    result = site.extract()
    assert (result.version, *counts(result)) == (1, 0, 2, 0)
    site.record("c")
    site.extract()
    assert site.extract(dry_run=True).reasons == {}


def test_many_touched_files_get_their_new_times_stored(site, monkeypatch):
    monkeypatch.setattr(upsert, "MOST_TOUCHED_UNRECORDED", 1)
    site.records("a", "b")
    site.extract()
    site.touch("a")
    site.touch("b")
    assert counts(site.extract()) == (0, 2, 0)
    assert site.extract(dry_run=True).reasons == {}


def test_a_changed_header_counts_as_much_as_a_changed_signal(site):
    header = site.record("a")
    site.extract()
    header.write_text(header.read_text().replace(" 300", " 450.0", 1))
    assert counts(site.extract()) == (1, 0, 0)
    assert site.heart_rates() == {"a": 90}


def test_a_signal_file_in_another_folder_is_watched_too(site):
    header = site.record("a")
    site.record("raw/a", heart_rate_bpm=90)
    (site.folder / "raw/a.hea").unlink()
    site.record("decoy")
    header.write_text(header.read_text().replace("a.dat", "raw/a.dat"))
    site.extract()
    assert site.heart_rates()["a"] == 90
    shutil.copy(site.folder / "decoy.dat", site.folder / "raw/a.dat")
    site.extract()
    assert site.heart_rates()["a"] == 60


def test_a_new_set_is_backfilled_and_the_others_keep_their_files(site):
    site.records("a", "b")
    site.extract()
    catalog = open_catalog(site.store.path)
    before = catalog.snapshot()
    assert site.extract(features="hrv,af").reasons == {"lacks af": 2}
    assert site.ids("af") == ["a", "b"]
    for table in ("hrv", "segments"):
        assert catalog.snapshot().files(table) == before.files(table)


def test_a_set_whose_version_rose_is_computed_again_alone(site, monkeypatch):
    site.record("a")
    site.extract(features="hrv,af")
    catalog = open_catalog(site.store.path)
    before = catalog.snapshot()
    newer = dataclasses.replace(built_in("hrv"), version=99)
    monkeypatch.setattr("featurestore.features.hrv.declaration.HRV", newer)
    assert site.extract(features="hrv,af").reasons == {"has another version of hrv": 1}
    after = catalog.snapshot()
    assert after.files("af") == before.files("af")
    assert after.files("hrv") != before.files("hrv")
    assert site.rows("select set_versions->>'hrv', count(*) from records, hrv group by 1") == [
        ("99", 1)
    ]


def test_a_changed_file_is_replaced_in_tables_that_were_not_asked_for(site):
    site.record("a")
    site.extract(features="hrv,beats")
    site.record("a", heart_rate_bpm=90, duration_s=20)
    site.extract(features="af")
    assert site.heart_rates() == {"a": 90}
    assert len(site.ids("beats")) == pytest.approx(30, abs=1)


def test_a_definition_is_remembered_and_never_changed(site):
    site.record("a")
    site.extract(define="short=windows:m=5")
    site.record("b")
    site.extract(features="short")
    assert set(site.ids("short")) == {"a", "b"}
    with pytest.raises(FeatureStoreError, match=r"'short' holds rows of short=windows:m=5"):
        site.extract(define="short=windows:m=6")


def test_a_plain_run_keeps_up_every_set_that_the_dataset_has(site):
    site.record("a")
    site.extract(features="waveform")
    site.record("b")
    site.extract(features=None)
    assert site.ids("waveform") == site.ids("rhythm") == ["a", "b"]


@pytest.fixture
def bare_samples(site):
    site.record("stated")
    np.savetxt(site.folder / "bare.csv", simulate(heart_rate_bpm=60).signal, fmt="%.3f")


@pytest.mark.usefixtures("bare_samples")
@pytest.mark.filterwarnings("ignore:.*states another")
def test_a_rate_that_is_given_then_corrected_redoes_only_the_files_that_need_it(site):
    assert counts(site.extract()) == (1, 0, 1)
    assert counts(site.extract(fs=450, unit="mV")) == (1, 1, 0)
    assert site.heart_rates()["bare"] == 90
    assert site.extract(fs=300).reasons == {"--fs changed": 1}
    assert site.heart_rates()["bare"] == 60
    assert counts(site.extract(features="af")) == (2, 0, 0)
    assert site.rows("select distinct fs_hz, calibrated from records") == [(300, True)]


@pytest.mark.usefixtures("bare_samples")
def test_amplitudes_are_null_with_a_warning_until_the_unit_is_given(site):
    def amplitude_mv():
        return site.rows("select r_amplitude_mv from af where record_id = 'bare'")[0][0]

    with pytest.warns(FeatureStoreWarning, match=r"1 recording \(bare\): No unit.*--unit"):
        site.extract(features="af", fs=300)
    assert amplitude_mv() is None
    site.extract(features="af", unit="V")
    as_volts = amplitude_mv()
    assert site.extract(features="af", unit="mV").reasons == {"--unit changed": 1}
    assert amplitude_mv() == pytest.approx(as_volts / 1000)


def test_an_unread_file_is_tried_again_but_the_same_failure_is_no_version(site):
    site.records("a", "b")
    os.truncate(site.folder / "b.dat", 100)
    assert counts(site.extract()) == (1, 0, 1)
    [(error, kind)] = site.rows("select error, error_kind from records where status = 'failed'")
    assert (error.split()[0], kind) == ("b.dat", "truncated")
    again = site.extract()
    assert (again.version, *counts(again)) == (1, 0, 1, 1)
    site.record("b")
    assert counts(site.extract()) == (1, 1, 0)
    assert site.rows("select status, error from records") == [("ok", None)] * 2


def test_a_good_recording_that_can_no_longer_be_read_keeps_its_rows(site):
    site.record("a")
    site.extract()
    os.truncate(site.folder / "a.dat", 100)
    result = site.extract()
    assert (result.version, result.failed, result.failures[0].record_id) == (1, 1, "a")
    assert site.heart_rates() == {"a": 60}


def test_a_file_that_is_gone_keeps_its_rows_until_it_is_pruned(site):
    site.records("a", "b")
    site.extract(labels=site.file("labels.csv", "a,N\nb,A\n"))
    site.remove("b")
    result = site.extract()
    assert (result.version, result.gone, result.pruned) == (1, 1, 0)
    assert site.extract(prune=True, labels=site.base / "labels.csv").pruned == 1
    for table in ("records", "segments", "hrv", "labels"):
        assert site.ids(table) == ["a"]


def test_pruning_spares_what_the_source_does_not_cover_and_refuses_an_empty_one(site):
    site.records("a1", "a2", "b1")
    site.extract()
    site.remove("a2")
    site.remove("b1")
    assert site.extract(site.folder / "a*", prune=True).pruned == 1
    site.remove("a1")
    with pytest.raises(FeatureStoreError, match="holds no recordings"):
        site.extract(prune=True)
    assert site.ids() == ["a1", "b1"]


def test_a_dry_run_says_why_and_makes_no_store(site):
    site.records("a", "b")
    result = site.extract(dry_run=True)
    assert (result.extracted, result.reasons, site.has_store) == (2, {"new": 2}, False)


def test_another_root_is_refused_unless_the_files_have_moved(site):
    site.record("a")
    site.extract()
    moved = shutil.copytree(site.folder, site.base / "new", copy_function=shutil.copyfile)
    with pytest.raises(FeatureStoreError, match="--moved"):
        site.extract(moved, dataset="ward")
    assert counts(site.extract(moved, dataset="ward", moved=True)) == (0, 1, 0)
    assert site.extract(moved, dataset="ward", dry_run=True).reasons == {}


@pytest.mark.parametrize("other", [{"lead": "V1"}, {"segment_s": 10}])
def test_a_dataset_is_read_in_one_way(site, other):
    site.record("a")
    site.extract(lead="ecg", segment_s=20)
    with pytest.raises(FeatureStoreError, match="give another --dataset"):
        site.extract(**other)
    assert site.extract().version == 1


def test_a_run_that_read_nothing_fixes_no_setting(site):
    site.record("wrong/a")
    site.record("right/b")
    assert site.extract(site.folder / "wrong", dataset="d", lead="V1").failed == 1
    assert site.extract(site.folder / "right", dataset="d").extracted == 1
    assert site.ids() == ["b"]


def test_a_store_inside_its_source_is_no_recording(site):
    site.record("a")
    site.store = featurestore.Store(site.folder / "store")
    site.extract()
    assert counts(site.extract()) == (0, 1, 0)


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"source": "nowhere"}, "no folder or file"),
        ({"source": "empty"}, "holds no recordings"),
        ({"labels": "strangers.csv"}, r"No id in .* \(x, y\) names a recording"),
        ({"labels": "absent.csv"}, "absent.csv"),
        ({"features": "hvr"}, "hrv"),
        ({"subject_from": "{subject}_night"}, "--subject-from matches no"),
        ({"segment_s": 0}, "--segment-s"),
        ({"fs": -1}, "--fs"),
        ({"dataset": " "}, "--dataset"),
        ({"publish_every_s": -1}, "--publish-every-s"),
    ],
)
def test_a_mistake_gets_a_sentence_and_makes_no_store(site, monkeypatch, options, sentence):
    site.record("a")
    site.file("strangers.csv", "x,N\ny,A\n")
    (site.base / "empty").mkdir()
    monkeypatch.chdir(site.base)
    with pytest.raises(FeatureStoreError, match=sentence):
        site.extract(**options)
    assert not site.has_store


@pytest.mark.usefixtures("bare_samples")
def test_a_recording_opens_again_as_it_was_read(site):
    site.extract(site.folder / "bare.csv", fs=250, unit="uV")
    snapshot = open_catalog(site.store.path).snapshot()
    recording = reopen_recording(snapshot, None, "bare")
    assert recording.fs_hz == 250
    assert recording.read() == pytest.approx(np.loadtxt(site.folder / "bare.csv") / 1000)
    (site.folder / "bare.csv").unlink()
    with pytest.raises(FeatureStoreError, match="--moved"):
        reopen_recording(snapshot, None, "bare")


@pytest.mark.parametrize("place", ["source", "store"])
def test_a_path_that_is_no_text_gets_a_sentence(site, place):
    site.record("a")
    paths = {"source": site.folder, "store": site.base / "store"}
    paths[place] = site.base / "caf\udce9" / place
    if place == "source":
        shutil.copytree(site.folder, paths[place])
    with pytest.raises(FeatureStoreError, match="isn't valid UTF-8"):
        featurestore.extract(paths["source"], paths["store"], workers=0)
