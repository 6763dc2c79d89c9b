"""Our plain arrays prediction as the libraries that trained them do."""

import math
import subprocess
import sys
from dataclasses import replace

import lightgbm
import numpy as np
import pytest
import xgboost
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

from featurestore.errors import FeatureStoreError, FeatureStoreWarning, StoreError
from featurestore.models.learners.inputs import TrainingData, Waveforms
from featurestore.models.learners.registry import get_learner
from featurestore.models.learners.trees import lightgbm as our_lightgbm
from featurestore.models.learners.trees.ensemble import rounded_down
from featurestore.models.learners.trees.xgboost import boost


@pytest.fixture(scope="module")
def data(features):
    """Overlapping classes, so that trees grow deep. The last column has no nulls."""
    problem = features(300, spread=0.7)
    problem.x[:, 5] = problem.y - 1 + np.random.default_rng(1).normal(size=300)
    return problem


def probes(data, trees):
    """Rows with new nulls, and with values on each threshold and on the floats to either side."""
    random = np.random.default_rng(2)
    splits = np.flatnonzero((trees.column >= 0) & (np.abs(trees.threshold) < 1e30))
    on_edges = []
    for direction in (-np.inf, None, np.inf):
        rows = data.x[random.integers(len(data), size=len(splits))]
        edge = trees.threshold[splits]
        rows[np.arange(len(splits)), trees.column[splits]] = (
            np.nextafter(edge, direction) if direction else edge
        )
        on_edges.append(rows)
    blanked = np.where(random.random(data.x.shape) < 0.3, np.nan, data.x)
    rows = np.concatenate([data.x, blanked, *on_edges])
    # LightGBM splits at +-1e-35 to set zero apart, and reads anything between as zero.
    return np.where(np.abs(rows) < 1e-30, 0, rows)


def test_lightgbm(data):
    ours = get_learner("lightgbm").fit(data, {"trees": 10})
    x = probes(data, ours.trees)
    theirs = lightgbm.Booster(model_str=ours.save()["lightgbm.txt"].decode())
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-12)


def test_lightgbm_with_trees_of_one_leaf_dropped_rounds_and_a_class_without_rows(data):
    mostly_null = np.hstack([data.x[:, :3], np.full((len(data), 97), np.nan, np.float32)])
    sparse = replace(data, x=mostly_null, n_classes=4)
    ours = get_learner("lightgbm").fit(sparse, {"trees": 30})
    assert b"num_leaves=1\n" in ours.text
    assert len(ours.trees.root) < 30 * 4
    x = probes(sparse, ours.trees)
    np.testing.assert_allclose(ours.predict(x), ours.booster.predict(x), atol=1e-12)


def test_lightgbm_takes_each_of_our_names_as_its_own_and_not_as_an_alias(data):
    text = get_learner("lightgbm").fit(data, {"trees": 1}).text.decode()
    names = {*our_lightgbm.PARAMETERS, *our_lightgbm.FIXED_SETTINGS} - {"trees"}
    assert [name for name in names if f"[{name}: " not in text] == []


def test_lightgbm_draws_a_share_of_rows_from_a_set_too_small_for_it(features):
    few = features(8)
    estimator = get_learner("lightgbm").fit(few, {"bagging_fraction": 0.1})
    np.testing.assert_allclose(estimator.predict(few.x).sum(axis=1), 1)


def test_a_check_that_fails_within_lightgbm_gets_a_sentence(features):
    unrestrained = {"learning_rate": 1, "lambda_l2": 0, "min_sum_hessian_in_leaf": 0}
    with pytest.raises(FeatureStoreError, match=r"LightGBM gave up.*min_sum_hessian_in_leaf"):
        get_learner("lightgbm").fit(
            features(600, spread=0.7), unrestrained | {"min_data_in_leaf": 1}
        )


def test_lightgbm_without_openmp_gets_the_command_that_installs_it(data, tmp_path, monkeypatch):
    estimator = get_learner("lightgbm").fit(data, {"trees": 1})
    (tmp_path / "lightgbm.py").write_text("raise OSError('libgomp.so.1: cannot open')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lightgbm")
    with pytest.raises(FeatureStoreError, match="apt install libgomp1"):
        get_learner("lightgbm").fit(data)
    with pytest.raises(FeatureStoreError, match="apt install libgomp1"):
        estimator.contributions(data.x)


def test_a_model_from_another_lightgbm_is_explained_with_nothing_printed_among_results(data):
    text = get_learner("lightgbm").fit(data, {"trees": 1}).text
    text = text.replace(b"[boosting: gbdt]", b"[boosting: gbdt]\n[retired: 1]")
    # In a process of its own, since any training has silenced LightGBM in this one.
    script = (
        "import sys; from featurestore.models.learners.trees.lightgbm import Boosted;"
        "print(Boosted(sys.stdin.buffer.read(), None).booster.num_trees())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], input=text).split() == [b"3"]


def test_xgboost(data):
    learner = get_learner("xgboost")
    parameters = learner.resolve({"trees": 10})
    ours = learner.fit(data, parameters)
    x = probes(data, ours)
    theirs = boost(data, parameters, 0).predict(xgboost.DMatrix(x))
    np.testing.assert_allclose(ours.predict(x), theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters", "theirs"),
    [
        ("tree", {}, DecisionTreeClassifier(min_samples_split=10, random_state=0)),
        ("forest", {"trees": 5}, RandomForestClassifier(5, random_state=0)),
    ],
)
def test_scikit_learns_trees(data, name, parameters, theirs):
    ours = get_learner(name).fit(data, parameters)
    x = probes(data, ours)
    theirs.fit(data.x, data.y, np.ones(len(data)))
    np.testing.assert_allclose(ours.predict(x), theirs.predict_proba(x), atol=1e-12)
    np.testing.assert_allclose(ours.importances(), theirs.feature_importances_)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_logistic_regression_with_its_imputing_and_scaling(features, n_classes):
    training, unseen = features(90, n_classes, spread=0.7), features(30, n_classes, seed=1)
    ours = get_learner("logistic").fit(training, {"clip": 100})
    theirs = make_pipeline(SimpleImputer(strategy="median"), StandardScaler(), LogisticRegression())
    theirs.fit(training.x[:, :4].astype(float), training.y)
    expected = theirs.predict_proba(unseen.x[:, :4].astype(float))
    np.testing.assert_allclose(ours.predict(unseen.x), expected, atol=1e-5)


def test_logistic_regression_says_when_it_has_not_converged(data):
    with pytest.warns(FeatureStoreWarning, match="raise its max_iterations"):
        get_learner("logistic").fit(data, {"max_iterations": 1})


@pytest.mark.parametrize("window", [0, 2])
def test_warped_distances_are_those_of_the_textbook_recursion(window):
    signals = np.random.default_rng(0).normal(size=(5, 20))
    signals = (signals - signals.mean(1, keepdims=True)) / signals.std(1, keepdims=True)
    references = TrainingData(Waveforms.of(signals[2:]), np.arange(3), 3, np.arange(3))
    ours = get_learner("knn-dtw").fit(
        references, {"points": 20, "samples_per_point": 1, "window": window}
    )

    def distance(a, b):
        cost = np.full((21, 21), np.inf)
        cost[0, 0] = 0
        for i, j in np.ndindex(20, 20):
            if abs(i - j) <= (window or 20):
                before = min(cost[i, j], cost[i, j + 1], cost[i + 1, j])
                cost[i + 1, j + 1] = (a[i] - b[j]) ** 2 + before
        return math.sqrt(cost[-1, -1])

    expected = [[distance(a, signals[2 + code]) for code in ours.classes] for a in signals[:2]]
    np.testing.assert_allclose(ours.distances(Waveforms.of(signals[:2])), expected, rtol=1e-5)


@given(st.floats(allow_nan=False), st.floats(width=32, min_value=-(2.0**127), max_value=2.0**127))
def test_a_rounded_threshold_sends_each_float32_the_same_way(threshold, value):
    for edge in (threshold, math.nextafter(value, -math.inf), value):
        assert (value <= float(rounded_down(np.array([edge]))[0])) == (value <= edge)


def test_lightgbm_grows_the_same_trees_on_any_threads_and_in_any_batches(features, monkeypatch):
    data = features(3000, spread=0.7)
    parameters = {"trees": 2, "num_leaves": 6, "bagging_fraction": 0.7}
    with threadpool_limits(1):
        alone = get_learner("lightgbm").fit(data, parameters)
    monkeypatch.setattr(our_lightgbm, "BATCH_ROWS", 700)
    with threadpool_limits(3):
        together = get_learner("lightgbm").fit(data, parameters)
    assert alone.save() == together.save()


def test_lightgbm_learns_from_a_dozen_rows_and_prints_nothing(features, capfd):
    learner, few, unseen = get_learner("lightgbm"), features(12), features(60, seed=1)
    assert np.mean(learner.fit(few).predict(unseen.x).argmax(axis=1) == unseen.y) >= 0.9
    learner.fit(replace(few, x=np.ones_like(few.x)), {"trees": 1})
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("array", "value"),
    [("left", 0), ("right", 10**6), ("column", 6), ("root", -1), ("first_class", 1)],
)
def test_damaged_trees_are_refused_before_compiled_code_walks_them(data, array, value):
    learner = get_learner("tree")
    trees = learner.fit(data)
    getattr(trees, array)[0] = value
    with pytest.raises(StoreError, match="train the model again"):
        learner.load(trees.save())


def test_rows_of_another_width_are_refused(data):
    with pytest.raises(ValueError, match="Expected 6 columns, not 5"):
        get_learner("tree").fit(data).predict(data.x[:, :5])
