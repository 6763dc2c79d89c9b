"""A store whose names are hostile to HTML and to Matplotlib, with a history of models."""

import csv
from datetime import UTC, datetime

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import Episode, simulate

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
        rows.writerow(["record_id", "label", "subject_id", "label_2", "age"])
        for number in range(90):
            rhythm = list(LABELS)[number % 3]
            ecg = simulate(rhythm, fs_hz=150, duration_s=20, seed=number)
            write_wfdb(folder / "ward" / f"visit-{number}", ecg.signal, 150)
            second, age = "sinus" if rhythm != "af" else "", 40 + 15 * (number % 3) + number % 7
            rows.writerow([f"visit-{number}", LABELS[rhythm], f"person-{number}", second, age])
    write_wfdb(folder / "ward" / "visit-long", simulate("af", duration_s=200).signal, 300)
    write_wfdb(folder / "ward" / "visit-flat", np.zeros(3000), 300)
    write_wfdb(folder / "ward" / "visit-cut", np.ones(3000), 300)
    (folder / "ward" / "visit-cut.dat").write_bytes(b"cut short")

    store = featurestore.Store(folder / "store")
    for handicap in ["", 'features = "af.t_amplitude_mv"']:
        (folder / "job.toml").write_text(JOB + handicap)
        store.run(folder / "job.toml")
    featurestore.train("vote", store, features="windows", parameters={"trees": 10})
    small = {"parameters": {"trees": 10}, "holdout": 0.3}
    featurestore.train("several", store, features="hrv,labels.age", several_labels="all", **small)
    featurestore.train("age", store, features="hrv", target="age", regression=True, **small)
    return store


@pytest.fixture(scope="session")
def holter(tmp_path_factory):
    """Give a store with ten minutes that cross midnight, and hold episodes of three kinds."""
    folder = tmp_path_factory.mktemp("holter")
    episodes = [
        Episode("pvc", 15),
        Episode("pause", 100, 4),
        Episode("pause", 200, 7),
        Episode("af", 300, 120),
        Episode("vt", 500, 5),
    ]
    ecg = simulate(duration_s=600, fs_hz=200, heart_rate_bpm=70, episodes=episodes, seed=1)
    began = datetime(2024, 5, 1, 23, 56, tzinfo=UTC)
    write_wfdb(folder / "night" / "<i>bed", ecg.signal, ecg.fs_hz, recorded_at=began)
    featurestore.extract(folder / "night", folder / "store", workers=0, subject_from="{subject}d")
    return featurestore.Store(folder / "store")
