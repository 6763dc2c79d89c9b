"""A small simulated archive, extracted once, and copies of its store to change."""

import shutil

import numpy as np
import pytest

import featurestore
from featurestore.readers.writing import write_annotations, write_wfdb
from featurestore.signal.simulation import simulate

FS_HZ = 200.0
RHYTHMS = ("normal", "af", "normal", "ectopic", "af", "noise")
FEW_TREES = {"trees": 15, "learning_rate": 0.3}


def write_recordings(folder, numbers):
    """Write recordings, two a subject, and return their rows of a label file."""
    rows = []
    for number in numbers:
        ecg = simulate(RHYTHMS[number // 2 % 6], fs_hz=FS_HZ, duration_s=20, seed=number)
        write_wfdb(folder / f"rec{number:03}", ecg.signal, FS_HZ)
        site = "north" if number % 4 < 2 else "south"
        rows.append(f"rec{number:03},{ecg.label},person{number // 2},{site}")
    return rows


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """120 recordings of 60 subjects, a flat one, and one too short for a window."""
    folder = tmp_path_factory.mktemp("archive") / "clinic"
    folder.mkdir()
    rows = write_recordings(folder, range(120))
    write_wfdb(folder / "flat", np.zeros(2000), FS_HZ)
    brief = simulate("normal", fs_hz=FS_HZ, duration_s=6, heart_rate_bpm=60)
    write_wfdb(folder / "brief", brief.signal, FS_HZ)
    rows += ["flat,~,person-flat,north", "brief,N,person-brief,north"]
    (folder / "labels.csv").write_text("\n".join(["record_id,label,subject_id,site", *rows]))
    return folder


@pytest.fixture(scope="session")
def holters(tmp_path_factory):
    """Three annotated recordings of 4 minutes, in AF from 1:00 to 2:30."""
    folder = tmp_path_factory.mktemp("archive") / "holters"
    folder.mkdir()
    for number in range(3):
        parts = [
            simulate(rhythm, fs_hz=FS_HZ, duration_s=duration_s, seed=500 + number)
            for rhythm, duration_s in [("normal", 60), ("af", 90), ("normal", 90)]
        ]
        starts = [0, int(60 * FS_HZ), int(150 * FS_HZ)]
        beats = np.concatenate([part.beats + at for part, at in zip(parts, starts, strict=True)])
        rhythms = dict(zip(starts, ["N", "AFIB", "N"], strict=True))
        path = folder / f"holter{number}"
        write_wfdb(path, np.concatenate([part.signal for part in parts]), FS_HZ)
        write_annotations(path, "atr", beats, ["N"] * len(beats), rhythms=rhythms)
    return folder


@pytest.fixture(scope="session")
def trained(archive, tmp_path_factory):
    """A store that no test changes, with the models `base` (segments) and `vote` (windows)."""
    store = featurestore.Store(tmp_path_factory.mktemp("trained") / "store")
    features = ["hrv", "af", "windows", "waveform"]
    featurestore.extract(
        archive, store, labels=archive / "labels.csv", features=features, workers=0
    )
    featurestore.train("base", store, parameters=FEW_TREES)
    featurestore.train("vote", store, features="windows", parameters=FEW_TREES, vote="majority")
    return store


@pytest.fixture
def store(trained, tmp_path):
    """A copy of that store."""
    return featurestore.Store(shutil.copytree(trained.path, tmp_path / "store"))


@pytest.fixture
def fit(store):
    """Train a quick model in the copy."""

    def train(name, **options):
        quick = {} if "learner" in options else {"parameters": FEW_TREES}
        return featurestore.train(name, store, **quick | options)

    return train


@pytest.fixture
def relabel(store, tmp_path):
    """Apply the lines of a label file to the copy."""

    def label(*lines):
        path = tmp_path / "relabel.csv"
        path.write_text("\n".join(lines))
        store.label(path, dataset="clinic")

    return label


@pytest.fixture(scope="session")
def studied(trained, tmp_path_factory):
    """The same recordings with several labels each, numbers to predict, and given folds.

    It has the models `several` (multi-label) and `number` (a regression), both tested on fold 2.
    """
    folder = tmp_path_factory.mktemp("studied")
    store = featurestore.Store(shutil.copytree(trained.path, folder / "store"))
    rows = store.sql("from features where record_id like 'rec%' order by record_id").to_pylist()
    median_ms = np.median([row["median_nn_ms"] for row in rows if row["median_nn_ms"]])
    lines = ["record_id,label,rr_ms,fold,sex,age"]
    for number, row in enumerate(rows):
        rr_ms = row["median_nn_ms"] or median_ms
        columns = f"{rr_ms:.0f},{number // 2 % 5},{'FM'[number // 4 % 2]},{20 + number // 2}"
        labels = [row["label"], *(["fast"] if rr_ms < median_ms else [])]
        lines += [f"{row['record_id']},{label},{columns}" for label in labels]
    (folder / "study.csv").write_text("\n".join(lines))
    store.label(folder / "study.csv")
    shared = {"parameters": FEW_TREES, "test_where": "fold = 2", "where": "fold is not null"}
    featurestore.train("several", store, several_labels="all", **shared)
    shared["parameters"] = FEW_TREES | {"feature_fraction": 1.0}
    featurestore.train("number", store, target="rr_ms", regression=True, **shared)
    return store


@pytest.fixture
def study(studied, tmp_path):
    """A copy of that store."""
    return featurestore.Store(shutil.copytree(studied.path, tmp_path / "study"))
