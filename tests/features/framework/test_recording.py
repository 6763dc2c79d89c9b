import numpy as np
import pytest

from featurestore import compute_features
from featurestore.features.framework.recording import InMemory
from featurestore.features.framework.runner import Batch, Work
from featurestore.features.registry import resolve
from featurestore.signal.simulation import Episode, simulate


def tables(recording, names="beats,hrv,af"):
    batch = Batch(resolve(names), keyed=False)
    [result] = batch.compute([Work({}, recording)])
    assert result.failures == {}
    return batch.take()


def beats_alone(times_s, **given):
    blank = np.full(round(times_s[-1] * 1000) + 1, np.nan)
    return InMemory(blank, 1000.0, beat_times_s=times_s, has_signal=False, **given)


@pytest.mark.parametrize("duration_s", [60, 1300])
def test_given_beats_and_their_types_stand_in_for_the_detectors(duration_s):
    ecg = simulate(fs_hz=100, duration_s=duration_s)
    times_s = np.delete(ecg.times_s["r_peak"], 5)
    types = np.where(np.arange(len(times_s)) % 7 == 0, "V", "N")
    found = tables(InMemory(ecg.signal, 100.0, beat_times_s=times_s, beat_types=types))
    np.testing.assert_allclose(found["beats"]["r_peak_s"].to_numpy(), times_s, atol=1e-9)
    assert found["beats"]["beat_type"].to_pylist() == types.tolist()
    assert found["af"]["r_amplitude_mv"].null_count == 0


@pytest.mark.parametrize("count", [60, 1500])
def test_beats_alone_have_intervals_and_no_shapes(count):
    times_s = np.cumsum(np.resize([0.80, 0.82, 0.84], count))
    found = tables(beats_alone(times_s))
    np.testing.assert_allclose(
        found["beats"]["rr_ms"].to_numpy()[1:], np.diff(times_s) * 1000, atol=0.01
    )
    assert found["hrv"]["median_nn_ms"][0].as_py() == pytest.approx(820, abs=0.01)
    assert found["segments"].to_pylist()[0]["status"] == "ok"
    assert found["beats"]["r_amplitude_mv"].null_count == count
    assert found["af"]["r_amplitude_mv"].null_count == len(found["af"])


def test_no_interval_spans_a_stretch_in_which_given_beats_were_lost():
    times_s = np.concatenate([np.arange(1.0, 580), np.arange(650.0, 700)])
    found = tables(beats_alone(times_s, beat_gaps_s=np.array([[579.0, 650.0]])))
    assert np.nanmax(found["beats"]["rr_ms"].to_numpy()) == pytest.approx(1000)
    assert found["segments"]["reason"][20].as_py() == "flat"


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (np.zeros(9000), "flat"),
        (simulate(duration_s=1.5).signal, "too_few_beats"),
        (np.random.default_rng(0).normal(size=9000), "noise"),
        (np.sin(2 * np.pi * 0.3 * np.arange(9000) / 300), "not_ecg"),
        (simulate("vf").signal, "fibrillation"),
        (simulate(episodes=[Episode("vf", 18, 12)]).signal, "fibrillation"),
        (simulate(heart_rate_bpm=450).signal, "too_fast"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_segment_has_its_reason_and_no_rate_or_interval(signal, reason):
    found = compute_features(signal, 300)
    assert found["segments"].select(["status", "reason"]).to_pylist() == [
        {"status": "unusable", "reason": reason}
    ]
    row = found["rhythm"].to_pylist()[0] | found["hrv"].to_pylist()[0] | found["af"].to_pylist()[0]
    assert {row[name] for name in ("heart_rate_bpm", "rmssd_ms", "qt_ms")} == {None}
