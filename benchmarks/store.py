"""What a large store and a long history cost, as ratios to the same work without them.

    python benchmarks/store.py [--recordings 68000] [--commits 1000] [--cpu]

The recordings are simulated, and all work is done in this process.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import duckdb

import featurestore
from featurestore.datasets.catalog import open_catalog
from featurestore.readers.listing import Listing
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate_cohort
from featurestore.store.transaction.change import Change

FOLDER_RECORDINGS = 100
FEW_COMMITS = 10
QUERY_REPEATS = 31
INCREMENT_REPEATS = 3
QUERIES = {
    "Lookup by id": "select * from {hrv} where record_id = '00003/r042'",
    "Filtered aggregate": "select count(*), avg(rmssd_ms) from {hrv} where median_nn_ms < 800",
}

Clock = Callable[[], float]


def seconds(clock: Clock, work: Callable[[], object]) -> float:
    """Return how long the work takes."""
    start = clock()
    work()
    return clock() - start


def in_turns(clock: Clock, ours: Callable[[], object], peer: Callable[[], object]) -> list[float]:
    """Return the median time of each, taken in turns so that both meet the same load."""
    pairs = [(seconds(clock, ours), seconds(clock, peer)) for _ in range(QUERY_REPEATS)]
    return [statistics.median(times) for times in zip(*pairs, strict=True)]


def report(what: str, ours_s: float, peer: str, peer_s: float) -> None:
    """Print one comparison."""
    print(f"{what}: {ours_s * 1e3:,.1f} ms; {peer}: {peer_s * 1e3:,.1f} ms; {ours_s / peer_s:.2f}×")


def link_folder(originals: Path, source: Path, number: int) -> None:
    """Give the source one more folder of recordings, without using the disk for them."""
    folder = source / f"{number:05}"
    folder.mkdir(parents=True)
    for file in originals.iterdir():
        os.link(file, folder / file.name)


def extract(source: Path, store: Path) -> None:
    """Extract one feature set: more would only hide the store's share of the time."""
    featurestore.extract(source, store, features="hrv", workers=0)


def measure_increment(clock: Clock, base: Path, recordings: int) -> None:
    """Build the large store, and compare adding to it with starting a new one."""
    originals, source = base / "originals", base / "source"
    for number, ecg in enumerate(simulate_cohort(FOLDER_RECORDINGS, fs_hz=200, duration_s=10)):
        write_wfdb(originals / f"r{number:03}", ecg.signal, ecg.fs_hz)
    folders = recordings // FOLDER_RECORDINGS
    for number in range(folders):
        link_folder(originals, source, number)
    extract(source, base / "large")
    added, alone = [], []
    for number in range(folders, folders + INCREMENT_REPEATS):
        link_folder(originals, source, number)
        added.append(seconds(clock, lambda: extract(source, base / "large")))
        new_s = seconds(clock, lambda n=number: extract(originals, base / f"new{n}"))
        alone.append(
            new_s + seconds(clock, lambda: sum(1 for _ in Listing(RecordingSource.at(source))))
        )
    report(
        f"Adding {FOLDER_RECORDINGS} recordings to {recordings:,}",
        statistics.median(added),
        "those alone, and the listing",
        statistics.median(alone),
    )


def measure_queries(clock: Clock, path: Path) -> None:
    """Compare `Store.sql` with an open DuckDB connection that is handed the same files."""
    store, connection = featurestore.Store(path), duckdb.connect()
    files = [str(path / file.key) for file in open_catalog(str(path)).snapshot().files("hrv")]
    for name, query in QUERIES.items():
        ours, bare = query.format(hrv="hrv"), query.format(hrv=f"read_parquet({files})")
        ours_s, bare_s = in_turns(
            clock,
            lambda ours=ours: store.sql(ours),
            lambda bare=bare: connection.sql(bare).to_arrow_table(),
        )
        report(name, ours_s, f"DuckDB on the {len(files)} bare files", bare_s)


def grow_history(clock: Clock, source: Path, path: Path, commits: int) -> float:
    """Make a store with a long history, a file a commit; return the time of its last commits."""
    extract(source, path)
    catalog, times = open_catalog(str(path)), []
    row = catalog.snapshot().read("hrv").slice(0, 1)
    with catalog.lease() as lease:
        while catalog.version() < commits:
            change = Change(add=[lease.writer.write("grown", row)], grains={"grown": "row"})
            times.append(seconds(clock, lambda c=change: catalog.commit("grow", lambda _: c)))
    return statistics.median(times[-FEW_COMMITS:])


def measure_history(clock: Clock, base: Path, commits: int) -> None:
    """Compare opening a store and counting its recordings, after many commits and after few."""
    long_commit_s = grow_history(clock, base / "originals", base / "long", commits)
    short_commit_s = grow_history(clock, base / "originals", base / "short", FEW_COMMITS)
    long_s, short_s = in_turns(
        clock,
        lambda: featurestore.Store(base / "long").sql("select count(*) from records"),
        lambda: featurestore.Store(base / "short").sql("select count(*) from records"),
    )
    few = f"after {FEW_COMMITS}"
    report(f"Opening and counting after {commits:,} commits", long_s, few, short_s)
    report(f"One more commit after {commits:,}", long_commit_s, few, short_commit_s)


def main() -> None:
    """Run all comparisons in a temporary folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=int, default=68_000)
    parser.add_argument("--commits", type=int, default=1_000)
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    with tempfile.TemporaryDirectory() as folder:
        measure_increment(clock, Path(folder), options.recordings)
        measure_queries(clock, Path(folder, "large"))
        measure_history(clock, Path(folder), options.commits)


if __name__ == "__main__":
    main()
