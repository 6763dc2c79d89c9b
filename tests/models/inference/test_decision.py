import numpy as np
import pytest
from sklearn.metrics import f1_score

from featurestore.models.inference.decision import DecisionRule, tune_thresholds, tune_weights, vote
from featurestore.models.tasks import NO_PREDICTION

WINDOWS = np.array([[0.6, 0.4], [0.6, 0.4], [0.0, 1.0], [0.7, 0.3], [0.1, 0.9]], np.float32)
CASE_OF_WINDOW = np.array([0, 0, 0, 2, 2])


def decide(voted, weights, noise=NO_PREDICTION, withheld=False):
    found = DecisionRule("multiclass", "mean", tuple(weights), (), noise).decide(voted, withheld)
    return found.codes, found.probabilities


def test_a_sure_window_outweighs_two_doubtful_ones_in_the_mean_but_not_in_the_majority():
    assert vote(WINDOWS, CASE_OF_WINDOW, 3, "mean")[0] == pytest.approx([0.4, 0.6])
    assert vote(WINDOWS, CASE_OF_WINDOW, 3, "majority")[0] == pytest.approx(
        [2 / 3, 1 / 3], abs=0.01
    )


def test_a_tied_majority_goes_to_the_higher_mean():
    assert vote(WINDOWS, CASE_OF_WINDOW, 3, "majority")[2].argmax() == 1


def test_a_case_without_windows_is_noise_or_has_no_prediction():
    voted = vote(WINDOWS, CASE_OF_WINDOW, 3, "mean")
    predictions, probabilities = decide(voted, [1, 1], noise=0)
    assert (predictions[1], probabilities[1].tolist()) == (0, [1, 0])
    predictions, probabilities = decide(voted, [1, 1])
    assert predictions[1] == NO_PREDICTION
    assert np.isnan(probabilities[1]).all()


def test_class_weights_move_the_prediction_and_the_probabilities_together():
    predictions, probabilities = decide(np.array([[0.6, 0.4]], np.float32), [1, 2])
    assert predictions.tolist() == [1]
    assert probabilities[0] == pytest.approx([3 / 7, 4 / 7])


def test_tuning_finds_a_class_that_never_wins_by_itself():
    truth = np.array([0] * 90 + [1] * 10)
    voted = np.array([[0.9, 0.1], [0.65, 0.35]], np.float32)[truth]
    factors = tune_weights(voted, truth, ("common", "rare"), NO_PREDICTION)
    assert decide(voted, factors)[0].tolist() == truth.tolist()


def test_tuning_leaves_right_predictions_alone():
    truth = np.array([0, 1, 2] * 5)
    assert tune_weights(np.eye(3, dtype=np.float32)[truth], truth, "xyz", NO_PREDICTION) == (
        1,
        1,
        1,
    )


def test_a_withheld_case_is_not_even_noise():
    voted = np.full((2, 2), np.nan, np.float32)
    codes, probabilities = decide(voted, [1, 1], noise=0, withheld=np.array([False, True]))
    assert codes.tolist() == [0, NO_PREDICTION]
    np.testing.assert_array_equal(probabilities, [[1, 0], [np.nan, np.nan]])


def test_each_label_has_its_own_threshold_and_the_one_label_is_among_those_reached():
    rule = DecisionRule("multilabel", "mean", (), (0.8, 0.2), NO_PREDICTION)
    found = rule.decide(np.array([[0.9, 0.3], [0.7, 0.3], [0.7, 0.1], [np.nan] * 2], np.float32))
    assert found.targets.tolist() == [[True, True], [False, True], [False, False], [False, False]]
    assert found.codes.tolist() == [0, 1, 0, NO_PREDICTION]


def test_windows_of_a_regression_give_their_mean():
    rule = DecisionRule("regression", "mean", (), (), NO_PREDICTION)
    found = rule.decide(rule.pool(WINDOWS[:, :1], CASE_OF_WINDOW, 3))
    np.testing.assert_allclose(found.targets, [0.4, np.nan, 0.4])


def test_no_threshold_has_a_better_f1_than_the_tuned_one():
    random = np.random.default_rng(0)
    probabilities = (random.random((200, 3)) ** [1, 6, 200]).round(2).astype(np.float32)
    truth = random.random((200, 3)) < probabilities
    *tuned, of_the_rare = tune_thresholds(probabilities, truth)
    for threshold, given, is_true in zip(tuned, probabilities.T, truth.T, strict=False):
        best = max(f1_score(is_true, given >= level) for level in np.unique(given)[1:])
        assert f1_score(is_true, given >= threshold) == best
    assert truth[:, 2].sum() < 5
    assert of_the_rare == 0.5
