from dataclasses import replace

import numpy as np
import pytest

import featurestore
from featurestore.models.evaluation.drift import DriftSample, find_shifts

COLUMNS = [f"x{number}" for number in range(40)]


def sample(count, seed, segments_a_subject=1):
    """Each subject's segments are alike, as those of a Holter recording are."""
    random = np.random.default_rng(seed)
    subjects = np.repeat(np.arange(count), segments_a_subject)
    x = random.normal(size=(count, len(COLUMNS))).astype(np.float32)
    x[random.random(x.shape) < 0.1] = np.nan
    unusable, predictions = random.random(count) < 0.03, random.integers(2, size=count)
    rows = np.arange(len(subjects))
    return DriftSample(subjects, unusable[subjects], predictions[subjects], x[subjects], rows)


def shifted(new):
    return [(each.kind, each.name) for each in find_shifts(sample(1000, 0), new, COLUMNS, "AN")]


@pytest.mark.parametrize(("count", "segments_a_subject"), [(10, 1), (100, 1), (3000, 1), (12, 200)])
def test_fresh_samples_of_the_same_data_are_quiet(count, segments_a_subject):
    assert not any(shifted(sample(count, seed, segments_a_subject)) for seed in range(1, 6))


def test_each_kind_of_shift_is_found_and_no_other():
    new = sample(200, 1)
    new.x[:, 3] += 1
    new.x[:100, 5] = np.nan
    new.unusable[:40] = True
    assert set(shifted(replace(new, predicted=np.zeros(200, np.int64)))) == {
        ("values", "x3"),
        ("nulls", "x5"),
        ("unusable", ""),
        ("prediction", "A"),
        ("prediction", "N"),
    }


def test_a_shift_that_is_significant_but_tiny_is_quiet():
    trained, new = sample(20_000, 0), sample(20_000, 1)
    new.x[:, 0] += 0.15
    assert find_shifts(trained, new, COLUMNS, "AN") == []


@pytest.mark.parametrize("model", ["base", "vote"])
def test_the_command_compares_the_hold_out_by_default(trained, command, model):
    found = command("drift", model, "--store", trained.path, "--json").json
    assert found["recordings"] == trained.models(model)[0].holdout.count
    assert not found["alarm"]


def test_too_few_recordings_are_not_called_quiet(trained):
    found = trained.drift("base", where="record_id < 'rec010'")
    assert not found.conclusive
    assert "Too little" in str(found)


def test_quiet_on_a_held_out_fifth_of_cinc2017_and_loud_on_ptbxl(real_data, tmp_path):
    store, cinc = featurestore.Store(tmp_path / "store"), real_data("cinc2017")
    sets = ["af", "hrv", "stats", "rhythm"]
    featurestore.extract(cinc, store, labels=cinc / "REFERENCE.csv", features=sets, workers=0)
    featurestore.extract(real_data("ptbxl"), store, lead="I", features=sets, workers=0)
    featurestore.train("rhythm", store, dataset="cinc2017", parameters={"trees": 60})

    held_out, other = store.drift("rhythm"), store.drift("rhythm", dataset="ptbxl")
    assert held_out.recordings > 1200
    assert (held_out.conclusive, held_out.alarm) == (True, False)
    assert other.shifted > 50


@pytest.mark.parametrize(("classes", "name"), [(("x", "y"), "y"), ((), "the prediction")])
def test_a_shift_in_one_of_several_labels_or_in_a_predicted_number_is_found(classes, name):
    def predicting(mean):
        values = np.random.default_rng(mean).normal([0, mean], size=(400, 2))
        cases, targets = np.arange(400), values > 0 if classes else values[:, 1]
        return DriftSample(cases, np.zeros(400, bool), targets, np.empty((400, 0)), cases)

    assert [shift.name for shift in find_shifts(predicting(0), predicting(1), [], classes)] == [
        name
    ]
