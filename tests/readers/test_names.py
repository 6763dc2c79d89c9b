"""Which lead, recording or subject a name means."""

import numpy as np
import pytest

from featurestore.errors import FeatureStoreWarning, ReadError, UsageError
from featurestore.readers.channels import Channel, in_memory
from featurestore.readers.labels.match import PathPattern, match_ids, match_labels
from featurestore.readers.labels.read import read_labels
from featurestore.readers.options import ReadOptions
from featurestore.readers.selection import Selection
from tests.readers.forms import write_lines


def chosen(names, lead=None):
    channels = [
        Channel(name, "mV", 250, lambda: in_memory(np.zeros(500))) for name in names.split(",")
    ]
    return Selection(channels, ReadOptions(lead), "a.edf").channel.name


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("V5,I,MLII", "MLII"),
        ("Resp,ECG III,ECG I", "ECG I"),
        ("ECG RR,Pleth,ECG2,ECG1", "ECG2"),
        ("EEG Fpz-Cz,ABP,EKG", "EKG"),
        ("DI,DII", "DII"),
        ("ECG LA-RA,ECG LL-RA", "ECG LL-RA"),
        ("Resp lead II,MCL1", "MCL1"),
        ("Resp,ch2,ch3", "ch2"),
        ("Resp,chest strap", "chest strap"),
    ],
)
def test_without_a_lead_the_ecg_is_taken_and_never_another_signal(names, expected):
    assert chosen(names) == expected


@pytest.mark.parametrize(
    ("names", "lead", "expected"),
    [
        ("V5,MLII", "ii", "MLII"),
        ("i,ii,iii", "ECG II", "ii"),
        ("II,Lead I", "I", "Lead I"),
        ("II,ECG aVF", "AVF", "ECG aVF"),
        ("II,ECG", "ekg", "ECG"),
        ("Resp,V5", "ECG", "V5"),
        ("MLII,II", "II", "II"),
        ("V1,V2,V3", "3", "V3"),
    ],
)
def test_a_lead_is_found_by_any_alias(names, lead, expected):
    assert chosen(names, lead) == expected


@pytest.mark.parametrize(("names", "lead"), [("III,ECG 2", "II"), ("Resp", None), ("a,b", None)])
def test_a_lead_that_is_absent_gets_those_present(names, lead):
    with pytest.raises(ReadError, match=names.replace(",", ", ")):
        chosen(names, lead)


@pytest.mark.parametrize(
    ("written", "record_id"),
    [
        ("a.1", "a.1"),
        ("a.1.hea", "a.1"),
        ("./x\\b.MAT", "x/b"),
        ("b", "x/b"),
        ("C:\\data\\x\\b.edf", "x/b"),
        ("X/B", "x/b"),
        ("é", "e\u0301"),
        ("12", "x/0012"),
        ("7", "7"),
        ("007", "007"),
        ("07", None),
        ("y/b", None),
        ("a", None),
    ],
)
def test_an_id_may_have_or_lack_its_extension_and_folders(written, record_id):
    known = ["a.1", "x/b", "e\u0301", "x/0012", "7", "007"]
    assert match_ids([written], known).get(written) == record_id


def test_zeros_are_not_supplied_to_a_file_that_has_kept_some():
    assert match_ids(["12", "013"], ["012", "013"]) == {"013": "013"}


@pytest.mark.parametrize(("written", "known"), [(["1"], ["a/1", "b/1"]), (["a/1", "b/1"], ["1"])])
def test_an_id_that_could_be_another_recordings_labels_none(written, known):
    with pytest.warns(FeatureStoreWarning, match="with their folders"):
        assert match_ids(written, known) == {}


def test_the_label_files_own_folder_comes_first():
    assert match_ids(["1"], ["1", "a/1", "b/1"], folder="b") == {"1": "b/1"}


def test_labels_are_ranked_in_order_and_share_their_recordings_subject(tmp_path):
    lines = ["id,label,subject", "a,AF,", "z,N,9", "a.hea,PVC,7", "a,AF,7", "a,,", "b,,8"]
    matched = match_labels(read_labels(write_lines(tmp_path / "a.csv", *lines)), ["x/a", "x/b"])
    rows = [tuple(row.values())[:4] for row in matched.table.to_pylist()]
    assert rows == [("x/a", "AF", 0, "7"), ("x/a", "PVC", 1, "7"), ("x/b", None, 0, "8")]
    assert matched.unmatched == ["z"]


@pytest.mark.parametrize(("column", "words"), [("subject", "two subjects"), ("date", "two times")])
def test_a_recording_has_one_subject_and_one_time(tmp_path, column, words):
    path = write_lines(tmp_path / "a.csv", f"id,{column}", "a,2024-01-01", "a.hea,2024-01-02")
    with pytest.raises(ReadError, match=words):
        match_labels(read_labels(path), ["a"])


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("folder", "p07"),
        ("top", "af"),
        ("name", "data_21_7"),
        ("{subject}/*", "p07"),
        ("/{label}/{subject}/*", "p07"),
        ("/{}/**/*", "af"),
        ("data_{subject}_*", "21"),
        ("{subject}_7.hea", "data_21"),
        (r"data_(\d{2})_", "21"),
        (r"^data_(\d+)", "21"),
        (r"(?P<label>\w+)/(?P<subject>\w+)/", "p07"),
        (r"p\d+", "p07"),
        (r"bed(\d+)", None),
    ],
)
def test_a_pattern_takes_a_piece_of_the_path(pattern, expected):
    assert PathPattern(pattern).find("af/p07/data_21_7", "af/p07/data_21_7.hea") == expected


@pytest.mark.parametrize("pattern", ["(", "*.hea", "folders", ""])
def test_what_is_no_pattern_gets_the_forms_that_are(pattern):
    with pytest.raises(UsageError, match=r"--label-from.*folder, top, name"):
        PathPattern(pattern, "--label-from")
