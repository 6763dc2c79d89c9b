import collections
import itertools

import neurokit2 as nk
import numpy as np
import pytest

from featurestore.errors import UsageError
from featurestore.signal.simulation import (
    LABELS,
    TWELVE_LEADS,
    Episode,
    simulate,
    simulate_cohort,
    simulate_leads,
)

IN_ORDER = (
    "p_onset p_peak p_offset qrs_onset q_peak r_peak s_peak qrs_offset t_onset t_peak t_offset"
)


@pytest.mark.parametrize("rhythm", LABELS)
def test_a_seed_gives_one_recording(rhythm):
    first, again, other = (simulate(rhythm, seed=seed).signal for seed in (4, 4, 5))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_seed_gives_the_same_heart_at_any_rate():
    slow, fast = (simulate("ectopic", fs_hz=fs_hz, noise_mv=0) for fs_hz in (100, 1000))
    np.testing.assert_allclose(slow.signal, fast.signal[::10], atol=1e-9)


def test_an_outside_detector_finds_the_true_beats():
    ecg = simulate(fs_hz=500, seed=2)
    found = nk.ecg_peaks(nk.ecg_clean(ecg.signal, 500), 500)[1]["ECG_R_Peaks"]
    assert len(found) >= len(ecg.beats) - 2
    assert np.abs(found[:, None] - ecg.beats).min(axis=1).max() <= 2


@pytest.mark.parametrize("heart_rate_bpm", [20, 75, 220, 330, 600])
def test_the_waves_come_in_order_at_the_rate_asked_for(heart_rate_bpm):
    times_s = simulate(heart_rate_bpm=heart_rate_bpm, duration_s=90).times_s
    assert 60 / np.diff(times_s["r_peak"]).mean() == pytest.approx(heart_rate_bpm, rel=0.02)
    for earlier, later in itertools.pairwise(IN_ORDER.split()):
        assert (times_s[earlier][1:-1] < times_s[later][1:-1]).all()


def test_the_signal_is_level_between_a_t_offset_and_the_next_p_onset():
    ecg = simulate(heart_rate_bpm=60, noise_mv=0)
    start, stop = ecg.times_s["t_offset"][3] * 300, ecg.times_s["p_onset"][4] * 300
    rest = ecg.signal[int(start) : int(stop) + 2]
    assert not rest[1:-1].any()
    assert rest[[0, -1]].all()


def test_af_is_irregular_and_has_no_p_wave():
    ecg = simulate("af")
    rr_s = np.diff(ecg.times_s["r_peak"])
    assert rr_s.std() / rr_s.mean() > 0.1
    assert np.isnan(ecg.times_s["p_peak"]).all()


@pytest.mark.parametrize("seed", range(20))
def test_an_ectopic_recording_holds_an_early_beat(seed):
    ecg = simulate("ectopic", seed=seed, duration_s=10)
    rr_s = np.diff(ecg.times_s["r_peak"])
    early = ecg.symbols[1:] != "N"
    assert rr_s[early].max() < 0.95 * np.median(rr_s[~early])


def test_a_cohort_holds_every_class():
    labels = collections.Counter(ecg.label for ecg in simulate_cohort(100, duration_s=5))
    assert set(labels) == set("NAO~")
    assert labels.most_common(1)[0][0] == "N"


def test_an_unknown_rhythm_gets_the_nearest_name():
    with pytest.raises(UsageError, match="did you mean 'normal'"):
        simulate("normol")


def during(kind, rate_bpm=None):
    """Return a quiet recording at 75 a minute with an episode from 10 to 20 s, and its beats."""
    ecg = simulate(heart_rate_bpm=75, noise_mv=0, episodes=[Episode(kind, 10, 10, rate_bpm)])
    return ecg, (ecg.times_s["r_peak"] >= 10) & (ecg.times_s["r_peak"] < 20)


@pytest.mark.parametrize(
    ("kind", "symbol", "rate_bpm"),
    [("vt", "V", 180), ("svt", "A", 160), ("paced", "/", 70), ("complete_block", "E", 30)],
)
def test_a_run_has_its_own_rate_and_no_p_wave_leads_its_beats(kind, symbol, rate_bpm):
    ecg, inside = during(kind, rate_bpm)
    assert set(ecg.symbols[inside]) == {symbol}
    assert 60 / np.diff(ecg.times_s["r_peak"][inside]).mean() == pytest.approx(rate_bpm, rel=0.02)
    assert np.isnan(ecg.times_s["p_peak"][inside]).all()
    assert set(ecg.symbols[-10:]) == {"N"}


@pytest.mark.parametrize(
    ("kind", "low_mv", "high_mv"), [("pause", 0, 0), ("standstill", 0.05, 0.2), ("vf", 0.5, 3)]
)
def test_an_episode_without_beats_holds_nothing_or_p_waves_or_fibrillation(kind, low_mv, high_mv):
    ecg, inside = during(kind)
    assert not inside.any()
    assert low_mv <= np.ptp(ecg.signal[11 * 300 : 19 * 300]) <= high_mv


def test_block_halves_the_rate():
    ecg, inside = during("block")
    assert np.diff(ecg.times_s["r_peak"][inside]).mean() == pytest.approx(1.6, rel=0.05)


def test_in_bigeminy_every_second_beat_is_an_early_pvc():
    ecg, inside = during("bigeminy")
    assert "NVNVNVNVNV" in "".join(ecg.symbols[inside])
    assert np.diff(ecg.times_s["r_peak"])[ecg.symbols[1:] == "V"].max() < 0.72


@pytest.mark.parametrize("axis_deg", [-60, 0, 60, 130])
def test_twelve_leads_have_the_axis_asked_for(axis_deg):
    ecg = simulate_leads(axis_deg=axis_deg, noise_mv=0)
    r_mv = dict(zip(TWELVE_LEADS, ecg.signal[ecg.beats[3]], strict=True))
    # An augmented lead is shorter than a bipolar one by the factor sin(60 degrees).
    down_mv = r_mv["aVF"] / np.sin(np.pi / 3)
    assert np.degrees(np.arctan2(down_mv, r_mv["I"])) == pytest.approx(axis_deg)


def test_the_limb_leads_keep_einthovens_law_with_their_noise():
    i, ii, iii, avr, avl, avf = simulate_leads("ectopic", noise_mv=0.1).signal.T[:6]
    np.testing.assert_allclose(i + iii, ii, atol=1e-12)
    np.testing.assert_allclose(avr + avl + avf, 0, atol=1e-12)
