import numpy as np
import pytest

from featurestore import compute_features
from featurestore.signal.simulation import Episode, simulate

FS_HZ = 200.0
# The last ones lie across the edge of a segment, and AF across that of a block as well.
PLANTED = {
    "VT": Episode("vt", 40, 5, 160),
    "SVT": Episode("svt", 100, 8, 170),
    "block": Episode("block", 160, 10),
    "bradycardia": Episode("bradycardia", 230, 40, 40),
    "VF": Episode("vf", 350, 15),
    "pause": Episode("pause", 445, 8),
    "AF": Episode("af", 560, 90),
}


def episodes_of(signal, **options):
    return compute_features(signal, FS_HZ, "episodes", **options)["episodes"].to_pylist()


@pytest.fixture(scope="module")
def holter():
    episodes = list(PLANTED.values())
    return simulate(fs_hz=FS_HZ, duration_s=780, heart_rate_bpm=72, episodes=episodes)


@pytest.fixture(scope="module")
def rows(holter):
    return episodes_of(holter.signal)


def test_each_kind_is_found_once_where_it_is(rows):
    assert [row["kind"] for row in rows] == list(PLANTED)
    for row, planted in zip(rows, PLANTED.values(), strict=True):
        bounds_s = planted.start_s, planted.start_s + planted.duration_s
        tolerance_s = 4 if row["kind"] == "AF" else 2
        found_s = row["start_s"], row["start_s"] + row["duration_s"]
        assert found_s == pytest.approx(bounds_s, abs=tolerance_s), row["kind"]


def test_episodes_run_from_beat_to_beat_and_have_their_rates(holter, rows):
    time_s, by_kind = holter.times_s["r_peak"], {row["kind"]: row for row in rows}
    ventricular_s = time_s[holter.symbols == "V"]
    assert by_kind["VT"]["start_s"] == pytest.approx(ventricular_s[0], abs=0.02)
    assert by_kind["VT"]["beat_count"] == len(ventricular_s)
    before = np.searchsorted(time_s, 448) - 1
    assert by_kind["pause"]["start_s"] == pytest.approx(time_s[before], abs=0.01)
    assert by_kind["pause"]["duration_s"] == pytest.approx(np.diff(time_s)[before], abs=0.01)
    for kind in ("VT", "SVT", "bradycardia"):
        assert by_kind[kind]["mean_rate_bpm"] == pytest.approx(PLANTED[kind].rate_bpm, rel=0.06)
    af = by_kind["AF"]
    assert af["lowest_rate_bpm"] < af["mean_rate_bpm"] < af["highest_rate_bpm"]
    assert by_kind["VF"]["mean_rate_bpm"] is by_kind["VF"]["beat_count"] is None


def test_segments_change_nothing(holter, rows):
    assert episodes_of(holter.signal, segment_s=7) == rows


def test_thresholds_are_parameters(holter):
    define = "strict=episodes:pause_s=20,vt_bpm=200,af_s=120"
    kinds = compute_features(holter.signal, FS_HZ, [], define=define)["strict"]["kind"]
    assert kinds.to_pylist() == ["SVT", "block", "bradycardia", "VF"]


@pytest.mark.parametrize("lost", ["invalid", "flat", "noise", "hum", "saturated"])
def test_a_lost_signal_is_no_episode(lost):
    signal = simulate(fs_hz=FS_HZ, duration_s=100).signal
    since_s = np.arange(round(30 * FS_HZ)) / FS_HZ
    white = np.random.default_rng(0).standard_normal(len(since_s))
    signal[round(40 * FS_HZ) :][: len(since_s)] = {
        "invalid": np.nan,
        "flat": 0.0,
        "noise": 0.5 * white,
        "hum": np.sin(2 * np.pi * 50 * since_s) + 0.005 * white,
        "saturated": 5 * np.exp(-since_s / 3) + 0.005 * white,
    }[lost]
    assert episodes_of(signal) == []


@pytest.mark.parametrize(("rhythm", "kind"), [("af", "AF"), ("vf", "VF")])
def test_a_strip_of_ten_seconds_can_be_an_episode(rhythm, kind):
    [row] = episodes_of(simulate(rhythm, fs_hz=FS_HZ, duration_s=10).signal)
    assert row["kind"] == kind
    assert row["duration_s"] > 8


@pytest.mark.parametrize("rhythm", ["normal", "ectopic", "bigeminy", "atrial_bigeminy", "paced"])
def test_other_rhythms_are_no_episode(rhythm):
    assert episodes_of(simulate(rhythm, fs_hz=FS_HZ, duration_s=90, heart_rate_bpm=70).signal) == []
