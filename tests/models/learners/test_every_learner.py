"""One set of checks, run on every learner."""

import json
import subprocess
import sys
from dataclasses import dataclass, replace
from io import BytesIO

import numpy as np
import pytest

from featurestore.errors import FeatureStoreError, UsageError
from featurestore.models.learners.base import Estimator, Learner, unpack
from featurestore.models.learners.inputs import TrainingData, Waveforms
from featurestore.models.learners.registry import LEARNER_NAMES, get_learner
from tools import generate_learner_parameters

# Whichever of these a learner has, so that the checks are quick.
SMALL = {
    "trees": 20,
    "units": 64,
    "epochs": 15,
    "width": 4,
    "gru_units": 4,
    "batch_rows": 16,
    "points": 64,
    "samples_per_point": 2,
    "half_precision": False,
}


@dataclass(frozen=True)
class Trained:
    learner: Learner
    parameters: dict
    problem: object
    estimator: Estimator
    unseen: TrainingData

    def fit(self, data, seed=0, **changes):
        known = {name: value for name, value in changes.items() if name in self.learner.parameters}
        return self.learner.fit(data, self.parameters | known, seed)


@pytest.fixture(scope="module", params=LEARNER_NAMES)
def trained(request, features, waveforms):
    learner = get_learner(request.param)
    parameters = {name: value for name, value in SMALL.items() if name in learner.parameters}
    problem = waveforms if learner.input == "waveform" else features
    estimator = learner.fit(problem(90), parameters)
    return Trained(learner, parameters, problem, estimator, problem(60, seed=1))


def test_it_learns_a_separable_problem(trained):
    probabilities = trained.estimator.predict(trained.unseen.x)
    assert np.mean(probabilities.argmax(axis=1) == trained.unseen.y) >= 0.9
    assert probabilities.min() >= 0
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)


def test_it_predicts_for_rows_of_nulls_and_for_no_rows(trained):
    if trained.learner.input == "waveform":
        nulls = Waveforms.of([np.full(100, np.nan), np.empty(0), np.ones(1), np.ones(100)])
    else:
        nulls = np.full_like(trained.unseen.x[:4], np.nan)
    np.testing.assert_allclose(trained.estimator.predict(nulls).sum(axis=1), np.ones(4))
    assert trained.estimator.predict(nulls[:0]).shape == (0, 3)


def test_a_prediction_does_not_depend_on_the_other_rows(trained):
    x = trained.unseen.x
    alone = [trained.estimator.predict(x[row : row + 1])[0] for row in range(6)]
    np.testing.assert_allclose(alone, trained.estimator.predict(x)[:6], atol=1e-5)


def test_a_seed_repeats_it_and_rows_outside_its_fold_change_nothing(trained):
    data = trained.problem(60)
    fold = data.take(np.arange(60) % 4 != 0)
    copied = TrainingData(fold.inputs(), fold.y, 3, fold.groups)
    assert trained.fit(fold, 5, epochs=2).save() == trained.fit(copied, 5, epochs=2).save()


def test_it_is_saved_as_arrays_and_text_and_loads_as_it_was(trained):
    blobs = trained.estimator.save()
    for name, blob in blobs.items():
        assert unpack(blob) if name.endswith(".npz") else blob.decode()
    np.testing.assert_array_equal(
        trained.learner.load(blobs).predict(trained.unseen.x),
        trained.estimator.predict(trained.unseen.x),
    )


@pytest.mark.parametrize("seen", [[0, 2], [1]])
def test_classes_that_a_fold_lacks_keep_their_columns(trained, seen):
    data = trained.problem(36)
    fold = data.take(np.isin(data.y, seen))
    probabilities = trained.fit(fold, epochs=30, learning_rate=0.02).predict(fold.inputs())
    assert probabilities.shape == (len(fold), 3)
    assert np.mean(probabilities.argmax(axis=1) == fold.y) >= 0.9


@pytest.fixture(params=[name for name in LEARNER_NAMES if len(get_learner(name).tasks) > 1])
def learn(request, features, waveforms):
    """Learn other targets of the same problem; return the saved model's outputs, and the truth."""
    learner = get_learner(request.param)
    problem = waveforms if learner.input == "waveform" else features
    settings = SMALL | {"learning_rate": 0.3 if learner.name in ("lightgbm", "xgboost") else 0.02}
    parameters = {name: value for name, value in settings.items() if name in learner.parameters}

    def run(retarget):
        fitted, unseen = (
            learner.fit(retarget(problem(90)), parameters),
            retarget(problem(60, seed=1)),
        )
        return learner.load(fitted.save()).predict(unseen.x), unseen.y

    return run


def test_it_learns_several_labels_even_beside_one_that_no_row_has(learn):
    def as_labels(data):
        y = np.column_stack([data.y != 0, data.y == 2, np.zeros(len(data), bool)])
        return replace(data, y=y, task="multilabel")

    probabilities, truth = learn(as_labels)
    assert np.mean((probabilities > 0.5) == truth, axis=0).min() >= 0.9
    assert 0 <= probabilities.min() <= probabilities.max() <= 1 + 1e-9


def test_it_learns_a_number_far_from_zero(learn):
    values, truth = learn(
        lambda data: replace(data, y=5000 + 100.0 * data.y, n_classes=1, task="regression")
    )
    assert np.abs(values[:, 0] - truth).mean() < 25  # That of the median is 67.


def test_a_fold_with_no_rows_gets_a_sentence(trained):
    with pytest.raises(FeatureStoreError, match="no usable recording"):
        trained.fit(trained.unseen.take(slice(0)))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("mlp", {"units": 10**9}),
        ("knn-dtw", {"points": 10**9, "samples_per_point": 10**6}),
        ("cnn", {"width": 10**4, "kernel_radius": 10**9}),
    ],
)
def test_a_model_too_large_for_any_memory_gets_a_sentence(name, parameters, features, waveforms):
    if name == "cnn":
        pytest.importorskip("torch")
    learner = get_learner(name)
    wide = replace(features(6), x=np.ones((6, 20_000), np.float32))
    with pytest.raises(FeatureStoreError, match="ran out of memory"):
        learner.fit(waveforms(6) if learner.input == "waveform" else wide, parameters)


def test_weights_decide_between_rows_that_look_alike(trained):
    data = trained.problem(60)
    alike = data.x[np.zeros(60, int)]
    weighted = replace(data, x=alike, weights=np.where(data.y == 2, 20.0, 1.0))
    estimator = trained.fit(weighted, learning_rate=0.05, neighbours=60)
    assert estimator.predict(alike[:1])[0, 2] > 0.6


def test_explanations_point_at_the_columns_that_matter(trained):
    importances = trained.estimator.importances()
    contributions = trained.estimator.contributions(trained.unseen.x)
    assert (importances is None) == (trained.learner.name in {"mlp", "knn-dtw", "cnn", "cnn-gru"})
    assert (contributions is not None) == (trained.learner.name in {"lightgbm", "logistic"})
    if importances is not None:
        assert importances[:3].sum() > 0.85
        assert importances.sum() == pytest.approx(1)
    if contributions is not None:
        # What the columns leave unexplained of the log-odds is the same for every row.
        rest = np.log(trained.estimator.predict(trained.unseen.x)) - contributions.sum(2)
        np.testing.assert_allclose(np.ptp(rest - rest[:, :1], axis=0), 0, atol=1e-9)


@pytest.mark.parametrize("name", LEARNER_NAMES)
def test_its_defaults_and_searched_values_are_allowed_and_plain_json(name):
    learner = get_learner(name)
    assert learner.name == name
    assert learner.resolve(json.loads(json.dumps(learner.resolve()))) == learner.resolve()
    for key, parameter in learner.parameters.items():
        assert all(learner.resolve({key: value})[key] == value for value in parameter.search)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"num_leafs": 3}, "no lightgbm parameter 'num_leafs'; did you mean 'num_leaves'"),
        ({"zzz": 3}, "choose from bagging_fraction, "),
        ({"trees": 0}, "trees must be a whole number from 1 to 1,000,000,000, not 0"),
        ({"max_depth": 2**32 + 1}, "whole number from 0 to 1,000,000,000, not 4294967297"),
        ({"trees": 10**400}, "whole number from 1 to 1,000,000,000"),
        ({"trees": 1.5}, "whole number"),
        ({"trees": True}, "whole number"),
        ({"learning_rate": "fast"}, "a number from 0.0001 to 1, not 'fast'"),
        ({"lambda_l2": float("nan")}, "must be a number"),
        ({"extra_trees": 1}, "true or false"),
    ],
)
def test_a_wrong_parameter_is_named_with_what_would_be_right(given, message):
    with pytest.raises(UsageError, match=message):
        get_learner("lightgbm").resolve(given)


def test_the_manual_lists_todays_parameters():
    manual = generate_learner_parameters.PAGE.read_text(encoding="utf-8")
    assert manual == generate_learner_parameters.page(), "run `make generate`"


def test_an_unknown_learner_gets_the_nearest_name():
    with pytest.raises(UsageError, match="did you mean 'adaboost-m2'"):
        get_learner("adaboost")


@pytest.mark.parametrize(
    ("name", "extra"), [("xgboost", "xgboost"), ("knn-dtw", "dtw"), ("cnn-gru", "torch")]
)
def test_a_missing_extra_gets_the_command_that_installs_it(name, extra, monkeypatch):
    learner = get_learner(name)
    monkeypatch.setitem(sys.modules, learner.extra[0], None)
    with pytest.raises(FeatureStoreError, match=rf"pip install .*\[{extra}\]"):
        learner.require_extra()


def test_a_pickle_among_the_arrays_is_refused():
    file = BytesIO()
    np.savez(file, root=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="allow_pickle"):
        get_learner("tree").load({"trees.npz": file.getvalue()})


def test_feature_models_predict_without_importing_a_learning_library(features, tmp_path):
    for name in [name for name in LEARNER_NAMES if get_learner(name).input == "features"]:
        (tmp_path / name).mkdir()
        for file, blob in get_learner(name).fit(features(12)).save().items():
            (tmp_path / name / file).write_bytes(blob)
    script = """
import pathlib, sys, numpy
from featurestore.models.learners.registry import get_learner
for folder in pathlib.Path(sys.argv[1]).iterdir():
    blobs = {file.name: file.read_bytes() for file in folder.iterdir()}
    get_learner(folder.name).load(blobs).predict(numpy.zeros((1, 6), "float32"))
print(sorted({"lightgbm", "sklearn", "xgboost", "pandas", "torch", "onnx"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True) == "[]\n"
