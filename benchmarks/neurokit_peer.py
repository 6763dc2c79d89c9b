"""The peer: NeuroKit2 at its leanest, over the CinC 2017 records below a folder.

    python -m benchmarks.neurokit_peer FOLDER PROCESSES

It cleans, finds beats, delineates by prominence, and computes HRV in time and frequency, and
sample entropy. It reads no header and stores nothing, which can only flatter it.
"""

import multiprocessing
import sys
import warnings
from pathlib import Path

import neurokit2
import numpy as np
from scipy.io import loadmat

FS_HZ = 300
UNITS_PER_MV = 1000
FILES_A_TASK = 32


def measure(path: Path) -> bool:
    """Compute one recording's features, and return whether NeuroKit2 got through."""
    return measure_lead(loadmat(path)["val"][0] / UNITS_PER_MV, FS_HZ)


def measure_lead(signal: np.ndarray, fs_hz: float) -> bool:
    """Do the same for one lead in mV."""
    warnings.simplefilter("ignore")
    try:
        clean = neurokit2.ecg_clean(signal, fs_hz)
        peaks = neurokit2.ecg_peaks(clean, fs_hz)[1]["ECG_R_Peaks"]
        neurokit2.ecg_delineate(clean, peaks, fs_hz, method="prominence")
        neurokit2.hrv_time(peaks, fs_hz)
        neurokit2.hrv_frequency(peaks, fs_hz)
        neurokit2.entropy_sample(np.diff(peaks))
    except Exception:
        return False
    return True


def main() -> None:
    """Measure every record; fail if so many raise that the time would mean nothing."""
    paths = sorted(Path(sys.argv[1]).rglob("*.mat"))
    with multiprocessing.Pool(int(sys.argv[2])) as pool:
        finished = sum(pool.imap_unordered(measure, paths, FILES_A_TASK))
    if finished < 0.95 * len(paths):
        sys.exit(f"NeuroKit2 got through only {finished} of {len(paths)} records.")


if __name__ == "__main__":
    main()
