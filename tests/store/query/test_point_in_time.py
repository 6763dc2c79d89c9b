from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from featurestore import FeatureStoreError
from featurestore.errors import UsageError
from tests.store import toy

HOUR = timedelta(hours=1)


def put_timed(catalog, recordings, dataset="ward"):
    """Store (record_id, subject_id, recorded_at, rmssd_ms) as one-segment recordings."""
    tables = toy.recordings({row[0]: row[3] for row in recordings}, dataset=dataset)
    names = ("record_id", "subject_id", "recorded_at")
    entries = (dict(zip(names, row, strict=False)) for row in recordings)
    toy.put_tables(catalog, tables | {"records": toy.rows("records", *entries, dataset=dataset)})


@pytest.mark.parametrize("max_age", [None, 3 * HOUR, timedelta()])
def test_it_agrees_with_pandas(catalog, store, max_age):
    random = np.random.default_rng(0)

    def draw(count, subjects):
        hours = pd.to_timedelta(random.integers(0, 24, count), unit="h")
        return pd.DataFrame(
            {"subject_id": random.choice(subjects, count), "time": (toy.NOON + hours).as_unit("us")}
        )

    recorded = draw(120, list("abcdef")).assign(record_id=[f"r{n:03}" for n in range(120)])
    assert recorded.duplicated(["subject_id", "time"]).any()
    put_timed(catalog, [(r.record_id, r.subject_id, r.time, 1) for r in recorded.itertuples()])
    events = draw(300, list("abcdefgh"))

    found = store.join_as_of(events, ["record_id"], max_age=max_age)

    expected = pd.merge_asof(
        events.reset_index().sort_values("time"),
        recorded.sort_values(["time", "record_id"]),
        on="time",
        by="subject_id",
        tolerance=max_age,
    ).sort_values("index")["record_id"]
    assert 0 < expected.isna().sum() < len(events)
    assert found["record_id"].to_pylist() == [None if pd.isna(r) else r for r in expected]
    assert found["subject_id"].to_pylist() == events["subject_id"].tolist()


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (datetime(2026, 3, 1, 12), 1),
        (datetime(2026, 3, 1, 12, 30, tzinfo=timezone(HOUR)), None),
        (pd.Timestamp("2026-03-01 11:59:59.999999999"), None),
        ("2026-03-01T13:00:00+01:00", 1),
        ("2026-03-01 11:59", None),
        (datetime(2026, 3, 2).date(), 1),
        (None, None),
    ],
)
def test_a_time_with_no_zone_is_utc_and_never_finds_a_later_recording(
    catalog, store, time, expected
):
    put_timed(catalog, [("r", "7", toy.NOON, 1), ("undated", "7", None, 2)])
    events = pd.DataFrame({"subject_id": [7], "time": [time]})
    assert store.join_as_of(events)["rmssd_ms"].to_pylist() == [expected]


def test_a_long_recording_gives_the_segment_that_had_begun(catalog, store):
    put_timed(catalog, [("r", "s", toy.NOON, 1)])
    segments = [{"record_id": "r", "segment": n, "start_s": 30.0 * n} for n in range(3)]
    toy.put_tables(catalog, {"segments": toy.rows("segments", *segments)})
    events = {"subject": ["s"], "seen": [toy.NOON + timedelta(seconds=59)], "segment": ["mine"]}
    (found,) = store.join_as_of(events).to_pylist()
    assert (found["segment"], found["features_segment"]) == ("mine", 1)
    assert store.join_as_of(events, "start_s", where="segment = 0")["start_s"].to_pylist() == [0]


def test_no_events_and_no_features_give_no_matches(catalog, store):
    events = pa.table({"subject_id": ["s"], "time": [toy.NOON]})
    assert store.join_as_of(events)["record_id"].to_pylist() == [None]
    put_timed(catalog, [("r", "s", toy.NOON, 1)])
    empty = store.join_as_of(events.slice(0, 0), ["rmssd_ms"])
    assert (empty.num_rows, empty.column_names) == (0, ["subject_id", "time", "rmssd_ms"])


def test_one_id_in_two_datasets_is_two_people(catalog, store):
    put_timed(catalog, [("r", "s", toy.NOON, 1)], dataset="one")
    put_timed(catalog, [("r", "s", toy.NOON, 2)], dataset="two")
    events = {"subject_id": ["s"], "time": [toy.NOON]}
    with pytest.raises(UsageError, match="used in one, two"):
        store.join_as_of(events)
    assert store.join_as_of(events, dataset="one")["rmssd_ms"].to_pylist() == [1]
    assert store.join_as_of(events | {"dataset": ["two"]})["rmssd_ms"].to_pylist() == [2]


def test_events_can_come_from_a_file(catalog, store, tmp_path):
    put_timed(catalog, [("r", "007", toy.NOON, 1)])
    (tmp_path / "visits.csv").write_text("Patient ID;Date\n007;28.02.2026\n007;13.03.2026\n")
    assert store.join_as_of(tmp_path / "visits.csv")["rmssd_ms"].to_pylist() == [None, 1]


@pytest.mark.parametrize(
    ("events", "complaint"),
    [
        ({"who": ["s"], "time": [toy.NOON]}, "subject_column="),
        ({"subject_id": ["s"], "day": [3]}, "time_column="),
        ({"subject_id": ["s"], "time": ["01/02/2026"]}, "doesn't hold times"),
        ({"subject_id": ["s"], "time": [0]}, "doesn't hold times"),
    ],
)
def test_events_that_cannot_be_understood_are_refused(store, events, complaint):
    with pytest.raises(FeatureStoreError, match=complaint):
        store.join_as_of(events)


def test_a_users_names_for_tables_and_columns_change_no_match(catalog, store):
    put_timed(catalog, [("a", "ann", toy.NOON, 1), ("b", "ann", toy.NOON + HOUR, 2)])
    own = toy.recordings({"a": 1, "b": 2})["hrv"].append_column("began", [[0, 0]])
    toy.put_tables(catalog, {"events": own})
    found = store.join_as_of([{"subject_id": "ann", "time": toy.NOON}])
    assert found["record_id"].to_pylist() == ["a"]
