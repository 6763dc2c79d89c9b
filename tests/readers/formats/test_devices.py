import json

import numpy as np
import pytest

from tests.readers import forms
from tests.readers.forms import NAME, START, clock, ecg, read_one, write_lines

SIGNAL = ecg(duration_s=4)
ARABIC = str.maketrans("0123456789.", "٠١٢٣٤٥٦٧٨٩\u066b")

# The line with the rate, the one with the unit, and how a sample is written.
REGIONS = {
    "German": ("Messrate,511,562\u00a0Hertz", "Einheit,µV", lambda n: n.replace(".", ",")),
    "French": ('Fréquence,"511,562 hertz"', "Unité,μV", lambda n: f'"{n}"'.replace(".", ",")),
    "Swedish": (
        "Frekvens,511,562 hertz",
        "Enhet,µV",
        lambda n: n.replace(".", ",").replace("-", "−"),
    ),
    "Russian": ("Частота,511,562 герца", "Единица,мкВ", lambda n: n.replace(".", ",")),
    "Chinese": ("采样速率,511.562赫兹", "单位,µV", str),
    "Arabic": ("معدل,511.562 هرتز".translate(ARABIC), "الوحدة,µV", lambda n: n.translate(ARABIC)),
    "grouped": ("Sample Rate,511.562 hertz", "Unit,µV", lambda n: f"{float(n):,}"),
    "saved by Excel": (
        "Sample Rate;511,562 hertz;",
        "Unit;µV;",
        lambda n: n.replace(".", ",") + ";;",
    ),
}


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("fraction", [0.125, 0.25])
def test_an_apple_watch_export_reads_in_any_language_and_region(tmp_path, region, fraction):
    rate, unit, spelled = REGIONS[region]
    microvolts = np.rint(SIGNAL * 1000) + fraction
    header = [f"名前,{NAME}", "生年月日,1931/02/03", "記録日,2024-03-25 17:15:00 +0900", "症状,"]
    header += ["版,1.90", 'デバイス,"Watch6,2"', rate, "", "", "誘導,誘導I", unit, ""]
    recording = read_one(
        write_lines(tmp_path / "a.csv", *header, *(spelled(str(v)) for v in microvolts)).parent
    )
    assert (recording.fs_hz, recording.lead, recording.recorded_at) == (511.562, "Lead I", START)
    np.testing.assert_allclose(recording.read(), microvolts / 1000)


@pytest.mark.parametrize(
    ("head", "row", "start"),
    [
        ("Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]", "{0};{1};{2};{3}", START),
        ("Phone timestamp;sensor timestamp [ns];ecg", "{0};{1};{3}", START),
        ("Phone timestamp sensor timestamp [ns] timestamp [ms] ecg [uV]", "{0} {1} {2} {3}", START),
        ("sensor timestamp [ns],ecg [uV]", "{1},{3}", None),
    ],
)
def test_polars_rate_and_lost_packets_come_from_the_sensors_clock(tmp_path, head, row, start):
    rows = [
        row.format(clock(i // 73 * 73), 6 * 10**17 + i * 4 * 10**6, 4.0 * i, round(value * 1000))
        for i, value in enumerate(SIGNAL)
        if i // 73 != 3
    ]
    recording = read_one(write_lines(tmp_path / "Polar_H10_ECG.txt", head, *rows).parent)
    assert (recording.fs_hz, recording.recorded_at) == (250, start)
    np.testing.assert_allclose(
        recording.read(), np.where(np.arange(1000) // 73 == 3, np.nan, SIGNAL)
    )


def opensignals(path, devices, rows):
    title = ["# OpenSignals Text File Format", "# " + json.dumps(devices), "# EndOfHeader"]
    return write_lines(path, *title, *("\t".join(map(str, row)) for row in rows))


def plux(**changes):
    columns = {"column": ["nSeq", "DI", "CH1"], "sensor": ["ECG"], "resolution": [16]}
    return {"device": "biosignalsplux", "sampling rate": 1000, **columns, **changes}


def test_biosignalsplux_counts_follow_its_own_transfer_function(tmp_path):
    rows = [(0, 0, 0), (1, 0, 32768), (2, 0, 49152)] + [(i, 0, 32768) for i in range(3, 99)]
    recording = read_one(opensignals(tmp_path / "a.txt", {"a": plux()}, rows))
    np.testing.assert_allclose(recording.read(0, 3), [-1.472, 0, 0.736], atol=1e-3)


def test_a_second_devices_columns_follow_the_firsts_and_may_be_converted(tmp_path):
    devices = {"b": plux(position=1, convertedValues=1), "a": plux(position=0, sensor=["EMG"])}
    rows = [(i, 0, 7, i, 0, value) for i, value in enumerate(SIGNAL)]
    np.testing.assert_array_equal(
        read_one(opensignals(tmp_path / "a.txt", devices, rows)).read(), SIGNAL
    )


def test_a_raw_channel_is_read_without_a_unit(tmp_path):
    rows = [(i, 0, 500 + i % 7) for i in range(99)]
    assert not read_one(
        opensignals(tmp_path / "a.txt", {"a": plux(sensor=["RAW"])}, rows)
    ).calibrated


def test_frames_that_bitalino_lost_are_a_gap(tmp_path):
    path = forms.opensignals(tmp_path, SIGNAL)
    lines = path.read_text().splitlines()
    write_lines(path, *lines[: 3 + 30], *lines[3 + 35 :])
    assert np.flatnonzero(np.isnan(read_one(path).read())).tolist() == [30, 31, 32, 33, 34]


def labchart_block(signal, start_s=None, unit="mV", titles="Channel 1\tEKG", interval="4 ms"):
    day = "" if start_s is None else 45376.34375 + start_s / 86_400
    rows = (f"{row * 0.004:.3f}\t{row % 5}\t{value}" for row, value in enumerate(signal))
    return [
        f"Interval=\t{interval}\nExcelDateTime=\t{day}\nChannelTitle=\t{titles}",
        f"Range=\t10.000 V\t10.000 V\nUnitName=\t*\t{unit}",
        *(row.replace(".", ",") for row in rows),
    ]


def test_labcharts_blocks_lie_where_they_began_each_in_its_own_unit(tmp_path):
    blocks = labchart_block(SIGNAL, 0) + labchart_block(SIGNAL / 1000, 10, unit="*")
    blocks += labchart_block(SIGNAL, 20, interval="0.001 s")
    recording = read_one(write_lines(tmp_path / "a.txt", *blocks))
    assert (recording.lead, recording.fs_hz, recording.recorded_at) == ("EKG", 250, START)
    np.testing.assert_allclose(recording.read(), np.r_[SIGNAL, [np.nan] * 1500, SIGNAL])
    assert "another sampling rate" in recording.notes[0]


def test_labcharts_undated_blocks_are_kept_apart(tmp_path):
    recording = read_one(write_lines(tmp_path / "a.txt", *labchart_block(SIGNAL) * 2))
    np.testing.assert_allclose(recording.read(), np.r_[SIGNAL, [np.nan] * 500, SIGNAL])


def test_shimmers_older_headings_give_the_calibrated_lead(tmp_path):
    headings = (
        f"{NAME}\t" * 4,
        "Timestamp\tTimestamp\tECG LL-RA\tECG LL-RA",
        "RAW\tCAL\tRAW\tCAL",
        "No unit\tmSecs\tNo unit\tmVolts*",
    )
    rows = (f"{n * 131 % 65536}\t{4 * n}\t{2048 + v * 99:.0f}\t{v}" for n, v in enumerate(SIGNAL))
    recording = read_one(write_lines(tmp_path / "a.dat", *headings, *rows))
    assert (recording.lead, recording.fs_hz, recording.calibrated) == ("ECG LL-RA", 250, True)
    np.testing.assert_array_equal(recording.read(), SIGNAL)


def test_openbci_without_headings_has_its_lost_packets_as_gaps(tmp_path):
    rows = [
        f"{n % 256}, 0.0, 0.0, {v * 1000:.0f}{', 0.0' * 8}, 8:15:00.000"
        for n, v in enumerate(SIGNAL)
    ]
    title = ("%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz", "%First Column = SampleIndex")
    recording = read_one(write_lines(tmp_path / "a.txt", *title, *rows[:250], *rows[260:]))
    np.testing.assert_allclose(recording.read(), np.r_[SIGNAL[:250], [np.nan] * 10, SIGNAL[260:]])


def test_an_opensignals_hdf5_file_is_one_recording(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.h5", "w") as file:
        device = file.create_group("00:07:80")
        device.attrs.update(
            {"device": "biosignalsplux", "sampling rate": 250, "resolution": [16, 16]}
        )
        device.attrs.update(date="2024-3-25", time="8:15:0.0")
        device["raw/nSeq"] = np.arange(len(SIGNAL))[:, None]
        for number, sensor in ((2, "EDA"), (10, "ECG")):
            device[f"raw/channel_{number}"] = np.rint((SIGNAL * 1019 / 3000 + 0.5) * 2**16)[:, None]
            device[f"raw/channel_{number}"].attrs["sensor"] = sensor
            device[f"support/level_10/channel_{number}/mean"] = SIGNAL[::10, None]
    recording = read_one(tmp_path)
    assert (recording.record_id, recording.lead, recording.recorded_at) == ("a", "ECG", START)
    np.testing.assert_allclose(recording.read(), SIGNAL, atol=1e-4)


def test_a_shimmer_file_of_other_sensors_is_no_recording(tmp_path):
    names = ("Timestamp_Unix", "GSR_Range", "Mag_X", "PPG_A13", "Temperature_BMP280")
    headings = ("\t".join(f"Shimmer_{n}_CAL" for n in names), "ms\tno_units\tGauss\tmV\tDegrees C")
    rows = (f"{4 * row}\t{row % 3}\t0.5\t{value}\t21.5" for row, value in enumerate(SIGNAL))
    write_lines(tmp_path / "a.csv", *headings, *rows)
    assert forms.read_all(tmp_path) == {}
