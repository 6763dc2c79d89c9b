import datetime

import numpy as np
import pytest

from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.tabular import lines, text
from tests.readers.forms import FS_HZ, NAME, START, clock, ecg, read_all, read_one, write_lines

SIGNAL = ecg(duration_s=4)
UNIX_S = START.timestamp()
BEFORE_MIDNIGHT = START.replace(hour=23, minute=59, second=58)


def comma(number):
    return str(number).replace(".", ",")


def save(folder, head, row, name="a.csv", **keywords):
    rows = [row(index, index / FS_HZ, value) for index, value in enumerate(SIGNAL.tolist())]
    return write_lines(folder / name, *filter(None, [head]), *rows, **keywords)


# The lines above the samples, and a row from its index, its time in seconds and its millivolts.
TIMED = {
    "semicolons": ("Zeit (s);EKG (mV)", lambda i, t, v: f"{comma(t)};{comma(v)}"),
    "quoted decimal commas": ('"time","ecg_mv"', lambda i, t, v: f'"{comma(t)}","{comma(v)}"'),
    "bars": ("t | II [mV]", lambda i, t, v: f"{t} | {v}"),
    "aligned": ("  Time (s)   Lead II (mV)", lambda i, t, v: f"{t:10.3f} {v:12.3f}"),
    "spaces and decimal commas": ("t/s ECG/mV", lambda i, t, v: f"{comma(t)} {comma(v)}"),
    "savetxt": ("# time,ecg_mv", lambda i, t, v: f"{t:.18e} {v:.18e}"),
    "units row": (
        "Time\tResp\tECG\n[ms]\t[mV]\t[µV]",
        lambda i, t, v: f"{4 * i}\t1\t{v * 1e3:.0f}",
    ),
    "pandas": (",time,ecg_v", lambda i, t, v: f"{i},{t},{v / 1000}"),
    "R": ('"time" "ecg_mv"', lambda i, t, v: f'"{i + 1}" {t} {v}'),
    "time last": ("ecg_mV,Time", lambda i, t, v: f"{v},{4 * i}"),
    "time in another language": ("Χρόνος,ECG (mV)", lambda i, t, v: f"{t},{v}"),
    "titles": (
        f"sep=;\n{NAME};;\n2024-01-01;;\nAge;61;\n\nt;ecg (mV);",
        lambda i, t, v: f"{t};{v};",
    ),
    "thousands": ("time_us\tecg_nv", lambda i, t, v: f"{4000 * i:,}\t{round(v * 1e6):,}"),
    "thousands in points": (
        "time_ms;ecg_uv",
        lambda i, t, v: f"{4 * i:,};{round(v * 1e3):,}".replace(",", "."),
    ),
    "units in cells": ("time,ecg", lambda i, t, v: f"{4 * i} ms,{v} mV"),
    "typographic minus": ("time,ecg_mv", lambda i, t, v: f"{t},{v}".replace("-", "−")),
    "accountant": ("time,ecg_mv", lambda i, t, v: f"{t},({-v})" if v < 0 else f"{t},{v}"),
    "a column of words": ("t,ecg_mv,note", lambda i, t, v: f"{t},{v}" + ',"a, b"' * (i % 99 == 0)),
    "a label on each row": ("t,label,ecg_mv", lambda i, t, v: f"{t},normal sinus,{v}"),
    "PhysioNet": (
        "'Elapsed time','MLII'\n'hh:mm:ss.mmm','mV'",
        lambda i, t, v: f"'0:{t:06.3f}',{v}",
    ),
    "interval": ("'sample interval','MLII'\n'0.004 sec','mV'", lambda i, t, v: f"{i},{v}"),
    "time of day": ("Time,ECG mV", lambda i, t, v: f"{clock(i, BEFORE_MIDNIGHT)[11:]},{v}"),
    "timedelta": ("time,ecg_mv", lambda i, t, v: f"0 days 00:00:{t:09.6f},{v}"),
    "rate above": ("Sampling rate: 250 Hz\nUnit: mV", lambda i, t, v: f"{v}"),
    "rate as a cell": ("Name,X\nSample Rate,250\nUnit,mV\nindex,value", lambda i, t, v: f"{i},{v}"),
    "BioSPPy": (
        "# Sampling Rate (Hz):= 250.00\n# Units:= mV\n# Labels:= ECG",
        lambda i, t, v: f"{v}",
    ),
    "settings in a line": ("# fs=250, unit=mV", lambda i, t, v: f"{v}"),
    "opened as one column": ('"time,ecg_mv"', lambda i, t, v: f'"{t},{v}"'),
    "milliseconds without headings": ("Unit: mV", lambda i, t, v: f"{4 * i},{v}"),
    "calibrated": ("t,Thorax,ECG calibrated [mV]", lambda i, t, v: f"{t},1,{v}"),
    "an index named like a lead": ("i,t,ecg_mv", lambda i, t, v: f"{i},{t},{v}"),
    "lead V above its unit": ("t,ECG V\ns,mV", lambda i, t, v: f"{t},{v}"),
    "lead V below its unit": ("Unit: mV\nt,ECG V", lambda i, t, v: f"{t},{v}"),
    "another signal's unit": ("ECG unit: mV\nResp unit: V\nt,ecg", lambda i, t, v: f"{t},{v}"),
    "a time for each signal": ("X[s],EMG,X[s],ECG[mV]", lambda i, t, v: f"{t / 2},1,{t},{v}"),
    "an interval before it": ("t [ms],HR,PR [ms],ecg_mv", lambda i, t, v: f"{4 * i},60,160,{v}"),
    "samples under lead": ("Unit: mV\nt,lead", lambda i, t, v: f"{t},{v}"),
    "rate as a column": ("fs,ecg_mv", lambda i, t, v: f"250,{v}"),
}
DATED = {
    "ISO": ("timestamp,ecg_mv", lambda i, t, v: f"{clock(i)}Z,{v}"),
    "zone": ("when,ecg_mv", lambda i, t, v: f"2024-03-25 09:15:{t:06.3f}+01:00,{v}"),
    "American": ("time,ecg_mv", lambda i, t, v: f"3/25/2024 8:15:{t:06.3f} AM,{v}"),
    "German": ("Zeit;ecg_mv", lambda i, t, v: comma(f"25-03-2024 08:15:{t:06.3f};{v}")),
    "spaces": ("timestamp ecg_mv", lambda i, t, v: f"{clock(i).replace('T', ' ')} {v}"),
    "date beside time": ("date,time,ecg_mv", lambda i, t, v: f"{clock(i).replace('T', ',')},{v}"),
    "Unix": ("time,ecg_mv", lambda i, t, v: f"{UNIX_S + t:.3f},{v}"),
    "Unix in whole seconds": ("time,ecg_mv", lambda i, t, v: f"{int(UNIX_S + t)},{v}"),
    "Unix ms": ("timestamp,ecg_mv", lambda i, t, v: f"{int(UNIX_S) * 1000 + 4 * i},{v}"),
    "Unix ns": ("time,ecg_mv,hr", lambda i, t, v: f"{int(UNIX_S) * 10**9 + 4 * 10**6 * i},{v}"),
}
UNTIMED = {
    "bare": ("", lambda i, t, v: f"{v}"),
    "bare with decimal commas": ("", lambda i, t, v: comma(v)),
    "a name above": (NAME, lambda i, t, v: f"{v}"),
    "a title above": (f"ECG of {NAME}", lambda i, t, v: f"{v}"),
    "a setting above": (f"Name,{NAME}", lambda i, t, v: f"{v},{-v}"),
    "a person as the heading": (f"index,Ann {NAME}", lambda i, t, v: f"{i},{v}"),
    "a person beside the time": (f"time,Ann {NAME}", lambda i, t, v: f"{i},{v}"),
    "a steady heart rate": ("ecg,rate", lambda i, t, v: f"{v},72"),
    "numbered": ("", lambda i, t, v: f"{i},{v}"),
    "unnamed by pandas": (",0", lambda i, t, v: f"{i},{v}"),
    "every other row of pandas": (",ecg", lambda i, t, v: f"{2 * i},{v}"),
    "minutes": ("time,ecg", lambda i, t, v: f"{t / 60},{v}"),
    "named samples": ("sample #,sample", lambda i, t, v: f"{i},{v}"),
    "time that counts rows": ("time,value", lambda i, t, v: f"{i},{v}"),
    "a stamp a packet": ("time,ecg", lambda i, t, v: f"{'' if i % 5 else t},{v}"),
    "stamps that end early": ("time,ecg", lambda i, t, v: f"{t if i < 800 else ''},{v}"),
    "numbered packets": ("packet,ecg", lambda i, t, v: f"{i // 4},{v}"),
    "an id that wraps": ("id,ecg", lambda i, t, v: f"{i % 256},{v}"),
    "two rates": ("Sampling rate: 250\nSampling rate: 50\necg,resp", lambda i, t, v: f"{v},1"),
    "a frequency that is another's": ("Mains frequency: 50 Hz\nRate: 72", lambda i, t, v: f"{v}"),
}


@pytest.mark.parametrize("layout", [*TIMED, *DATED])
def test_a_table_gives_its_rate_unit_and_start(tmp_path, layout):
    save(tmp_path, *(TIMED | DATED)[layout])
    recording = read_one(tmp_path)
    assert (recording.fs_hz, recording.calibrated, recording.notes) == (FS_HZ, True, ())
    assert recording.recorded_at == (START if layout in DATED else None)
    np.testing.assert_allclose(recording.read(), SIGNAL, atol=1e-9)


@pytest.mark.parametrize("layout", UNTIMED)
def test_a_rate_is_never_guessed_and_a_title_never_stored(tmp_path, layout):
    save(tmp_path, *UNTIMED[layout])
    with pytest.raises(RecordingError, match="--fs") as raised:
        read_one(tmp_path)
    assert raised.value.kind is FailureCause.NO_RATE
    assert not read_one(tmp_path, fs=FS_HZ).calibrated
    recording = read_one(tmp_path, fs=FS_HZ, unit="V")
    assert NAME not in recording.lead
    np.testing.assert_allclose(recording.read(), SIGNAL * 1000)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_encoding_and_line_end_reads_alike_across_blocks(
    tmp_path, monkeypatch, encoding, line_end
):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1001)
    monkeypatch.setattr(lines, "HELD_LINES", 20)
    path = save(tmp_path, "Zoë\ntime,ecg (µV)", lambda i, t, v: f"{t},{v * 1000:.0f}")
    path.write_bytes(path.read_text().replace("\n", line_end).encode(encoding))
    np.testing.assert_allclose(read_one(path).read(), SIGNAL)


def test_two_columns_of_counts_are_not_one_with_a_decimal_comma(tmp_path):
    path = save(tmp_path, "", lambda i, t, v: f"{500 + round(v * 200)},{500 - round(v * 200)}")
    np.testing.assert_allclose(
        read_one(path, fs=FS_HZ, lead="2").read(), 500 - SIGNAL * 200, atol=0.51
    )


def test_a_signal_may_lie_in_one_row(tmp_path):
    write_lines(tmp_path / "a.csv", ",".join(map(str, SIGNAL)))
    np.testing.assert_array_equal(read_one(tmp_path, fs=FS_HZ).read(), SIGNAL)


def test_cells_without_a_number_are_invalid_and_stray_rows_are_dropped(tmp_path):
    cells = [str(value) for value in SIGNAL]
    cells[10:15], cells[100:104] = ["NaN", '""', "#DIV/0!", "about 3", "inf"], [""] * 4
    path = write_lines(tmp_path / "a.csv", "ecg", *cells[:50], "", *cells[50:], "", "Total: 3")
    recording = read_one(path, fs=FS_HZ)
    expected = SIGNAL.copy()
    expected[10:15] = expected[100:104] = np.nan
    np.testing.assert_array_equal(recording.read(), expected)
    assert recording.notes == (lines.UNREADABLE,)


def test_a_recording_may_begin_with_a_long_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "HEAD_BYTES", 1000)
    path = save(tmp_path, "time,ecg_mv", lambda i, t, v: f"{t},{v if i >= 500 else ''}")
    np.testing.assert_array_equal(read_one(path).read(), np.r_[[np.nan] * 500, SIGNAL[500:]])


def test_a_flat_start_does_not_settle_the_decimal_mark(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1001)
    monkeypatch.setattr(lines, "HELD_LINES", 20)
    path = save(tmp_path, "t;ecg_mv", lambda i, t, v: comma(f"{4 * i};{v if i >= 300 else 0}"))
    np.testing.assert_array_equal(read_one(path).read(), np.r_[[0] * 300, SIGNAL[300:]])


def test_a_slower_signal_keeps_its_own_times_though_they_end_sooner(tmp_path):
    path = save(
        tmp_path,
        "X[s],EMG,X[s],ECG",
        lambda i, t, v: f"{t / 4},1," + (f"{t},{v}" if i < 250 else ","),
    )
    assert (read_one(path).fs_hz, read_one(path, lead="EMG").fs_hz) == (FS_HZ, 4 * FS_HZ)


def test_dropped_rows_leave_a_gap(tmp_path):
    path = save(
        tmp_path, "time,ecg", lambda i, t, v: "# lost" if i == 7 or 500 <= i < 600 else f"{t},{v}"
    )
    expected = SIGNAL.copy()
    expected[7] = expected[500:600] = np.nan
    np.testing.assert_array_equal(read_one(path).read(), expected)


def test_a_date_that_reads_both_ways_gives_the_rate_but_no_start(tmp_path):
    start = START.replace(day=4)

    def row(index, time_s, value):
        return f"{start + datetime.timedelta(seconds=time_s):%d/%m/%Y %H:%M:%S.%f},{value}"

    recording = read_one(save(tmp_path, "time,ecg", row))
    assert (recording.fs_hz, recording.recorded_at) == (FS_HZ, None)
    assert "day-first" in recording.notes[0]


@pytest.mark.parametrize(
    ("head", "row", "words"),
    [
        ("time,ecg_mv", lambda i, t, v: comma(f"{t:.3f},{v:.3f}"), "more cells"),
        ("time,ecg_mv", lambda i, t, v: f"{t % 2},{v}", "backwards after 500 rows"),
        ("time,ecg_mv", lambda i, t, v: f"{t},{v}" + "x" * (i % 9 == 8), "111 rows"),
        ("record_id,ecg_mv", lambda i, t, v: f"r{i // 500},{v}", "several recordings"),
        ("record_id,ecg_mv", lambda i, t, v: f"{i // 20},{v}", "several recordings"),
        ("t,lead,value", lambda i, t, v: f"{i // 2 / 250},{'I' * (1 + i % 2)},{v}", "leads"),
        ("t,channel,ecg", lambda i, t, v: f"{i // 2 / 250},{i % 2},{v}", "leads"),
        ("time,chest,back", lambda i, t, v: f"{t},{i % 9},{i % 7}", "chest, back.*--lead"),
        ("time,ecg_mv", lambda i, t, v: "", "empty"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, head, row, words):
    with pytest.raises(RecordingError, match=words):
        read_one(save(tmp_path, head, row).parent)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", lambda i, t, v: f"A{i:05},N"),
        ("", lambda i, t, v: f"A{i:05},{i % 4}"),
        ("", lambda i, t, v: f"{100 + i},{'NA'[i % 2]}"),
        ("record_id,label", lambda i, t, v: f"{i},{i % 4}"),
        ("id,age,weight", lambda i, t, v: f"{i},{i % 70},{v}"),
        ("ecg_id,patient_id,age", lambda i, t, v: f"{i},{i // 2},{i % 70}"),
        ("record,start_s,end_s,rhythm", lambda i, t, v: f"100,{i},{i + 1},N"),
        ("Phone timestamp;HR [bpm]", lambda i, t, v: f"{clock(i)};72"),
        (
            "Phone timestamp;sensor timestamp [ns];X [mg];Y [mg]",
            lambda i, t, v: f"{clock(i)};{i};1;2",
        ),
        ("Notes on the study", lambda i, t, v: f"Bed {i} was moved, twice."),
    ],
)
def test_labels_prose_and_other_sensors_are_no_recordings(tmp_path, head, row):
    save(tmp_path, head, row, name="table.txt")
    assert read_all(tmp_path) == {}
