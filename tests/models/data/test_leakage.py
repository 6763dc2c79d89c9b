"""A signal that is there twice never scores a model that has learned it, unless that is said."""

import shutil

import pytest

import featurestore
from featurestore import FeatureStoreWarning
from featurestore.datasets.catalog import open_catalog
from featurestore.models.evaluation.gate import GateRules, pass_through_gate
from featurestore.models.training import fit
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate

# An unpruned tree knows a recording again, and the labels are beyond any other way of learning.
MEMORISING = {"learner": "tree", "parameters": {"min_rows_to_split": 2}}


def write(store, folder, recordings, **options):
    """Extract a dataset of (name, seed, subject, fold). The seed decides the signal and label."""
    lines = ["record_id,label,subject_id,fold"]
    for name, seed, subject, fold in recordings:
        write_wfdb(folder / name, simulate(fs_hz=100, duration_s=10, seed=seed).signal, 100)
        lines.append(f"{name},{'xy'[seed % 2]},{subject},{fold}")
    (folder / "labels.csv").write_text("\n".join(lines))
    featurestore.extract(
        folder, store, labels=folder / "labels.csv", features="hrv", workers=0, **options
    )


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """`twice` has 40 signals, each under two ids and subjects. `later` has some of them again."""
    folder = tmp_path_factory.mktemp("leakage")
    store = featurestore.Store(folder / "store")
    twice = [(f"{copy}{n}", n, f"{copy}-person{n}", n % 3) for n in range(40) for copy in "ab"]
    write(store, folder / "twice", twice)
    copies = [(f"copy{n}", n, f"new{n}", 0) for n in range(10)]
    returning = [(f"again{n}", 100 + n, f"a-person{n}", 0) for n in range(4)]
    fresh = [(f"a{n}", 200 + n, "", 0) for n in range(12)]
    write(store, folder / "later", copies + returning + fresh)
    featurestore.train("all", store, dataset="twice", holdout=0, **MEMORISING)
    return store


@pytest.fixture
def store(original, tmp_path):
    return featurestore.Store(shutil.copytree(original.path, tmp_path / "store"))


def test_copies_stay_on_one_side_of_the_hold_out_and_of_every_fold(store):
    version = featurestore.train("m", store, dataset="twice", holdout=0.5, cv=4, **MEMORISING)
    sides = store.sql(
        "select count(distinct side) from splits where model = 'm' group by record_id[2:]"
    )
    assert sides[0].to_pylist() == [1] * 40
    assert (version.cv.count, version.cv.subjects) == (80, 40)
    assert version.cv.accuracy < 0.7  # A copy in the training rows would give its label away.
    assert featurestore.evaluate("m", store).leakage.count == 0


def test_copies_of_a_given_test_set_are_not_learned(store):
    with pytest.warns(FeatureStoreWarning, match="Leaving 14 recordings out of the training"):
        version = featurestore.train(
            "m", store, dataset="twice", test_where="fold = 0 and record_id like 'a%'", **MEMORISING
        )
    assert (version.holdout.count, version.trained_on["recordings"]) == (14, 52)


def test_no_given_fold_learns_from_a_copy_of_its_test_recordings(store, monkeypatch):
    sizes, real = [], fit.fit
    monkeypatch.setattr(
        fit, "fit", lambda rows, options: sizes.append(len(rows.truth)) or real(rows, options)
    )
    with pytest.warns(FeatureStoreWarning, match="can be found in several folds of --cv dataset"):
        featurestore.train(
            "m",
            store,
            dataset="twice,later",
            where="record_id not like 'again%'",
            cv="dataset",
            **MEMORISING,
        )
    assert sorted(sizes) == [12, 60]


def test_evaluate_and_compare_count_what_was_seen_and_score_the_rest(original, command):
    found = featurestore.evaluate("all", original, dataset="later")
    leakage = found.leakage
    assert (found.count, leakage.count, leakage.same_signal, leakage.same_subject) == (
        26,
        14,
        10,
        4,
    )
    fresh = featurestore.evaluate("all", original, dataset="later", where="subject_id is null")
    assert leakage.scores_without.confusion == fresh.confusion
    assert found.accuracy > fresh.accuracy
    assert "No scored segment shares" in str(fresh)
    assert original.compare(["all"], dataset="later").models[0].leakage == leakage
    for name in ("evaluate", "compare"):
        shown = command(name, "all", "--dataset", "later", "--store", original.path).out
        assert "14 of 26 segments scored share a signal (10) or a subject id (4)" in shown
        assert "without leakage" in shown


def test_the_gate_leaves_out_a_signal_that_the_champion_learned_before_it_was_pruned(
    store, tmp_path
):
    folder, options = tmp_path / "moving", {"dataset": "moving", "test_where": "fold = 1"}
    write(store, folder, [(f"r{n}", 300 + n, "", n // 10) for n in range(20)])
    featurestore.train("m", store, **options, **MEMORISING)
    for file in folder.glob("r0.*"):
        file.unlink()
    write(store, folder, [("renamed", 300, "", 1)], prune=True)
    challenger = featurestore.train("m", store, **options, **MEMORISING)
    verdict = pass_through_gate(open_catalog(store.path), challenger, GateRules())
    assert (verdict.figures["leakage"]["same_signal"], verdict.figures["subjects"]) == (1, 10)
    assert "1 of 11 segments scored share a signal" in " ".join(verdict.reasons)
