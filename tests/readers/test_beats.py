"""Beats that users bring, and files of RR intervals."""

import datetime

import numpy as np
import pytest

import featurestore
from featurestore.errors import UsageError
from featurestore.readers.errors import RecordingError
from featurestore.readers.options import ReadOptions
from featurestore.readers.writing import write_annotations, write_wfdb
from tests.readers import forms
from tests.readers.forms import FS_HZ, START, ecg, read_all, read_one, write_lines

SIGNAL = ecg(duration_s=20)
PEAKS = np.arange(100, 5000, 200) + np.arange(25) % 3 * 7
RR_MS = np.rint(850 + 60 * np.sin(np.arange(120)))
TIMES_S = np.concatenate([[0], np.cumsum(RR_MS)]) / 1000


def polar_rows(kept=slice(None)):
    """The phone stamps each packet, once a second."""
    moments = (START + datetime.timedelta(seconds=np.ceil(time_s)) for time_s in TIMES_S[1:])
    rows = np.array(
        [f"{m:%Y-%m-%dT%H:%M:%S}.000;{rr:.0f}" for m, rr in zip(moments, RR_MS, strict=True)]
    )
    return ["Phone timestamp;RR-interval [ms]", *rows[kept]]


def test_annotations_give_times_and_aami_classes_and_count_in_the_hash(tmp_path):
    write_wfdb(tmp_path / "a", SIGNAL, FS_HZ)
    write_annotations(tmp_path / "a", "atr", PEAKS[:6], "NLAVF/", {0: "AFIB"})
    recording = read_one(tmp_path, beats="atr")
    assert (recording.has_signal, "".join(recording.beat_types)) == (True, "NNSVVQ")
    np.testing.assert_array_equal(recording.beat_times_s, PEAKS[:6] / FS_HZ)
    write_annotations(tmp_path / "a", "atr", PEAKS[:6], "NNNNNN")
    corrected = read_one(tmp_path, beats="atr")
    assert corrected.beat_types is None
    assert corrected.content_hash() != recording.content_hash()
    assert read_one(tmp_path).beat_times_s is None


def test_with_beats_the_signal_file_and_even_the_header_may_be_absent(tmp_path):
    header = write_wfdb(tmp_path / "a", SIGNAL, FS_HZ)
    write_annotations(tmp_path / "a", "qrs", PEAKS, "N" * len(PEAKS))
    header.with_suffix(".dat").unlink()
    recording = read_one(tmp_path, beats="qrs")
    assert (recording.has_signal, recording.fs_hz, recording.duration_s) == (False, FS_HZ, 20)
    assert np.isnan(recording.read(0, 9)).all()
    header.write_text(f"a 0 {FS_HZ} 0\n")
    assert read_one(tmp_path, beats="qrs").n_samples == PEAKS[-1] + 1
    header.unlink()
    with pytest.raises(RecordingError, match="--fs"):
        read_one(tmp_path, beats="qrs")
    np.testing.assert_array_equal(read_one(tmp_path, beats="qrs", fs=500).beat_times_s, PEAKS / 500)


@pytest.mark.parametrize(
    ("name", "beats", "heading", "row"),
    [
        ("ecg.beats.csv", "beats.csv", "time_s", lambda n, peak: peak / FS_HZ),
        ("ecg_beats.csv", "beats.csv", "beat;Time (ms)", lambda n, peak: f"{n};{peak * 4}"),
        ("ecg_r.txt", "_r.txt", "", lambda n, peak: peak / FS_HZ),
        ("ecg.csv", "csv", ",ECG_R_Peaks", lambda n, peak: f"{n},{peak}"),
        ("ecg.edf.peaks", ".peaks", "sample", lambda n, peak: peak),
        ("ecg.txt", "txt", "", lambda n, peak: peak * 4),
    ],
)
def test_a_table_of_times_beside_a_recording_is_its_beats(tmp_path, name, beats, heading, row):
    path = forms.edf(tmp_path, SIGNAL)
    write_lines(tmp_path / name, heading, *(str(row(*each)) for each in enumerate(PEAKS)))
    for location in (tmp_path, path):
        recording = read_one(location, beats=beats)
        assert (recording.record_id, recording.beat_types) == ("ecg", None)
        np.testing.assert_allclose(recording.beat_times_s, PEAKS / FS_HZ)


def test_a_tables_types_are_taken_and_its_other_marks_left_out(tmp_path):
    forms.edf(tmp_path, SIGNAL)
    rows = ("0.5,N", "0.9,+", "1.3,PVC", "2.1,A", "2.9,N")
    write_lines(tmp_path / "ecg.csv", "time_s,symbol", *rows)
    recording = read_one(tmp_path, beats="csv")
    assert recording.beat_times_s.tolist() == [0.5, 1.3, 2.1, 2.9]
    assert "".join(recording.beat_types) == "NVSN"


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (None, r"no ecg\.csv beside it"),
        (["time_s", *map(str, PEAKS)], "outside the 20 s"),
        (list(map(str, PEAKS[:5] * 2)), "seconds, milliseconds or samples"),
        (["rr", *map(str, RR_MS)], "no column of rising times"),
    ],
)
def test_beats_that_cannot_be_the_recordings_are_refused(tmp_path, lines, words):
    forms.edf(tmp_path, SIGNAL)
    if lines:
        write_lines(tmp_path / "ecg.csv", *lines)
    with pytest.raises(RecordingError, match=words):
        read_one(tmp_path, beats="csv")


@pytest.mark.parametrize("options", [{"beats": "dat"}, {"beats": "a/b"}, {"unit": "min"}])
def test_an_option_that_no_file_could_be_read_with_is_a_wrong_call(options):
    with pytest.raises(UsageError):
        ReadOptions(**options)


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (polar_rows(), {}),
        (["RR", *map(str, RR_MS)], {"fs": 250, "lead": "II", "unit": "uV"}),
        (["IBI (s)", *(f"{rr / 1000:.3f}".replace(".", ",") for rr in RR_MS)], {}),
        (["Time (s),RRInterval,HR", *map("{},{},70".format, TIMES_S[1:], RR_MS / 1000)], {}),
        (list(map(str, RR_MS.astype(int))), {"unit": "ms"}),
        (list(map("{:.3f}\t{}".format, TIMES_S[1:], RR_MS / 1000)), {"unit": "s"}),
    ],
    ids=["Polar", "headed", "decimal commas", "with times", "Elite HRV", "Kubios"],
)
def test_rr_intervals_are_a_recording_with_no_signal(tmp_path, lines, options):
    write_lines(tmp_path / "a.txt", *lines)
    recording = read_one(tmp_path, **options)
    assert (recording.has_signal, len(recording.beat_gaps_s)) == (False, 0)
    np.testing.assert_allclose(recording.beat_times_s, TIMES_S)
    assert recording.duration_s == pytest.approx(TIMES_S[-1], abs=0.002)


def test_intervals_that_the_stamps_show_lost_are_a_gap_and_no_pause(tmp_path):
    recording = read_one(write_lines(tmp_path / "a.txt", *polar_rows(np.r_[:40, 60:120])))
    [(start_s, end_s)] = recording.beat_gaps_s
    assert start_s == TIMES_S[40]
    assert end_s == pytest.approx(TIMES_S[60], abs=1.1)
    assert recording.recorded_at == START + datetime.timedelta(seconds=1)
    rr_ms = np.delete(np.diff(recording.beat_times_s), 40) * 1000
    np.testing.assert_allclose(rr_ms, RR_MS[np.r_[:40, 60:120]])


def test_a_real_pause_and_an_empty_cell_are_told_apart(tmp_path):
    rows = [*map(str, RR_MS[:20]), "5200", "NaN", *map(str, RR_MS[:20])]
    recording = read_one(write_lines(tmp_path / "a.csv", "rr_ms", *rows))
    assert np.diff(recording.beat_times_s).max() == pytest.approx(5.2)
    assert recording.beat_gaps_s.tolist() == [recording.beat_times_s[21:23].tolist()]


def test_a_bare_list_is_a_signal_with_fs_and_says_what_it_looks_like(tmp_path):
    path = write_lines(tmp_path / "a.txt", *map(str, RR_MS))
    recording = read_one(path, fs=250)
    assert recording.has_signal
    assert "--unit ms" in recording.notes[0]
    assert "--unit ms" in featurestore.inspect(path).error
    assert "aren't RR intervals in s" in featurestore.inspect(path, unit="s").error
    counts = write_lines(tmp_path / "b.txt", *map(str, np.rint(512 + 150 * SIGNAL)))
    assert read_one(counts, fs=250).notes == ()
    assert read_one(counts, fs=250, unit="ms").has_signal


def test_no_table_with_rr_in_it_fails_a_folder_of_recordings(tmp_path):
    forms.edf(tmp_path, SIGNAL)
    write_lines(tmp_path / "ecg.csv", "RR", *map(str, RR_MS))
    write_lines(tmp_path / "empty_RR.txt", polar_rows()[0])
    write_lines(tmp_path / "breathing.csv", "time_s,RR", *(f"{n},{14 + n % 3}" for n in range(99)))
    write_lines(tmp_path / "each_second.csv", "time_s,RR", *map("{},{}".format, range(99), RR_MS))
    write_lines(tmp_path / "cohort.csv", "patient_id,RR", *map("{},{}".format, range(99), RR_MS))
    for number in range(12):
        write_lines(tmp_path / f"rr{number:02}.txt", *polar_rows(slice(99 if number < 11 else 1)))
    assert list(read_all(tmp_path)) == ["ecg", *(f"rr{number:02}" for number in range(11))]


def test_a_bare_list_gives_way_to_the_recording_of_its_name(tmp_path):
    forms.edf(tmp_path, SIGNAL)
    write_lines(tmp_path / "ecg.txt", *map(str, RR_MS))
    assert read_one(tmp_path, unit="ms").has_signal


def test_inspect_counts_the_beats(command, tmp_path):
    outcome = command("inspect", write_lines(tmp_path / "a.txt", *polar_rows()))
    assert "RR intervals" in outcome.out
    assert "121 (no signal)" in outcome.out


def test_real_beats_without_their_signal_equal_the_librarys(real_data):
    import wfdb

    path = min(real_data("afdb").glob("*.hea"))
    recording, theirs = read_one(path, beats="qrs"), wfdb.rdann(str(path.with_suffix("")), "qrs")
    np.testing.assert_allclose(recording.beat_times_s * recording.fs_hz, theirs.sample)
