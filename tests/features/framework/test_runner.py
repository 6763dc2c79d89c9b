import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

from featurestore import feature_set
from featurestore.errors import ReadError
from featurestore.features.framework import runner
from featurestore.features.framework.recording import InMemory
from featurestore.features.framework.rows import list_array, number_array, text_array
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.registry import resolve
from featurestore.signal.simulation import simulate

SHORT = InMemory(simulate().signal, 300.0)
LONG = InMemory(simulate("af", fs_hz=100, duration_s=1300).signal, 100.0)
FLAT = InMemory(np.zeros(3000), 300.0)


def keys(record_id):
    return {"dataset": "données", "record_id": record_id}


def add(batch, record_id, recording, tables=None):
    return batch.compute([Work(keys(record_id), recording, tables)])[0]


def ids(table):
    return table["record_id"].unique().to_pylist()


def test_a_batch_holds_what_its_recordings_give_alone():
    sets, recordings = resolve(), {"a/é": SHORT, "": FLAT, "c": LONG}
    batch, alone = Batch(sets), []
    outcomes = batch.compute([Work(keys(name), each) for name, each in recordings.items()])
    assert [(each.status, each.n_segments) for each in outcomes] == [
        ("ok", 1),
        ("unusable", 1),
        ("ok", 44),
    ]
    together = batch.take()
    for name, recording in recordings.items():
        add(batch, name, recording)
        alone.append(batch.take())
    for name, table in together.items():
        assert table.equals(pa.concat_tables(tables[name] for tables in alone)), name
    assert ids(together["hrv"]) == list(recordings)


def test_each_recording_is_announced_before_each_step_on_it():
    events = []

    class Noted(InMemory):
        def read(self, start, stop):
            events.append(f"read {self.fs_hz:g}")
            return super().read(start, stop)

    group = [
        Work(keys("a"), Noted(SHORT.signal, 300.0), ["hrv", "beats"]),
        Work(keys("b"), Noted(SHORT.signal, 250.0), ["hrv"]),
    ]
    Batch(resolve("beats,hrv")).compute(group, events.append)
    assert events[:5] == [0, "read 300", 0, 1, "read 250"]
    assert events[-3:] == [0, 0, 1]


def test_an_empty_batch_gives_every_table_with_no_rows():
    sets = resolve("beats,hrv,compressed")
    tables = Batch(sets).take()
    assert list(tables) == ["segments", "beats", "hrv", "compressed"]
    assert all(tables[each.name].equals(each.schema.empty_table()) for each in sets)


def test_only_the_tables_asked_for_get_a_recordings_rows():
    batch = Batch(resolve("beats,hrv"))
    add(batch, "a", SHORT, ["hrv"])
    assert {name: len(table) for name, table in batch.take().items() if table} == {"hrv": 1}


def test_a_set_that_raises_loses_that_recording_and_nothing_else():
    @feature_set
    def fragile(segment):
        return {"inverse": 1 / int(segment.start_s - 60)}

    batch = Batch(resolve([fragile, "hrv"]))
    failures = [
        each.failures for each in batch.compute([Work(keys("a"), LONG), Work(keys("b"), SHORT)])
    ]
    assert isinstance(failures[0].pop("fragile"), ZeroDivisionError)
    assert failures == [{}, {}]
    tables = batch.take()
    assert (ids(tables["fragile"]), len(tables["hrv"])) == (["b"], 45)


def test_a_recording_that_fails_halfway_leaves_no_rows():
    class Truncated(InMemory):
        def read(self, start, stop):
            if start > 0:
                raise ReadError("cut short")
            return super().read(start, stop)

    batch = Batch(resolve("beats"))
    recordings = {"a": SHORT, "b": Truncated(LONG.signal, 100.0), "c": SHORT}
    results = batch.compute([Work(keys(name), each) for name, each in recordings.items()])
    assert [isinstance(each, ReadError) for each in results] == [False, True, False]
    assert [ids(table) for table in batch.take().values()] == [["a", "c"]] * 2


def test_a_long_recording_is_spilled_whole_and_alone(monkeypatch):
    monkeypatch.setattr(runner, "SPILL_BYTES", 100_000)
    batch, parts = Batch(resolve("beats,hrv,waveform")), []
    add(batch, "long", LONG)
    unspilled = batch.take()
    group = [Work(keys("short"), SHORT), Work(keys("long"), LONG), Work(keys("last"), SHORT)]
    batch.compute(group, spill=lambda place, tables: parts.append((place, tables)))
    assert [place for place, _ in parts] == [1, 1]
    for name, table in batch.take().items():
        assert ids(table) == ["short", "last"]
        assert pa.concat_tables(part[name] for _, part in parts).equals(unspilled[name])


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (pa.float64(), [0, 2, None, None, 1e300]),
        (pa.float32(), [0, 2, None, None, None]),
        (pa.bool_(), [False, True, None, None, True]),
    ],
)
def test_what_is_not_finite_becomes_null(kind, expected):
    values = np.array([0, 2, np.nan, -np.inf, 1e300])
    assert number_array(values, kind).equals(pa.array(expected, kind))


def test_texts_and_lists_are_those_that_pyarrow_builds():
    assert text_array(["é", "", "no", "'"], [2, 1, 0, 1]).equals(pa.array(["é", "é", "", "'"]))
    rows, kind = [np.array([1, 2]), None, np.array([], int), np.array([3])], pa.list_(pa.int8())
    assert list_array(rows, kind).equals(pa.array(rows, kind))


def test_threads_that_share_a_signal_each_get_the_rows_that_one_gets():
    def rows(_turn):
        batch = Batch(resolve())
        add(batch, "a", SHORT)
        return batch.take()

    alone, references = rows(0), sys.getrefcount(SHORT.signal)
    with ThreadPoolExecutor(4) as threads:
        assert all(each == alone for each in threads.map(rows, range(100)))
    leaked = sys.getrefcount(SHORT.signal) - references
    assert leaked == 0
