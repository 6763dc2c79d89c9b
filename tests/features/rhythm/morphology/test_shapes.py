"""The kernels, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.signal

from featurestore.features.rhythm.morphology import shapes

ROWS = scipy.signal.detrend(np.random.default_rng(0).normal(size=(7, 20))).copy()


def test_cutting_follows_a_smooth_signal_between_its_samples():
    starts = np.array([10.25, 41.6])
    found = shapes.cut(np.sin(np.arange(100) / 5), starts, 1.7, 12)
    np.testing.assert_allclose(
        found, np.sin((starts[:, None] + 1.7 * np.arange(12)) / 5), atol=2e-4
    )


@pytest.mark.parametrize("fs_hz", [50, 128, 200, 257, 300, 360, 499.7, 1000])
def test_cutting_is_the_catmull_rom_spline_at_any_rate(fs_hz):
    signal, step = np.random.default_rng(2).normal(size=2000), fs_hz / 200
    spline = scipy.interpolate.CubicHermiteSpline(np.arange(2000), signal, np.gradient(signal))
    starts = np.array([-20.3, 700.0, 1900.9])
    positions = np.clip(starts[:, None] + step * np.arange(221), 1, 1997)
    np.testing.assert_allclose(shapes.cut(signal, starts, step, 221), spline(positions), atol=1e-9)


def test_cutting_holds_the_signal_beyond_its_ends():
    found = shapes.cut(np.arange(10.0), np.array([-50.0, 50.0]), 1.0, 2)
    assert found.tolist() == [[1, 1], [7, 7]]


def test_levelling_is_scipys_detrend():
    rows = np.random.default_rng(1).normal(size=(3, 30))
    expected = scipy.signal.detrend(rows[:, 4:24:2])
    np.testing.assert_allclose(shapes.levelled(rows, 4, 2, 10), expected, atol=1e-12)


def test_a_flat_row_is_levelled_to_exactly_zero():
    assert not shapes.levelled(np.full((1, 30), 0.1), 0, 1, 23).any()


def test_likeness_is_correlation_and_norms():
    found, norm = shapes.compare(ROWS, ROWS[0]), np.linalg.norm(ROWS[0])
    np.testing.assert_allclose(found.correlation, np.corrcoef(ROWS)[0])
    np.testing.assert_allclose(found.size, np.linalg.norm(ROWS, axis=1) / norm)
    np.testing.assert_allclose(found.distance, np.linalg.norm(ROWS - ROWS[0], axis=1) / norm)


def test_agreement_is_the_mean_correlation_of_the_eligible_pairs():
    expected = np.corrcoef(ROWS[:5])[np.triu_indices(5, 1)].mean()
    assert shapes.agreement(ROWS, np.arange(7) < 5) == pytest.approx(expected)


def test_the_consensus_ignores_an_outlier_and_the_ineligible():
    rows = ROWS[0] + 0.01 * ROWS
    rows[3] += 5
    weights = shapes.consensus_weights(rows, np.arange(7) != 6)
    assert weights[6] == 0
    np.testing.assert_allclose(np.average(rows, 0, weights), ROWS[0], atol=0.03)
