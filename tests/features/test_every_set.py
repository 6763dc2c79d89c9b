"""What must hold of every feature set that the package declares."""

import collections
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from featurestore.features.framework.declaration import NAME_PATTERN
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.features.registry import BUILT_IN, DEFAULT_NAMES, built_in, resolve
from featurestore.signal.multilead.leads import Leads
from featurestore.signal.simulation import TWELVE_LEADS, Episode, simulate, simulate_leads

UNITS = {"s", "ms", "ms2", "mv", "mv2", "hz", "bpm", "percent", "ratio", "count", "nats", "db"}
UNITS |= {"deg", "nu", "lead"}
PURE_NUMBERS = {"skewness", "kurtosis", "correlation", "probability", "evidence", "samples", "piv"}
ECG = simulate("ectopic", seed=3)
OF_LEADS = ("leads", "multilead", "lead_waveforms")
# The paper's vectors are of the signal as it is, against a threshold in mV.
INVARIANT = [name for name in BUILT_IN if name not in ("compressed", *OF_LEADS)]
GAINS = (-1.0, 0.001, -0.37, 1000.0)
OFFSETS_MV = (0.0, 5.0, -300.0)
VARIANTS = [
    "a=windows:filter=sombrero,search=subsequence-adjusted,fs_hz=150,m=1",
    "b=windows:filter=bandpass,baseline_radius=0,qs_radius=600,pt_radius=0,m=2,stride=7",
    "c=af:filter=boscarino,detector=pan-tompkins,delineator=slope",
    "d=stats:low_hz=10,high_hz=1000,order=1",
]


def with_gap(signal, start, stop, value=np.nan):
    changed = signal.copy()
    changed[start:stop] = value
    return changed


AWKWARD = {
    "empty": [],
    "one sample": [0.3],
    "flat": np.full(9000, 2.0),
    "invalid": np.full(9000, np.nan),
    "one second": ECG.signal[:300],
    "three seconds": ECG.signal[:900],
    "gap": with_gap(ECG.signal, 3000, 3900),
    "infinite": with_gap(ECG.signal, 3000, 3900, np.inf),
    "lead off": with_gap(ECG.signal, 0, 2400, 5.0),
    "shredded": np.where(np.arange(9000) % 200 < 20, np.nan, ECG.signal),
    "huge": ECG.signal * 1e30,
    "tiny": ECG.signal * 1e-30,
    "vanishing": ECG.signal * 1e-170,
    "noise": simulate("noise").signal,
    "metronome": np.tile(ECG.signal[:256], 35),
    "long": with_gap(simulate("af", duration_s=150.1).signal, 8000, 19000),
}


@pytest.fixture(scope="module", params=BUILT_IN)
def declared(request):
    return built_in(request.param)


@pytest.fixture(scope="module")
def everything():
    return resolve(list(BUILT_IN), VARIANTS)


def numbers(column):
    if pa.types.is_string(column.type):
        return np.array([sum(word.encode()) for word in column.to_pylist()], float)
    flat = pc.list_flatten(column) if pa.types.is_list(column.type) else column
    return flat.to_numpy().astype(float)


def assert_sound(sets, tables):
    for declared in sets:
        table = tables[declared.name]
        table.validate(full=True)
        assert table.schema.equals(declared.schema, check_metadata=True)
        if declared.grain == "segment":
            assert table["segment"].equals(tables["segments"]["segment"])
        for column in declared.columns:
            assert np.isfinite(numbers(table[column.name].drop_null())).all(), column.name


def test_each_column_has_a_unit_and_a_description(declared):
    for column in declared.columns:
        words = column.name.split("_")
        assert NAME_PATTERN.fullmatch(column.name)
        is_number = not (column.words or column.type == pa.bool_())
        assert words[-1] in UNITS or PURE_NUMBERS & {*words} or not is_number, column.name
        assert column.description.endswith("."), column.name
        assert column.field.metadata[b"description"].decode() == column.description


def test_subsets_name_columns_that_a_model_can_use(declared):
    assert declared.feature_names or declared.grain == "episode"
    for names in declared.subsets.values():
        assert set(names) <= set(declared.feature_names)


def test_no_two_segment_tables_share_a_column_name():
    sets = [SEGMENTS, *(each for each in resolve(list(BUILT_IN)) if each.grain == "segment")]
    names = collections.Counter(column.name for each in sets for column in each.columns)
    assert [name for name, count in names.items() if count > 1] == []


def test_a_set_can_be_sent_to_a_worker(declared):
    assert pickle.loads(pickle.dumps(declared)) == declared


@pytest.mark.parametrize("signal", AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_signal_gives_sound_tables(everything, tables_of, signal):
    assert_sound(everything, tables_of(everything, signal))


@pytest.mark.parametrize("signal", AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_lead_beside_good_ones_or_alone_gives_sound_tables(
    everything, tables_of, signal
):
    good = np.resize(ECG.signal, len(signal))
    for first, second in ((signal, good), (good, signal), (signal, signal)):
        leads = Leads(("II", "I", "V1"), np.array([first, second, second], float))
        assert_sound(everything, tables_of(everything, first, leads=leads))


@settings(max_examples=25)
@given(
    pattern=arrays(float, st.integers(1, 300), elements=st.floats(-9, 9) | st.just(np.nan)),
    length=st.integers(0, 4000),
    fs_hz=st.sampled_from([20.0, 50.0, 100.0, 257.3, 2000.0]),
)
def test_any_signal_gives_sound_tables(everything, tables_of, pattern, length, fs_hz):
    assert_sound(everything, tables_of(everything, np.resize(pattern, length), fs_hz))


@pytest.mark.parametrize("name", ["af", "hrv", "waveform"])
@pytest.mark.parametrize("kind", ["flat", "invalid", "one second"])
def test_an_unusable_segment_has_a_row_of_nulls(tables_of, name, kind):
    tables = tables_of([built_in(name)], AWKWARD[kind])
    assert tables["segments"]["status"].to_pylist() == ["unusable"]
    assert set(tables[name].select(built_in(name).feature_names).to_pylist()[0].values()) == {None}


def test_an_unknown_unit_nulls_the_amplitudes_and_nothing_else(tables_of, declared):
    ecg = simulate_leads("ectopic", seed=3, episodes=[Episode("pause", 10, 4)])
    leads = Leads(TWELVE_LEADS, ecg.signal.T)
    known = tables_of([declared], leads["II"], leads=leads)[declared.name]
    unknown = tables_of([declared], leads["II"], calibrated=False, leads=leads)[declared.name]
    assert len(known) > 0
    assert len(unknown) == (0 if declared.name == "compressed" else len(known))
    for column in declared.columns if len(unknown) else ():
        if "_mv" in column.name or column.name.endswith("_voltage"):
            assert unknown[column.name].null_count == len(unknown), column.name
        else:
            assert unknown[column.name].equals(known[column.name]), column.name


@pytest.mark.parametrize("name", INVARIANT)
@pytest.mark.parametrize("rhythm", ["normal", "af", "ectopic"])
def test_polarity_scale_and_offset_change_only_the_size_of_amplitudes(tables_of, name, rhythm):
    declared = built_in(name)
    for seed, (gain, offset) in enumerate(itertools.product(GAINS, OFFSETS_MV)):
        signal = simulate(rhythm, seed=seed).signal
        plain = tables_of([declared], signal)[name]
        changed = tables_of([declared], gain * (signal + offset))[name]
        for column in declared.columns:
            expected, found = numbers(plain[column.name]), numbers(changed[column.name])
            if column.is_amplitude:
                found /= abs(gain) ** (2 if "mv2" in column.name else 1)
            if "recorded polarity" in column.description:
                expected, found = abs(expected), abs(found)
            alike = np.allclose(found, expected, rtol=2e-3, atol=2e-3, equal_nan=True)
            assert alike, (column.name, seed, gain, offset)


@pytest.mark.parametrize("name", OF_LEADS)
def test_scale_and_offset_of_all_leads_change_only_the_size_of_amplitudes(tables_of, name):
    declared, signal = built_in(name), simulate_leads(axis_deg=45).signal.T
    plain, changed = (
        tables_of([declared], samples[1], leads=Leads(TWELVE_LEADS, samples))[name]
        for samples in (signal, 1.5 * (signal + 300))
    )
    for column in declared.columns:
        found = numbers(changed[column.name]) / (1.5 if column.is_amplitude else 1)
        np.testing.assert_allclose(
            found, numbers(plain[column.name]), 2e-3, 2e-3, err_msg=column.name
        )


STEADY_ACROSS_RATES = {
    "beats.r_peak_s": 0.002,
    "beats.t_offset_s": 0.025,
    "windows.rr_sd_ms": 1.0,
    "windows.qt_mean_ms": 12.0,
    "windows.t_mean_mv": 0.02,
    "af.qrs_ms": 15.0,
    "af.qt_ms": 20.0,
    "af.r_amplitude_mv": 0.1,
    "af.lorenz_radius_ms": 2.0,
    "hrv.median_nn_ms": 1.0,
    "hrv.rmssd_ms": 1.0,
    "stats.beat_count": 0,
    "stats.pr_median_ms": 15.0,
    "stats.signal_sd_mv": 0.01,
    "rhythm.heart_rate_bpm": 0.2,
}


@pytest.mark.parametrize("fs_hz", [100, 128, 257, 1000, 2000])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_sampling_rate_changes_little(tables_of, fs_hz, seed):
    sets = resolve(INVARIANT)
    usual, other = (
        tables_of(sets, simulate(fs_hz=rate, seed=seed).signal, rate) for rate in (300, fs_hz)
    )
    for path, tolerance in STEADY_ACROSS_RATES.items():
        table, column = path.split(".")
        expected, found = numbers(usual[table][column]), numbers(other[table][column])
        inner = slice(1, -1) if len(expected) > 1 else slice(None)
        np.testing.assert_allclose(found[inner], expected[inner], atol=tolerance, err_msg=path)


def test_after_warming_up_nothing_is_compiled_and_no_slow_library_is_loaded():
    program = f"""
import sys
import numpy as np
from featurestore import compute_features
from featurestore.features.registry import resolve
from featurestore.features.framework.runner import warm_up
from featurestore.signal.simulation import simulate

def loaded():
    modules = [each for name, each in sys.modules.items() if name.startswith("featurestore.")]
    values = [value for module in modules for value in vars(module).values()]
    return {{(each, signature) for each in values for signature in getattr(each, "overloads", ())}}

warm_up(resolve({DEFAULT_NAMES}))
before = loaded()
signal = simulate("af", duration_s=200).signal
signal[5000:7000] = np.nan
signal.flags.writeable = False
for part in (signal, signal[::2], signal[:9000], signal[:9000].astype("f4"), signal[:100], []):
    compute_features(part, 300)
assert before and loaded() == before, loaded() - before
slow = {{"pandas", "scipy.signal", "scipy.stats", "sklearn"}}
assert slow.isdisjoint(sys.modules), slow.intersection(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
