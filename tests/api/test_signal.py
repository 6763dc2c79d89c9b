import numpy as np
import pyarrow as pa
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from featurestore import delineate, detect_beats
from featurestore.api.signal import DELINEATORS, DETECTORS, classify_beats
from featurestore.errors import UsageError
from featurestore.signal.simulation import Episode, simulate

IN_ORDER = [
    "p_onset", "p_peak", "p_offset", "qrs_onset", "q_peak", "r_peak",
    "s_peak", "qrs_offset", "t_onset", "t_peak", "t_offset",
]  # fmt: skip
SIGNAL = simulate(duration_s=10).signal
recordings = st.builds(
    simulate,
    st.sampled_from(["normal", "af", "ectopic", "noise"]),
    duration_s=st.just(10),
    seed=st.integers(0, 10_000),
)


def points(table):
    return np.array([table[name].to_pylist() for name in IN_ORDER], float).T


def test_delineate_has_a_row_of_nullable_indices_for_each_beat():
    table = delineate(SIGNAL, 300)
    assert table.schema.types == [pa.int64()] * 11
    assert set(table.column_names) == set(IN_ORDER)
    assert table["r_peak"].to_pylist() == detect_beats(SIGNAL, 300).tolist()


@given(recordings, st.sampled_from([-1, 1]), st.floats(1e-3, 1e3), st.floats(-500, 500))
def test_polarity_scale_and_offset_change_no_time(ecg, sign, scale, offset):
    changed = sign * scale * ecg.signal + offset
    assert delineate(changed, ecg.fs_hz) == delineate(ecg.signal, ecg.fs_hz)


@given(st.integers(0, 10_000), st.sampled_from([100, 128, 257, 500, 2000]))
def test_resampling_changes_times_little(seed, fs):
    ecg = simulate(seed=seed, duration_s=20)
    signal = ecg.signal[ecg.beats[1] - 100 : ecg.beats[-2] + 100]
    before_s = points(delineate(signal, 300)) / 300
    after_s = (
        points(delineate(scipy.signal.resample_poly(signal, fs, 300, padtype="line"), fs)) / fs
    )
    changes_s = np.abs(after_s - before_s)
    assert changes_s[:, IN_ORDER.index("r_peak")].max() <= 0.01
    assert np.nanquantile(changes_s, 0.9) <= 0.012


@given(recordings)
def test_points_are_in_order_within_and_between_beats(ecg):
    found = points(delineate(ecg.signal, ecg.fs_hz)).ravel()
    assert (np.diff(found[~np.isnan(found)]) >= 0).all()


def awkward_signals():
    random = np.random.default_rng(0)
    yield from (np.zeros(count) for count in (0, 1, 2, 3000))
    yield from (random.normal(size=count) for count in (1, 2, 3, 7, 30, 100, 3000))
    yield from (SIGNAL * scale for scale in (1e-310, 1e-30, 1e30, 1e307))
    yield from (np.where(random.random(3000) < share, np.nan, SIGNAL) for share in (0.1, 0.9, 1))
    yield np.where(random.random(3000) < 0.01, np.inf, SIGNAL)
    yield np.resize([1.7e308, -1.7e308], 3000)
    yield np.arange(3000.0)
    yield np.sin(np.arange(3000) / 5)
    yield (np.arange(3000) % 61 == 0).astype(float)


@pytest.mark.parametrize("fs", [50, 300, 2000])
@pytest.mark.parametrize("method", DELINEATORS)
def test_no_signal_makes_delineate_raise_or_point_outside(method, fs):
    for signal in awkward_signals():
        found = points(delineate(signal, fs, method=method))
        assert not ((found < 0) | (found >= len(signal))).any()


@pytest.mark.parametrize("fs", [50, 300, 2000])
@pytest.mark.parametrize("method", DETECTORS)
def test_no_signal_makes_detect_beats_raise_or_lose_order(method, fs):
    for signal in awkward_signals():
        beats = detect_beats(signal, fs, method=method)
        assert beats.dtype == np.int64
        assert (np.diff([-1, *beats, len(signal)]) > 0).all()


@pytest.mark.parametrize("method", DETECTORS)
def test_every_detector_takes_either_polarity_and_finds_nothing_in_a_flat_line(method):
    beats = detect_beats(SIGNAL, 300, method=method)
    assert len(beats) >= 8
    np.testing.assert_array_equal(detect_beats(-SIGNAL, 300, method=method), beats)
    assert len(detect_beats(np.full(3000, 0.1), 300, method=method)) == 0


@pytest.mark.parametrize(
    "form",
    [
        SIGNAL.tolist(),
        (SIGNAL * 10_000).astype(np.int16),
        SIGNAL.astype(">f4"),
        SIGNAL[:, None],
        np.repeat(SIGNAL, 2)[::2],
        pa.array(SIGNAL),
        [None, *SIGNAL[1:]],
        np.ma.masked_greater(np.append(99, SIGNAL[1:]), 50),
    ],
    ids=lambda form: type(form).__name__,
)
def test_a_signal_may_come_in_any_form(form):
    np.testing.assert_array_equal(detect_beats(form, np.int32(300)), detect_beats(SIGNAL, 300))


@pytest.mark.parametrize("function", [detect_beats, delineate])
@pytest.mark.parametrize(
    ("signal", "fs", "method", "message"),
    [
        (np.zeros((100, 12)), 300, "default", r"one lead.*\(100, 12\)"),
        (3.0, 300, "default", "one lead"),
        ("record.dat", 300, "default", "real numbers"),
        (SIGNAL * 1j, 300, "default", "real numbers"),
        (SIGNAL, None, "default", "sampling rate in Hz"),
        (SIGNAL, "300", "default", "sampling rate in Hz"),
        (SIGNAL, np.nan, "default", "sampling rate in Hz"),
        (SIGNAL, 1 / 300, "default", "samples in a second"),
        (SIGNAL, np.inf, "default", "samples in a second"),
        (SIGNAL, 300, "xqrs", "choose from"),
    ],
)
def test_a_wrong_argument_is_named(function, signal, fs, method, message):
    with pytest.raises(UsageError, match=message):
        function(signal, fs, method=method)


def test_classify_beats_types_each_beat_that_is_detected():
    ecg = simulate(seed=1, duration_s=60, episodes=[Episode("pvc", 15), Episode("pac", 40)])
    table = classify_beats(ecg.signal, ecg.fs_hz)
    assert table.schema == pa.schema({"r_peak": pa.int64(), "beat_type": pa.string()})
    assert table["r_peak"].to_pylist() == detect_beats(ecg.signal, ecg.fs_hz).tolist()
    ectopic = [row for row in table.to_pylist() if row["beat_type"] != "N"]
    assert [row["beat_type"] for row in ectopic] == ["V", "S"]
    np.testing.assert_allclose(
        [row["r_peak"] for row in ectopic], ecg.beats[ecg.symbols != "N"], atol=3
    )


def test_no_signal_makes_classify_beats_raise():
    for signal in awkward_signals():
        assert set(classify_beats(signal, 300)["beat_type"].to_pylist()) <= set("NSVQ")


@pytest.mark.parametrize("method", DETECTORS)
def test_ventricular_fibrillation_has_no_beats(method):
    ecg = simulate(duration_s=60, episodes=[Episode("vf", 20, 20)])
    beats_s = detect_beats(ecg.signal, ecg.fs_hz, method=method) / ecg.fs_hz
    assert not ((beats_s > 21) & (beats_s < 39)).any()
    assert len(beats_s) >= len(ecg.beats) - 2
