import numpy as np
import pytest
from sklearn import metrics as reference

from featurestore.models.metrics import NO_PREDICTION, ScoredCases, measure, paired_differences

CINC = ("A", "N", "O", "~")


def outcomes(truth, predictions, classes=CINC, subjects=None):
    subjects = np.arange(len(truth)) if subjects is None else np.array(subjects)
    return ScoredCases(classes, np.array(truth), np.array(predictions), np.empty(0), subjects)


def guesses(count, share_right, seed=0):
    random = np.random.default_rng(seed)
    truth = np.random.default_rng(99).choice(4, count, p=[0.1, 0.55, 0.3, 0.05])
    return truth, np.where(
        random.random(count) < share_right, truth, random.integers(4, size=count)
    )


def test_scores_equal_scikit_learns():
    truth, predictions = guesses(500, 0.7)
    found = measure(outcomes(truth, predictions))
    precision, recall, f1, support = reference.precision_recall_fscore_support(truth, predictions)
    assert found.accuracy == pytest.approx(reference.accuracy_score(truth, predictions))
    assert found.macro_f1 == pytest.approx(f1.mean())
    assert found.challenge_score == pytest.approx(f1[:3].mean())
    ours = [list(vars(found.per_class[name]).values()) for name in CINC]
    np.testing.assert_allclose(ours, np.column_stack([precision, recall, f1, support]))
    confusion = [list(row.values()) for row in found.confusion.values()]
    assert confusion == reference.confusion_matrix(truth, predictions).tolist()


def test_other_classes_have_no_challenge_score():
    found = measure(outcomes([0, 1, 2, 3], [0, 1, 2, 3], classes=("A", "N", "O", "PVC")))
    assert found.challenge_score is None
    assert found.headline == "macro_f1"


def test_a_class_that_does_not_occur_is_in_no_mean():
    found = measure(outcomes([0, 1, 1, 1], [0, 1, 1, 2]))
    assert list(found.per_class) == ["A", "N"]
    assert found.macro_f1 == found.challenge_score == pytest.approx((1 + 0.8) / 2)


def test_a_case_without_a_prediction_counts_as_wrong():
    found = measure(outcomes([0, 0, 1], [0, NO_PREDICTION, 1], classes=("x", "y")))
    assert found.accuracy == pytest.approx(2 / 3)
    assert (found.per_class["x"].precision, found.per_class["x"].recall) == (1, 0.5)
    assert found.confusion["x"] == {"x": 1, "y": 0, "": 1}


def test_the_interval_of_accuracy_is_the_binomial_one():
    found = measure(outcomes(*guesses(4000, 0.7)))
    margin = 1.96 * np.sqrt(found.accuracy * (1 - found.accuracy) / 4000)
    expected = (found.accuracy - margin, found.accuracy + margin)
    assert found.intervals["accuracy"] == pytest.approx(expected, abs=0.1 * margin)


def test_more_segments_of_the_same_subjects_do_not_narrow_an_interval():
    truth, predictions = guesses(200, 0.7)
    once = measure(outcomes(truth, predictions))
    tenfold = [np.repeat(column, 10) for column in (truth, predictions, np.arange(200))]
    repeated = measure(outcomes(tenfold[0], tenfold[1], subjects=tenfold[2]))
    assert (repeated.count, repeated.subjects) == (2000, 200)
    assert repeated.intervals["macro_f1"] == pytest.approx(once.intervals["macro_f1"])


def test_pairing_shows_a_gain_that_the_separate_intervals_hide():
    truth, worse = guesses(1000, 0.7)
    better = worse.copy()
    mended = np.flatnonzero(worse != truth)[:12]
    better[mended] = truth[mended]
    first, second = outcomes(truth, better), outcomes(truth, worse)
    gain = paired_differences(first, second)["accuracy"]
    assert measure(first).intervals["accuracy"][0] < measure(second).intervals["accuracy"][1]
    assert gain.value == pytest.approx(0.012)
    assert 0 < gain.low < gain.value < gain.high


def test_models_that_number_their_classes_differently_can_be_paired():
    first = outcomes([0, 1, 1], [0, 1, 0], classes=("x", "y"))
    second = outcomes([2, 0, 0], [2, 0, 2], classes=("y", "z", "x"))
    gap = paired_differences(first, second)["macro_f1"]
    assert (gap.value, gap.low, gap.high) == (0, 0, 0)
