"""One simulated recording, saved in every format, and the shortest way to read one back."""

import datetime
import json

import numpy as np

from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate
from tests.readers import machines
from tests.readers.machines import BIRTH_YEAR, FS_HZ, NAME

START = datetime.datetime(2024, 3, 25, 8, 15, tzinfo=datetime.UTC)


def ecg(seed=0, duration_s=8):
    """Return a signal in whole microvolts, within the range of every device."""
    signal = simulate("normal", fs_hz=FS_HZ, duration_s=duration_s, seed=seed).signal
    return np.round(signal / np.abs(signal).max() * 1.4, 3)


def twelve_leads(duration_s=8):
    """Return leads in steps of 2 microvolts, whose limb leads obey Einthoven and Goldberger."""
    ii = np.round(ecg(duration_s=duration_s) / 0.004) * 0.004
    i = np.round(0.6 * np.roll(ii, 2) / 0.004) * 0.004
    limbs = [i, ii, ii - i, -(i + ii) / 2, i - ii / 2, ii - i / 2]
    chest = [np.roll(ii, shift) * (-1 if shift < 3 else 1) for shift in range(1, 7)]
    return dict(zip(machines.TWELVE, limbs + chest, strict=True))


def read_all(location, **options):
    source = RecordingSource.at(location)
    return {
        entry.record_id: open_recording(source, entry, ReadOptions(**options))
        for entry in Listing(source, options=ReadOptions(**options))
    }


def read_one(location, **options):
    [recording] = read_all(location, **options).values()
    return recording


def write_lines(path, *lines, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding=encoding)
    return path


def clock(index, start=START):
    moment = start + datetime.timedelta(seconds=index / FS_HZ)
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3]


def wfdb(folder, signal):
    header = write_wfdb(folder / "ecg", {"V1": -signal, "II": signal}, FS_HZ)
    header.write_text(header.read_text() + f"# {NAME}, born {BIRTH_YEAR}\n")
    return header


def edf(folder, signal, kind="Edf"):
    import edfio

    make_signal = getattr(edfio, kind + "Signal")
    signals = [
        make_signal(signal[::10] * 9, FS_HZ / 10, label="Resp", physical_dimension="mV"),
        make_signal(signal * 1000, FS_HZ, label="ECG II", physical_dimension="uV"),
    ]
    file = getattr(edfio, kind)(
        signals,
        patient=edfio.Patient(name=NAME, birthdate=datetime.date(int(BIRTH_YEAR), 2, 3)),
        recording=edfio.Recording(startdate=START.date()),
        starttime=START.time(),
        annotations=[edfio.EdfAnnotation(1, None, NAME)],
    )
    path = folder / f"ecg.{kind.lower()}"
    file.write(path)
    return path


def bdf(folder, signal):
    return edf(folder, signal, "Bdf")


def table(folder, signal):
    rows = (f"{index / FS_HZ},{value}" for index, value in enumerate(signal))
    title = (f"Patient,{NAME}", f"Born,{BIRTH_YEAR}-02-03")
    return write_lines(folder / "ecg.csv", *title, "time_s,ecg_mv", *rows)


def workbook(folder, signal):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append([f"Exported for {NAME}"])
    sheet = book.create_sheet()
    for row in [("Time (ms)", "ECG (mV)"), *((4 * i, value) for i, value in enumerate(signal))]:
        sheet.append(row)
    book.save(folder / "ecg.xlsx")
    return folder / "ecg.xlsx"


def apple_watch(folder, signal):
    return write_lines(
        folder / "ecg.csv",
        f"Name,{NAME}",
        f'Date of Birth,"Feb 3, {BIRTH_YEAR}"',
        "Recorded Date,2024-03-25 09:15:00 +0100",
        'Device,"Watch6,1"',
        f"Sample Rate,{FS_HZ} hertz\n\n",
        "Lead,Lead I\nUnit,µV\n",
        *(f"{value * 1000:.3f}" for value in signal),
    )


def polar(folder, signal):
    rows = (
        f"{clock(index // 73 * 73)};{599616000 * 10**9 + index * 4_000_000};{value * 1000:.0f}"
        for index, value in enumerate(signal)
    )
    return write_lines(folder / "ecg.txt", "Phone timestamp;sensor timestamp [ns];ecg [uV]", *rows)


def opensignals(folder, signal):
    device = {
        "device": "bitalino_rev",
        "device name": NAME,
        "sampling rate": FS_HZ,
        "sensor": ["EDA", "ECGBIT"],
        "column": ["nSeq", "I1", "A1", "A2"],
        "resolution": [4, 1, 6, 10],
        "date": "2024-3-25",
        "time": "8:15:0.0",
    }
    counts = np.rint((signal / 1000 * 1100 / 3.3 + 0.5) * 1024).astype(int)
    return write_lines(
        folder / "ecg.txt",
        "# OpenSignals Text File Format. Version 1",
        "# " + json.dumps({"00:00": device}),
        "# EndOfHeader",
        *(f"{index % 16}\t0\t7\t{count}\t" for index, count in enumerate(counts)),
    )


def matlab(folder, signal, version="5"):
    from scipy.io import savemat

    variables = {"ecg": signal, "Fs": FS_HZ, "units": "mV", "patient": NAME}
    savemat(folder / "ecg.mat", variables, format=version)
    return folder / "ecg.mat"


def matlab_4(folder, signal):
    return matlab(folder, signal, "4")


def matlab_7_3(folder, signal):
    import h5py

    path = folder / "ecg.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["record/ecg"], file["record/fs"] = signal[None, :], [[float(FS_HZ)]]
        file["record/unit"] = np.array([[ord("m")], [ord("V")]], np.uint16)
        file["record/unit"].attrs["MATLAB_class"] = np.bytes_("char")
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + path.read_bytes()[512:])
    return path


def npz(folder, signal):
    np.savez_compressed(folder / "ecg.npz", signal=signal, fs=FS_HZ, unit="mV", patient=NAME)
    return folder / "ecg.npz"


def npy(folder, signal):
    rows = np.rec.fromarrays([np.arange(len(signal)) / FS_HZ, signal], names="time,ecg_mv")
    np.save(folder / "ecg.npy", rows)
    return folder / "ecg.npy"


def hdf5(folder, signal):
    import h5py

    with h5py.File(folder / "ecg.h5", "w") as file:
        file["ecg"] = signal / 1000
        file["ecg"].attrs["units"] = "V"
        file.attrs.update(sampling_rate=FS_HZ, patient=NAME)
    return folder / "ecg.h5"


def parquet(folder, signal):
    import pyarrow as pa
    import pyarrow.parquet as pq

    stamps = np.datetime64("2024-03-25T08:15", "ms") + 4 * np.arange(len(signal))
    columns = {"timestamp": stamps, "patient": [NAME] * len(signal), "II [mV]": signal}
    pq.write_table(pa.table(columns), folder / "ecg.parquet")
    return folder / "ecg.parquet"


def labchart(folder, signal):
    return write_lines(
        folder / "ecg.txt",
        f"Interval=\t{1 / FS_HZ} s",
        "ExcelDateTime=\t4.5376343750000000e+04\t3/25/2024 8:15:00",
        "TimeFormat=\tStartOfBlock\nDateFormat=\t",
        "ChannelTitle=\tFinger\tECG\nRange=\t10.000 V\t2.000 mV",
        *(
            f"{index / FS_HZ}\t{index % 7}\t{value}" + (f"\t#* {NAME} coughs" if index == 9 else "")
            for index, value in enumerate(signal)
        ),
    )


def bard(folder, signal):
    channels = (
        f"Channel #:   {number}\nLabel: {label}\nRange: 5mv \nLow: .5Hz\nSample rate: {FS_HZ}Hz"
        for number, label in enumerate(("HIS d", "II"), 1)
    )
    return write_lines(
        folder / "ecg.txt",
        f"[Header]\nFile Type: 1\nChannels exported: 2\nSamples per channel: {len(signal)}",
        f"Start time:  8:15:00\nData Format 1\nSample Rate: {FS_HZ}Hz",
        *channels,
        "\n[Data]",
        *(f"{index % 7},{value / 5 * 2**15:.0f}" for index, value in enumerate(signal)),
    )


def shimmer(folder, signal):
    names = (
        "TimestampSync_Unix",
        "Accel_LN_X",
        "ECG_EMG_Status1",
        "ECG_LA-RA_24BIT",
        "ECG_LL-RA_24BIT",
    )
    return write_lines(
        folder / "ecg.csv",
        '"sep=\t"',
        "".join(f"{NAME}_{name}_CAL\t" for name in names),
        "ms\tm/(s^2)\tno_units\tmV\tmV\t",
        *(
            f"{START.timestamp() * 1000 + 4 * index}\t9.8\t128.0\t{-value}\t{value}\t"
            for index, value in enumerate(signal)
        ),
    )


def openbci(folder, signal):
    hum = 40 * np.sin(np.arange(len(signal)))
    exg = ", ".join(f"EXG Channel {number}" for number in range(8))
    return write_lines(
        folder / "ecg.txt",
        f"%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = {FS_HZ} Hz",
        f"Sample Index, {exg}, Accel Channel 0, Other, Other, Timestamp, Timestamp (Formatted)",
        *(
            f"{index % 256}.0, {hum[index]:.2f}, {value * 1000:.1f}, {'0.0, ' * 9}"
            f"{START.timestamp() + index / FS_HZ}, {clock(index).replace('T', ' ')}"
            for index, value in enumerate(signal)
        ),
    )


def _as_form(write, suffix):
    def form(folder, signal):
        return write(folder / f"ecg{suffix}", {"I": -signal, "II": signal})

    form.__name__ = write.__name__
    return form


MACHINE_FORMS = [_as_form(*each) for each in machines.SUFFIX_BY_WRITER.items()]
FORMS = [
    *(labchart, bard, shimmer, openbci, *MACHINE_FORMS),
    *(wfdb, edf, bdf, table, workbook, apple_watch, polar, opensignals),
    *(matlab, matlab_4, matlab_7_3, npz, npy, hdf5, parquet),
]
