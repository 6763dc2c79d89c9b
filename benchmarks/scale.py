"""How `extract` grows: with recordings, workers, a store's size, and a recording's length.

    python -m benchmarks.scale [--inputs FOLDER] [--limit 500] [PART...]

Run it on an idle machine. The parts are: copies, workers, increment, long, report, saturation, and
on request million. Inputs are links and one 7-day file (440 MB), which `--inputs` keeps.
"""

import argparse
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import commands
from benchmarks.commands import Cost, show

PROCESSES = 2
COPIES = 10
ADDED = 100
MILLION = 1_000_000
DAY_S = 86_400
EMPTY_PARTITIONS = 1000


@dataclass(frozen=True)
class Bench:
    """The records of one copy, a place for inputs, and one for stores."""

    headers: Sequence[Path]
    inputs: Path
    scratch: Path

    def copies(self, count: int) -> Path:
        """Return a folder of so many linked copies."""
        folder = self.inputs / f"{count}x{len(self.headers)}"
        return commands.linked_copies(self.headers, folder, count)

    def extract(self, source: Path, workers: int = PROCESSES) -> Cost:
        """Return the cost of extracting into a new store, which is then deleted."""
        store = self.scratch / "store"
        cost = commands.featurestore("extract", source, "--store", store, "--workers", workers)
        shutil.rmtree(store)
        return cost


def copies(bench: Bench) -> None:
    """Compare ten copies with one."""
    one, ten = (_run_copies(bench, count) for count in (1, COPIES))
    show(f"{COPIES} copies / 1 copy", f"{ten.wall_s / one.wall_s:.1f} times")


def million(bench: Bench) -> None:
    """Compare the rate over a million recordings with that over ten copies."""
    count = -(-MILLION // len(bench.headers))
    ten, many = _run_copies(bench, COPIES), _run_copies(bench, count)
    ratio = (count / many.wall_s) / (COPIES / ten.wall_s)
    show(f"Rate at {count} copies / at {COPIES}", f"{ratio:.2f}")


def workers(bench: Bench) -> None:
    """Compare two workers with one, less what each takes for a run of one recording."""
    source = bench.copies(COPIES)
    times_s = [
        bench.extract(source, count).wall_s - bench.extract(bench.headers[0], count).wall_s
        for count in (1, 2)
    ]
    show("1 worker / 2 workers, start-up aside", f"{times_s[0] / times_s[1]:.2f} times")


def increment(bench: Bench) -> None:
    """Compare adding a few recordings to a large store with what they and the listing cost."""
    source = commands.linked_copies(bench.headers, bench.scratch / "growing", COPIES)
    command = ("extract", source, "--store", bench.scratch / "grown", "--workers", PROCESSES)
    commands.featurestore(*command)
    listing = commands.featurestore(*command)
    added = commands.linked_copies(bench.headers[:ADDED], source / "added", 1)
    alone, adding = bench.extract(added), commands.featurestore(*command)
    show(f"A run with nothing to do, {COPIES * len(bench.headers):,} recordings", _time(listing))
    show(f"{ADDED} recordings into a new store", _time(alone))
    show(f"{ADDED} recordings into the large store", _time(adding))
    show(
        "Adding / (listing + those alone)", f"{adding.wall_s / (listing.wall_s + alone.wall_s):.2f}"
    )


def long(bench: Bench) -> None:
    """Extract MIT-BIH's record 101, repeated to the length of a day and of a week."""
    for days in (1, 7):
        cost = bench.extract(_holter(bench.inputs / f"holter{days}", days), workers=1)
        show(f"A {days}-day recording", f"{_time(cost)}, worker {cost.worker_mb:.0f} MB")


def report(bench: Bench) -> None:
    """Time the report on one labelled copy and on ten, each with a model trained on it."""
    rows = (commands.database("cinc2017") / "REFERENCE.csv").read_text().split()
    for count in (1, COPIES):
        labels, page = bench.scratch / "labels.csv", bench.scratch / "report.html"
        labels.write_text("".join(f"copy{copy}/{row}\n" for copy in range(count) for row in rows))
        store = ("--store", bench.scratch / f"reported{count}")
        commands.featurestore("extract", bench.copies(count), "--labels", labels, *store)
        commands.featurestore("train", "model", "--max-rows", len(rows), *store)
        cost = commands.featurestore("report", "--output", page, *store)
        size = f"{page.stat().st_size / 1000:.0f} kB"
        show(f"The report on {count * len(bench.headers):,} recordings", f"{_time(cost)}, {size}")


def saturation(bench: Bench) -> None:
    """Measure what a driver and its scheduler spend on a partition, and the driver on a record."""
    import featurestore
    from featurestore.datasets.records import Attempt, RecordRow, to_json
    from featurestore.execution.cluster import open_cluster
    from featurestore.execution.options import ClusterOptions
    from featurestore.extraction import run, task
    from featurestore.extraction.counts import RunCounts

    with open_cluster(ClusterOptions(workers=PROCESSES)) as cluster:
        list(cluster.map(lambda partition, heartbeat: None, range(PROCESSES)))
        started = time.process_time()
        list(cluster.map(lambda partition, heartbeat: None, range(EMPTY_PARTITIONS)))
        partition_ms = 1000 * (time.process_time() - started) / EMPTY_PARTITIONS
    show("Driver, scheduler and Dask worker: CPU an empty partition", f"{partition_ms:.1f} ms")

    class StandIn(task.ExtractionTask):
        """Reports each recording as a worker would, without reading it."""

        def __call__(self, partition: Any, heartbeat: Any) -> task.PartitionResult:
            usual = RecordRow(
                self.dataset.name, "", status="ok", set_versions=to_json(self.revisions)
            )
            rows = [
                usual._replace(record_id=name, source=name, fingerprint=mark, content_hash=2 * mark)
                for name, mark in zip(partition["record_id"], partition["fingerprint"], strict=True)
            ]
            counts = RunCounts(attempted=len(rows), extracted=len(rows))
            return task.PartitionResult(counts, [], list(map(Attempt, rows)), [])

    def driver_cpu_s(source: Path, store: str) -> tuple[float, float]:
        """Return the CPU time until the first partition is sent, and from then on."""
        times_s = [time.process_time()]
        with mock.patch.object(run, "ExtractionTask", StandIn):
            featurestore.extract(
                source,
                bench.scratch / store,
                workers=PROCESSES,
                progress=lambda done, total: times_s.append(time.process_time()),
            )
        return times_s[1] - times_s[0], time.process_time() - times_s[1]

    driver_cpu_s(bench.headers[0], "imports")
    _, commit_s = driver_cpu_s(bench.headers[0], "one")
    planning_s, running_s = driver_cpu_s(bench.copies(COPIES), "all")
    count = COPIES * len(bench.headers)
    show("Driver: CPU for one recording and its commit", f"{commit_s:.2f} s")
    show("Driver: CPU a recording, to list and plan", f"{1e6 * planning_s / count:.0f} µs")
    show(
        "Driver: CPU a recording, to send, receive and commit", f"{1e6 * running_s / count:.0f} µs"
    )


def _run_copies(bench: Bench, count: int) -> Cost:
    cost, recordings = bench.extract(bench.copies(count)), count * len(bench.headers)
    memory = f"driver {cost.driver_mb:.0f} MB, worker {cost.worker_mb:.0f} MB"
    show(f"{recordings:,} recordings", f"{_time(cost)}, {recordings / cost.wall_s:.0f}/s, {memory}")
    return cost


def _time(cost: Cost) -> str:
    return f"{cost.wall_s:.1f} s ({cost.cpu_s:.1f} s CPU)"


def _holter(folder: Path, days: int) -> Path:
    """Return a folder with one WFDB record of so many days."""
    import wfdb

    header = folder / "holter.hea"
    if not header.exists():
        record = wfdb.rdrecord(commands.database("mitdb") / "101", channels=[0], physical=False)
        repeats = round(days * DAY_S * record.fs / record.sig_len)
        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / "holter.dat", "wb") as file:
            for _ in range(repeats):
                file.write((record.d_signal - record.baseline[0]).astype(np.dtype("<i2")))
        header.write_text(
            f"holter 1 {record.fs} {repeats * record.sig_len}\n"
            f"holter.dat 16 {record.adc_gain[0]}/mV 16 0 0 0 0 II\n"
        )
    return folder


USUAL_PARTS = (copies, workers, increment, long, report, saturation)


def main() -> None:
    """Run the parts that are named, or the usual ones."""
    parts = {part.__name__: part for part in (*USUAL_PARTS, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts)[:-1])
    parser.add_argument("--inputs", type=Path, help="where to keep the inputs")
    parser.add_argument("--limit", type=int, help="records of the database to take")
    arguments = parser.parse_args()
    headers = sorted(commands.database("cinc2017").glob("*.hea"))[: arguments.limit]
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(headers, arguments.inputs or Path(folder, "inputs"), Path(folder))
        commands.write_bytecode()
        # Compiles, so that no part pays for it.
        bench.extract(headers[0])
        for name in arguments.parts:
            parts[name](bench)


if __name__ == "__main__":
    main()
