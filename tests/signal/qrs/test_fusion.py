import numpy as np
import pytest

from benchmarks.detection_scores import compare
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.qrs.fusion import detect_beats_in_leads
from featurestore.signal.simulation import Episode, simulate, simulate_leads

ECG = simulate_leads("ectopic", fs_hz=250.0, seed=1)
LEAD_II, V2, V5 = 1, 7, 10
NOISE = simulate("noise", fs_hz=250.0, seed=9, shape={"r_mv": 0, "q_mv": 0, "s_mv": 0}).signal


def assert_finds(signals, ecg=ECG, reference=0, within_ms=50):
    span = (0.1 * ecg.fs_hz, len(signals) - 0.1 * ecg.fs_hz)
    inner = ecg.beats[(ecg.beats >= span[0]) & (ecg.beats <= span[1])]
    agreement = compare(
        inner, detect_beats_in_leads(signals, ecg.fs_hz, reference), ecg.fs_hz, span
    )
    assert (agreement.missed, agreement.invented) == (0, 0)
    assert np.abs(agreement.errors_ms).max() <= within_ms


@pytest.mark.parametrize("reference", [LEAD_II, V2])
def test_beats_are_marked_at_the_reference_leads_r_peaks(reference):
    alone = detect_beats(ECG.signal[:, reference].copy(), ECG.fs_hz)
    np.testing.assert_array_equal(detect_beats_in_leads(ECG.signal, ECG.fs_hz, reference), alone)


@pytest.mark.parametrize("fault", [0.0, np.nan, NOISE], ids=["flat", "invalid", "noise"])
@pytest.mark.parametrize("columns", [[LEAD_II, V5], list(range(12))], ids=["2", "12"])
@pytest.mark.parametrize("spoilt", [0, 1])
def test_a_dead_or_noisy_lead_does_no_harm(fault, columns, spoilt):
    signals = ECG.signal[:, columns]
    signals[:, spoilt] = fault
    assert_finds(signals)


@pytest.mark.parametrize("fault", [np.nan, 3 * NOISE[:3750]], ids=["gap", "noise"])
def test_leads_that_fail_by_turns_lose_no_beat(fault):
    signals = ECG.signal[:, [LEAD_II, V5]]
    signals[:3750, 0] = signals[3750:, 1] = fault
    assert_finds(signals)


def test_beats_in_the_reference_leads_gap_keep_its_timing():
    signals = ECG.signal[:, [LEAD_II, V5]]
    signals[:, 1] = np.roll(signals[:, 1], 8)
    signals[ECG.beats[10] + 100 : ECG.beats[20] + 100, 0] = np.nan
    assert_finds(signals, within_ms=8)


def test_an_artefact_in_one_lead_is_outvoted():
    ecg = simulate_leads(fs_hz=250.0, heart_rate_bpm=50)
    signals, at = ecg.signal[:, [LEAD_II, V2, V5]], ecg.beats[10] + 150
    # A copy of a complex, which that lead alone can't tell from a beat.
    signals[at - 15 : at + 15, 0] += signals[at - 165 : at - 135, 0] - signals[at - 165, 0]
    assert len(detect_beats(signals[:, 0].copy(), 250.0)) == len(ecg.beats) + 1
    assert_finds(signals, ecg)


def test_a_standstill_stays_empty():
    ecg = simulate_leads(fs_hz=250.0, episodes=[Episode("standstill", 10, 9)])
    assert_finds(ecg.signal, ecg, LEAD_II)


def test_a_long_signal_is_taken_in_blocks():
    ecg = simulate_leads(fs_hz=100.0, duration_s=700)
    assert_finds(ecg.signal[:, [LEAD_II, V5]], ecg)


@pytest.mark.parametrize("length", [0, 1, 30, 2500])
def test_flat_leads_have_no_beats(length):
    assert len(detect_beats_in_leads(np.zeros((length, 3)), 250.0)) == 0
