from datetime import UTC, datetime

import pytest

from featurestore.datasets.spans import elapsed
from featurestore.errors import FeatureStoreError, FeatureStoreWarning
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import Episode, simulate

NINE = datetime(2024, 5, 1, 9, tzinfo=UTC)
HOUR = 3600
SPANS = "id,start,end,condition,trial\np,0:52,1:35,task,2\np,0:02,0:48,rest,1\n"
MEASURED = (
    "select segment, start_s, duration_s, label, trial, round(6000 / median_nn_ms) * 10 "
    "from features order by segment"
)
EXPECTED = [(0, 2, 46, "rest", 1, 60), (1, 52, 43, "task", 2, 120)]


@pytest.fixture
def study(site):
    ecg = simulate(duration_s=100, heart_rate_bpm=60, episodes=[Episode("svt", 50, 50, 120)])
    write_wfdb(site.folder / "p", ecg.signal, ecg.fs_hz, recorded_at=NINE)
    return site


def test_spans_are_the_segments_with_their_labels_and_columns_and_are_remembered(study):
    spans = study.file("spans.csv", SPANS)
    assert study.extract(spans=spans).labelled == 1
    assert study.rows(MEASURED) == EXPECTED
    assert study.extract(spans=spans).version == study.extract().version == 1
    study.extract(features="stats")
    assert study.ids("stats") == ["p", "p"]


def test_other_spans_cut_a_stored_recording_again(study):
    study.extract()
    assert study.extract(spans=study.file("spans.csv", SPANS)).reasons == {"spans changed": 1}
    assert study.rows(MEASURED) == EXPECTED


def test_a_segment_has_the_columns_of_its_own_span_where_others_overlap_it(study):
    text = "id,start,end,condition,trial\np,0,90,all,1\np,10,80,most,2\np,20,40,most,3\n"
    people = study.file("people.csv", "id,label,age\np,control,41\n")
    options = {"spans": study.file("spans.csv", text), "labels": people}
    study.extract(**options)
    rows = study.rows("select label, trial, age from features order by segment")
    assert rows == [("all", 1, 41), ("most", 2, 41), ("most", 3, 41)]
    assert study.extract(**options).version == 1


def test_times_of_day_get_a_warning_and_then_their_option(study):
    spans = study.file("spans.csv", SPANS.replace(",0:", ",9:00:").replace(",1:", ",9:01:"))
    with pytest.warns(FeatureStoreWarning, match="2 spans run past the end.*--span-clock"):
        study.extract(spans=spans)
    study.extract(spans=spans, span_clock=True)
    assert study.rows(MEASURED) == EXPECTED


def test_a_start_time_that_was_corrected_places_the_spans(study):
    study.extract(labels=study.file("times.csv", "id,recorded_at\np,2024-05-01 10:00\n"))
    spans = study.file("spans.csv", SPANS.replace(",0:", ",10:00:").replace(",1:", ",10:01:"))
    study.extract(spans=spans, span_clock=True)
    assert study.rows(MEASURED) == EXPECTED


def test_a_recording_without_a_start_time_fails_and_one_without_spans_is_cut_as_usual(site):
    site.records("a", "b")
    spans = site.file("spans.csv", "id,start,end\na,9:00,9:05\n")
    with pytest.warns(FeatureStoreWarning) as warned:
        (failure,) = site.extract(spans=spans, span_clock=True).failures
    assert "no span for 1 recording, such as b" in str(warned[0].message)
    assert "no start time" in failure.error
    assert site.ids("segments") == ["b"]


def test_a_file_without_spans_is_refused(study):
    with pytest.raises(FeatureStoreError, match="holds no spans"):
        study.extract(spans=study.file("spans.csv", "id,label\np,N\n"))
    assert not study.has_store


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        ((10 * HOUR, 11 * HOUR), (HOUR, 2 * HOUR)),
        ((8 * HOUR, 10 * HOUR), (0, HOUR)),
        ((7 * HOUR, 8 * HOUR), (22 * HOUR, 23 * HOUR)),
        ((23 * HOUR, 25 * HOUR), (14 * HOUR, 16 * HOUR)),
        ((NINE.timestamp() + 48 * HOUR, NINE.timestamp() + 49 * HOUR), (48 * HOUR, 49 * HOUR)),
    ],
)
def test_a_time_of_day_is_the_first_that_the_recording_reaches(span, expected):
    assert elapsed(span, NINE) == expected
