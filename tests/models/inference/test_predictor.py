import numpy as np
import pytest

from featurestore.models.inference.predictor import decide, tune_factors, vote
from featurestore.models.metrics import NO_PREDICTION

WINDOWS = np.array([[0.6, 0.4], [0.6, 0.4], [0.0, 1.0], [0.7, 0.3], [0.1, 0.9]], np.float32)
CASE_OF_WINDOW = np.array([0, 0, 0, 2, 2])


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


def test_factors_move_the_prediction_and_the_probabilities_together():
    predictions, probabilities = decide(np.array([[0.6, 0.4]], np.float32), [1, 2])
    assert predictions.tolist() == [1]
    assert probabilities[0] == pytest.approx([3 / 7, 4 / 7])


def test_tuning_finds_a_class_that_never_wins_by_itself():
    truth = np.array([0] * 90 + [1] * 10)
    voted = np.array([[0.9, 0.1], [0.65, 0.35]], np.float32)[truth]
    factors = tune_factors(voted, truth, ("common", "rare"), NO_PREDICTION)
    assert decide(voted, factors)[0].tolist() == truth.tolist()


def test_tuning_leaves_right_predictions_alone():
    truth = np.array([0, 1, 2] * 5)
    assert tune_factors(np.eye(3, dtype=np.float32)[truth], truth, "xyz", NO_PREDICTION) == (
        1,
        1,
        1,
    )
