from dataclasses import replace

import numpy as np
import pytest
from sklearn import metrics as reference
from sklearn.calibration import calibration_curve

from featurestore.models.metrics import ScoredCases, measure, paired_differences
from featurestore.models.tasks import NO_PREDICTION

CINC = ("A", "N", "O", "~")


def outcomes(truth, predictions, classes=CINC, subjects=None):
    subjects = np.arange(len(truth)) if subjects is None else np.array(subjects)
    predictions = np.array(predictions)
    probabilities = np.vstack([np.eye(len(classes)), np.full(len(classes), np.nan)])[predictions]
    return ScoredCases(classes, np.array(truth), predictions, probabilities, subjects)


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
    ours = [list(vars(found.per_class[name]).values())[:4] for name in CINC]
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


def labelled(count, seed=0):
    """Cases with several labels, and probabilities so coarse that many are tied."""
    random = np.random.default_rng(seed)
    probabilities = (random.random((count, 3)) ** [1, 2, 4]).round(1).astype(np.float32)
    truth = random.random((count, 3)) < 0.05 + 0.8 * probabilities
    subjects = np.arange(count)
    return ScoredCases(
        tuple("xyz"), truth, probabilities > 0.4, probabilities, subjects, "multilabel"
    )


def test_scores_of_several_labels_and_of_probabilities_equal_scikit_learns():
    cases = labelled(400)
    truth, predicted, given = cases.truth, cases.predicted, cases.probabilities.astype(float)
    found = measure(cases)
    assert found.headline == "macro_auroc"
    assert found.macro_auroc == pytest.approx(reference.roc_auc_score(truth, given))
    assert found.macro_average_precision == pytest.approx(
        reference.average_precision_score(truth, given)
    )
    assert found.macro_f1 == pytest.approx(reference.f1_score(truth, predicted, average="macro"))
    assert found.accuracy == pytest.approx(reference.accuracy_score(truth, predicted))
    for scores, y, label, p in zip(
        found.per_class.values(), truth.T, predicted.T, given.T, strict=True
    ):
        assert scores.auroc == pytest.approx(reference.roc_auc_score(y, p))
        assert scores.average_precision == pytest.approx(reference.average_precision_score(y, p))
        assert scores.specificity == pytest.approx(reference.recall_score(~y, ~label))
        assert scores.brier_score == pytest.approx(reference.brier_score_loss(y, p))


def test_the_calibration_error_is_the_weighted_gap_of_scikit_learns_curve():
    random = np.random.default_rng(0)
    given = random.random((500, 1))
    truth = random.random((500, 1)) < given**2
    found = measure(ScoredCases(("x",), truth, given > 0.5, given, np.arange(500), "multilabel"))
    observed, predicted = calibration_curve(truth[:, 0], given[:, 0], n_bins=10)
    counts = np.histogram(given, 10, (0, 1))[0]
    expected = np.average(np.abs(observed - predicted), weights=counts)
    assert found.per_class["x"].calibration_error == pytest.approx(expected)


def test_the_interval_of_auroc_is_that_of_scikit_learn_on_resampled_subjects():
    cases = replace(labelled(120), subjects=np.arange(120) // 3)
    random, by_subject = np.random.default_rng(1), np.arange(120).reshape(40, 3)
    drawn = (by_subject[random.integers(40, size=40)].ravel() for _ in range(400))
    areas = [
        reference.roc_auc_score(cases.truth[rows, 0], cases.probabilities[rows, 0])
        for rows in drawn
    ]
    expected = np.quantile(areas, [0.025, 0.975])
    assert measure(cases).per_class["x"].intervals["auroc"] == pytest.approx(expected, abs=0.015)


def test_a_class_with_one_outcome_has_no_auroc_and_is_not_in_the_mean():
    cases = labelled(100)
    cases.truth[:, 1], cases.truth[:, 2] = True, False
    found = measure(cases)
    assert list(found.per_class) == ["x", "y"]
    assert (found.per_class["y"].auroc, found.per_class["y"].specificity) == (None, None)
    assert found.macro_auroc == found.per_class["x"].auroc


def regression(truth, predicted):
    truth, predicted = np.array(truth, float), np.array(predicted, float)
    no_classes = np.empty((len(truth), 0))
    return ScoredCases((), truth, predicted, no_classes, np.arange(len(truth)), "regression")


def test_scores_of_a_regression_equal_scikit_learns_on_the_cases_that_have_a_prediction():
    random = np.random.default_rng(0)
    truth = random.normal(1e9, 15, 200)
    predicted = truth + random.normal(2, 8, 200)
    found = measure(regression([0, *truth], [np.nan, *predicted]))
    assert (found.count, found.unpredicted, found.headline, found.accuracy) == (201, 1, "mae", None)
    assert found.mae == pytest.approx(reference.mean_absolute_error(truth, predicted))
    assert found.rmse == pytest.approx(reference.root_mean_squared_error(truth, predicted))
    assert found.r2 == pytest.approx(reference.r2_score(truth, predicted))
    assert found.intervals["mae"][0] < found.mae < found.intervals["mae"][1]


def test_a_regression_has_no_score_that_its_cases_do_not_define():
    assert measure(regression([0.1, 0.1, 0.1], [1, 2, 3])).r2 is None
    assert measure(regression([1, 2], [np.nan, np.nan])).intervals == {}
