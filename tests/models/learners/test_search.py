from dataclasses import replace

import numpy as np
import pytest

from featurestore.errors import FeatureStoreError, UsageError
from featurestore.models.learners.registry import get_learner
from featurestore.models.training.fit import candidates, search

TREE = get_learner("tree")


def accuracy(data, probabilities):
    return np.mean(probabilities.argmax(axis=1) == data.y)


def test_noisy_labels_lead_it_to_a_smaller_tree_that_does_better_on_new_rows(features):
    training, unseen = features(600, spread=1.0), features(600, seed=1, spread=1.0)
    best = search(TREE, training, {}, accuracy, trials=8, seed=0)
    tuned, usual = (TREE.fit(training, each).predict(unseen.x) for each in (best, {}))
    assert accuracy(unseen, tuned) > accuracy(unseen, usual) + 0.03


def test_it_sees_only_the_rows_given_and_tests_each_subject_apart_from_its_training(features):
    fits = []

    def spy(data, parameters, seed):
        fits.append(data)
        return TREE.train(data, parameters, seed)

    fold = features(90).take(np.arange(30, 90))
    search(replace(TREE, train=spy), fold, {}, accuracy, trials=1, seed=0)
    assert sorted(np.concatenate([fit.rows for fit in fits])) == sorted(2 * list(range(30, 90)))
    for fit in fits:
        assert set(np.unique(fit.groups, return_counts=True)[1]) == {2}


def test_the_defaults_come_first_the_users_parameters_stay_and_no_setting_repeats():
    settings = candidates(TREE, {"max_splits": 7}, trials=50, seed=0)
    assert settings[0] == TREE.resolve({"max_splits": 7})
    assert {setting["max_splits"] for setting in settings} == {7}
    assert sorted(setting["min_rows_in_leaf"] for setting in settings) == [1, 5, 20, 50]


def test_the_seed_picks_the_settings():
    first, again, other = (candidates(TREE, {}, 5, seed) for seed in (0, 0, 1))
    assert len(first) == 5
    assert first == again != other


def test_a_search_with_nothing_to_tune_or_too_few_subjects_is_refused(features):
    with pytest.raises(UsageError, match="nothing to tune"):
        candidates(TREE, {"max_splits": 7, "min_rows_in_leaf": 2}, 5, 0)
    with pytest.raises(FeatureStoreError, match="at least 3 subjects"):
        search(TREE, features(4), {}, accuracy, 2, 0)
