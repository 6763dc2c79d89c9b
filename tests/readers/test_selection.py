"""Which channels are read, where names mislead or are absent, and with `leads`."""

import numpy as np
import pytest

from featurestore.errors import UsageError
from featurestore.readers.channels import Channel, in_memory
from featurestore.readers.errors import RecordingError
from featurestore.readers.likeness import LEAD_ORDERS
from featurestore.readers.options import ReadOptions
from featurestore.readers.selection import Selection
from featurestore.readers.sources.filesystem import LocalFiles
from featurestore.readers.writing import write_wfdb
from tests.readers import forms
from tests.readers.forms import FS_HZ, ecg, read_all, read_one, twelve_leads, write_lines
from tests.readers.machines import TWELVE

LEADS = twelve_leads()
SIGNAL = LEADS["II"]
TIME_S = np.arange(len(SIGNAL)) / FS_HZ
NOISE = np.random.default_rng(0).normal(size=len(SIGNAL))
NO_ECGS = {
    "brain waves": np.convolve(NOISE, np.hanning(15), "same"),
    "pulse": np.convolve(np.exp(-3 * (TIME_S % 0.8)), np.hanning(25), "same"),
    "trigger": 5.0 * (TIME_S % 1 < 0.1) + NOISE / 100,
    "flat": 0 * TIME_S,
}
BIOSEMI = ",".join(f"{letter}{number}" for letter in "ABCD" for number in range(1, 33))


def chosen(names, lead=None, ecgs=()):
    channels = [
        Channel(n, "uV", FS_HZ, lambda n=n: in_memory(SIGNAL if n in ecgs else NOISE))
        for n in names.split(",")
    ]
    return Selection(channels, ReadOptions(lead), "a.bdf").channel.name


def unheaded(path, columns):
    return write_lines(
        path, *(",".join(map("{:.4f}".format, row)) for row in np.transpose(columns))
    )


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (BIOSEMI + ",ECG", "ECG"),
        ("L1,L2,L3,L4,EKG1", "EKG1"),
        ("D2,ECG", "ECG"),
        ("V1,V2,V10,ECG", "ECG"),
        (BIOSEMI + ",EXG1,EXG2,Status", "EXG2"),
        ("Fz,Cz,D2,EXG2", "EXG2"),
        ("D1,D2,D3", "D2"),
        ("D1,D2,D3,aVR,ECG trigger,Fz", "D2"),
    ],
)
def test_an_electrode_on_the_scalp_is_no_lead(names, expected):
    assert chosen(names, ecgs=["EXG2"]) == expected


@pytest.mark.parametrize(
    ("names", "lead"), [(BIOSEMI, None), ("Fz,D2", None), (BIOSEMI + ",ECG", "II")]
)
def test_brain_waves_are_never_measured_unless_they_are_named(names, lead):
    with pytest.raises(RecordingError, match="--lead"):
        chosen(names, lead)
    assert chosen(names, "D2") == "D2"


@pytest.mark.parametrize("other", NO_ECGS)
def test_of_unnamed_columns_the_one_that_looks_like_an_ecg_is_read(tmp_path, other):
    path = unheaded(tmp_path / "a.csv", [NO_ECGS[other], -SIGNAL])
    recording = read_one(path, fs=FS_HZ, leads="all")
    assert (recording.lead, recording.lead_names) == ("column 2", ("column 2",))
    assert "looks like" in recording.notes[0]


@pytest.mark.parametrize("order", [*LEAD_ORDERS, TWELVE[:6], TWELVE[:3]], ids=" ".join)
def test_einthovens_law_names_unnamed_leads(tmp_path, order):
    columns = [(LEADS | {"-aVR": -LEADS["aVR"]})[name] for name in order]
    recording = read_one(unheaded(tmp_path / "a.csv", columns), fs=FS_HZ, leads="all")
    assert (recording.lead, "III = II - I" in recording.notes[0]) == ("II", True)
    limbs = [LEADS[name] for name in TWELVE[:6]]
    np.testing.assert_allclose(recording.read_leads()[:6], limbs, atol=1e-9)
    assert read_one(tmp_path, fs=FS_HZ, lead="column 3").lead == "column 3"


def test_a_matrix_of_twelve_in_another_order_gets_that_orders_names(tmp_path):
    np.save(tmp_path / "a.npy", [(LEADS | {"-aVR": -LEADS["aVR"]})[n] for n in LEAD_ORDERS[2]])
    np.testing.assert_array_equal(read_one(tmp_path, fs=FS_HZ).read(), SIGNAL)


def test_an_ecg_headed_heartrate_is_read_and_a_heart_rate_is_not(tmp_path):
    for name, values in (("ecg", 512 + 150 * SIGNAL), ("rate", 70 + TIME_S)):
        rows = (f"{4 * row};{value:.0f}" for row, value in enumerate(values))
        write_lines(tmp_path / f"{name}.csv", "ms;heartrate", *rows)
    assert {name: each.fs_hz for name, each in read_all(tmp_path).items()} == {"ecg": FS_HZ}


@pytest.mark.parametrize("stored", [("I", "II"), ("III", "I"), ("aVF", "II")])
def test_two_limb_leads_give_the_other_four(tmp_path, stored):
    path = write_wfdb(tmp_path / "a", {name: LEADS[name] for name in stored}, FS_HZ)
    recording = read_one(path, leads="all")
    assert recording.lead_names == TWELVE[:6]
    assert {*recording.derived_leads, *stored} == set(TWELVE[:6])
    limbs = [LEADS[name][7:900] for name in TWELVE[:6]]
    np.testing.assert_allclose(recording.read_leads(7, 900), limbs, atol=1e-9)
    np.testing.assert_allclose(read_one(path, lead="avl").read(), LEADS["aVL"], atol=1e-9)


def test_leads_get_standard_names_and_those_that_are_absent_are_left_out(tmp_path):
    names = ("Resp", "v1", "MLII", "ECG I", "vx", "CM5")
    path = write_wfdb(tmp_path / "a", dict(zip(names, LEADS.values(), strict=False)), FS_HZ)
    assert read_one(path, leads="all").lead_names == (*TWELVE[:7], "X", "CM5")
    some = read_one(path, leads="V6,cm5,avf,V1")
    assert (some.lead_names, some.main_lead, some.unused_leads) == (("aVF", "V1", "CM5"), "II", 0)
    np.testing.assert_allclose(some.read_leads()[1], LEADS["II"])
    plain = read_one(path)
    assert (plain.lead_names, plain.unused_leads, plain.read_leads().shape) == ((), 4, (0, 2000))


def test_a_lead_at_another_rate_is_left_out_with_a_note(tmp_path):
    import edfio

    signals = [
        edfio.EdfSignal(SIGNAL[::step], FS_HZ / step, label=name, physical_dimension="mV")
        for name, step in (("II", 1), ("V1", 2))
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    recording = read_one(tmp_path, leads="all")
    assert (recording.lead_names, "left out" in recording.notes[0]) == (("II",), True)


def test_the_leads_of_a_long_recording_are_fetched_once(tmp_path, monkeypatch):
    leads = {name: np.tile(signal, 200) for name, signal in LEADS.items()}
    recording = read_one(write_wfdb(tmp_path / "a", leads, FS_HZ), leads="all")
    sizes, read = [], LocalFiles.read
    monkeypatch.setattr(LocalFiles, "read", lambda *a: sizes.append(a[3] - a[2]) or read(*a))
    np.testing.assert_allclose(recording.read_leads(), list(leads.values()), atol=1e-9)
    recording.content_hash()
    assert sum(sizes) == (tmp_path / "a.dat").stat().st_size


def test_leads_have_one_spelling_and_order():
    assert ReadOptions(leads="v1, MLII,i").leads == ReadOptions(leads=["I", "V1", "II"]).leads
    assert ReadOptions(leads=["ALL"]).leads == "all"
    with pytest.raises(UsageError, match="I,II,V1"):
        ReadOptions(leads="all,II")


def test_copies_share_a_signal_hash_and_flat_lines_have_none(tmp_path):
    def hashed(signal, save=forms.table):
        return read_one(save(tmp_path, signal)).signal_hash()

    assert hashed(SIGNAL) == hashed(2 * SIGNAL + 1, forms.wfdb) != hashed(ecg(seed=1))
    assert hashed(0 * SIGNAL) is None
