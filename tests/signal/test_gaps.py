import numpy as np
import pytest

from featurestore.signal.gaps import bridge_gaps, stretch_numbers, usable_stretches

FS_HZ = 100.0


def ramp(start=0, stop=0, value=np.nan):
    signal = np.arange(1000.0)
    signal[start:stop] = value
    return signal


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (ramp(), [[0, 1000]]),
        (ramp(500, 502), [[0, 1000]]),
        (ramp(500, 503), [[0, 500], [503, 1000]]),
        (ramp(500, 600, np.inf), [[0, 500], [600, 1000]]),
        (ramp(500, 649, -1), [[0, 1000]]),
        (ramp(500, 650, -1), [[0, 500], [650, 1000]]),
        (ramp(0, 200, -1), [[200, 1000]]),
        (ramp(900, 1000), [[0, 900]]),
        (ramp(0, 1000), []),
        (np.zeros(20), []),
        (np.zeros(0), []),
    ],
)
def test_gaps_are_runs_of_invalid_samples_and_flat_lines(signal, expected):
    assert usable_stretches(signal, FS_HZ).tolist() == expected


@pytest.mark.parametrize("signal", [ramp(500, 501), ramp(300, 700), ramp(300, 700, 5000)])
def test_a_bridge_is_a_straight_line(signal):
    np.testing.assert_allclose(bridge_gaps(signal, usable_stretches(signal, FS_HZ)), ramp())


def test_the_nearest_usable_value_fills_a_gap_at_an_end():
    signal = ramp(0, 100)
    signal[900:] = np.nan
    bridged = bridge_gaps(signal, usable_stretches(signal, FS_HZ))
    np.testing.assert_array_equal(bridged, ramp().clip(100, 899))


def test_samples_are_numbered_by_their_stretch():
    samples, stretches = np.array([0, 5, 9, 10, 20, 30]), np.array([[5, 10], [20, 30]])
    assert stretch_numbers(samples, stretches).tolist() == [-1, 0, 0, -1, 1, -1]
