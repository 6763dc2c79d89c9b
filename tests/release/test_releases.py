"""The two promises. Each folder beside this file is a release, and is never changed."""

import json
import shutil
from pathlib import Path

import pytest

import featurestore
from tools.freeze_release import ERASED, answers, digest
from tools.promises import promises

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/promises.json"))

# A set's version may have risen since, which a model then mentions.
pytestmark = pytest.mark.filterwarnings("ignore::featurestore.errors.FeatureStoreWarning")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def store(release, tmp_path):
    return featurestore.Store(shutil.copytree(release / "store", tmp_path / "store"))


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text())


def test_there_is_a_release_to_hold_to():
    assert RELEASES


def test_all_that_it_offered_is_still_offered(release):
    promised, offered = json.loads((release / "promises.json").read_text()), promises()
    assert {key: offered.get(key, "gone") for key in promised} == promised


def test_its_store_has_the_same_rows_in_every_version(store, expected):
    assert [entry.operation for entry in store.log()[::-1]] == expected["operations"]
    for table in expected["tables"]:
        rows = store.read(table["table"], expected["columns"][table["table"]], at=table["at"])
        assert (len(rows), digest(rows)) == (table["rows"], table["digest"]), table
    assert store.verify().ok


def test_its_models_give_the_same_answers(store, expected):
    for model, rows in expected["answers"].items():
        close = [row | {"probability": pytest.approx(row["probability"], abs=1e-5)} for row in rows]
        assert answers(store, model) == close


def test_its_history_of_jobs_and_promotions_is_there(store):
    assert [(run.job, run.status) for run in store.runs()] == [("nightly", "done")]
    assert store.models("rhythm@champion")[0].verdict.passed


def test_its_store_takes_new_work_and_its_erased_subject_stays_erased(store, tmp_path):
    labels = tmp_path / "labels.csv"
    labels.write_text(f"record_id,label,subject_id\nrecord01,O,subject01\nrecord03,N,{ERASED}\n")
    assert store.label(labels).changed == 1
    store.restore("first")
    store.compact()

    subjects = store.read("records")["subject_id"].to_pylist()
    assert len(subjects) == 19
    assert ERASED not in subjects
    assert store.verify().ok


def test_its_models_predict_from_new_files(store, tmp_path):
    from featurestore.readers.writing import write_wfdb
    from featurestore.signal.simulation import simulate

    header = write_wfdb(tmp_path / "new", simulate("af").signal, 300)
    for model in store.models():
        (row,) = featurestore.predict(model.reference, header, store).to_pylist()
        assert row["label"] in model.classes
