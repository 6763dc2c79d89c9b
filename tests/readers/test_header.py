import pytest

from featurestore.readers.header import HeaderFacts, header_facts
from featurestore.readers.writing import write_wfdb
from tests.readers import forms
from tests.readers.forms import ecg, read_one

SIGNAL = ecg()


@pytest.mark.parametrize(
    ("comments", "expected"),
    [
        (
            "#Age: 85\n#Sex: Male\n#Dx: 1648,5911\n#Rx: Unknown",
            (None, 85, "male", ("1648", "5911")),
        ),
        ("# Age: NaN\n# Sex: Unknown\n# Dx: Unknown", ()),
        ("#<age>: 51\n#<sex>: F\n#<subject_id>: 1007", ("1007", 51, "female")),
        ("#<age>: 35  <sex>: M  <diagnoses>: (none)", (None, 35, "male")),
        ("# 69 M 1085 1629 x1\n# Aldomet, Inderal", (None, 69, "male")),
        ("# Patient: Ann Lee\n# Age: 300", ()),
    ],
)
def test_wfdb_comments_as_the_databases_write_them(tmp_path, comments, expected):
    path = write_wfdb(tmp_path / "a", SIGNAL, 250)
    path.write_text(path.read_text() + comments)
    assert read_one(path).header == HeaderFacts(*expected)


def test_edf_plus_gives_an_age_in_whole_years_and_no_placeholder(tmp_path):
    assert read_one(forms.edf(tmp_path, SIGNAL)).header == HeaderFacts(age=93)


@pytest.mark.parametrize("written", ["", "X", "000000", "999999999", "NO PID", "Anonymous", "n/a"])
def test_a_placeholder_is_no_patients_id(written):
    assert header_facts(patient_id=written).patient_id is None


def test_a_statement_loses_its_signature_and_goes_if_it_holds_a_name():
    lines = ["Normal  ECG Confirmed by Roe, J (12)", "Seen with LEE", "Normal ECG", "Fleeting ST"]
    assert header_facts(statements=lines, names=["Lee^Ann"]).labels == ("Normal ECG", "Fleeting ST")
