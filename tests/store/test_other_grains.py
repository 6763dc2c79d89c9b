"""Tables with a row for each recording, episode or lead, in joins, diffs and erasures."""

from datetime import timedelta

import pyarrow as pa
import pytest

from featurestore.errors import UsageError
from tests.store import toy

KEY = {"dataset": "ward", "record_id": "rec-alice"}


def put(catalog, table, grain, rows):
    with catalog.lease() as lease:
        change = toy.upsert(
            lease.writer, {table: pa.Table.from_pylist([KEY | row for row in rows])}
        )
        change.grains[table] = grain
        return catalog.commit("put", lambda _: change)


def put_leads(catalog, **r_mv):
    rows = [{"segment": 0, "lead": lead, "r_mv": value} for lead, value in r_mv.items()]
    return put(catalog, "leads", "lead", rows)


@pytest.fixture(autouse=True)
def a_recording_of_100_s(catalog):
    tables = toy.recordings({"rec-alice": 1, "rec-bob": 2}, {"rec-alice": "alice"})
    place = tables["records"].schema.get_field_index("duration_s")
    tables["records"] = tables["records"].set_column(place, "duration_s", [[100.0, 100.0]])
    toy.put_tables(catalog, tables)
    put(catalog, "summary", "recording", [{"burden": 40.0}])
    spans = [("AF", 10.0, 40.0), ("pause", 20.0, 4.0)]
    names = ("kind", "start_s", "duration_s")
    put(catalog, "episodes", "episode", [dict(zip(names, span, strict=True)) for span in spans])
    put_leads(catalog, I=1.0, V1=0.25)


def joined(store, seconds, column, **options):
    events = [{"subject": "alice", "time": toy.NOON + timedelta(seconds=s)} for s in seconds]
    return store.join_as_of(events, column, **options)[column].to_pylist()


def test_a_summary_or_an_episode_is_joined_only_once_it_has_ended(store):
    assert joined(store, [100, 0, 99], "burden", table="summary") == [40, None, None]
    assert joined(store, [23, 24, 50], "kind", table="episodes") == [None, "pause", "AF"]
    recent = {"table": "episodes", "where": "kind = 'pause'", "max_age": timedelta(seconds=30)}
    assert joined(store, [54, 55], "kind", **recent) == ["pause", None]


def test_of_several_leads_the_join_needs_one_to_be_chosen(store):
    assert joined(store, [-1, 0], "r_mv", table="leads", where="lead = 'V1'") == [None, 0.25]
    with pytest.raises(UsageError, match="choose it with where=, by its lead"):
        joined(store, [0], "r_mv", table="leads")


def test_a_diff_sees_a_changed_summary_and_leads_that_swap_their_values(catalog, store):
    before = store.version
    put(catalog, "summary", "recording", [{"burden": 41.0}])
    put_leads(catalog, I=0.25, V1=1.0)
    moved = {table.table: table.columns for table in store.diff(before).tables}
    assert moved == {"summary": {"burden": 1}, "leads": {"r_mv": 1}}


def test_an_erasure_reaches_them_all_and_any_sql_of_a_model(catalog, store):
    blobs = {"test.sql": b"subject_id = 'alice'", "cohort.sql": b"age > 18"}
    toy.put_model(catalog, "rhythm", {"rec-bob": "train"}, blobs=blobs)
    store.erase("alice")
    assert toy.traces(catalog.path, "alice") == []
    assert list(catalog.snapshot().blobs("models/rhythm/1")) == ["cohort.sql"]
