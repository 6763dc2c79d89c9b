import os

import numpy as np
import pytest

from featurestore.api.extraction import read_recordings
from featurestore.errors import FeatureStoreWarning, ReadError, UsageError
from featurestore.execution.client import start_local
from featurestore.extraction import discover
from featurestore.signal.simulation import simulate


def computed(bag):
    return bag.compute(scheduler="sync")


def test_a_bag_holds_each_recording_once_as_extract_would_read_it(site):
    site.records("a", "deep/b")
    site.record("c", heart_rate_bpm=90, duration_s=20)
    bag = read_recordings(site.folder)
    assert bag.npartitions == 3
    a, c, b = computed(bag)
    assert [(each.record_id, each.fs_hz) for each in (a, b)] == [("a", 300), ("deep/b", 300)]
    expected = simulate(duration_s=20, heart_rate_bpm=90).signal
    np.testing.assert_allclose(c.signal, expected, atol=0.002)
    assert computed(bag.map(lambda each: len(each.signal)).sum()) == (12 + 12 + 20) * 300


@pytest.mark.parametrize("npartitions", [1, 4, 7, 100])
def test_partitions_are_as_many_as_asked_however_the_source_was_listed(
    site, monkeypatch, npartitions
):
    monkeypatch.setattr(discover, "FILES_A_PART", 4)
    monkeypatch.setattr(discover, "IDS_A_RANGE", 3)
    site.records(*"abcdefg")
    bag = read_recordings(site.folder, npartitions=npartitions)
    assert bag.npartitions == min(npartitions, 7)
    assert computed(bag.map(lambda each: each.record_id)) == [*"abcdefg"]


def test_files_are_read_only_when_the_bag_is_computed_and_a_bad_one_is_named(site):
    site.records("a", "b")
    lenient, strict = (read_recordings(site.folder, on_error=way) for way in ("warn", "raise"))
    os.truncate(site.folder / "b.dat", 100)
    with pytest.warns(FeatureStoreWarning, match=r"Left out b: b\.dat"):
        assert computed(lenient.count()) == 1
    with pytest.raises(ReadError, match=r"b\.dat"):
        computed(strict.count())


def test_a_bag_runs_on_a_cluster_and_may_be_used_twice_in_a_graph(site):
    site.records(*"abc")
    with start_local(2) as client:
        bag = read_recordings(site.folder, client=client)
        results = [bag.count(), bag.map(lambda each: each.fs_hz).sum()]
        assert client.gather(client.compute(results)) == [3, 900]


@pytest.mark.parametrize("options", [{"npartitions": 0}, {"on_error": "skip"}, {"fs": "300"}])
def test_senseless_options_are_refused(site, options):
    site.record("a")
    with pytest.raises(UsageError, match=next(iter(options))):
        read_recordings(site.folder, **options)
