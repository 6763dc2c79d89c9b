from dataclasses import replace

import numpy as np
import pytest

from featurestore import compute_features
from featurestore.features.framework.timeline import Timeline
from featurestore.features.summary import SUMMARY, summarise
from featurestore.signal.beat_types import BEAT_TYPES
from featurestore.signal.simulation import Episode, simulate


def summary_of(signal, fs_hz=200.0):
    [row] = compute_features(signal, fs_hz, "summary")["summary"].to_pylist()
    return row


def timeline(interval_s, types=None):
    """The first beat is at 0.5 s, and the last 0.5 s before the end."""
    time_s = np.r_[0, interval_s].cumsum() + 0.5
    return Timeline(
        duration_s=time_s[-1] + 0.5,
        time_s=time_s,
        interval_s=np.r_[np.nan, interval_s],
        beat_types=np.array([BEAT_TYPES.index(each) for each in types or "N" * len(time_s)]),
        in_af=np.zeros(len(time_s), bool),
        findings=np.zeros(len(time_s), np.int8),
        has_signal=True,
        fibrillation_s=np.empty((0, 2)),
    )


def row_of(timeline):
    return dict(summarise(timeline, **SUMMARY.arguments))


def test_a_simulated_holter_is_summed_up():
    episodes = [
        Episode("bradycardia", 60, 40, 42),
        Episode("pvc", 130),
        Episode("vt", 170, 8, 180),
        Episode("pause", 238, 4),
        Episode("af", 400, 100, 100),
    ]
    ecg = simulate(fs_hz=200.0, duration_s=800, heart_rate_bpm=70, episodes=episodes)
    ecg.signal[120_000:130_000] = np.nan
    time_s, row = ecg.times_s["r_peak"], summary_of(ecg.signal)
    assert row["analysed_s"] + row["lost_s"] == pytest.approx(800)
    assert 50 < row["lost_s"] < 52.5
    assert row["total_beat_count"] == pytest.approx(((time_s < 600) | (time_s > 650)).sum(), abs=1)
    assert (row["v_beat_count"], row["v_run_count"]) == ((ecg.symbols == "V").sum(), 1)
    assert (row["lowest_hr_bpm"], row["highest_hr_bpm"]) == pytest.approx((42, 180), rel=0.06)
    assert 60 < row["lowest_hr_at_s"] < 100
    assert 170 < row["highest_hr_at_s"] < 178
    assert row["longest_rr_ms"] == pytest.approx(1000 * np.diff(time_s).max(), abs=10)
    assert row["longest_rr_at_s"] == pytest.approx(time_s[np.diff(time_s).argmax()], abs=0.01)
    assert row["af_burden_percent"] == pytest.approx(100 * 100 / 750, abs=1)
    assert row["longest_af_s"] == pytest.approx(100, abs=6)
    kinds = ("af", "pause", "bradycardia", "vt", "svt", "block", "vf")
    assert [row[f"{kind}_episode_count"] for kind in kinds] == [1, 1, 1, 1, 0, 0, 0]


def test_beats_couplets_and_runs_are_counted():
    types = "NVNVVNVVVNSSNSSNSSSSNQNN"
    row = row_of(timeline(np.full(len(types) - 1, 0.8), types))
    assert [row[f"{each.lower()}_beat_count"] for each in BEAT_TYPES] == list(
        map(types.count, BEAT_TYPES)
    )
    assert [
        row[name] for name in ("v_couplet_count", "v_run_count", "s_couplet_count", "s_run_count")
    ] == [1, 1, 2, 1]
    assert (row["v_burden_percent"], row["s_burden_percent"]) == pytest.approx((25, 100 / 3))
    assert (row["mean_hr_bpm"], row["lost_s"]) == pytest.approx((75, 0))


def test_hrv_is_the_task_forces_on_nn_intervals():
    beat = np.arange(1500)
    interval_s = 0.8 + 0.1 * np.sin(beat / 200) + 0.02 * np.sin(beat)
    types = ["N"] * (len(beat) + 1)
    types[700], interval_s[699], interval_s[700] = "V", 0.4, 1.1
    whole = timeline(interval_s, types)
    nn_ms, windows = (
        np.delete(each, [699, 700]) for each in (interval_s * 1000, whole.time_s[1:] // 300)
    )
    parts = [nn_ms[windows == window] for window in range(4)]  # the fifth is nearly empty
    row = row_of(whole)
    assert row["overall_sdnn_ms"] == pytest.approx(nn_ms.std(ddof=1))
    assert row["sdann_ms"] == pytest.approx(np.std([part.mean() for part in parts], ddof=1))
    assert row["sdnn_index_ms"] == pytest.approx(np.mean([part.std(ddof=1) for part in parts]))


def test_hrv_is_null_in_af_and_sdann_in_one_window():
    short = timeline(0.8 + 0.02 * np.sin(np.arange(300)))
    assert np.isnan(row_of(short)["sdann_ms"])
    assert row_of(short)["sdnn_index_ms"] == pytest.approx(row_of(short)["overall_sdnn_ms"])
    row = row_of(replace(short, in_af=~short.in_af))
    assert row["af_burden_percent"] == pytest.approx(100)
    assert np.isnan(row["overall_sdnn_ms"])


def test_what_needs_a_signal_is_null_without_one():
    row = row_of(replace(timeline(np.full(100, 0.8)), has_signal=False))
    assert np.isnan(
        [row[name] for name in ("v_beat_count", "vt_episode_count", "vf_s", "block_episode_count")]
    ).all()
    assert (row["pause_episode_count"], row["af_burden_percent"]) == (0, 0)


@pytest.mark.parametrize("signal", [np.zeros(6000), np.random.default_rng(0).normal(size=6000)])
def test_a_recording_with_no_ecg_has_nulls_and_no_zeros(signal):
    known = {name: value for name, value in summary_of(signal).items() if value is not None}
    assert known == {"analysed_s": 0, "lost_s": 30}


def test_fibrillation_is_analysed_time_with_no_rate():
    row = summary_of(simulate("vf", fs_hz=200.0).signal)
    known = {name: value for name, value in row.items() if value is not None}
    assert known == {"analysed_s": 30, "lost_s": 0, "vf_episode_count": 1, "vf_s": 30}
