"""`extract` on MUSE files against the same signals as WFDB, and the cost of reading each format.

    python -m benchmarks.formats [--files 10000] [--workers 2]

Run it on an idle machine. It needs the sample files `vendors`.
"""

import argparse
import shutil
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks import commands
from benchmarks.commands import show
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb

REPEATS = 3
READINGS = 15


def reading(folder: Path) -> None:
    """Show the CPU time from each file to its lead's samples."""
    source = RecordingSource.at(folder)
    for entry in Listing(source):
        times_s = []
        for _ in range(READINGS):
            started = time.process_time()
            open_recording(source, entry, ReadOptions()).read()
            times_s.append(time.process_time() - started)
        show(f"CPU to read {entry.files[0].path}", f"{statistics.median(times_s) * 1000:.1f} ms")


def muse_against_wfdb(folder: Path, scratch: Path, n_files: int, workers: int) -> None:
    """Time the whole command on links to the MUSE samples, and to WFDB records of their leads."""
    source = RecordingSource.at(folder / "muse_*.xml")
    entries = list(Listing(source))
    for entry in entries:
        recording = open_recording(source, entry, ReadOptions(leads="all"))
        leads = zip(recording.lead_names, recording.read_leads(), strict=True)
        stored = {name: row for name, row in leads if name not in recording.derived_leads}
        write_wfdb(scratch / entry.record_id, stored, recording.fs_hz)
        shutil.copy(folder / entry.files[0].path, scratch)
    suffixes = {"MUSE": (".xml",), "WFDB": (".hea", ".dat")}
    for name, own in suffixes.items():
        (scratch / name).mkdir()
        for number in range(n_files):
            original = scratch / entries[number % len(entries)].record_id
            for suffix in own:
                (scratch / name / f"ecg{number}{suffix}").hardlink_to(original.with_suffix(suffix))

    def cost(name: str) -> commands.Cost:
        shutil.rmtree(scratch / "store", ignore_errors=True)
        store = ("--store", scratch / "store")
        return commands.featurestore("extract", scratch / name, *store, "--workers", workers)

    # In turns, as a machine's speed drifts. The median leaves out a run that compiles.
    rounds = [{name: cost(name) for name in suffixes} for _ in range(REPEATS)]
    for clock in ("wall_s", "cpu_s"):
        muse_s, wfdb_s = (
            statistics.median(getattr(costs[name], clock) for costs in rounds) for name in suffixes
        )
        figure = f"MUSE {muse_s:.1f} s, WFDB {wfdb_s:.1f} s: {muse_s / wfdb_s:.2f} times"
        show(f"extract, {n_files:,} files, {clock.removesuffix('_s')}", figure)


def main() -> None:
    """Run both parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    folder = commands.database("vendors") / "files"
    reading(folder)
    with tempfile.TemporaryDirectory() as scratch:
        muse_against_wfdb(folder, Path(scratch), arguments.files, arguments.workers)


if __name__ == "__main__":
    main()
