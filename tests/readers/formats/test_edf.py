import datetime

import edfio
import numpy as np
import pytest

from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats import edf
from featurestore.readers.options import ReadOptions
from featurestore.readers.sources import content
from tests.readers import forms
from tests.readers.forms import FS_HZ, START, ecg, read_all, read_one

SIGNAL = ecg()


@pytest.fixture
def path(tmp_path):
    return forms.edf(tmp_path, SIGNAL)


def overwrite(path, where, text):
    data = bytearray(path.read_bytes())
    data[where] = text.ljust(where.stop - where.start).encode("latin-1")
    path.write_bytes(data)


def move_records(path, onsets):
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for old, new in onsets:
        data = data.replace(b"+%d\x14\x14" % old, b"+%d\x14\x14" % new)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("save", "load"), [(forms.edf, edfio.read_edf), (forms.bdf, edfio.read_bdf)]
)
def test_each_channel_has_its_own_rate_and_equals_the_librarys(tmp_path, save, load):
    path = save(tmp_path, SIGNAL)
    for signal, scale in zip(load(path).signals, [1, 1e-3], strict=True):
        recording = read_one(path, lead=signal.label)
        assert recording.fs_hz == signal.sampling_frequency
        np.testing.assert_allclose(recording.read(), signal.data * scale, atol=1e-9)


def test_time_between_records_is_a_gap(path):
    move_records(path, [(7, 9), (6, 8)])
    expected = np.insert(SIGNAL, 6 * FS_HZ, np.full(2 * FS_HZ, np.nan))
    np.testing.assert_allclose(read_one(path).read(), expected, atol=1e-4)
    np.testing.assert_allclose(read_one(path).read(1400, 2100), expected[1400:2100], atol=1e-4)


def test_records_out_of_order_are_refused(path):
    move_records(path, [(7, 2)])
    with pytest.raises(RecordingError, match="out of order"):
        read_one(path)


def test_a_file_too_large_to_keep_is_read_in_ranges(path, monkeypatch):
    kept = read_one(path)
    monkeypatch.setattr(content.RecordFiles.__init__, "__defaults__", (0, ReadOptions()))
    monkeypatch.setattr(edf, "KEPT_BYTES", 1500)
    ranged = read_one(path)
    np.testing.assert_array_equal(ranged.read(100, 1900), kept.read(100, 1900))
    assert ranged.content_hash() == kept.content_hash()


def test_a_file_that_was_never_closed_has_the_records_it_holds(path):
    overwrite(path, edf.N_RECORDS, "-1")
    path.write_bytes(path.read_bytes()[:-10])
    assert read_one(path).duration_s == 7


def test_a_header_that_claims_more_than_the_file_holds_is_refused(path):
    overwrite(path, edf.N_RECORDS, "99999999")
    with pytest.raises(RecordingError, match="holds 8 of the 99,999,999") as raised:
        read_one(path)
    assert raised.value.kind is FailureCause.TRUNCATED


@pytest.mark.parametrize(
    ("recording", "date", "start"),
    [
        ("Holter 3", "25.03.24", START),
        ("Holter 3", "25.03.91", START.replace(year=1991)),
        ("Startdate 25-MAR-2091 X", "25.03.yy", START.replace(year=2091)),
        ("Startdate X X X X", "01.01.85", None),
        ("Holter 3", "01.01.85", None),
    ],
)
def test_the_date_follows_the_rules_for_two_digits_and_for_none(path, recording, date, start):
    overwrite(path, edf.RECORDING, recording)
    overwrite(path, edf.START_DATE, date)
    assert read_one(path).recorded_at == start


def test_the_start_has_the_fraction_of_a_second_from_the_first_record(tmp_path):
    start = START + datetime.timedelta(seconds=0.25)
    dated = edfio.Recording(startdate=start.date())
    signals = [edfio.EdfSignal(SIGNAL, FS_HZ, label="EKG")]
    edfio.Edf(signals, recording=dated, starttime=start.time(), annotations=[]).write(
        tmp_path / "a.edf"
    )
    recording = read_one(tmp_path)
    assert (recording.recorded_at, recording.calibrated) == (start, False)


def test_a_hypnogram_is_passed_over_and_an_eeg_is_refused(tmp_path):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "W")]).write(tmp_path / "stages.edf")
    assert read_all(tmp_path) == {}
    edfio.Edf([edfio.EdfSignal(SIGNAL, FS_HZ, label="C3-A2")]).write(tmp_path / "eeg.edf")
    with pytest.raises(RecordingError, match=r"C3-A2.*--lead"):
        read_all(tmp_path)
