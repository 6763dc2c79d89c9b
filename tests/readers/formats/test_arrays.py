import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from featurestore.readers.errors import RecordingError
from featurestore.readers.listing import Listing, find_entry
from featurestore.readers.sources.source import RecordingSource
from tests.readers.forms import FS_HZ, ecg, read_all, read_one

SIGNALS = np.array([ecg(seed) for seed in range(3)])
IDS = ["007", "b 2", "c"]
TWELVE = np.arange(1, 13)[:, None] * SIGNALS[0]


def hdf5(path, datasets):
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.attrs["fs"] = FS_HZ
        for name, values in datasets.items():
            file[name] = values


def parquet(path, columns):
    pq.write_table(pa.table(columns), path.with_suffix(".parquet"))


def cells(values):
    array = np.empty(len(values), object)
    array[:] = list(values)
    return array


MANY = {
    "rows": (lambda p: np.save(p, SIGNALS), "012"),
    "rows of leads": (lambda p: np.save(p, np.stack([-SIGNALS] + [SIGNALS] * 11, axis=2)), "012"),
    "rows with ids": (lambda p: np.savez(p, X=SIGNALS, ids=IDS, y=[0, 1, 0]), IDS),
    "an array each": (
        lambda p: np.savez(p, A001=SIGNALS[0], A002=SIGNALS[1], fs=FS_HZ),
        ["A001", "A002"],
    ),
    "an array each, by name": (
        lambda p: np.savez(p, ann=SIGNALS[0], bob=SIGNALS[1]),
        ["ann", "bob"],
    ),
    "a dataset each": (
        lambda p: hdf5(p, {f"ecg_0{i}": s for i, s in enumerate(SIGNALS)}),
        ["ecg_00", "ecg_01", "ecg_02"],
    ),
    "a group each": (
        lambda p: hdf5(p, {f"{i}/ecg": s for i, s in zip(IDS, SIGNALS, strict=True)}),
        IDS,
    ),
    "rows in HDF5": (lambda p: hdf5(p, {"tracings": SIGNALS, "exam_id": [5, 6, 7]}), "567"),
    "cells": (lambda p: savemat(f"{p}.mat", {"c": cells(SIGNALS)}), ["c/1", "c/2", "c/3"]),
    "lists": (
        lambda p: parquet(p, {"record_id": IDS, "signal": list(SIGNALS), "age": [1, 2, 3]}),
        IDS,
    ),
    "a column each": (
        lambda p: parquet(p, {"rec1": SIGNALS[0], "rec2": SIGNALS[1]}),
        ["rec1", "rec2"],
    ),
    "long": (lambda p: parquet(p, {"record_id": IDS * 2000, "ecg": SIGNALS.T.ravel()}), IDS),
}


@pytest.mark.parametrize("layout", MANY)
def test_a_file_may_hold_many_recordings(tmp_path, layout):
    save, names = MANY[layout]
    save(tmp_path / "all")
    recordings = read_all(tmp_path, fs=FS_HZ)
    assert list(recordings) == [f"all/{name}" for name in names]
    for recording, signal in zip(recordings.values(), SIGNALS, strict=False):
        np.testing.assert_array_equal(recording.read(), signal)
    last = list(recordings)[-1]
    assert find_entry(str(tmp_path), recording.files[0].path, last).member == names[-1]


def test_adding_a_recording_to_a_file_leaves_the_others_hashes(tmp_path):
    np.savez(tmp_path / "all", X=SIGNALS[:2], ids=IDS[:2], fs=[250, 500])
    before = {name: recording.content_hash() for name, recording in read_all(tmp_path).items()}
    np.savez(tmp_path / "all", X=SIGNALS, ids=IDS, fs=[250, 360, 250])
    after = {name: recording.content_hash() for name, recording in read_all(tmp_path).items()}
    assert [after[name] == before[name] for name in before] == [True, False]


@pytest.mark.parametrize(
    ("variables", "lead", "factor"),
    [
        ({"data": TWELVE}, "II", 2),
        ({"data": TWELVE.T}, "II", 2),
        ({"data": TWELVE[:3]}, "column 1", 1),
        ({"data": TWELVE[:2], "leads": ["Resp", "MLII"]}, "MLII", 2),
        ({"resp": TWELVE[0], "V1": TWELVE[1], "I": TWELVE[2], "r_peaks": np.arange(99)}, "I", 3),
        ({"x": np.c_[np.arange(2000) / FS_HZ, SIGNALS[0]]}, "column 1", 1),
    ],
)
def test_the_leads_of_one_recording_stay_together(tmp_path, variables, lead, factor):
    savemat(tmp_path / "a.mat", variables)
    recording = read_one(tmp_path, fs=FS_HZ)
    assert (recording.record_id, recording.lead) == ("a", lead)
    np.testing.assert_array_equal(recording.read(), factor * SIGNALS[0])


ECG = SIGNALS[0]
TWICE, HALVES = np.r_[ECG, ECG], np.repeat(["a", "b"], len(ECG))


def npz(path, variables):
    np.savez(path, **variables)


def parquet_row(path, variables):
    parquet(path, {name: [np.asarray(value).tolist()] for name, value in variables.items()})


@pytest.mark.parametrize("save", [npz, parquet_row])
@pytest.mark.parametrize(
    "variables",
    [
        {"ecg": ECG, "rate": 72, "fs": FS_HZ, "unit": "mV"},
        {"ecg": ECG, "ecg_rate": np.full(2000, 72.0), "fs": FS_HZ, "unit": "mV"},
        {"ecg": ECG, "fs": "0.25 kHz", "unit": "mV"},
        {"ecg": ECG, "fs": FS_HZ, "resp_unit": "V", "time_unit": "s", "ecg_unit": "mV"},
        {"ecg_V": ECG, "fs": FS_HZ, "unit": "mV"},
        {"ecg": ECG, "ecg_corrected": -ECG, "fs": FS_HZ, "unit": "mV"},
        {"ecg": ECG, "fs": FS_HZ, "unit": "mV", "gain": 200},
        {"data": np.c_[ECG * 90, ECG], "fs": FS_HZ, "units": ["mmHg", "mV"]},
    ],
)
def test_the_rate_and_the_unit_are_the_ecgs_own(tmp_path, save, variables):
    save(tmp_path / "a", variables)
    recording = read_one(tmp_path)
    assert (recording.fs_hz, recording.calibrated) == (FS_HZ, True)
    np.testing.assert_array_equal(recording.read(), ECG)


def test_each_row_may_have_its_own_unit(tmp_path):
    np.savez(tmp_path / "a", X=[ECG, ECG * 1000], ids=["a", "b"], fs=FS_HZ, unit=["mV", "uV"])
    first, second = read_all(tmp_path).values()
    np.testing.assert_allclose(second.read(), first.read())


def test_counts_beside_a_gain_are_not_taken_for_millivolts(tmp_path):
    np.savez(tmp_path / "a", ecg=(ECG * 200).astype("i2"), adc_gain=200, units="mV", fs=FS_HZ)
    recording = read_one(tmp_path)
    assert not recording.calibrated
    assert "gain" in recording.notes[0]


def test_parquet_columns_keep_their_units(tmp_path):
    time_s = np.arange(len(ECG)) / FS_HZ
    parquet(tmp_path / "a", {"time": time_s, "rec1_uv": ECG * 1000, "rec2_uv": ECG * 1000})
    parquet(tmp_path / "b", {"time": time_s, "ecg_mv": ECG})
    parquet(tmp_path / "c", {"time": time_s, "ecg_V": ECG, "unit": ["mV"] * len(ECG)})
    parquet(tmp_path / "d", {"time": time_s, "ecg": ECG, "unit": ["ICU"] * len(ECG)})
    recordings = read_all(tmp_path)
    assert len(recordings) == 5
    for recording in recordings.values():
        np.testing.assert_allclose(recording.read(), ECG)


def test_the_lists_of_a_row_are_the_channels_of_one_recording(tmp_path):
    parquet_row(tmp_path / "a", {"back": -ECG, "chest": ECG, "fs": FS_HZ})
    np.testing.assert_array_equal(read_one(tmp_path, lead="chest").read(), ECG)
    parquet_row(tmp_path / "a", {"signal": SIGNALS, "fs": FS_HZ})
    np.testing.assert_array_equal(read_one(tmp_path, lead="3").read(), SIGNALS[2])


def test_a_first_row_without_samples_hides_no_other(tmp_path):
    parquet(tmp_path / "all", {"record_id": ["a", "b"], "signal": [None, ECG.tolist()]})
    assert [entry.record_id for entry in Listing(RecordingSource.at(tmp_path))] == [
        "all/a",
        "all/b",
    ]


@pytest.mark.parametrize(
    ("save", "variables", "words"),
    [
        (npz, {"ecg": ECG, "resp": ECG[::5], "fs": [50, 250]}, "--fs"),
        (npz, {"ecg": TWICE, "record_id": HALVES}, "several recordings"),
        (parquet, {"subject": HALVES, "record": [1] * 4000, "ecg": TWICE}, "several recordings"),
        (parquet, {"id": range(4000), "patient_id": HALVES, "ecg": TWICE}, "several recordings"),
        (parquet, {"lead": ["I", "II"] * 2000, "value": TWICE}, "several leads"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, save, variables, words):
    save(tmp_path / "a", variables)
    with pytest.raises(RecordingError, match=words):
        read_all(tmp_path)


def test_only_the_struct_of_cpsc_2018_implies_a_rate(tmp_path):
    savemat(tmp_path / "a.mat", {"ECG": {"sex": "Male", "age": 52, "data": TWELVE}})
    recording = read_one(tmp_path, lead="avl")
    assert (recording.fs_hz, recording.calibrated) == (500, True)
    np.testing.assert_array_equal(recording.read(), TWELVE[4])
    savemat(tmp_path / "a.mat", {"ECG": {"data": TWELVE}})
    with pytest.raises(RecordingError, match="--fs"):
        read_one(tmp_path)


def test_the_real_struct_is_read(real_data):
    recordings = read_all(real_data("cpsc2018"))
    assert [recording.duration_s for recording in recordings.values()] == [10, 15.9, 10, 15]


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_a_pickle_is_never_loaded(tmp_path, save):
    save(tmp_path / "a", cells([Payload(tmp_path / "ran")]))
    with pytest.raises(RecordingError, match="pickled"):
        read_all(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_an_array_that_claims_more_than_its_file_holds_is_refused(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(RecordingError, match="claims"):
        read_all(tmp_path)
    (tmp_path / "a.npy").unlink()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ecg", (10**12,), "f8", chunks=(1000,))
    with pytest.raises(RecordingError, match="claims"):
        read_all(tmp_path)


def test_hdf5_cannot_point_into_other_files(tmp_path):
    hdf5(tmp_path / "outside", {"ecg": SIGNALS[0]})
    outside = str(tmp_path / "outside.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["ecg"] = h5py.ExternalLink(outside, "ecg")
        file.create_dataset("signal", (100,), "f8", external=[(outside, 0, 800)])
    with pytest.raises(RecordingError, match="no array of samples"):
        read_one(tmp_path / "a.h5", fs=FS_HZ)


def test_recordings_that_share_an_id_are_refused(tmp_path):
    np.savez(tmp_path / "all", X=SIGNALS, ids=["a", "b", "a"])
    with pytest.raises(RecordingError, match="share an id"):
        read_all(tmp_path)


def test_arrays_of_labels_and_features_are_no_recordings(tmp_path):
    parquet(
        tmp_path / "features", {"record_id": [f"r{i}" for i in range(99)], "rmssd": np.ones(99)}
    )
    parquet(tmp_path / "beats", {"record_id": ["a"] * 99, "r_mv": np.ones(99), "qt": np.ones(99)})
    np.savez(tmp_path / "truth", labels=np.ones(99))
    np.save(tmp_path / "labels", np.ones(99))
    assert read_all(tmp_path) == {}


@pytest.mark.parametrize("gain", [1, 200])
def test_a_header_struct_names_the_channels_beside_it(tmp_path, gain):
    from scipy.io import savemat

    signal = ecg()
    header = {"freq": 250, "desc": ["PPG", "II "], "units": ["uV", "uV"], "adczero": [0, 0]}
    marks = {"time": np.arange(60) * 30, "chan": np.zeros(60)}
    matrix = np.column_stack([-signal, signal * 1000])
    savemat(tmp_path / "a.mat", {"signal": matrix, "header": header | {"gain": gain}, "ann": marks})
    recording = read_one(tmp_path)
    assert (recording.record_id, recording.lead, recording.fs_hz) == ("a", "II", 250)
    assert recording.calibrated == (gain == 1)
    np.testing.assert_allclose(recording.read(), signal * (1 if gain == 1 else 1000))


def test_the_current_sample_rate_is_taken_and_not_the_original(tmp_path):
    np.savez(tmp_path / "a.npz", feats=ecg(), org_sample_rate=500, curr_sample_rate=250)
    assert read_one(tmp_path).fs_hz == 250
