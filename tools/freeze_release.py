"""Record what a release promises, in tests/release/<version>/, for every later one to be held to.

    python -m tools.freeze_release /ecg

That is its interface, and a small store of simulated recordings with what it must give. The
argument is a new folder to build them in, whose path the store keeps: choose a neutral one.
"""

import hashlib
import json
import shutil
import sys
from pathlib import Path
from typing import Any

import pyarrow as pa

import featurestore
from featurestore.readers.writing import write_annotations, write_wfdb
from featurestore.signal.simulation import simulate
from tools.promises import promises

REPOSITORY = Path(__file__).resolve().parents[1]
RHYTHMS = ("normal", "af", "ectopic", "noise")
FS_HZ = 150.0
SUBJECTS = 20
ERASED = "subject03"
FEW_TREES = {"trees": 5, "learning_rate": 0.3}
MODELS: dict[str, dict[str, Any]] = {
    "vote": {"features": "windows", "parameters": FEW_TREES},
    "tree-vote": {"features": "short", "learner": "tree", "vote": "majority"},
    "logistic": {"features": "hrv", "learner": "logistic"},
}
JOB = """
skip = "report"
[model]
name = "rhythm"
parameters = { trees = 5, learning_rate = 0.3 }
"""


def digest(rows: pa.Table) -> str:
    """Return a checksum of the rows' values, whatever their order."""
    lines = sorted(json.dumps(row, default=str, sort_keys=True) for row in rows.to_pylist())
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def answers(store: featurestore.Store, model: str) -> list[dict[str, Any]]:
    """Score the stored features with a model, and return what it has answered."""
    store.score(model, workers=0)
    query = """SELECT record_id, segment, label, probability FROM predictions
        WHERE model = ? ORDER BY record_id, segment"""
    return store.sql(query, parameters=[model]).to_pylist()


def build_store(recordings: Path, store: featurestore.Store) -> None:
    """Fill a store with history, a tag, an erased subject, a job's run and several models."""
    recordings.mkdir()
    labels, job = recordings / "labels.csv", recordings / "nightly.toml"
    rows = ["record_id,label,subject_id,recorded_at,age"]
    for number in range(SUBJECTS):
        ecg = simulate(RHYTHMS[number % 4], fs_hz=FS_HZ, duration_s=12, seed=number)
        record = recordings / f"record{number:02}"
        write_wfdb(record, ecg.signal, FS_HZ)
        write_annotations(record, "atr", ecg.beats, ecg.symbols)
        day, age = number + 1, 40 + number
        rows.append(f"{record.name},{ecg.label},subject{number:02},2026-01-{day:02} 08:00,{age}")
    labels.write_text("\n".join(rows))
    job.write_text(JOB)

    featurestore.extract(recordings, store, labels=labels, annotations="atr", workers=0)
    store.tag("first")
    labels.write_text("\n".join(rows).replace("record00,N", "record00,O"))
    store.label(labels)
    featurestore.extract(recordings, store, define="short=windows:m=5", workers=0)
    store.run(job)
    for name, options in MODELS.items():
        featurestore.train(name, store, **options)
    store.erase(ERASED)


def expectations(store: featurestore.Store) -> dict[str, Any]:
    """Return each table's columns and checksum in each version, and each model's answers."""
    log = store.log()[::-1]
    tables = [
        {"at": at, "table": table.name, "rows": table.rows, "digest": digest(rows)}
        for at in ["first", *(entry.version for entry in log)]
        for table in store.tables(at)
        for rows in [store.read(table.name, at=at)]
    ]
    return {
        "operations": [entry.operation for entry in log],
        "columns": {table.name: store.read(table.name).column_names for table in store.tables()},
        "tables": tables,
        "answers": {model: answers(store, model) for model in ["rhythm", *MODELS]},
    }


def freeze(scratch: Path) -> None:
    """Write the folder of this release. It must not exist: a promise isn't made twice."""
    folder = REPOSITORY / "tests" / "release" / featurestore.__version__
    scratch.mkdir(parents=True)
    store = featurestore.Store(scratch / "store")
    build_store(scratch / "simulated", store)
    folder.mkdir()
    shutil.copytree(store.path, folder / "store")
    for name, content in [("promises", promises()), ("expected", expectations(store))]:
        (folder / f"{name}.json").write_text(_entry_a_line(content))
    shutil.rmtree(scratch)


def _entry_a_line(content: dict[str, Any]) -> str:
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    (folder,) = sys.argv[1:]
    freeze(Path(folder))
