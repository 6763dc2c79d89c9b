import logging

import numpy as np

from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.networks.early_stopping import best_state, set_aside


def scripted(beliefs, patience, validation):
    """Run epochs whose belief in the true class is given, and return the best and those run."""
    run = []

    def run_epoch():
        run.append(len(run) + 1)
        return run[-1]

    def probabilities(epoch, x):
        return np.full((len(x), 3), beliefs[epoch - 1])

    parameters = {"epochs": len(beliefs), "patience": patience}
    return best_state(run_epoch, probabilities, validation, parameters), run


def test_training_ends_when_patience_does_and_keeps_the_best_epoch(features, caplog):
    with caplog.at_level(logging.INFO, "featurestore"):
        best, run = scripted([0.2, 0.5, 0.4, 0.3, 0.9], 2, features(9))
    assert (best, run) == (2, [1, 2, 3, 4])
    assert caplog.messages[1] == "Epoch 2 of at most 5: validation loss 0.693"


def test_with_no_validation_rows_the_last_epoch_is_kept(features):
    assert scripted([0.9, 0.1, 0.1], 1, features(9).take(slice(0))) == (3, [1, 2, 3])


def test_subjects_are_set_aside_whole_and_never_all_of_a_class():
    groups = np.arange(400) // 4
    y = np.where(groups < 20, groups + 1, 0)  # Twenty classes have one subject each.
    training, validation = set_aside(TrainingData(np.zeros((400, 1)), y, 21, groups), 0.3, seed=0)
    assert len(training) + len(validation) == 400
    assert 80 <= len(validation) <= 120
    assert not set(training.groups) & set(validation.groups)
    assert set(training.y) == set(y)


def test_a_small_set_is_all_learned_from(features):
    training, validation = set_aside(features(60), 0.1, seed=0)
    assert (len(training), len(validation)) == (60, 0)
