import warnings

import pytest

import featurestore
from featurestore.errors import FeatureStoreWarning
from featurestore.features.framework import runner

MODULE = """
from featurestore import feature_set

@feature_set(columns=["value"])
def mine(segment):
    return {{"value": {}}}
"""
RAISES_WHEN_FAST = "1 / int(len(segment.beats) / segment.duration_s < 1.25)"


def extract(site, expression):
    return site.extract(
        features="hrv,mine", modules=site.file("mine.py", MODULE.format(expression))
    )


def test_changed_code_is_noticed_and_computed_again(site):
    site.record("a")
    extract(site, "1")
    assert extract(site, "1").version == 1
    with pytest.warns(FeatureStoreWarning, match="code of the feature set 'mine' has changed"):
        extract(site, "2")
    assert site.rows("select value from mine") == [(2,)]


def test_a_set_that_raises_fails_for_that_recording_alone(site):
    site.record("slow")
    site.record("fast", heart_rate_bpm=90)
    result = extract(site, RAISES_WHEN_FAST)
    assert (result.extracted, result.failed, result.failed_sets) == (2, 0, {"mine": 1})
    assert result.failures[0].error == "ZeroDivisionError: division by zero (mine.py, line 6)"
    assert (site.ids("hrv"), site.ids("mine")) == (["fast", "slow"], ["slow"])
    assert site.rows("select record_id, status from records where set_errors is not null") == [
        ("fast", "ok")
    ]
    again = extract(site, RAISES_WHEN_FAST)
    assert (again.version, again.failed) == (1, 1)
    with pytest.warns(FeatureStoreWarning, match="has changed"):
        extract(site, "1")
    assert site.ids("mine") == ["fast", "slow"]
    assert site.rows("select distinct set_errors from records") == [(None,)]


def test_a_set_that_raises_late_in_a_long_recording_leaves_none_of_its_rows(site, monkeypatch):
    monkeypatch.setattr(runner, "SPILL_BYTES", 1)
    site.record("long", duration_s=150)
    extract(site, "1 / int(segment.start_s < 100)")
    assert (len(site.ids("hrv")), site.ids("mine")) == (5, [])


def test_rows_of_a_changed_file_go_if_their_set_is_not_at_hand(site):
    site.records("a", "b")
    extract(site, "1")
    site.record("a", heart_rate_bpm=90)
    with pytest.warns(FeatureStoreWarning, match="rows of mine were removed; add --module"):
        site.extract()
    assert site.ids("mine") == ["b"]
    assert extract(site, "1").reasons == {"lacks mine": 1}


def test_a_newer_segment_computes_a_set_again_without_blaming_its_code(site, monkeypatch):
    def declare():
        return featurestore.feature_set(columns=["length_s"])(length)

    def length(segment):
        return {"length_s": segment.duration_s}

    site.record("a")
    site.extract(features=[declare()])
    monkeypatch.setattr("featurestore.features.user.sets.SEGMENT_VERSION", 99)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FeatureStoreWarning)
        assert site.extract(features=[declare()]).extracted == 1
