import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from featurestore.execution import partitions
from featurestore.execution.partitions import Pace, usual_s

SIZES = st.lists(st.integers(0, 10**9), min_size=1, max_size=200)


def places(slices):
    return [place for each in slices for place in range(each.start, each.stop)]


@given(SIZES, st.integers(1, 64), st.booleans())
def test_partitions_cover_every_item_once_and_are_bounded(sizes, slots, may_be_slow):
    times_s = usual_s(sizes)
    slices = list(partitions.cut(times_s, slots, may_be_slow))
    assert places(slices) == [*range(len(sizes))]
    assert all(times_s[each][:-1].sum() <= partitions.LONGEST_S for each in slices)


@given(SIZES, st.integers(1, 300))
def test_even_partitions_are_as_many_as_asked_and_none_is_empty(sizes, count):
    slices = list(partitions.even(usual_s(sizes), count))
    assert places(slices) == [*range(len(sizes))]
    assert len(slices) == min(count, len(sizes))
    assert all(each.stop > each.start for each in slices)


def test_partitions_start_large_and_end_small():
    slices = partitions.cut(usual_s(np.full(68_220, 18_000)), 2)
    lengths = [each.stop - each.start for each in slices]
    assert len(lengths) < 40
    assert lengths == sorted(lengths, reverse=True)
    assert lengths[-2] < lengths[0] / 10


def test_work_that_may_be_slow_reaches_every_slot_however_small_its_files():
    tiny = usual_s(np.full(12, 100))
    assert len(list(partitions.cut(tiny, 6))) == 1
    assert [each.stop - each.start for each in partitions.cut(tiny, 6, may_be_slow=True)] == [2] * 6


@pytest.mark.parametrize(("count", "total_s"), [(3, 0.5), (100, 20), (10_000, 10_000)])
def test_what_is_handed_back_becomes_a_bounded_number_of_partitions(count, total_s):
    slices = list(partitions.cut_again(count, total_s, slots=300))
    assert places(slices) == [*range(count)]
    assert min(total_s, partitions.MOST_PIECES) * 0.9 <= len(slices) <= partitions.MOST_PIECES


def stops_after(monkeypatch, seconds):
    """Return where a partition whose items take these times stops, and its guess of the rest."""
    clock = [0.0]
    monkeypatch.setattr(partitions.time, "monotonic", lambda: clock[0])
    times_s = np.full(len(seconds), 0.001)
    pace = Pace(times_s, times_s.sum(), crashes={})
    for done, item_s in enumerate(seconds, start=1):
        clock[0] += item_s
        if pace.should_stop(done):
            break
    return done, pace.rest_s


def test_a_partition_of_the_usual_speed_runs_to_its_end_though_its_imports_are_slow(monkeypatch):
    assert stops_after(monkeypatch, [5, *[0.002] * 2999])[0] == 3000


def test_a_slow_partition_stops_after_a_second_and_knows_what_is_left(monkeypatch):
    assert stops_after(monkeypatch, [0.25] * 100) == (5, pytest.approx(95 * 0.25))


def test_a_partition_that_turns_slow_late_stops_too(monkeypatch):
    done, _ = stops_after(monkeypatch, [0.001] * 2000 + [1] * 100)
    assert 2000 < done <= 2002
