import pytest

from featurestore.datasets.catalog import open_catalog
from featurestore.errors import StoreError
from featurestore.store.transaction.change import Change


def test_settings_that_the_first_release_had_are_stored_as_it_stored_them(site):
    site.record("a")
    site.extract(fs=300, unit="mV")
    assert open_catalog(site.store.path).snapshot().documents["datasets"] == {
        "ward": {"root": str(site.folder), "lead": None, "segment_s": 30, "annotations": None}
    }


def test_a_setting_of_a_newer_release_asks_for_an_upgrade(site):
    site.record("a")
    site.extract()
    catalog = open_catalog(site.store.path)
    newer = {"ward": catalog.snapshot().documents["datasets"]["ward"] | {"notch_hz": 50}}
    catalog.commit("extract", lambda _: Change(documents={"datasets": newer}))
    with pytest.raises(StoreError, match=r"'ward'.*notch_hz; upgrade featurestore"):
        site.extract()


@pytest.mark.parametrize(
    ("first", "later", "words"),
    [
        ({"leads": "all"}, {"leads": "I,II"}, "with --leads all; .* for leads I,II"),
        ({}, {"beats": "atr"}, "without --beats"),
        ({"split_above_s": 10}, {"split_above_s": 20}, "--split-above-s 10"),
    ],
)
def test_settings_are_remembered_and_others_refused(site, first, later, words):
    site.record("a")
    site.extract(**first)
    assert site.extract().version == 1
    with pytest.raises(StoreError, match=words):
        site.extract(**later)
