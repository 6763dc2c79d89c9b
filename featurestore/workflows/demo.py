"""The demo's data: simulated recordings, saved as PhysioNet saves real ones."""

import csv
from pathlib import Path

from featurestore.errors import FeatureStoreError
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import TWELVE_LEADS, simulate_cohort, simulate_leads

LABELS = "labels.csv"
NOTE = "README.txt"
NOTE_TEXT = "These recordings are simulated, by `featurestore demo`. None comes from a person.\n"
# Left deviation, the normal range, and right deviation.
AXES_DEG = (-45, 10, 60, 110)


def write_simulated(folder: Path, count: int, seed: int = 0) -> None:
    """Write labelled recordings and their label file into a folder that holds nothing else."""
    _claim(folder)
    with (folder / LABELS).open("w", newline="", encoding="utf-8") as file:
        labels = csv.writer(file)
        labels.writerow(["record_id", "subject_id", "label"])
        for number, ecg in enumerate(simulate_cohort(count, seed=seed), start=1):
            write_wfdb(folder / f"sim{number:04}", ecg.signal, ecg.fs_hz, lead="I")
            labels.writerow([f"sim{number:04}", f"subject{number:04}", ecg.label])


def write_twelve_leads(folder: Path) -> None:
    """Write a 12-lead ECG for each of a few QRS axes, and a label file that gives those."""
    _claim(folder)
    with (folder / LABELS).open("w", newline="", encoding="utf-8") as file:
        labels = csv.writer(file)
        labels.writerow(["record_id", "label", "simulated_axis_deg"])
        for number, axis_deg in enumerate(AXES_DEG, start=1):
            ecg = simulate_leads(axis_deg=axis_deg, fs_hz=500, duration_s=10, seed=number)
            leads = dict(zip(TWELVE_LEADS, ecg.signal.T, strict=True))
            write_wfdb(folder / f"ecg{number}", leads, ecg.fs_hz)
            labels.writerow([f"ecg{number}", ecg.label, axis_deg])


def _claim(folder: Path) -> None:
    """Make the folder, unless it holds files that aren't the demo's."""
    note = folder / NOTE
    ours = note.is_file() and note.read_bytes() == NOTE_TEXT.encode()
    if not ours and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise FeatureStoreError(f"{folder} holds other files; give the demo a new --folder.")
    folder.mkdir(parents=True, exist_ok=True)
    note.write_bytes(NOTE_TEXT.encode())
