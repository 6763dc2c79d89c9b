import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from featurestore.store.catalog import Catalog
from tests.store import toy
from tests.store.scenarios import ROUNDS, extract, record

COUNTS = """select (select count(*) from records), (select count(*) from segments),
    (select count(*) from features), (select count(distinct (dataset, record_id)) from features)"""
BATCHES = 3


@pytest.mark.parametrize("_round", range(ROUNDS))
@pytest.mark.parametrize("datasets", [("ward", "ward"), ("ward", "clinic")])
def test_two_extractions_beside_a_reader_and_a_vacuum(store, tmp_path, datasets, _round):
    names = [f"{batch}-{number}" for batch in range(BATCHES) for number in range(2)]
    for name in names:
        record(tmp_path / "source", name, 60)
    together, finished = threading.Barrier(2, timeout=300), threading.Event()

    def write(dataset):
        for batch in range(BATCHES):
            together.wait()
            extract(f"{tmp_path}/source/{batch}-*.hea", store, dataset=dataset)

    def read():
        seen = set()
        while not finished.wait(0.05):
            seen.add(tuple(store.sql(COUNTS).to_pylist()[0].values()))
        return seen

    def vacuum():
        while not finished.wait(0.05):
            store.vacuum(keep_days=0)

    with ThreadPoolExecutor(4) as pool:
        reader, vacuumer = pool.submit(read), pool.submit(vacuum)
        try:
            list(pool.map(write, datasets))
        finally:
            finished.set()
        vacuumer.result()
        assert all(len(set(counts)) == 1 for counts in reader.result())

    expected = sorted((dataset, name) for dataset in set(datasets) for name in names)
    for table in ("records", "segments", "hrv"):
        rows = toy.in_order(store.read(table))
        assert [(row["dataset"], row["record_id"]) for row in rows] == expected
        assert toy.delta_rows(f"{store.path}/tables/{table}") == rows
    assert store.verify().ok


def test_a_new_recording_of_a_subject_erased_during_its_extraction_stays_out(
    store, tmp_path, monkeypatch
):
    record(tmp_path / "ward", "alice/first", 60)
    extract(tmp_path / "ward", store, subject_from="{subject}/*")
    for name in ("alice/second", "bob/first"):
        record(tmp_path / "ward", name, 60)
    commit = Catalog.commit

    def overtaken(*arguments):
        monkeypatch.undo()
        store.erase("alice")
        return commit(*arguments)

    monkeypatch.setattr(Catalog, "commit", overtaken)
    extract(tmp_path / "ward", store, subject_from="{subject}/*")
    assert store.read("features")["record_id"].to_pylist() == ["bob/first"]
    assert toy.traces(store.path, "alice") == []
