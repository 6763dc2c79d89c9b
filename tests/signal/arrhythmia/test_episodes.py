import numpy as np
import pytest

from featurestore.signal.arrhythmia.episodes import (
    KINDS,
    Beats,
    Thresholds,
    find_episodes,
    joined_spans,
    trusted_intervals_s,
)
from featurestore.signal.arrhythmia.long_intervals import BLOCKED_P, DISTURBED, PLAIN
from featurestore.signal.arrhythmia.rates import heart_rates
from featurestore.signal.beat_types import BEAT_TYPES

USUAL = Thresholds(30.0, 3.0, 50.0, 15.0, 100.0, 100.0, 3)
SINUS = ("N", 0.8, 10)


def found(*runs, thresholds=USUAL, has_signal=True):
    """Runs are (mark, interval, count). Beside the types: f in AF, b after a blocked P, x lost."""
    marks = np.array([mark for mark, _, count in runs for _ in range(count)])
    interval_s = np.array([interval for _, interval, count in runs for _ in range(count)], float)
    time_s = interval_s.cumsum()
    interval_s[0] = interval_s[np.char.endswith(marks, "x")] = np.nan
    beats = Beats(
        time_s,
        interval_s,
        np.array([BEAT_TYPES.index(mark[0]) if mark[0].isupper() else 0 for mark in marks]),
        np.char.find(marks, "f") >= 0,
        np.where(np.char.find(marks, "b") >= 0, BLOCKED_P, PLAIN).astype(np.int8),
    )
    rows = find_episodes(beats, thresholds, has_signal).tolist()
    return [(KINDS[kind], first, last) for kind, first, last in rows]


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([("f", 0.5, 70)], [("AF", 10, 79)]),
        ([("f", 0.5, 50)], []),
        ([("f", 0.5, 35), ("fx", 8, 1), ("f", 0.5, 35)], [("AF", 10, 80)]),
        ([("f", 0.5, 70), ("fx", 40, 1), ("f", 0.5, 70)], [("AF", 10, 79), ("AF", 80, 150)]),
        ([("N", 3.2, 1)], [("pause", 9, 10)]),
        ([("N", 2.9, 1)], []),
        ([("x", 9, 1)], []),
        ([("N", 41, 1)], [("pause", 9, 10)]),
        ([("b", 1.6, 1)], [("block", 9, 10)]),
        ([("b", 1.6, 1), ("N", 0.8, 3), ("b", 1.6, 1)], [("block", 9, 14)]),
        ([("b", 1.6, 5)], [("block", 9, 14)]),
        ([("N", 1.15, 3), ("b", 1.15, 1), ("N", 1.15, 3)], []),
        ([("V", 0.5, 1), ("b", 1.3, 1)], []),
        ([("N", 1.5, 12)], [("bradycardia", 9, 21)]),
        ([("N", 1.5, 9)], []),
        ([("N", 1.5, 6), ("S", 0.9, 1), ("N", 1.5, 6)], [("bradycardia", 9, 22)]),
        ([("N", 1.5, 6), ("x", 1.5, 1), ("N", 1.5, 6)], []),
        ([("V", 0.5, 1), ("N", 1.3, 1)] * 20, []),
        ([("V", 0.4, 3)], [("VT", 10, 12)]),
        ([("V", 0.4, 2)], []),
        ([("V", 0.7, 8)], []),
        ([("V", 0.4, 5), ("Q", 0.4, 1), ("V", 0.4, 5)], [("VT", 10, 20)]),
        ([("V", 0.4, 2), ("Vx", 0.4, 1), ("V", 0.4, 1)], []),
        ([("S", 0.4, 4)], [("SVT", 10, 13)]),
        ([("S", 0.4, 2), ("N", 0.4, 500)], [("SVT", 10, 511)]),
        ([("N", 0.55, 20), ("S", 0.4, 1), ("N", 0.55, 20)], []),
        ([("Sf", 0.4, 5)], []),
    ],
)
def test_episodes_run_from_beat_to_beat(runs, expected):
    assert found(SINUS, *runs, SINUS) == expected


def test_an_episode_may_last_to_the_end():
    assert found(("f", 0.5, 70)) == [("AF", 0, 69)]
    assert found(("b", 1.5, 12)) == [("block", 0, 11), ("bradycardia", 0, 11)]
    assert found(("V", 0.4, 9)) == [("VT", 0, 8)]


def test_thresholds_can_be_changed():
    thresholds = USUAL._replace(pause_s=2.0, vt_bpm=80.0, run_beats=2)
    runs = SINUS, ("V", 0.7, 2), ("N", 2.1, 1), SINUS
    assert found(*runs, thresholds=thresholds) == [("pause", 11, 12), ("VT", 10, 11)]


def test_with_no_signal_a_tachycardia_has_no_known_origin():
    assert found(SINUS, ("S", 0.4, 6), SINUS, has_signal=False) == []


@pytest.mark.parametrize(("has_signal", "kept"), [(True, [1, 0, 1, 0]), (False, [1, 0, 0, 0])])
def test_a_long_interval_may_be_lost_signal(has_signal, kept):
    findings = np.int8([PLAIN, DISTURBED, PLAIN, PLAIN])
    trusted_s = trusted_intervals_s(np.array([4.0, 4.0, 70.0, 600.0]), findings, has_signal)
    assert np.isfinite(trusted_s).tolist() == kept


def test_spans_that_touch_are_joined():
    spans_s = np.array([[590.0, 600.0], [600.0, 610.0], [620.0, 630.0]])
    assert joined_spans(spans_s).tolist() == [[590, 610], [620, 630]]


def test_one_pause_or_false_beat_sets_no_extreme_rate():
    intervals_s = np.r_[[1.0] * 20, 5.0, [1.0] * 20, np.nan, [0.75] * 20, 0.2, [0.75] * 20]
    rates = heart_rates(intervals_s)
    assert rates[:3] == pytest.approx((60 / np.nanmean(intervals_s), 60, 80))
    assert rates.lowest_at < 41 < rates.highest_at


def test_a_few_intervals_have_one_rate_and_none_have_none():
    assert heart_rates(np.array([0.4, 0.5, 0.6]))[:3] == pytest.approx((120, 120, 120))
    assert np.isnan(heart_rates(np.array([np.nan]))[:3]).all()
