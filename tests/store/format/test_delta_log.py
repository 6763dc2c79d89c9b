"""The Delta log, as other engines find it."""

import json
from pathlib import Path

import pytest

from featurestore.store.format import delta_log
from tests.store import toy

TEARS = {
    "empty": lambda content: b"",
    "half": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "first page lost": lambda content: content[:4] + bytes(4092) + content[4096:],
    "gone": None,
}


def add(catalog, *records):
    for record in records:
        toy.put(catalog, {record: 1})


@pytest.mark.parametrize("tear", TEARS)
def test_the_next_write_mends_a_torn_checkpoint(catalog, store, monkeypatch, tear):
    monkeypatch.setattr(delta_log, "CHECKPOINT_INTERVAL", 2)
    add(catalog, *"abcd")
    (checkpoint,) = Path(catalog.path, "tables/hrv/_delta_log").glob("*.checkpoint.parquet")
    if TEARS[tear]:
        checkpoint.write_bytes(TEARS[tear](checkpoint.read_bytes()))
    else:
        checkpoint.unlink()
    assert all("checkpoint" in Path(fault.path).name for fault in store.verify().faults)
    assert not store.verify().ok

    store.erase(record="a")
    assert store.verify().ok
    rows = toy.delta_rows(f"{catalog.path}/tables/hrv")
    assert [row["record_id"] for row in rows] == [*"bcd"]


def test_compaction_alone_says_that_no_data_changed(catalog, store):
    def data_changes():
        last = max(Path(catalog.path, "tables/hrv/_delta_log").glob("*.json"))
        actions = [json.loads(line) for line in last.read_text().splitlines()]
        files = [action.get("add") or action.get("remove") for action in actions]
        return [file["dataChange"] for file in files if file]

    add(catalog, *"ab")
    assert data_changes() == [True]
    store.compact()
    assert data_changes() == [False] * 3
    add(catalog, "a")
    assert data_changes() == [True] * 3

    # After a commit that was never published, the same merge does change what a reader has seen.
    snapshot = catalog.snapshot()
    delta_log.bring_to(catalog.storage, "hrv", None, snapshot.files("hrv")[:1])
    store.compact()
    assert data_changes() == [True] * 2
