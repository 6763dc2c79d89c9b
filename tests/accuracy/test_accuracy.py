"""The figures of docs/accuracy.md, on real ECG, each held to within what a seed changes."""

import numpy as np
import pytest

import featurestore
from benchmarks import accuracy, accuracy_ptbxl

IN_PROCESS = 0


@pytest.fixture(scope="module")
def store_with(real_data, tmp_path_factory):
    """Give one store for all the tests, once it holds the database that is named."""
    store, extracted = tmp_path_factory.mktemp("accuracy") / "store", set()

    def holding(name):
        if name not in extracted:
            accuracy.extract_database(real_data(name), store, IN_PROCESS)
            extracted.add(name)
        return store

    return holding


@pytest.fixture(scope="module")
def cinc_scores(store_with):
    return accuracy.cross_validate(store_with("cinc2017"), "cinc2017", seed=0)


def test_the_default_model_on_cinc2017(cinc_scores):
    assert cinc_scores.count == 6822
    assert cinc_scores.challenge_score >= 0.858
    assert cinc_scores.per_class["~"].f1 >= 0.65


def test_the_default_model_on_lead_i_of_ptbxl(store_with):
    scores = accuracy.cross_validate(store_with("ptbxl"), "ptbxl", seed=0)
    assert scores.subjects < scores.count == 2156
    assert scores.macro_f1 >= 0.85


@pytest.mark.usefixtures("cinc_scores")
@pytest.mark.parametrize(("holters", "least_f1"), [("mitdb", 0.9), ("cpsc2021", 0.96)])
def test_the_model_of_cinc2017_finds_af_in_other_leads(store_with, real_data, holters, least_f1):
    with pytest.warns(featurestore.FeatureStoreWarning, match="lead"):
        segments = accuracy.find_af(store_with(holters), real_data(holters), IN_PROCESS)
    assert segments.f1 >= least_f1


@pytest.mark.parametrize(("learner", "least_score"), [("lightgbm", 0.78), ("tree", 0.7)])
def test_the_window_vote(store_with, learner, least_score):
    # A fit to all the windows is slow, so the hold-out stands in for five folds.
    store = store_with("cinc2017")
    version = featurestore.train(
        f"vote-{learner}", store, dataset="cinc2017", features="windows", learner=learner
    )
    assert version.holdout.challenge_score >= least_score


def test_a_few_dozen_recordings_are_enough_to_learn_from(store_with):
    version = featurestore.train(
        "small",
        store_with("cinc2017"),
        dataset="cinc2017",
        where="record_id < 'A00076' and label <> '~'",
        holdout=0,
        cv=accuracy.FOLDS,
    )
    assert version.cv.count < 70
    assert version.cv.macro_f1 >= 0.6  # always predicting N would score under 0.3


def test_the_diagnostic_classes_of_ptbxl_from_lead_ii_as_it_is_published(real_data, tmp_path):
    data, store = real_data("ptbxl-folds"), tmp_path / "store"
    accuracy_ptbxl.extract(data, store, "ii", None, IN_PROCESS)
    scores = accuracy_ptbxl.diagnose(data, store, "ii", "classes", balance="none")
    assert list(scores.per_class) == ["CD", "HYP", "MI", "NORM", "STTC"]
    assert scores.macro_auroc >= 0.85


def test_intervals_are_those_that_ludb_marks(real_data):
    errors_ms = accuracy.interval_errors_ms(real_data("ludb"))
    largest_sd_ms = {"pr_interval_ms": 11, "qrs_duration_ms": 12, "qt_interval_ms": 18}
    for column, limit_ms in largest_sd_ms.items():
        assert np.isfinite(errors_ms[column]).mean() >= 0.97, column
        assert abs(np.nanmean(errors_ms[column])) <= 4, column
        assert np.nanstd(errors_ms[column]) <= limit_ms, column
