import numpy as np
import pytest

from featurestore.signal.multilead import median_beat
from featurestore.signal.multilead.fiducials import ANCHOR, BEAT_LENGTH
from featurestore.signal.multilead.leads import Leads
from featurestore.signal.simulation import TWELVE_LEADS, simulate_leads

ECG = simulate_leads(fs_hz=500, duration_s=12, heart_rate_bpm=60, noise_mv=0.002)
POSITIONS = ECG.times_s["r_peak"] * 500


def median_of(signal, positions=POSITIONS):
    leads = Leads(TWELVE_LEADS, signal.T)
    return median_beat.find_median_beat(leads, 500.0, positions, np.zeros(len(positions), int))


@pytest.mark.parametrize("count", [2, 3, 7, 12, 16, 21])
def test_the_sorting_network_gives_numpys_median(count):
    beats = np.random.default_rng(count).normal(size=(count, BEAT_LENGTH)).astype(np.float32)
    expected, found = np.median(beats, axis=0), np.empty(BEAT_LENGTH)
    median_beat._median_of(beats, found)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_marks_that_stray_to_the_s_wave_are_aligned_again():
    strayed = POSITIONS + 15 * (np.arange(len(POSITIONS)) % 3 == 1)
    exact, found = median_of(ECG.signal), median_of(ECG.signal, strayed)
    assert found.n_beats == exact.n_beats
    assert found.samples[1].max() == pytest.approx(exact.samples[1].max(), rel=0.02)


def test_beats_of_another_shape_are_left_out():
    signal = ECG.signal.copy()
    for beat in ECG.beats[[2, 5, 6]]:
        signal[beat - 40 : beat + 40] *= -1
    exact, found = median_of(ECG.signal), median_of(signal)
    assert found.n_beats == exact.n_beats - 3
    assert found.samples[1, ANCHOR] == pytest.approx(exact.samples[1, ANCHOR], rel=0.05)


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_beats_give_no_live_lead(count):
    assert not median_of(ECG.signal, POSITIONS[3 : 3 + count]).is_live.any()
