import numpy as np
import pytest

from featurestore.signal.beat_types import BEAT_TYPES, classifier, classify, classify_intervals
from featurestore.signal.simulation import Episode, simulate, simulate_leads

TYPE_OF_SYMBOL = {"N": "N", "A": "S", "V": "V", "E": "V", "/": "Q"}


def letters(codes):
    return np.array(BEAT_TYPES)[codes]


def types_of(ecg, signal=None, others=()):
    times_s = ecg.times_s["r_peak"]
    signal = ecg.signal if signal is None else signal
    return letters(
        classify(signal, float(ecg.fs_hz), times_s * ecg.fs_hz, np.diff(times_s), others)
    )


def truth(ecg):
    return np.array([TYPE_OF_SYMBOL[symbol] for symbol in ecg.symbols])


def assert_mostly_right(found, expected, share=0.9):
    """The first beat has no interval to be early in, and the last may be cut short."""
    found, expected = found[1:-1], expected[1:-1]
    for letter in set(expected):
        assert (found[expected == letter] == letter).mean() >= share, "".join(found)


@pytest.mark.parametrize("fs_hz", [100, 300, 1000])
@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic", "bigeminy", "atrial_bigeminy"])
@pytest.mark.parametrize("seed", range(3))
def test_the_types_are_the_simulators(rhythm, fs_hz, seed):
    ecg = simulate(rhythm, fs_hz=fs_hz, seed=seed)
    assert_mostly_right(types_of(ecg), truth(ecg))


@pytest.mark.parametrize("rate_bpm", [25, 45, 150, 250])
def test_a_steady_rhythm_is_normal_at_any_rate(rate_bpm):
    assert set(types_of(simulate(heart_rate_bpm=rate_bpm, seed=1))[1:-1]) == {"N"}


@pytest.mark.parametrize("kind", ["svt", "vt", "paced"])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_longer_than_a_segment_is_typed_by_the_minutes_around_it(kind, seed):
    ecg = simulate(duration_s=240, seed=seed, episodes=[Episode(kind, 100, 40)])
    assert_mostly_right(types_of(ecg), truth(ecg), 0.85)


@pytest.mark.parametrize("seed", range(3))
def test_a_ventricular_shape_may_be_the_dominant_one(seed):
    ecg = simulate(duration_s=60, seed=seed, episodes=[Episode("vt", 10, 42)])
    assert (ecg.symbols == "V").mean() > 0.7
    assert_mostly_right(types_of(ecg), truth(ecg), 0.85)


def test_bundle_branch_block_is_normal():
    assert set(types_of(simulate(shape={"qrs_s": 0.15, "t_mv": -0.3}))[1:-1]) == {"N"}


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-6, 0), (3e4, -1e6)])
def test_polarity_unit_and_offset_change_nothing(gain, offset):
    ecg = simulate("ectopic", seed=5, noise_mv=0.05)
    assert (types_of(ecg, gain * ecg.signal + offset) == types_of(ecg)).all()


def test_blocks_give_the_types_of_the_whole(monkeypatch):
    ecg = simulate("ectopic", duration_s=900, fs_hz=100, seed=2)
    whole = types_of(ecg)
    monkeypatch.setattr(classifier, "BLOCK_BEATS", 300)
    assert (types_of(ecg) == whole).all()


@pytest.mark.parametrize("spoiler", [0.0, 0.5])
def test_another_lead_makes_up_for_a_flat_or_noisy_one(spoiler):
    ecg = simulate_leads("ectopic", seed=1, shape={"ectopic_symbol": "V", "ectopic_share": 0.15})
    good = ecg.signal[:, 1].copy()
    bad = np.random.default_rng(0).normal(0, spoiler, len(good))
    assert_mostly_right(types_of(ecg, bad, [good]), truth(ecg))
    assert_mostly_right(types_of(ecg, good, [bad]), truth(ecg))


@pytest.mark.parametrize("positions", [[], [0.0], [0.0, 9.0], [1.0, 1.0, 5.0]])
def test_any_beats_get_types(positions):
    positions = np.array(positions)
    for signal in (np.zeros(10), np.arange(10.0) ** 2):
        assert len(classify(signal, 50.0, positions, np.diff(positions) / 50)) == len(positions)


@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic", "bigeminy"])
@pytest.mark.parametrize("seed", range(3))
def test_intervals_alone_show_which_beats_are_premature(rhythm, seed):
    ecg = simulate(rhythm, duration_s=120, fs_hz=50, seed=seed)
    found = letters(classify_intervals(np.diff(ecg.times_s["r_peak"])))
    assert_mostly_right(found, np.where(ecg.symbols == "N", "N", "S"))
