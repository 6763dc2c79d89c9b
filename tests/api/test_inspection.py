import featurestore
from tests.readers import forms
from tests.readers.forms import NAME, ecg, write_lines

SIGNAL = ecg()


def test_inspect_says_what_was_understood_and_where_from(command, tmp_path):
    outcome = command("inspect", forms.edf(tmp_path, SIGNAL))
    assert outcome.status == 0
    for words in (
        "EDF+C",
        "ECG II (lead II is preferred)",
        "250 Hz (from the header)",
        "uV",
        "Resp",
    ):
        assert words in outcome.out
    assert "8.0 s (2,000 samples)" in outcome.out
    assert NAME not in outcome.out


def test_options_are_named_as_the_origin_of_what_they_fill_in(command, tmp_path):
    path = write_lines(tmp_path / "a.log", *map(str, SIGNAL))
    found = command("inspect", path, "--fs", 500, "--unit", "uV", "--json").json
    assert (found["fs_from"], found["unit_from"], found["duration_s"]) == ("--fs", "--unit", 4)
    assert "--unit" in featurestore.inspect(path, fs=500).notes[0]


def test_a_file_that_cannot_be_read_shows_what_is_known_and_what_is_needed(command, tmp_path):
    outcome = command("inspect", write_lines(tmp_path / "a.csv", "II [mV]", *map(str, SIGNAL)))
    assert outcome.status == 1
    assert "II" in outcome.out
    assert "--fs" in outcome.err


def test_a_rate_that_no_ecg_has_is_a_wrong_call(command, tmp_path):
    assert command("inspect", tmp_path, "--fs", 0).status == 2
    assert command("inspect", tmp_path).status == 1
