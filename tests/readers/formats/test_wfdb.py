import datetime
import tracemalloc

import numpy as np
import pytest
import wfdb
from scipy.io import savemat

from featurestore.readers.annotations import Span, read_annotations
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.wfdb.marks import BEAT_SYMBOLS
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.filesystem import LocalFiles
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_annotations, write_wfdb
from tests.readers.forms import FS_HZ, NAME, ecg, read_all, read_one, write_lines

SIGNAL = ecg()
SIGNAL_LINE = "a.dat 16 1000/mV 16 0 0 0 0 II"


def assert_equal_to_the_library(header):
    record = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False)
    source = RecordingSource.at(header)
    [entry] = Listing(source)
    for index, expected in enumerate(record.e_p_signal):
        name = record.sig_name[index]
        lead = name if record.sig_name.count(name) == 1 else str(index + 1)
        recording = open_recording(source, entry, ReadOptions(lead))
        assert recording.fs_hz == record.fs * record.samps_per_frame[index]
        assert np.array_equal(recording.read(), expected, equal_nan=True), (header, name)
        assert np.array_equal(recording.read(101, 334), expected[101:334], equal_nan=True)


@pytest.fixture
def header(tmp_path):
    return write_wfdb(tmp_path / "a", SIGNAL, FS_HZ, lead="II")


@pytest.mark.parametrize("code", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
def test_random_bytes_unpack_as_the_library_unpacks_them(tmp_path, code):
    data = np.random.default_rng(code).integers(0, 256, 8000, np.uint8)
    (tmp_path / "a.dat").write_bytes(data.tobytes())
    late = "" if code == 8 else ":3"
    lines = [
        f"a.dat {code}x2+12 200(7)/mV 12 0 5 0 0 I",
        f"a.dat {code}{late}+12 -3.5 12 9 1 0 0 II",
    ]
    assert_equal_to_the_library(write_lines(tmp_path / "a.hea", "a 2 125 501", *lines))


def test_a_compressed_record_goes_to_the_library(tmp_path):
    wfdb.wrsamp("a", FS_HZ, ["mV"], ["II"], SIGNAL[:, None], fmt=["516"], write_dir=str(tmp_path))
    assert_equal_to_the_library(tmp_path / "a.hea")


def test_the_library_reads_what_we_write(tmp_path):
    signal = np.r_[SIGNAL, np.nan]
    write_wfdb(tmp_path / "a", {"I": signal, "II": -signal}, 257.5)
    record = wfdb.rdrecord(str(tmp_path / "a"))
    assert (record.fs, record.sig_name) == (257.5, ["I", "II"])
    np.testing.assert_allclose(record.p_signal, np.c_[signal, -signal])


@pytest.mark.parametrize("name", ["wfdb-samples", "mitdb", "ludb", "ptbxl"])
def test_real_records_equal_the_librarys(real_data, name):
    headers = sorted(real_data(name).rglob("*.hea"))
    # One stay in the samples lacks most of its segments, and a layout has no samples.
    whole = [path for path in headers if not path.stem.endswith(("_layout", "-16-57"))]
    assert len(whole) >= 24
    for path in whole:
        assert_equal_to_the_library(path)


@pytest.mark.parametrize(
    "start",
    ["14:50:55 5/12/2020", "05-Dec-2020 14:50:55", "2020-12-05 14:50:55", "14:50:55.0 05.12.2020"],
)
def test_the_start_is_read_in_any_usual_spelling(header, start):
    write_lines(header, f"a 1 250 2000 {start}", SIGNAL_LINE)
    assert read_one(header).recorded_at == datetime.datetime(
        2020, 12, 5, 14, 50, 55, 0, datetime.UTC
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_header_may_be_in_any_encoding_and_hold_paths(header, encoding):
    lines = [
        "# Zoë\r",
        "export/a\t1 250,0 2000 0:0:0 0/0/0\r",
        r"C:\old\a.dat 16 1/µV 16 0 0 0 0 II",
    ]
    recording = read_one(write_lines(header, *lines, encoding=encoding))
    np.testing.assert_allclose(recording.read(), SIGNAL)
    assert recording.recorded_at is None


def test_names_may_hold_spaces_and_a_record_may_have_been_renamed(header):
    write_wfdb(header.with_name("bed 3 night 1"), SIGNAL, FS_HZ)
    header.rename(header.with_name("b.HEA"))
    header.with_suffix(".dat").rename(header.with_name("b.DAT"))
    recordings = read_all(header.parent)
    assert list(recordings) == ["b", "bed 3 night 1"]
    for recording in recordings.values():
        np.testing.assert_allclose(recording.read(), SIGNAL)


def test_a_matlab_file_that_a_header_names_is_its_signal_file(tmp_path):
    savemat(
        tmp_path / "other.mat",
        {"val": np.rint([-SIGNAL * 1e3, SIGNAL * 1e3]).astype("i2")},
        format="4",
    )
    lines = [f"other.mat 16+24 1000/mv 16 0 0 0 0 {lead}" for lead in ("I", "II")]
    write_lines(tmp_path / "A1.hea", "A1.mat 2 250 2000 05-Feb-2020 11:39:16", *lines, "#Age: 74")
    recording = read_one(tmp_path)
    assert [file.path for file in recording.files] == ["A1.hea", "other.mat"]
    np.testing.assert_allclose(recording.read(), SIGNAL)


@pytest.mark.parametrize(("gain", "calibrated"), [("200", True), ("0", False), ("200/NU", False)])
def test_a_gain_of_zero_or_a_unit_that_is_no_voltage_is_uncalibrated(header, gain, calibrated):
    write_lines(header, "a 1 250", f"a.dat 16 {gain} 16 0 0 0 0 II")
    assert read_one(header).calibrated is calibrated


@pytest.mark.parametrize(
    ("lines", "kind", "words"),
    [
        (["a 1 250 999999999999999", SIGNAL_LINE], FailureCause.TRUNCATED, "a.dat holds 2,000 of"),
        (["a 1", SIGNAL_LINE], FailureCause.NO_RATE, "250 Hz.*--fs"),
        (["a 1 1e9 2000", SIGNAL_LINE], FailureCause.OVER_LIMIT, "outside 20 to"),
        (["a 99999 250", SIGNAL_LINE], FailureCause.MALFORMED, "limit of 4,096"),
        (["a 2 250", SIGNAL_LINE], FailureCause.MALFORMED, "1 of the 2 signal lines"),
        (["a 1 250", "a.dat 17 200"], FailureCause.MALFORMED, "unknown format"),
        (["a 1 250", f"{NAME} 16"], FailureCause.MISSING_FILE, "a signal file"),
        ([f"Name: {NAME}", "a 1 250"], FailureCause.MALFORMED, "line 1"),
        (["a 1 250", "a.dat 16 10/mmHg 16 0 0 0 0 ABP"], FailureCause.NO_LEAD, "ABP"),
        (["a/1 1 250", "a 2000"], FailureCause.MALFORMED, "segments of its own"),
    ],
)
def test_a_bad_header_gets_its_cause(header, lines, kind, words):
    with pytest.raises(RecordingError, match=words) as raised:
        read_one(write_lines(header, *lines))
    assert raised.value.kind is kind
    assert NAME not in str(raised.value)


@pytest.mark.parametrize("path", ["../a.dat", "x/../../a.dat", "..\\a.dat", "{root}/a.dat"])
def test_a_header_cannot_reach_outside_the_source(header, path):
    line = f"{path.format(root=header.parent)} 16 1000/mV"
    with pytest.raises(RecordingError, match="outside the source"):
        read_one(write_lines(header.parent / "inner" / "b.hea", "b 1 250", line).parent)


def test_segments_are_one_recording_with_gaps_where_the_lead_is_absent(tmp_path):
    write_wfdb(tmp_path / "s1", {"V": -SIGNAL, "II": SIGNAL}, FS_HZ)
    write_wfdb(tmp_path / "s2", {"V": SIGNAL}, FS_HZ)
    write_wfdb(tmp_path / "s3", {"II": SIGNAL * 2}, FS_HZ)
    layout = [f"~ 0 1000/mV 16 0 0 0 0 {lead}" for lead in ("II", "V")]
    write_lines(tmp_path / "layout.hea", "layout 2 250 0", *layout)
    segments = ["layout 0", "s1 2000", "~ 50", "s2 2000", "s3 2000"]
    assert_equal_to_the_library(write_lines(tmp_path / "all.hea", "all/5 2 250 6050", *segments))
    assert np.isnan(read_one(tmp_path).read()).sum() == 2050


def test_a_week_is_read_and_hashed_in_one_pass_and_in_constant_memory(header, monkeypatch):
    n_samples = 7 * 86_400 * 100
    write_lines(header, f"a 1 100 {n_samples}", SIGNAL_LINE)
    with header.with_suffix(".dat").open("r+b") as file:
        file.truncate(2 * n_samples)
    expected_hash = read_one(header).content_hash()
    fetched, fetch = [], LocalFiles.read

    def counting(*arguments):
        data = fetch(*arguments)
        fetched.append(len(data))
        return data

    monkeypatch.setattr(LocalFiles, "read", counting)
    tracemalloc.start()
    recording = read_one(header)
    for start in range(0, n_samples, 360_000):
        recording.read(start - 1000, start + 361_000)
    assert recording.content_hash() == expected_hash
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    assert sum(fetched) < 1.01 * 2 * n_samples


def annotations_of(header, suffix="atr"):
    source = RecordingSource.at(header)
    [entry] = Listing(source, annotations=suffix)
    return read_annotations(source, entry, suffix)


def test_beats_and_rhythms_come_back_and_the_library_agrees(header):
    samples, symbols = [10, 300, 1900], ["N", "V", "/"]
    write_annotations(
        header.with_suffix(""), "atr", samples, symbols, {0: "N", 9: "N", 500: "AFIB"}
    )
    ours, theirs = annotations_of(header), wfdb.rdann(str(header.with_suffix("")), "atr")
    assert (ours.time_s.tolist(), ours.symbol) == ([0.04, 1.2, 7.6], symbols)
    assert ours.spans == [Span(0, 2, "N"), Span(2, 8, "AFIB")]
    assert theirs.sample.tolist() == [0, 9, 10, 300, 500, 1900]
    assert annotations_of(header, "qrs") is None


def test_annotations_may_have_a_rate_of_their_own_and_their_comments_are_dropped(header):
    folder, notes = str(header.parent), [NAME, ""]
    wfdb.wrann(
        "a", "atr", np.array([5, 7000]), ['"', "N"], aux_note=notes, fs=1000, write_dir=folder
    )
    annotations = annotations_of(header)
    assert (annotations.time_s.tolist(), annotations.spans) == ([7.0], [])


@pytest.mark.parametrize("name", ["mitdb", "cpsc2021"])
def test_real_annotations_equal_the_librarys(real_data, name):
    for header in sorted(real_data(name).glob("*.hea")):
        ours, theirs = annotations_of(header), wfdb.rdann(str(header.with_suffix("")), "atr")
        is_beat = np.isin(theirs.symbol, list(BEAT_SYMBOLS.values()))
        np.testing.assert_allclose(ours.time_s * theirs.fs, theirs.sample[is_beat])
        assert ours.symbol == np.array(theirs.symbol)[is_beat].tolist()
        rhythms = {note.strip("(\0") for note in theirs.aux_note if note.startswith("(")}
        assert {span.label for span in ours.spans} <= rhythms
        assert bool(ours.spans) == bool(rhythms)


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ([(1, "+", "(AFIB"), (3, "+", "AFIB)")], [(1, 3, "AFIB")]),
        ([(1, "+", "(AFIB"), (3, ")", ""), (5, "+", "(AFIB")], [(1, 3, "AFIB"), (5, 8, "AFIB")]),
        ([(1, "+", "(N"), (2, "(", ""), (3, ")", ""), (4, ")", "")], [(1, 8, "N")]),
        ([(0, "+", "(N"), (2, "[", ""), (5, "]", "")], [(0, 2, "N"), (2, 5, "VF"), (5, 8, "N")]),
        ([(2, "[", ""), (3, "+", "(VFL"), (5, "]", "")], [(2, 5, "VFL")]),
        ([(1, '"', "(AFIB"), (2, '"', f"({NAME} moved)"), (3, '"', ")")], [(1, 3, "AFIB")]),
    ],
)
def test_rhythms_end_and_begin_at_all_their_marks(header, marks, expected):
    times_s, symbols, texts = map(list, zip(*marks, strict=True))
    samples = np.array(times_s) * FS_HZ
    wfdb.wrann("a", "atr", samples, symbols, aux_note=texts, write_dir=str(header.parent))
    source = RecordingSource.at(header)
    [entry] = Listing(source)
    assert read_annotations(source, entry, "atr").spans == expected
    assert read_annotations(source, entry, "dat") is None


def test_a_base_time_in_two_parts_is_minutes_and_seconds(header):
    write_lines(header, "a 1 250 2000 05:30 25/03/2024", SIGNAL_LINE)
    assert read_one(header).recorded_at.time() == datetime.time(0, 5, 30)


@pytest.mark.parametrize("layout", ["", "layout 0\n"])
def test_segments_may_have_two_signals_of_one_name_and_format_zero(tmp_path, layout):
    part = write_wfdb(tmp_path / "part", {"ECG": SIGNAL, "twin": -SIGNAL}, FS_HZ)
    part.write_text(part.read_text().replace("twin", "ECG"))
    write_lines(tmp_path / "layout.hea", "layout 2 250 0", *["~ 0 1000/mV 16 0 0 0 0 ECG"] * 2)
    write_lines(tmp_path / "null.hea", "null 2 250 10", *["null.dat 0 1000/mV 16 0 0 0 0 ECG"] * 2)
    first_line = f"a/{2 + bool(layout)} 2 250 2010"
    header = write_lines(tmp_path / "a.hea", first_line, f"{layout}part 2000", "null 10")
    np.testing.assert_allclose(read_one(header, lead="2").read(), np.r_[-SIGNAL, [np.nan] * 10])


@pytest.mark.parametrize("code", [16, 212, 310])
def test_leads_that_are_unpacked_together_equal_each_alone(tmp_path, code):
    data = np.random.default_rng(code).integers(0, 256, 9000, np.uint8)
    data[12:18] = 0, 0x80, 0, 0x88, 0, 0x80
    (tmp_path / "a.dat").write_bytes(data.tobytes())
    signals = {"V2": "200(7)/mV", "Resp": "1/mV", "V1": "-3.5(2)/uV"}
    lines = (f"a.dat {code}+12 {gain} 12 0 0 0 0 {name}" for name, gain in signals.items())
    header = write_lines(tmp_path / "a.hea", "a 3 125 1001", *lines)
    for start in (0, 101):
        alone = [read_one(header, lead=name).read(start) for name in ("V1", "V2")]
        np.testing.assert_array_equal(read_one(header, leads="all").read_leads(start), alone)
