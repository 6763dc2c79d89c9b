import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from featurestore.readers.tabular.sampling_rate import UnevenTimesError, fit_timebase

RATES_HZ = [100, 128, 130, 250, 257, 300, 360, 500, 512, 1000, 2000]


def positions(stamps_s):
    timebase = fit_timebase(stamps_s)
    lengths = np.diff([*timebase.first_rows, len(stamps_s)])
    shifts = np.repeat(timebase.first_samples - timebase.first_rows, lengths)
    return timebase.fs_hz, np.arange(len(stamps_s)) + shifts


@pytest.mark.parametrize("fs_hz", RATES_HZ)
@pytest.mark.parametrize("decimals", [0, 1, 2, 3, 6])
@pytest.mark.parametrize("start_s", [0, 1_700_000_000.37])
def test_rounded_stamps_give_the_exact_rate_and_no_gap(fs_hz, decimals, start_s):
    samples = np.arange(30 * fs_hz)
    found_hz, found = positions(np.round(start_s + samples / fs_hz, decimals))
    assert found_hz == fs_hz
    np.testing.assert_array_equal(found, samples)


@given(
    st.sampled_from(RATES_HZ[:8]), st.sampled_from([3, 4, 6]), st.floats(0, 0.1), st.integers(0, 99)
)
def test_dropped_samples_are_each_put_back(fs_hz, decimals, share, seed):
    is_kept = np.random.default_rng(seed).random(20 * fs_hz) >= share
    is_kept[0], is_kept[5 * fs_hz : 8 * fs_hz] = True, False
    samples = np.flatnonzero(is_kept)
    found_hz, found = positions(np.round(samples / fs_hz, decimals))
    assert found_hz == fs_hz
    np.testing.assert_array_equal(found, samples)


def test_a_rate_that_is_not_whole_stays_so():
    assert positions(np.round(np.arange(9000) / 129.94, 3))[0] == pytest.approx(129.94, abs=1e-3)


@pytest.mark.parametrize("packet", [1, 10, 73])
@pytest.mark.parametrize("spacing_s", [0, 1e-5])
def test_times_of_arrival_give_the_rate_and_the_one_real_gap(packet, spacing_s):
    samples = np.r_[0:2920, 4380:8760]
    delays_s = np.random.default_rng(packet).uniform(0, 0.9 * packet / 130, 8760)
    stamps_s = samples // packet * packet / 130 + delays_s[samples // packet]
    found_hz, found = positions(stamps_s + samples % packet * spacing_s)
    assert found_hz == 130
    assert np.count_nonzero(np.diff(found) > 1) == 1
    assert np.abs(found - samples).max() <= packet


@pytest.mark.parametrize(
    ("stamps_s", "words"),
    [
        (np.zeros(100), "hardly advances"),
        (np.arange(100.0)[::-1], "backwards"),
        (np.r_[0:4:0.004, 4:8:0.002], "not evenly"),
        (np.r_[0:4:0.004, 4:8:0.003], "not evenly"),
        (np.r_[0:4:0.004, 1e9], "spans more"),
    ],
)
def test_stamps_that_have_no_one_rate_are_refused(stamps_s, words):
    with pytest.raises(UnevenTimesError, match=words):
        fit_timebase(stamps_s)


def test_packets_whose_stamps_step_back_a_little_lose_no_sample_but_a_lost_packet():
    late_s = np.random.default_rng(0).choice([0, 0.023, 0.046], 60)
    samples = np.r_[: 30 * 73, 31 * 73 : 60 * 73]
    found_hz, found = positions(samples / 130 + late_s[samples // 73])
    assert found_hz == pytest.approx(130, abs=0.2)
    assert np.flatnonzero(np.diff(found) > 1).tolist() == [30 * 73 - 1]
    assert found[-1] == pytest.approx(samples[-1], abs=3)
