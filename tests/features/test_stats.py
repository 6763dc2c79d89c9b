import numpy as np
import pytest
from scipy import signal as scipy_signal
from scipy import stats

from featurestore.features.framework.segment import Segment
from featurestore.features.stats import STATS, measure_stats, summarise
from featurestore.signal.simulation import simulate


def by_scipy(values):
    has_shape = np.ptp(values) > 0
    return [
        np.min(values),
        np.max(values),
        np.mean(values),
        *np.percentile(values, [50, 25, 75, 99]),
        np.ptp(values),
        np.std(values),
        stats.skew(values) if has_shape else np.nan,
        stats.kurtosis(values) if has_shape else np.nan,
    ]


def filtered(signal, band=(0.5, 40), order=5):
    sections = scipy_signal.butter(order, band, "bandpass", fs=300, output="sos")
    return scipy_signal.sosfiltfilt(sections, signal)


@pytest.mark.parametrize("seed", [3, 5])
def test_all_89_features_are_scipys(seed):
    ecg = simulate("ectopic", seed=seed, noise_mv=0.03)
    segment = Segment(ecg.signal, 300)
    signal, waves = filtered(ecg.signal), segment.waves

    def between(starts, ends):
        return (ends - starts)[(starts >= 0) & (ends >= 0)] / 0.3

    rr_samples = np.diff(segment.r_positions)
    reach = int(np.percentile(rr_samples, 25) / 2)
    whole = [signal[r - reach : r + reach] for r in segment.beats if reach <= r < 9000 - reach]
    series = {
        "p_wave": between(waves.p_onset, waves.p_offset),
        "qrs": between(waves.qrs_onset, waves.qrs_offset),
        "t_wave": between(waves.t_onset, waves.t_offset),
        "pr": between(waves.p_onset, waves.qrs_onset),
        "rr": rr_samples / 0.3,
        "rt": between(waves.qrs_onset, waves.t_onset),
        "beat_correlation": np.diagonal(np.corrcoef(whole), 1),
        "signal": signal,
    }
    expected = [len(ecg.beats), *(each for values in series.values() for each in by_scipy(values))]
    found = measure_stats(segment, **STATS.arguments)
    assert [name for name in found if "_min" in name] == [
        f"{name}_min{unit}" for name, unit in zip(series, ["_ms"] * 6 + ["", "_mv"], strict=True)
    ]
    assert len(expected) == 89
    assert list(found.values()) == pytest.approx(expected, rel=1e-5, abs=1e-7, nan_ok=True)


def test_the_names_say_which_statistic_is_which():
    summary = summarise(np.array([1.0, 2.0, 3.0, 4.0, 10.0]))
    assert (summary.min, summary.p25, summary.median, summary.mean) == (1, 2, 3, 4)
    assert (summary.p75, summary.p99, summary.max, summary.range) == (4, 9.76, 10, 9)


@pytest.mark.parametrize(
    ("values", "missing"),
    [
        ([1], {"range", "sd", "skewness", "kurtosis"}),
        ([1, 2], {"skewness", "kurtosis"}),
        ([1, 2, 4], {"kurtosis"}),
        ([0.1] * 7, {"skewness", "kurtosis"}),
    ],
)
def test_a_statistic_of_too_few_or_equal_values_is_missing(values, missing):
    summary = summarise(np.array(values, float))._asdict()
    assert {name for name, value in summary.items() if np.isnan(value)} == missing


def test_a_gap_adds_no_samples():
    signal = simulate(duration_s=60).signal
    whole = measure_stats(Segment(signal, 300), **STATS.arguments)
    signal[4000:13000] = np.nan
    broken = measure_stats(Segment(signal, 300), **STATS.arguments)
    assert broken["signal_sd_mv"] == pytest.approx(whole["signal_sd_mv"], rel=0.05)
    assert broken["rr_max_ms"] <= whole["rr_max_ms"]


def test_the_band_is_a_parameter():
    signal = simulate().signal
    found = measure_stats(Segment(signal, 300), low_hz=5.0, high_hz=15.0, order=2)
    assert found["signal_max_mv"] == pytest.approx(filtered(signal, (5, 15), 2).max())


def test_a_flat_line_has_no_beats_and_no_statistics(tables_of):
    row = tables_of([STATS], np.zeros(3000))["stats"].select(STATS.feature_names).to_pylist()[0]
    assert {name: value for name, value in row.items() if value is not None} == {"beat_count": 0}
