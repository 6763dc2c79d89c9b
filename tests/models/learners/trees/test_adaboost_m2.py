"""AdaBoost.M2 against two rounds worked by hand.

Four rows at x = 0, 1, 2, 3 have the classes a, a, b, c, and each tree makes one split. A pair is a
row and one of its two wrong classes; all eight start at 1/8. A pair's confusion is
(1 - belief in the true class + belief in the wrong one) / 2.

Round 1 splits at 1.5: the left leaf is sure of a, the right believes b and c by half each.
    Confusion: 0 for the pairs of rows 0 and 1, 1/4 for (2, a) and (3, a), 1/2 for (2, c), (3, b).
    Pseudo-loss: (2/4 + 2/2) / 8 = 3/16, so beta = 3/13.
    Each pair is multiplied by beta ** (1 - confusion).

Round 2. Rows 0 and 1 now weigh 2u each and rows 2 and 3 weigh v + w each, where u : v : w is
beta : beta ** (3/4) : beta ** (1/2), or 0.0905 : 0.1306 : 0.1884 once they add up to 1. The
weighted Gini impurity is 0.319 for the split at 1.5, and 0.339 for that at 2.5, so the split and
the confusions are the same again, and the pseudo-loss is 2v/4 + 2w/2.
"""

import math

import numpy as np
import pytest

from featurestore.models.learners.inputs import TrainingData
from featurestore.models.learners.trees.adaboost_m2 import LEARNER, rounds

STUMPS = {"trees": 2, "max_splits": 1, "min_rows_to_split": 2}
X = np.arange(4, dtype=np.float32)[:, np.newaxis]
ROWS = TrainingData(X, np.array([0, 0, 1, 2]), 3, np.arange(4))


def pairs(u, v, w):
    return np.array([[0, u, u], [0, u, u], [v, 0, w], [v, w, 0]]) / (4 * u + 2 * v + 2 * w)


def test_two_rounds_give_the_weights_worked_by_hand():
    first, second = rounds(ROWS, LEARNER.resolve(STUMPS), seed=0)

    beta = 3 / 13
    assert first.say == pytest.approx(math.log(1 / beta))
    np.testing.assert_allclose(first.pair_weights, pairs(beta, beta**0.75, beta**0.5))
    u, v, w = first.pair_weights[[0, 2, 2], [1, 0, 2]]
    assert (u, v, w) == pytest.approx((0.0905, 0.1306, 0.1884), abs=1e-4)

    loss = v / 2 + w
    beta = loss / (1 - loss)
    assert second.say == pytest.approx(math.log(1 / beta))
    np.testing.assert_allclose(second.pair_weights, pairs(u * beta, v * beta**0.75, w * beta**0.5))


def test_the_third_tree_turns_to_the_confusion_that_is_left_and_the_vote_weighs_each_by_its_say():
    parameters = LEARNER.resolve(STUMPS | {"trees": 3})
    three = list(rounds(ROWS, parameters, seed=0))
    assert [each.tree.tree_.threshold[0] for each in three] == [1.5, 1.5, 2.5]
    beliefs = [each.tree.predict_proba(X) for each in three]
    expected = np.average(beliefs, axis=0, weights=[each.say for each in three])
    np.testing.assert_allclose(LEARNER.fit(ROWS, parameters).predict(X), expected)
    assert expected.argmax(axis=1).tolist() == [0, 0, 1, 2]


def test_a_perfect_tree_ends_the_boosting():
    assert len(list(rounds(ROWS, LEARNER.resolve(STUMPS | {"max_splits": 2}), seed=0))) == 1
