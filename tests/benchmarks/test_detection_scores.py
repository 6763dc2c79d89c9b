import numpy as np
import pytest

from benchmarks.detection_scores import compare


def test_points_pair_one_to_one_with_the_closest_first():
    agreement = compare([1000, 2000, 3000], [900, 1010, 2151, 2850, np.nan], 1000.0)
    assert agreement.errors_ms == (10, -150)
    assert (agreement.missed, agreement.invented) == (1, 2)
    assert agreement.f1_percent == pytest.approx(400 / 7)
    assert (agreement.mean_ms, agreement.sd_ms) == (-70, 80)


def test_a_point_outside_the_marked_span_may_pair_but_is_never_invented():
    agreement = compare([1000], [100, 990, 1500], 1000.0, span=(1000, 2000))
    assert (agreement.errors_ms, agreement.invented) == ((-10,), 1)


def test_agreements_pool():
    total = compare([1000], [1020], 1000.0) + compare([5], [], 1000.0)
    assert (total.errors_ms, total.missed, total.invented) == ((20,), 1, 0)
