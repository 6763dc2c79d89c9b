import numpy as np
import pytest

from featurestore import compute_features
from featurestore.errors import UsageError
from featurestore.features.registry import DEFAULT_NAMES, built_in
from featurestore.signal.simulation import simulate

ECG = simulate(heart_rate_bpm=75)


def test_it_gives_the_stored_tables_less_the_recordings_keys():
    tables = compute_features(ECG.signal, 300)
    assert list(tables) == ["segments", *DEFAULT_NAMES]
    for name in DEFAULT_NAMES:
        assert ["dataset", "record_id", *tables[name].schema.names] == built_in(name).schema.names
    assert tables["hrv"]["mean_nn_ms"][0].as_py() == pytest.approx(800, abs=10)


@pytest.mark.parametrize("form", [list, np.float32, np.ma.array, lambda signal: signal[:, None]])
def test_it_takes_a_signal_in_any_usual_form_and_leaves_it_alone(form):
    signal = -ECG.signal
    beats = compute_features(form(signal), 300, ["beats"])["beats"]
    np.testing.assert_allclose(beats["r_peak_s"], ECG.times_s["r_peak"], atol=0.002)
    assert np.array_equal(signal, -ECG.signal)


def test_a_long_signal_is_cut_as_asked():
    tables = compute_features(np.tile(ECG.signal, 5), 300, "hrv", segment_s=60)
    assert tables["segments"]["start_s"].to_pylist() == [0, 60, 120]


@pytest.mark.parametrize(
    ("signal", "fs", "features", "message"),
    [
        (np.zeros((900, 2)), 300, None, "one lead"),
        (ECG.signal, 0, None, "fs is 0"),
        (ECG.signal, 300, ["hrvv"], "did you mean 'hrv'"),
    ],
)
def test_a_wrong_call_gets_its_cause(signal, fs, features, message):
    with pytest.raises(UsageError, match=message):
        compute_features(signal, fs, features)
