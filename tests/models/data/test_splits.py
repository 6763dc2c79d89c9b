"""No subject and no recording is ever on both sides of a split."""

import collections
import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import featurestore
from featurestore import FeatureStoreError, FeatureStoreWarning
from featurestore.models.data.splits import assign_folds, hashed_share, sample_subjects
from featurestore.models.inference.predictor import Predictor
from featurestore.models.learners.base import Learner
from featurestore.models.training import fit as fitting


def sides(store, model, column="record_id", version=None):
    where = f"model = '{model}'" + (f" and model_version = {version}" if version else "")
    found = collections.defaultdict(set)
    for row in store.read("splits", where=where).to_pylist():
        found[row["side"]].add(row[column])
    return found["train"], found["holdout"]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), min_size=1), st.integers(2, 6))
def test_a_subject_is_in_one_fold(cases, folds):
    subjects, truth = np.array(cases).T
    fold = assign_folds(subjects, truth, folds, seed=1)
    assert len(set(zip(subjects, fold, strict=True))) == len(set(subjects))


def test_folds_are_stratified_and_follow_the_seed():
    truth = np.repeat([0, 1, 2], [500, 52, 5])
    fold = assign_folds(np.arange(len(truth)), truth, 5, seed=0)
    for code in range(3):
        assert np.ptp(np.bincount(fold[truth == code], minlength=5)) <= 1
    assert (fold != assign_folds(np.arange(len(truth)), truth, 5, seed=1)).any()


def test_the_hash_is_the_documented_one_and_is_even():
    digest = hashlib.blake2b(b"A00001", digest_size=8).hexdigest()
    assert hashed_share(["A00001"])[0] == int(digest, 16) / 2**64
    assert (hashed_share(map(str, range(20_000))) < 0.2).mean() == pytest.approx(0.2, abs=0.01)


def test_a_sample_fills_its_budget_and_outlives_new_subjects():
    ids, rows = [str(number) for number in range(1100)], np.full(1100, 3)
    before = sample_subjects(ids[:1000], rows[:1000], 300, seed=0)
    after = sample_subjects(ids, rows, 300, seed=0)
    assert before.sum() == after.sum() == 100
    assert (before & after[:1000]).sum() >= 80


@pytest.mark.parametrize("column", ["record_id", "subject_id"])
def test_the_hold_out_is_stored_and_shares_nothing_with_training(trained, column):
    learned, tested = sides(trained, "vote", column)
    assert tested
    assert learned.isdisjoint(tested)
    assert learned | tested == set(trained.read("records")[column].to_pylist())
    assert (learned, tested) == sides(trained, "base", column)


@pytest.mark.parametrize("cv", [3, "subject"])
def test_no_classifier_is_tested_on_a_subject_that_it_or_its_tuning_saw(store, monkeypatch, cv):
    """Watches every fit and every prediction of outer folds, threshold tuning and the search."""
    subjects_of_fit, subject_at, scopes, tests = {}, {}, [], []
    real_fit, real_learn, real_votes = fitting.fit, Learner.fit, Predictor.votes

    def fit(examples, options):
        rows = examples.rows
        subjects = examples.subjects[rows.case_of_row]
        subject_at.setdefault(id(rows.x), {}).update(zip(rows.places, subjects, strict=True))
        scopes.append(set())
        predictor, parameters = real_fit(examples, options)
        subjects_of_fit[id(predictor)] = (predictor, rows.x, scopes.pop())
        return predictor, parameters

    def learn(learner, data, parameters, seed):
        for seen in scopes:
            seen.update(data.groups)
        return real_learn(learner, data, parameters, seed)

    def votes(predictor, rows):
        _, x, seen = subjects_of_fit[id(predictor)]
        tests.append((seen, rows.places, x))
        return real_votes(predictor, rows)

    monkeypatch.setattr(fitting, "fit", fit)
    monkeypatch.setattr(Learner, "fit", learn)
    monkeypatch.setattr(Predictor, "votes", votes)
    tuning = {"balance": "thresholds", "search": 2} if cv == 3 else {}
    options = {
        "features": "windows.fs4",
        "where": "record_id like 'rec0%' and record_id < 'rec036'",
    }
    version = featurestore.train("m", store, learner="tree", holdout=0, cv=cv, **options, **tuning)

    assert version.cv.count == 36
    assert len(tests) == (3 + (3 + 1) * 3 if cv == 3 else 18)
    for seen, places, x in tests:
        assert seen
        assert seen.isdisjoint(subject_at[id(x)][place] for place in places)


def test_a_subject_with_a_trained_recording_leaves_the_hold_out_for_good(store, fit, relabel):
    learned, tested = sides(store, "base")
    trained_one, tested_one = "rec000" if "rec000" in learned else "rec002", max(tested)
    (subject,) = store.read("records", where=f"record_id = '{tested_one}'")[
        "subject_id"
    ].to_pylist()
    relabel("record_id,subject_id", f"{trained_one},{subject}")

    assert featurestore.evaluate("base@1", store).count == len(tested) - 2
    fit("base")
    assert sides(store, "base", version=2)[1] == tested - {
        tested_one,
        f"rec{int(tested_one[3:]) - 1:03}",
    }
    assert sides(store, "base")[0].isdisjoint(sides(store, "base", version=2)[1])


def test_new_subject_ids_do_not_reshuffle_a_models_split(store, fit, relabel):
    relabel("record_id,subject_id", *(f"rec{number:03},new{number // 2}" for number in range(120)))
    fit("base")
    fit("other")
    assert sides(store, "base", version=2) == sides(store, "base", version=1)
    assert sides(store, "other") != sides(store, "base")


def test_another_hold_out_needs_another_name(store, fit):
    with pytest.raises(FeatureStoreError, match=r"share one split, with --holdout 0.2; for"):
        fit("base", holdout=0.3)
    fit("half", holdout=0.5)
    assert fit("half").lineage.options.holdout == 0.5
    assert sides(store, "base")[1] < sides(store, "half")[1]


def test_above_max_rows_whole_subjects_are_sampled_by_the_seed(store, fit):
    for name, seed in [("a", 1), ("b", 1), ("c", 2)]:
        with pytest.warns(
            FeatureStoreWarning, match=r"Training on a sample of \d+ of \d+ subjects"
        ):
            version = fit(name, features="windows", max_rows=200, seed=seed)
        assert 150 < version.trained_on["rows"] <= 200
    learned, tested = sides(store, "a")
    numbers = {int(name[3:]) for name in learned if name.startswith("rec")}
    assert numbers == {number ^ 1 for number in numbers}
    assert tested == sides(store, "base")[1]
    assert sides(store, "b")[0] == learned != sides(store, "c")[0]
