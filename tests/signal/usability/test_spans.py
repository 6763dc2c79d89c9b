import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from featurestore.signal.gaps import bridge_gaps, usable_stretches
from featurestore.signal.simulation import Episode, simulate
from featurestore.signal.usability.spans import (
    FIBRILLATION,
    NOISE,
    NOT_ECG,
    QUIET,
    find_unusable,
    outside_spans,
    unusable_reason,
    without_spans,
)

FS_HZ = 300.0
TIME_S = np.arange(round(30 * FS_HZ)) / FS_HZ
NO_INTERVALS = np.empty(0)


def spans_of(signal, fs_hz=FS_HZ):
    stretches = usable_stretches(signal, fs_hz)
    return find_unusable(bridge_gaps(signal, stretches), fs_hz, stretches)


def reason_of(signal, fs_hz=FS_HZ):
    return unusable_reason(spans_of(signal, fs_hz), np.isfinite(signal).sum(), NO_INTERVALS)


def white(seed=0):
    return np.random.default_rng(seed).standard_normal(len(TIME_S))


def pulse(rate_hz):
    phase = TIME_S * rate_hz % 1
    return np.exp(-(((phase - 0.25) / 0.12) ** 2)) + 0.35 * np.exp(-(((phase - 0.55) / 0.15) ** 2))


@pytest.mark.parametrize(
    ("rhythm", "rate_bpm"),
    [
        *(("normal", rate) for rate in (20, 60, 150, 240, 320)),
        *(("af", rate) for rate in (45, 170)),
        *(("vt", rate) for rate in (120, 170, 220)),
        *((rhythm, None) for rhythm in ("flutter", "paced", "bigeminy", "block", "complete_block")),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_an_ecg_has_no_span(rhythm, rate_bpm, seed):
    ecg = simulate(rhythm, fs_hz=FS_HZ, heart_rate_bpm=rate_bpm, seed=seed, noise_mv=0.02)
    assert (spans_of(ecg.signal)[:, 2] == QUIET).all()


@pytest.mark.parametrize("rr_s", [0.6, 1.0, 1.5])
@pytest.mark.parametrize("noise_mv", [0, 0.005])
def test_complexes_with_flat_p_and_t_waves_are_no_pops(rr_s, noise_mv):
    spikes = np.exp(-0.5 * ((TIME_S % rr_s - 0.3) / 0.01) ** 2)
    assert len(spans_of(spikes + noise_mv * white())) == 0


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_an_ecg_under_hum_has_no_span(mains_hz):
    signal = simulate(fs_hz=FS_HZ).signal + 2 * np.sin(2 * np.pi * mains_hz * TIME_S)
    assert len(spans_of(signal)) == 0


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (white(), "noise"),
        (white().cumsum(), "noise"),
        (np.rint(0.4 * white()), "noise"),
        (sosfiltfilt(butter(2, (20, 100), "band", fs=FS_HZ, output="sos"), white()), "noise"),
        (np.sin(2 * np.pi * 50 * TIME_S) + 3 * np.exp(-(TIME_S % 7.3) / 0.1), "noise"),
        (pulse(0.9), "not_ecg"),
        (pulse(1.9) + 0.005 * white(), "not_ecg"),
        (np.sin(2 * np.pi * 0.25 * TIME_S), "not_ecg"),
    ],
    ids=["white", "brown", "last bit", "muscle", "hum and pops", "pulse", "fast pulse", "breath"],
)
def test_what_is_no_ecg_says_why(signal, reason):
    assert reason_of(np.ascontiguousarray(signal)) == reason


@pytest.mark.parametrize("rate_bpm", [380, 480, 650])
def test_a_mouse_is_too_fast(rate_bpm):
    ecg = simulate(fs_hz=1000.0, duration_s=10, heart_rate_bpm=rate_bpm)
    assert reason_of(ecg.signal, ecg.fs_hz) == "too_fast"


@pytest.mark.parametrize("fs_hz", [100.0, 250.0, 1000.0])
@pytest.mark.parametrize("duration_s", [5, 30])
@pytest.mark.parametrize("noise_mv", [0.01, 0.05])
def test_fibrillation_is_never_mere_noise(fs_hz, duration_s, noise_mv):
    ecg = simulate("vf", fs_hz=fs_hz, duration_s=duration_s, noise_mv=noise_mv, seed=duration_s)
    assert reason_of(-1000 * ecg.signal + 5, fs_hz) == "fibrillation"


def test_fibrillation_is_timed_and_spoils_its_segment():
    signal = simulate(fs_hz=FS_HZ, episodes=[Episode("vf", 12, 8)]).signal
    [(start, stop, code)] = spans_of(signal)
    assert (start / FS_HZ, stop / FS_HZ) == pytest.approx((12, 20), abs=1)
    assert code == FIBRILLATION
    assert reason_of(signal) == "fibrillation"


@pytest.mark.parametrize(("noisy_s", "reason"), [(10, None), (20, "noise")])
def test_noise_spoils_a_segment_if_it_covers_most(noisy_s, reason):
    signal = simulate(fs_hz=FS_HZ).signal + 3 * white() * (noisy_s > TIME_S)
    [(start, stop, code)] = spans_of(signal)
    assert (start, stop / FS_HZ, code) == (0, pytest.approx(noisy_s, abs=1), NOISE)
    assert reason_of(signal) == reason


@pytest.mark.parametrize("kind", ["pause", "standstill"])
def test_a_pause_is_not_noise(kind):
    ecg = simulate(fs_hz=FS_HZ, duration_s=90, episodes=[Episode(kind, 20, 50)])
    spans = spans_of(ecg.signal)
    assert (spans[:, 2] == QUIET).all()
    assert outside_spans(ecg.beats, spans).all()


def test_a_lead_that_hums_is_no_pause():
    signal = simulate(fs_hz=FS_HZ).signal
    off = slice(round(10 * FS_HZ), round(22 * FS_HZ))
    signal[off] = (0.3 * np.sin(2 * np.pi * 50 * TIME_S) + 0.005 * white())[off]
    assert spans_of(signal)[:, 2].tolist() == [NOISE]


def test_no_span_lies_in_a_gap():
    signal = white()
    signal[3000:4500] = np.nan
    assert spans_of(signal).tolist() == [[0, 3000, NOISE], [4500, len(signal), NOISE]]


@pytest.mark.parametrize("signal", [np.empty(0), np.ones(1), white()[:300], np.zeros(9000)])
def test_too_little_signal_has_no_span(signal):
    assert spans_of(signal).shape == (0, 3)


def test_intervals_hold_across_quiet_spans_alone():
    stretches = np.array([[0, 100], [120, 300]])
    spans = np.array([[0, 10, NOISE], [40, 60, QUIET], [150, 170, NOISE], [170, 200, NOT_ECG]])
    assert without_spans(stretches, spans).tolist() == [[10, 100], [120, 150], [200, 300]]
    assert outside_spans(np.array([5, 10, 50, 170, 200]), spans).tolist() == [0, 1, 0, 0, 1]


@pytest.mark.parametrize(("rate_bpm", "reason"), [(325, None), (335, "too_fast")])
def test_the_beats_can_be_too_fast_as_well(rate_bpm, reason):
    assert unusable_reason(np.empty((0, 3), np.int64), 9000, np.full(99, 60 / rate_bpm)) == reason
