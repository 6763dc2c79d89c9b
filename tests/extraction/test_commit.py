"""Runs that are long, interrupted, or overtaken by another writer."""

import pytest

from featurestore.datasets.catalog import open_catalog
from featurestore.errors import FeatureStoreError, ReadError
from featurestore.execution import executor, partitions
from featurestore.execution.heartbeat import Crash, CrashCause, Heartbeat
from featurestore.extraction import commit
from featurestore.readers.recording import Recording


@pytest.fixture
def ward(site, monkeypatch):
    """Four recordings, a partition each."""
    monkeypatch.setattr(partitions, "LONGEST_S", 0)
    site.records(*"abcd")
    return site


def once_after(count, action):
    """Return a progress callback that acts once, when so many recordings are done."""
    waiting = [action]
    return lambda done, total: done >= count and waiting and waiting.pop()()


def interrupt():
    raise KeyboardInterrupt


def test_a_long_run_publishes_as_it_goes_each_recording_with_its_label(ward):
    labels = ward.file("labels.csv", "a,N\nb,N\nc,A\nd,A\n")
    result = ward.extract(labels=labels, publish_every_s=0)
    assert (result.version, result.labelled) == (4, 4)
    for version in range(1, 5):
        query = "select count(*) as n, count(label) as labelled from features"
        assert ward.store.sql(query, at=version).to_pylist() == [
            {"n": version, "labelled": version}
        ]


def test_a_slow_partition_hands_back_its_rest_so_that_versions_keep_coming(site, monkeypatch):
    monkeypatch.setattr(partitions, "WINDOW_S", 0)
    monkeypatch.setattr(partitions, "PATIENCE_S", (0, 0))
    site.records(*"abcde")
    result = site.extract(publish_every_s=0)
    assert (result.extracted, site.ids("hrv")) == (5, [*"abcde"])
    assert result.version > 1


def test_a_partition_full_of_crashes_hands_back_its_rest_too(site, monkeypatch):
    monkeypatch.setattr(partitions, "MOST_CRASHES", 1)
    monkeypatch.setattr(
        executor, "Heartbeat", lambda: Heartbeat({1: Crash(CrashCause.CRASH, "crashed")})
    )
    site.records(*"abcde")
    result = site.extract(publish_every_s=0)
    assert (result.version, result.failed, site.ids("hrv")) == (2, 2, [*"acd"])


def test_an_interrupted_run_keeps_what_was_finished_and_resumes(ward):
    with pytest.raises(KeyboardInterrupt):
        ward.extract(progress=once_after(2, interrupt))
    assert ward.ids("hrv") == ["a", "b"]
    assert ward.extract().extracted == 2
    assert ward.ids("hrv") == ward.ids() == [*"abcd"]


def test_a_run_that_is_overtaken_by_the_same_doubles_nothing(ward):
    ward.extract(features="hrv,af", progress=once_after(1, ward.extract))
    for table in ("records", "segments", "hrv", "af"):
        assert ward.ids(table) == [*"abcd"]


def test_two_backfills_at_once_both_count(ward):
    ward.extract()
    ward.extract(features="af", progress=once_after(1, lambda: ward.extract(features="stats")))
    assert ward.extract(features="hrv,af,stats", dry_run=True).reasons == {}


def test_a_backfill_never_joins_rows_of_two_different_files(ward):
    def replace_the_file():
        ward.record("a", heart_rate_bpm=90)
        ward.extract()

    ward.extract()
    ward.extract(features="af", progress=once_after(1, replace_the_file))
    query = "select count(*) from features where abs(median_nn_ms - median_rr_ms) > 50"
    assert ward.rows(query) == [(0,)]
    ward.extract(features="hrv,af")
    assert (ward.rows(query), ward.heart_rates()["a"]) == ([(0,)], 90)
    assert ward.ids("af") == ward.ids("segments") == [*"abcd"]


def test_labels_given_during_a_run_survive_it(ward):
    ward.extract()
    labels = ward.file("labels.csv", "id,label,subject\na,N,p1\n")
    ward.extract(features="af", progress=once_after(1, lambda: ward.store.label(labels)))
    assert ward.rows("select label, subject_id from features where record_id = 'a'") == [
        ("N", "p1")
    ]


def test_a_subject_erased_during_a_run_stays_erased(ward):
    ward.extract(ward.folder / "d.hea", labels=ward.file("old.csv", "id,subject\nd,p1\n"))
    labels = ward.file("labels.csv", "id,label,subject\na,N,p1\nb,N,p2\nd,N,p1\n")
    erase = once_after(4, lambda: ward.store.erase(subject="p1"))
    ward.extract(features="hrv,af", labels=labels, progress=erase)
    for table in ("records", "segments", "hrv", "af"):
        assert ward.ids(table) == ["b", "c"]
    assert ward.ids("labels") == ["b"]


def test_a_run_is_refused_if_another_has_fixed_the_dataset_otherwise(ward):
    with pytest.raises(FeatureStoreError, match="--segment-s 10"):
        ward.extract(progress=once_after(1, lambda: ward.extract(segment_s=10)))
    assert ward.store.version == 1


def test_many_small_files_are_merged_before_they_are_published(ward, monkeypatch, tmp_path):
    monkeypatch.setattr(commit, "MOST_FILES_UNMERGED", 2)
    ward.extract()
    assert len(open_catalog(ward.store.path).snapshot().files("hrv")) == 1
    assert len(list(tmp_path.glob("store/**/hrv/*.parquet"))) == 1
    assert ward.ids("hrv") == [*"abcd"]


def test_a_file_that_fails_after_its_rows_were_computed_leaves_none(site, monkeypatch):
    def content_hash(recording):
        if recording.record_id == "a":
            raise ReadError("a.dat shrank while it was read; run this again.")
        return "digest"

    monkeypatch.setattr(Recording, "content_hash", content_hash)
    site.records("a", "b")
    assert site.extract().failed == 1
    assert site.ids("hrv") == ["b"]
