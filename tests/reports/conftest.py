"""A store whose names are hostile to HTML and to Matplotlib, with a history of models."""

import csv

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate

LABELS = {"normal": "<script>alert(1)</script>", "af": "$AF_{$", "ectopic": "_期外収縮"}
JOB = """
skip = "report"
[source]
path = "ward"
dataset = "<b>ward"
labels = "labels.csv"
[cluster]
workers = 0
[model]
name = "rhythm"
where = "subject_id <> 'person-0'"
parameters = { trees = 20, learning_rate = 0.3 }
"""


@pytest.fixture(scope="session")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    (folder / "ward").mkdir()
    with (folder / "labels.csv").open("w", newline="", encoding="utf-8") as file:
        rows = csv.writer(file)
        rows.writerow(["record_id", "label", "subject_id"])
        for number in range(90):
            rhythm = list(LABELS)[number % 3]
            ecg = simulate(rhythm, fs_hz=150, duration_s=20, seed=number)
            write_wfdb(folder / "ward" / f"visit-{number}", ecg.signal, 150)
            rows.writerow([f"visit-{number}", LABELS[rhythm], f"person-{number}"])
    write_wfdb(folder / "ward" / "visit-long", simulate("af", duration_s=200).signal, 300)
    write_wfdb(folder / "ward" / "visit-flat", np.zeros(3000), 300)
    write_wfdb(folder / "ward" / "visit-cut", np.ones(3000), 300)
    (folder / "ward" / "visit-cut.dat").write_bytes(b"cut short")

    store = featurestore.Store(folder / "store")
    for handicap in ["", 'features = "af.t_amplitude_mv"']:
        (folder / "job.toml").write_text(JOB + handicap)
        store.run(folder / "job.toml")
    featurestore.train("vote", store, features="windows", parameters={"trees": 10})
    return store
