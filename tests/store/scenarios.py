"""Real commands on a small simulated ward, for the tests that disturb them."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from tests.store import toy

# Raise it to try more moments and longer histories than CI has time for.
ROUNDS = int(os.environ.get("FEATURESTORE_TEST_ROUNDS", "1"))


def record(folder, name, heart_rate_bpm):
    ecg = simulate(duration_s=10, heart_rate_bpm=heart_rate_bpm)
    write_wfdb(folder / name, ecg.signal, ecg.fs_hz)
    # A time of its own for each content, however coarse the file system's clock.
    os.utime(folder / f"{name}.dat", (heart_rate_bpm * 1000, heart_rate_bpm * 1000))


def extract(source, store, **options):
    return featurestore.extract(source, store, features="hrv", workers=0, **options)


@dataclass(frozen=True)
class Ward:
    """A store with some history, and something left to do for each command."""

    base: Path

    def build(self):
        folder, store = self.base / "ward", featurestore.Store(self.base / "store")
        for name in ("rec-alice", "rec-bob", "rec-carol"):
            record(folder, name, 60)
        (self.base / "first.csv").write_text(
            "record_id,label,subject_id\nrec-alice,N,alice\nrec-bob,N,bob\n"
        )
        (self.base / "second.csv").write_text(
            "record_id,label,subject_id,age\nrec-bob,A,bob,61\nrec-carol,O,carol,47\n"
        )
        extract(folder, store, labels=self.base / "first.csv")
        record(folder, "rec-dave", 70)
        extract(folder, store)
        record(folder, "rec-bob", 90)
        record(folder, "rec-erin", 80)
        return self

    def copy_store(self, destination):
        shutil.rmtree(destination, ignore_errors=True)
        return str(shutil.copytree(self.base / "store", destination))

    def run(self, command, path):
        store = featurestore.Store(path)
        commands = {
            "extract": lambda: extract(self.base / "ward", store),
            "label": lambda: store.label(self.base / "second.csv"),
            "compact": store.compact,
            "restore": lambda: store.restore(1),
            "erase": lambda: store.erase("alice"),
            "vacuum": lambda: store.vacuum(0),
        }
        commands[command]()


def state(path):
    """Return a store's version and all its rows."""
    return featurestore.Store(path).version, toy.content(path)
