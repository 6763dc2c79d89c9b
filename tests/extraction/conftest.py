import os
from pathlib import Path

import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate


class Site:
    """A folder of simulated recordings, and a store for them."""

    def __init__(self, base):
        self.base = base
        self.folder = base / "ward"
        self.store = featurestore.Store(base / "store")

    def record(self, record_id, heart_rate_bpm=60, duration_s=12, recorded_at=None):
        ecg = simulate(duration_s=duration_s, heart_rate_bpm=heart_rate_bpm)
        header = write_wfdb(self.folder / record_id, ecg.signal, ecg.fs_hz, recorded_at=recorded_at)
        self.touch(record_id)
        return header

    def records(self, *record_ids):
        for record_id in record_ids:
            self.record(record_id)

    def touch(self, record_id):
        """Move its time on by more than any file system's resolution."""
        self._clock_ns = getattr(self, "_clock_ns", 10**18) + 10**10
        os.utime(self.folder / f"{record_id}.dat", ns=(self._clock_ns, self._clock_ns))

    def remove(self, record_id):
        for suffix in (".hea", ".dat"):
            (self.folder / f"{record_id}{suffix}").unlink()

    def file(self, name, text):
        (self.base / name).write_text(text)
        return self.base / name

    def extract(self, source=None, **options):
        options = {"features": "hrv", "workers": 0} | options
        return featurestore.extract(source or self.folder, self.store, **options)

    def rows(self, query):
        return [tuple(row.values()) for row in self.store.sql(query).to_pylist()]

    def ids(self, table="records"):
        return [row[0] for row in self.rows(f"select record_id from {table} order by 1")]

    def heart_rates(self):
        query = "select record_id, round(6000 / median_nn_ms) * 10 from hrv"
        return dict(self.rows(query))

    @property
    def has_store(self):
        return Path(self.store.path).exists()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture(scope="session")
def contents():
    """Give every table of a store in a fixed order, without what depends on where files are."""

    def read(store):
        tables = {}
        for table in store.tables():
            columns = "* exclude (fingerprint)" if table.name == "records" else "*"
            if table.name != "features":
                tables[table.name] = store.sql(f"select {columns} from {table.name} order by all")
        return tables

    return read
