"""How `extract` grows: with recordings, workers, a store's size, and a recording's length.

    python -m benchmarks.scale [--inputs FOLDER] [--limit 500] [PART...]

Run it on an idle machine. The parts are: copies, workers, increment, long, report, driver,
adaptive, and on request million and ten_million. Inputs are links and one 7-day file (440 MB),
which `--inputs` keeps.
"""

import argparse
import contextlib
import json
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import commands
from benchmarks.commands import Cost, show

PROCESSES = 2
COPIES = 10
ADDED = 100
MILLION = 1_000_000
DAY_S = 86_400
SLOW_RECORDINGS, SLOW_S, MOST_WORKERS = 400, 0.2, 6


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

    def extract(self, source: Path, workers: int = PROCESSES, keep: bool = False) -> Cost:
        """Return the cost of extracting into a store, which is then deleted unless kept."""
        store = self.scratch / "store"
        cost = commands.featurestore("extract", source, "--store", store, "--workers", workers)
        if not keep:
            shutil.rmtree(store)
        return cost


def copies(bench: Bench) -> None:
    """Compare ten copies with one, and with a run over them that has nothing to do."""
    one, ten = _run_copies(bench, 1), _run_copies(bench, COPIES, keep=True)
    again = bench.extract(bench.copies(COPIES))
    added = (COPIES - 1) * len(bench.headers)
    show(f"{COPIES} copies / 1 copy", f"{ten.wall_s / one.wall_s:.1f} times")
    show("CPU an added recording", f"{1000 * (ten.cpu_s - one.cpu_s) / added:.2f} ms")
    shares = (
        f"1/{ten.wall_s / again.wall_s:.0f} of the time, 1/{ten.cpu_s / again.cpu_s:.0f} of the CPU"
    )
    show("Again, with nothing to do", f"{_time(again)}: {shares}")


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


def driver(bench: Bench) -> None:
    """Measure the driver and the scheduler up to a million, with workers that read nothing."""
    _stand_ins(bench, MILLION)


def ten_million(bench: Bench) -> None:
    """Measure the same at ten million."""
    _stand_ins(bench, 10 * MILLION)


def adaptive(bench: Bench) -> None:
    """Watch a cluster of 1 to 6 workers through 80 s of a slow feature set on small files."""
    from distributed import Client, LocalCluster

    import featurestore

    @featurestore.feature_set(columns=["length_s"])
    def slow(segment: Any) -> dict[str, float]:
        time.sleep(SLOW_S)
        return {"length_s": segment.duration_s}

    source = commands.linked_copies(bench.headers[:SLOW_RECORDINGS], bench.scratch / "slow", 1)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=1, maximum=MOST_WORKERS)
        sizes, started = [], time.monotonic()
        result = featurestore.extract(
            source,
            bench.scratch / "adaptive",
            features=[slow],
            client=client,
            progress=lambda *_: sizes.append(len(cluster.scheduler.workers)),
        )
        ended = time.monotonic()
        while len(cluster.scheduler.workers) > 1 and time.monotonic() < ended + 60:
            time.sleep(0.1)
        work = f"{result.extracted * SLOW_S:.0f} s of work in {ended - started:.0f} s"
        show("An adaptive cluster", f"{max(sizes)} workers at most; {work}")
        left = len(cluster.scheduler.workers)
        show("Its workers afterwards", f"{left}, {time.monotonic() - ended:.0f} s after the run")


def _stand_ins(bench: Bench, many: int) -> None:
    """Compare so many recordings with ten copies, on a cluster apart and on a local one."""
    few = COPIES * len(bench.headers)
    with _cluster_apart(bench.scratch) as (address, scheduler):
        _stand_in(bench, few, [address], scheduler)  # The scheduler's imports.
        apart = [_stand_in(bench, count, [address], scheduler) for count in (few, many)]
    local = [_stand_in(bench, count, []) for count in (few, many)] if many == MILLION else []
    for name, costs in [("The driver", apart), ("With a local cluster", local)]:
        if costs:
            small, large = costs
            added_us = 1e6 * (large["cpu_s"] - small["cpu_s"]) / (many - few)
            show(f"{name}: CPU an added recording, at {many:,}", f"{added_us:.2f} µs")
            memory = f"{small['peak_mb']:.0f} and {large['peak_mb']:.0f} MB"
            show(f"{name}: memory at {few:,} and there", f"{memory}, {large['versions']} versions")
    added_us = 1e6 * (apart[1]["scheduler_s"] - apart[0]["scheduler_s"]) / (many - few)
    show("The scheduler: CPU an added recording", f"{added_us:.2f} µs")
    show(
        "The scheduler: memory",
        f"{apart[0]['scheduler_mb']:.0f} and {apart[1]['scheduler_mb']:.0f} MB",
    )


def _stand_in(
    bench: Bench, count: int, address: Sequence[str], scheduler: psutil.Process | None = None
) -> dict[str, float]:
    store = bench.scratch / "store"
    before_s = sum(scheduler.cpu_times()[:2]) if scheduler else 0
    command = [sys.executable, "-m", "benchmarks.scale_stand_in", str(count), store, *address]
    cost: dict[str, float] = json.loads(subprocess.check_output(command))
    shutil.rmtree(store)
    if scheduler:
        cost["scheduler_s"] = sum(scheduler.cpu_times()[:2]) - before_s
        cost["scheduler_mb"] = commands.peak_mb(scheduler)
    return cost


@contextlib.contextmanager
def _cluster_apart(folder: Path) -> Iterator[tuple[str, psutil.Process]]:
    """Give the file and the process of a scheduler, which has one worker of two threads."""
    address = folder / f"scheduler-{time.monotonic_ns()}.json"
    shared = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    shared += ["--scheduler-file", str(address)]
    with contextlib.ExitStack() as stack:

        def start(*arguments: str) -> int:
            command = [sys.executable, "-m", "dask", *arguments, *shared]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process.pid

        scheduler = start("scheduler", "--port", "0")
        start(
            "worker", "--nthreads", str(PROCESSES), "--no-nanny", "--local-directory", str(folder)
        )
        while not (address.exists() and address.read_text().endswith("}")):
            time.sleep(0.1)
        yield str(address), psutil.Process(scheduler)


def _run_copies(bench: Bench, count: int, keep: bool = False) -> Cost:
    cost, recordings = bench.extract(bench.copies(count), keep=keep), count * len(bench.headers)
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


USUAL_PARTS = (copies, workers, increment, long, report, driver, adaptive)


def main() -> None:
    """Run the parts that are named, or the usual ones."""
    parts = {part.__name__: part for part in (*USUAL_PARTS, million, ten_million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts)[:-2])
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
