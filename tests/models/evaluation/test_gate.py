from dataclasses import replace

import numpy as np
import pytest

from featurestore.errors import FeatureStoreError
from featurestore.models.evaluation.gate import GateRules, judge
from featurestore.models.metrics import ScoredCases


def predictions(count, wrong, subjects=None):
    """Cases of two classes in turn, predicted rightly but for those in `wrong`."""
    truth = np.arange(count) % 2
    given = truth.copy()
    given[list(wrong)] ^= 1
    probabilities = np.eye(2, dtype=np.float32)[given]
    subjects = np.arange(count) if subjects is None else subjects
    return ScoredCases(("AF", "SR"), truth, given, probabilities, subjects)


def test_a_first_model_needs_only_its_floors():
    assert judge(GateRules(), predictions(100, range(40))).passed
    assert not judge(GateRules(floor=0.7), predictions(100, range(40))).passed


def test_a_better_challenger_passes():
    verdict = judge(GateRules(), predictions(200, range(10)), predictions(200, range(30)))
    assert verdict.passed
    assert verdict.figures["score"] == pytest.approx(0.95)
    assert verdict.figures["champion_score"] == pytest.approx(0.85)


def test_the_same_predictions_pass_even_with_no_margin():
    assert judge(GateRules(margin=0), predictions(50, range(6)), predictions(50, range(6))).passed


def test_a_challenger_that_is_worse_by_one_case_is_refused_whatever_the_margin():
    verdict = judge(GateRules(margin=0.5), predictions(200, range(11)), predictions(200, range(10)))
    assert not verdict.passed
    assert "below the champion's" in verdict.reasons[0]


def test_an_equal_score_from_other_mistakes_passes_only_with_enough_subjects():
    def verdict(count, subjects=None):
        tenth = count // 10
        challenger = predictions(count, range(tenth), subjects)
        return judge(GateRules(), challenger, predictions(count, range(tenth, 2 * tenth), subjects))

    assert verdict(4000).passed
    assert "can't be ruled out" in verdict(100).reasons[0]
    assert not verdict(4000, subjects=np.arange(4000) // 40).passed


def test_a_class_has_its_own_floor():
    only_af_missed = predictions(100, range(0, 50, 2))  # F1: AF 2/3, SR 4/5.
    assert judge(GateRules(floor=0.75, floors={"AF": 0.6}), only_af_missed).passed
    (reason,) = judge(GateRules(floor=0.75), only_af_missed).reasons
    assert reason == "The F1 of class 'AF' is 0.667, below its floor of 0.75."


def test_a_floor_that_no_case_can_check_is_not_met():
    assert (
        "can't be checked" in judge(GateRules(floors={"VT": 0.5}), predictions(100, [])).reasons[0]
    )


def test_the_challenge_score_needs_its_classes():
    with pytest.raises(FeatureStoreError, match="use macro_f1"):
        judge(GateRules(metric="challenge_score"), predictions(10, []))


def test_a_handful_of_subjects_rules_out_no_loss():
    assert (
        "4 held-out subjects"
        in judge(GateRules(), predictions(4, []), predictions(4, [0])).reasons[0]
    )
    assert judge(GateRules(), predictions(6, []), predictions(6, [0])).passed


def test_a_refusal_shows_enough_digits_to_tell_the_scores_apart():
    verdict = judge(GateRules("accuracy"), predictions(10_000, [0, 1]), predictions(10_000, [0]))
    assert "0.9998" in verdict.reasons[0]
    assert "0.9999" in verdict.reasons[0]


def test_a_new_class_that_the_hold_out_lacks_leaves_the_models_comparable():
    challenger = replace(predictions(40, []), classes=("A", "N", "O"))
    challenger = replace(challenger, probabilities=np.eye(3)[challenger.predicted])
    verdict = judge(GateRules(), challenger, replace(predictions(40, [0, 1]), classes=("A", "N")))
    assert (verdict.passed, verdict.figures["metric"]) == (True, "challenge_score")
    assert verdict.figures["champion_score"] == pytest.approx(0.95)
