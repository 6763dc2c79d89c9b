import tracemalloc

import numpy as np
import pytest
import wfdb

from featurestore.errors import UsageError
from featurestore.features.beats import BEATS
from featurestore.features.framework import segment as segment_module
from featurestore.features.framework.recording import InMemory
from featurestore.features.framework.segment import Segment
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.framework.segmenting import check_segment_s, cut
from featurestore.features.framework.timeline import Timeline
from featurestore.features.registry import BUILT_IN, resolve
from featurestore.signal.qrs.detect import detect_beats
from featurestore.signal.simulation import Episode, simulate


def own(beats, segment):
    beats = beats - round(segment.start_s * segment.fs_hz)
    return beats[(beats >= 0) & (beats < segment.n_samples)]


def beats_in_blocks(signal, fs_hz, segment_s=30.0):
    segments = cut(InMemory(signal, fs_hz), segment_s)
    return np.concatenate([each.beats + round(each.start_s * fs_hz) for each in segments])


@pytest.mark.parametrize(
    ("duration_s", "segment_s", "expected"),
    [
        (120, 30, [120]),
        (120.01, 30, [30, 30, 30, 30, 0.01]),
        (150, 30, [30] * 5),
        (130, 50, [50, 50, 30]),
        (130, 3600, [130]),
        (1210, 7.5, [7.5] * 161 + [2.5]),
    ],
)
def test_only_recordings_over_two_minutes_are_cut(duration_s, segment_s, expected):
    signal = simulate(fs_hz=100, duration_s=duration_s).signal
    segments = list(cut(InMemory(signal, 100.0), segment_s))
    assert [each.duration_s for each in segments] == pytest.approx(expected)
    assert [each.start_s for each in segments] == pytest.approx(np.cumsum([0, *expected[:-1]]))


def test_at_an_uneven_rate_each_sample_is_in_one_segment():
    signal = simulate(fs_hz=130.07, duration_s=700).signal
    parts = [each.signal for each in cut(InMemory(signal, 130.07))]
    assert np.array_equal(np.concatenate(parts), signal)


@pytest.mark.parametrize("segment_s", [0, -30, 1.9, np.nan, np.inf])
def test_a_length_that_holds_no_rhythm_is_refused(segment_s):
    with pytest.raises(UsageError, match="--segment-s"):
        check_segment_s(segment_s)


@pytest.mark.parametrize("segment_s", [30, 47.3, 1000])
def test_blocks_find_the_simulators_beats_whatever_the_segments(segment_s):
    ecg = simulate("af", fs_hz=200, duration_s=1815, seed=1)
    beats = beats_in_blocks(ecg.signal, 200.0, segment_s)
    assert np.array_equal(beats, detect_beats(ecg.signal, 200.0))
    np.testing.assert_allclose(beats, ecg.beats, atol=1)


@pytest.mark.parametrize("shifts", [(0, -1), (-1, 0)], ids=["could be lost", "could be doubled"])
def test_a_beat_that_two_blocks_put_on_different_sides_of_a_seam_counts_once(monkeypatch, shifts):
    turns = iter(shifts * 2)

    def on_every_second(signal, fs_hz, stretches, coarse):
        return np.arange(100, len(signal) - 1, 100) + next(turns)

    monkeypatch.setattr(segment_module, "detect_beats", on_every_second)
    beats = beats_in_blocks(simulate(fs_hz=100, duration_s=2400).signal, 100.0)
    assert np.rint(beats / 100).tolist() == list(range(1, 2400))


def test_mitdb_beats_in_blocks_and_whole_differ_by_at_most_1_in_10_000(real_data):
    different = total = 0
    for header in sorted(real_data("mitdb").glob("*.hea")):
        signal = wfdb.rdrecord(header.with_suffix(""), channels=[0]).p_signal[:, 0].copy()
        whole, in_blocks = detect_beats(signal, 360.0), beats_in_blocks(signal, 360.0)
        segments = cut(InMemory(signal, 360.0))
        whole = whole[np.concatenate([each.shows(own(whole, each)) for each in segments])]
        different += len(np.setxor1d(whole, in_blocks))
        total += len(whole)
        # The detector's own seams fall in the same places, so look at each in a piece with none.
        for seam in (600 * 360, 1200 * 360):
            across = detect_beats(signal[seam - 21600 : seam + 21600], 360.0) + seam - 21600
            near = [beats[abs(beats - seam) < 3 * 360] for beats in (across, in_blocks)]
            assert len(near[0]) == len(near[1]), header.stem
    assert total > 50_000
    assert different <= total / 10_000


def test_a_rate_too_low_for_a_qrs_complex_is_unusable(tables_of):
    signal = simulate(fs_hz=25, duration_s=130).signal
    tables = tables_of(resolve(list(BUILT_IN)), signal, 25)
    assert set(tables["segments"]["status"].to_pylist()) == {"unusable"}
    assert len(tables["beats"]) == len(tables["compressed"]) == 0


def test_memory_does_not_depend_on_length():
    pattern = simulate(fs_hz=100, duration_s=60).signal

    class Endless:
        fs_hz, calibrated, has_signal, beat_times_s, lead_names = 100.0, True, True, None, ()

        def __init__(self, hours):
            self.n_samples = hours * 3600 * 100

        def read(self, start, stop):
            return pattern.take(np.arange(start, stop), mode="wrap")

    def peak_bytes(hours):
        tracemalloc.start()
        assert all(segment.status == "ok" for segment in cut(Endless(hours)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1)
    assert peak_bytes(6) < 1.1 * peak_bytes(1)


def test_a_segment_of_a_long_recording_has_no_edges():
    ecg = simulate(duration_s=150, seed=2)
    whole, third = Segment(ecg.signal, 300), list(cut(InMemory(ecg.signal, 300.0)))[2]
    np.testing.assert_allclose(third.upright, whole.upright[18000:27000], atol=0.02)
    for points in third.waves.points:
        assert len(points) == len(third.beats)
        assert ((points >= -1) & (points < 9000)).all()


def test_a_long_pause_across_a_seam_is_measured(tables_of):
    ecg = simulate(duration_s=150, heart_rate_bpm=60)
    before, after = (ecg.beats[ecg.beats < 300 * time_s][-1] for time_s in (55, 63))
    pause = slice(before + 150, after - 100)
    noise = ecg.signal - simulate(duration_s=150, heart_rate_bpm=60, noise_mv=0).signal
    ecg.signal[pause] = noise[pause]
    rr_ms = tables_of([BEATS], ecg.signal)["beats"]["rr_ms"].to_numpy()
    assert np.nanmax(rr_ms) == pytest.approx((after - before) / 0.3, abs=5)


def test_each_segment_has_its_own_status_and_polarity(tables_of):
    signal = simulate(duration_s=180).signal
    signal[9000:18000] = np.nan
    signal[36000:] *= -1
    table = tables_of([SEGMENTS], signal)["segments"]
    assert table["status"].to_pylist() == ["ok", "unusable", "ok", "ok", "ok", "ok"]
    assert table["inverted"].to_pylist() == [False, None, False, False, True, True]
    assert table["usable_s"].to_pylist() == [30, 0, 30, 30, 30, 30]


def test_a_second_is_unusable_at_any_heart_rate():
    segment = Segment(simulate(heart_rate_bpm=220, duration_s=1.2).signal, 300)
    assert len(segment.rr_s) >= 2
    assert segment.status == "unusable"


def test_resampling_keeps_the_gaps():
    signal = simulate().signal
    signal[3000:3900] = np.nan
    assert Segment(signal, 300).resampled(150).stretches.tolist() == [[0, 1500], [1950, 4500]]


@pytest.mark.parametrize(("start_s", "pause_s"), [(28, 4), (55, 41), (560, 70), (595, 12)])
def test_no_interval_is_lost_at_a_segments_edge_or_a_blocks(start_s, pause_s):
    ecg = simulate(fs_hz=125, duration_s=800, episodes=[Episode("pause", start_s, pause_s)])
    segments = list(cut(InMemory(ecg.signal, 125.0)))
    rr_s = np.concatenate([each.rr_s for each in segments])
    np.testing.assert_allclose(rr_s, np.diff(ecg.times_s["r_peak"]), atol=0.01)
    assert all(len(each.intervals_s) == max(len(each.beats) - 1, 0) for each in segments)


def test_the_longest_interval_of_a_set_is_the_pause_that_ends_in_its_segment(tables_of):
    ecg = simulate(fs_hz=125, duration_s=150, episodes=[Episode("pause", 25, 41)])
    tables = tables_of(resolve("beats,stats"), ecg.signal, 125)
    longest_ms = 1000 * np.diff(ecg.times_s["r_peak"]).max()
    assert tables["segments"]["reason"].to_pylist() == [None, "too_few_beats", None, None, None]
    assert tables["stats"]["rr_max_ms"][2].as_py() == pytest.approx(longest_ms, abs=10)
    assert np.nanmax(tables["beats"]["rr_ms"].to_numpy()) == pytest.approx(longest_ms, abs=10)


@pytest.mark.parametrize(("start_s", "stop_s"), [(590, 610), (500, 560), (100, 1290)])
def test_no_interval_spans_lost_signal_however_many_blocks_it_covers(start_s, stop_s):
    signal = simulate(fs_hz=100, duration_s=1400).signal
    signal[start_s * 100 : stop_s * 100] = np.nan
    segments = list(cut(InMemory(signal, 100.0)))
    assert max(each.rr_s.max(initial=0) for each in segments) < 1.5
    assert sum(each.usable_s for each in segments) == pytest.approx(1400 - (stop_s - start_s))


def test_spans_are_the_segments_even_if_they_overlap_or_pass_the_end():
    ecg = simulate(fs_hz=100, duration_s=2000)
    spans = [(10.0, 70.0), (40.0, 50.0), (1500.0, 1900.0), (1990.0, 2100.0), (2500.0, 2600.0)]
    segments = list(cut(InMemory(ecg.signal, 100.0), spans=spans))
    assert [each.start_s for each in segments] == [10, 40, 1500, 1990, 2500]
    assert [each.duration_s for each in segments] == [60, 10, 400, 10, 0]
    assert [each.reason for each in segments] == [None] * 4 + ["too_few_beats"]
    for each in segments:
        assert np.array_equal(each.beats, own(detect_beats(ecg.signal, 100.0), each))


@pytest.mark.parametrize(("split_above_s", "count"), [(0, 3), (89, 3), (90, 1)])
def test_the_length_above_which_a_recording_is_cut_can_be_moved(split_above_s, count):
    recording = InMemory(simulate(fs_hz=100, duration_s=90).signal, 100.0)
    assert len(list(cut(recording, 30, split_above_s))) == count


def test_the_timeline_is_the_same_however_the_recording_is_cut():
    recording, timelines = (
        InMemory(simulate("ectopic", fs_hz=100, duration_s=1300).signal, 100.0),
        [],
    )
    for options in ({"segment_s": 30}, {"segment_s": 77.7}, {"spans": [(5, 15)]}):
        list(cut(recording, timeline=(parts := []), **options))
        timelines.append(vars(Timeline.joined(parts)))
    np.testing.assert_equal(timelines[1], timelines[0])
    np.testing.assert_equal(timelines[2], timelines[0])
