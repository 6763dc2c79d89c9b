"""The demo's data: simulated recordings, saved as PhysioNet saves real ones."""

import csv
from pathlib import Path

from featurestore.errors import FeatureStoreError
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate_cohort

LABELS = "labels.csv"
NOTE = "README.txt"
NOTE_TEXT = "These recordings are simulated, by `featurestore demo`. None comes from a person.\n"


def write_simulated(folder: Path, count: int, seed: int = 0) -> None:
    """Write labelled recordings and their label file into a folder that holds nothing else."""
    note = folder / NOTE
    ours = note.is_file() and note.read_bytes() == NOTE_TEXT.encode()
    if not ours and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise FeatureStoreError(f"{folder} holds other files; give the demo a new --folder.")
    folder.mkdir(parents=True, exist_ok=True)
    note.write_bytes(NOTE_TEXT.encode())
    with (folder / LABELS).open("w", newline="", encoding="utf-8") as file:
        labels = csv.writer(file)
        labels.writerow(["record_id", "subject_id", "label"])
        for number, ecg in enumerate(simulate_cohort(count, seed=seed), start=1):
            write_wfdb(folder / f"sim{number:04}", ecg.signal, ecg.fs_hz, lead="I")
            labels.writerow([f"sim{number:04}", f"subject{number:04}", ecg.label])
