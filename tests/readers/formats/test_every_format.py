"""What holds for every reader."""

import csv
import os
import pickle
import shutil

import numpy as np
import pytest

from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats import registry
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.source import RecordingSource
from tests.readers import forms
from tests.readers.forms import BIRTH_YEAR, FORMS, FS_HZ, NAME, START, ecg, read_one

SIGNAL = ecg()
# Half a step of the coarsest converter, BITalino's.
TOLERANCE_MV = 0.0015
DATED = (forms.edf, forms.bdf, forms.apple_watch, forms.polar, forms.opensignals, forms.parquet)
DATED += (forms.labchart, forms.shimmer, forms.openbci, *forms.MACHINE_FORMS[:-1])


@pytest.fixture(scope="module", params=FORMS, ids=lambda save: save.__name__)
def save(request):
    return request.param


@pytest.fixture(scope="module")
def saved(save, tmp_path_factory):
    return save(tmp_path_factory.mktemp("forms"), SIGNAL)


@pytest.fixture
def copied(saved, tmp_path):
    return shutil.copytree(saved.parent, tmp_path / "Zoë's [copy]") / saved.name


def test_every_registered_format_has_a_form():
    names = {save.__name__ for save in FORMS} | {"numpy", "xml"}
    assert {*registry.SUFFIXES_BY_FORMAT, *registry.DEVICES, *registry.MACHINES} <= names


def test_the_signal_comes_back_in_millivolts(save, saved):
    recording = read_one(saved.parent)
    assert (recording.record_id, recording.fs_hz, recording.calibrated) == ("ecg", FS_HZ, True)
    assert recording.recorded_at == (START if save in DATED else None)
    assert len(recording.notes) == (save is forms.openbci)
    np.testing.assert_allclose(recording.read(), SIGNAL, atol=TOLERANCE_MV)


def test_a_range_is_a_new_array_equal_to_that_part_of_the_whole(saved):
    recording = read_one(saved)
    whole = recording.read()
    for start, stop in [(0, 1), (249, 251), (777, 1501), (1990, 9999), (5, 5), (9000, 9001)]:
        part = recording.read(start, stop)
        np.testing.assert_array_equal(part, whole[start:stop])
        assert part.dtype == np.float64
        part[:] = 9
    np.testing.assert_array_equal(recording.read(), whole)


def test_options_never_override_what_a_file_states(saved):
    recording = read_one(saved, fs=1000, unit="V" if read_one(saved).unit == "nV" else "nV")
    assert (recording.fs_hz, recording.uses_fs_option) == (FS_HZ, False)
    assert sum("its own is used" in note for note in recording.notes) == 2
    np.testing.assert_allclose(recording.read(), SIGNAL, atol=TOLERANCE_MV)


def test_the_hash_follows_the_content_and_not_the_place_or_time(save, saved, copied):
    os.utime(copied, (0, 0))
    assert read_one(copied).content_hash() == read_one(saved).content_hash()
    save(copied.parent, -SIGNAL)
    assert read_one(copied).content_hash() != read_one(saved).content_hash()


def test_an_absent_lead_gets_those_present_and_no_persons_name(saved):
    recording = read_one(saved)
    with pytest.raises(RecordingError, match=f"no lead 'V6'.*{recording.lead}") as raised:
        read_one(saved, lead="V6")
    assert NAME not in f"{raised.value} {vars(recording)}"
    assert pickle.loads(pickle.dumps(raised.value)).kind is FailureCause.NO_LEAD


@pytest.mark.parametrize("n_bytes", [0, 9, 30])
def test_a_stump_is_refused_by_name_and_never_quoted(copied, n_bytes):
    copied.write_bytes(copied.read_bytes()[:n_bytes])
    with pytest.raises(RecordingError, match=copied.name) as raised:
        read_one(copied)
    assert NAME not in str(raised.value)
    assert BIRTH_YEAR not in str(raised.value)


def test_a_file_that_went_after_the_listing_is_named(copied):
    source = RecordingSource.at(copied.parent)
    [entry] = Listing(source)
    copied.unlink()
    with pytest.raises(RecordingError, match=copied.name) as raised:
        open_recording(source, entry, ReadOptions())
    assert raised.value.kind is FailureCause.MISSING_FILE


def test_another_file_system_gives_the_same(saved, tmp_path):
    import fsspec

    fsspec.filesystem("memory").put(str(saved.parent), f"/{tmp_path.name}", recursive=True)
    remote, local = read_one(f"memory://{tmp_path.name}"), read_one(saved)
    np.testing.assert_array_equal(remote.read(), local.read())
    assert remote.content_hash() == local.content_hash()


def test_one_real_recording_reads_alike_as_people_and_devices_save_it(real_data):
    source = RecordingSource.at(real_data("forms") / "files")
    entries = {entry.record_id: entry for entry in Listing(source)}
    clean = open_recording(source, entries["clean"], ReadOptions()).read()
    with (real_data("forms") / "expected.csv").open() as file:
        cases = [case for case in csv.DictReader(file) if case["expect"] != "ignored"]
    assert entries.keys() == {case["record_id"] for case in cases}
    for case in cases:
        entry = entries[case["record_id"]]
        if case["expect"] == "failed":
            with pytest.raises(RecordingError, match=case["error_names"]):
                open_recording(source, entry, ReadOptions())
        elif case["expect"] == "same":
            recording = open_recording(source, entry, ReadOptions())
            assert recording.duration_s == pytest.approx(30)
            assert np.nanstd(recording.read()) == pytest.approx(clean.std(), rel=0.02)
