"""A clinic whose recordings arrive over time, and a job that retrains on them."""

import json
import sys

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate

FS_HZ = 150.0
LISTENER = "import sys; open('news.jsonl', 'a').write(sys.stdin.read())"
JOB = f"""
store = "store"

[source]
path = "recordings"
labels = "labels.csv"

[features]
sets = ["hrv", "af"]

[cluster]
workers = 0

[model]
name = "rhythm"
holdout = 0.3
parameters = {{ trees = 30, learning_rate = 0.3 }}

[schedule]
cron = "30 2 * * *"
timezone = "Europe/Berlin"

[notify]
command = [{json.dumps(sys.executable)}, "-c", {json.dumps(LISTENER)}]
"""


class Clinic:
    def __init__(self, folder):
        self.folder = folder
        self.job = folder / "nightly.toml"
        self.store = featurestore.Store(folder / "store")
        self.labels = {}
        (folder / "recordings").mkdir()
        self.write_job('skip = "report"')

    def write_job(self, before="", after=""):
        self.job.write_text(f"{before}\n{JOB}\n{after}")

    def record(self, count, rhythms=("normal", "af", "ectopic"), gain=1.0, scrambled=False):
        random = np.random.default_rng(len(self.labels))
        for number in range(len(self.labels), len(self.labels) + count):
            ecg = simulate(rhythms[number % len(rhythms)], fs_hz=FS_HZ, duration_s=20, seed=number)
            write_wfdb(self.folder / "recordings" / f"visit{number:04}", ecg.signal * gain, FS_HZ)
            self.labels[f"visit{number:04}"] = random.choice([*"NAO"]) if scrambled else ecg.label
        rows = [f"{record},{label},patient-{record[5:]}" for record, label in self.labels.items()]
        (self.folder / "labels.csv").write_text("\n".join(["record_id,label,subject_id", *rows]))

    def run(self):
        return self.store.run(self.job)

    @property
    def champion(self):
        return self.store.models("rhythm@champion")[0].version

    @property
    def news(self):
        path = self.folder / "news.jsonl"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@pytest.fixture
def clinic(tmp_path):
    return Clinic(tmp_path)
