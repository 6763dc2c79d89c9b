"""A large source is listed, planned and upserted in parts. Here the parts are tiny instead."""

import os
import shutil

import numpy as np
import pytest
from scipy.io import savemat

import featurestore
from featurestore.datasets.catalog import open_catalog
from featurestore.errors import FeatureStoreWarning
from featurestore.execution import partitions
from featurestore.extraction import commit, discover, run
from featurestore.extraction.inventory import entries_of, take_inventory, without_shared_ids
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.signal.simulation import simulate
from featurestore.store.transaction import spill

IDS = ["a", "a-1", "a/x", "a/y/z", "b", "c", "d", "e/1", "e/2", "f"]


@pytest.fixture
def in_parts(monkeypatch):
    for module, name, value in [
        (discover, "FILES_A_PART", 4),
        (discover, "IDS_A_RANGE", 2),
        (run, "MOST_STORED_FILES_IN_DRIVER", 0),
        (spill, "MOST_INLINE_BYTES", 0),
        (partitions, "LONGEST_S", 0.0015),
        (commit, "RECORDINGS_AN_UPSERT", 2),
        (commit, "FILES_A_DELETE", 2),
    ]:
        monkeypatch.setattr(module, name, value)
    return monkeypatch


def live_through(site, store, **options):
    """Extract, then change, add, remove, relabel and erase; return each run's counts."""
    shutil.rmtree(site.folder, ignore_errors=True)
    site.records(*IDS)
    (site.folder / "e/scan.pdf").touch()

    def extract(**more):
        result = featurestore.extract(site.folder, store, **{"features": "hrv"} | options | more)
        names = ("extracted", "skipped", "gone", "pruned", "labelled", "passed_over", "reasons")
        return {name: getattr(result, name) for name in ("version", *names)}

    rows = "".join(f"{record_id},N,p{n},{n}\n" for n, record_id in enumerate(IDS))
    results = [extract(labels=site.file("labels.csv", "id,label,subject,age\n" + rows)), extract()]
    store.erase(subject="p4")
    site.record("c", heart_rate_bpm=90)
    site.record("0new")
    site.remove("a/x")
    site.remove("f")
    labels = site.file("labels.csv", "id,label,age\na,A,1.5\nd,A,2.5\n0new,O,3.5\n")
    results.append(extract(prune=True, dry_run=True))
    results.append(extract(prune=True, labels=labels))
    results.append(extract(features="hrv,af"))
    return results


def test_parts_give_the_counts_and_the_rows_of_a_whole(site, contents, in_parts):
    in_parts_store = featurestore.Store(site.base / "parts")
    results = live_through(site, in_parts_store, workers=0)
    in_parts.undo()
    assert results == live_through(site, site.store, workers=0)
    assert contents(in_parts_store) == contents(site.store)
    assert site.ids("af") == ["0new", "a", "a-1", "a/y/z", "c", "d", "e/1", "e/2"]
    assert results[3]["reasons"] == {"new": 1, "size or time of a file changed": 1}
    assert in_parts_store.verify().ok
    assert not list((site.base / "parts").rglob("*.bin"))


def test_on_workers_the_driver_lists_plans_and_merges_nothing(site, contents, monkeypatch):
    site.records(*"abc")
    labels = site.file("labels.csv", "a,N\nb,A\nstranger,N\n")
    with pytest.warns(FeatureStoreWarning, match="stranger"):
        site.extract(labels=labels)
    monkeypatch.setattr(run, "MOST_STORED_FILES_IN_DRIVER", 0)
    for name in ("discover.take_inventory", "plan._needing_work", "plan.match_label_files"):
        monkeypatch.setattr(f"featurestore.extraction.{name}", None)
    monkeypatch.setattr(commit, "merge", None)
    other = featurestore.Store(site.base / "other")
    with pytest.warns(FeatureStoreWarning, match="stranger"):
        featurestore.extract(site.folder, other, features="hrv", labels=labels, workers=1)
    assert contents(other) == contents(site.store)


def test_new_recordings_are_appended_with_the_records_that_their_partition_wrote(site, in_parts):
    site.records(*"abcd")
    in_parts.setattr(commit, "merge", None)
    site.extract(publish_every_s=0)
    snapshot = open_catalog(site.store.path).snapshot()
    assert len(snapshot.files("records")) == len(snapshot.files("hrv")) == snapshot.version == 2


def test_a_run_that_another_overtakes_doubles_nothing_in_later_versions_either(site, in_parts):
    site.records(*"abcdef")
    others = [lambda: site.extract(features="af")]
    site.extract(publish_every_s=0, progress=lambda done, _: others and others.pop()())
    for table in ("records", "segments", "hrv", "af"):
        assert site.ids(table) == [*"abcdef"]


def test_members_of_a_damaged_file_are_not_gone_though_a_range_begins_between(site, in_parts):
    site.records("a", "many-1", "many-2")
    ecg = simulate(duration_s=12).signal
    savemat(site.folder / "many.mat", {"ecg_01": ecg, "ecg_02": np.flip(ecg), "fs": 300.0})
    site.extract(unit="mV")
    os.truncate(site.folder / "many.mat", 150)
    in_parts.setattr(discover, "FILES_A_PART", 1)
    in_parts.setattr(discover, "IDS_A_RANGE", 1)
    assert site.extract(prune=True).gone == 0
    assert {"many/ecg_01", "many/ecg_02"} <= set(site.ids("hrv"))


def test_two_files_of_one_id_from_different_parts_fail_together():
    entries = [
        Entry(record_id, "table", (FileInfo(path, 1, 1),))
        for record_id, path in [("a/x", "a/x.csv"), ("b", "b.csv"), ("a/x", "a.zip/x.csv")]
    ]
    shared, alone = entries_of(without_shared_ids(take_inventory(entries)))
    assert shared.problem.startswith("a.zip/x.csv and a/x.csv would share the id 'a/x'")
    assert alone == entries[1]
