"""`extract` against NeuroKit2 on CinC 2017, and where its time goes.

    python -m benchmarks.extraction [--copies 10] [--limit 500] [PART...]

Run it on an idle machine. The parts are: whole, recording, workers, commands, compilation.
"""

import argparse
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import commands
from benchmarks.commands import show

PROCESSES = 2
REPEATS = 5
# Enough for a steady mean, and few enough that the peer takes seconds.
SAMPLE = 300
MAT_PREAMBLE_BYTES = 24


@dataclass(frozen=True)
class Inputs:
    """The records of one copy, the folder that holds all copies, and a place for stores."""

    headers: Sequence[Path]
    source: Path
    count: int
    scratch: Path


def whole(inputs: Inputs) -> None:
    """Time both as whole commands on the same files, and ours again with nothing to do."""
    store = inputs.scratch / "whole"
    command = ("extract", inputs.source, "--store", store, "--workers", PROCESSES)

    def afresh_s() -> float:
        shutil.rmtree(store, ignore_errors=True)
        return commands.featurestore(*command).wall_s

    # The peer's long run evens out a shared machine's drift, and ours needs repeats for that.
    times_s = [afresh_s(), afresh_s()]
    peer_s = commands.python("-m", "benchmarks.neurokit_peer", inputs.source, PROCESSES).wall_s
    times_s += [afresh_s(), afresh_s()]
    ours_s, again_s = statistics.mean(times_s), commands.featurestore(*command).wall_s
    spread = f"{min(times_s):.1f} to {max(times_s):.1f}"
    show(f"extract, {inputs.count:,} recordings", f"{ours_s:.1f} s ({spread})")
    show("NeuroKit2, lean", f"{peer_s:.1f} s")
    show("NeuroKit2 / extract", f"{peer_s / ours_s:.1f} times")
    show("extract again", f"{again_s:.1f} s, 1/{ours_s / again_s:.0f} of the first")


def recording(inputs: Inputs) -> None:
    """Time one recording from its file to Arrow rows, beside the peer and the floor."""
    from benchmarks.neurokit_peer import FS_HZ, measure
    from featurestore.features.framework.runner import ROUND_SEGMENTS, Batch, Work
    from featurestore.features.registry import resolve
    from featurestore.readers.listing import Listing
    from featurestore.readers.options import ReadOptions
    from featurestore.readers.recording import open_recording
    from featurestore.readers.sources.source import RecordingSource
    from featurestore.signal.filters import bandpass

    source = RecordingSource.at(
        commands.linked_copies(inputs.headers[:SAMPLE], inputs.scratch / "few", 1)
    )
    entries, options = list(Listing(source)), ReadOptions()
    paths = [header.with_suffix(".mat") for header in inputs.headers[:SAMPLE]]

    def ours(features: str | None) -> None:
        batch = Batch(resolve(features))
        for first in range(0, len(entries), ROUND_SEGMENTS):
            opened = (
                open_recording(source, each, options)
                for each in entries[first : first + ROUND_SEGMENTS]
            )
            group = [Work({"dataset": "", "record_id": each.record_id}, each) for each in opened]
            for outcome in batch.compute(group):
                if isinstance(outcome, Exception) or outcome.failures:
                    sys.exit(f"A recording failed: {outcome}")
        batch.take()

    def floor() -> None:
        for path in paths:
            samples = np.frombuffer(path.read_bytes(), "<i2", offset=MAT_PREAMBLE_BYTES)
            bandpass(samples.astype(np.float64), float(FS_HZ), 0.5, 40.0)

    contenders = {
        "NeuroKit2, lean": lambda: list(map(measure, paths)),
        "the default sets": lambda: ours(None),
        "beats and windows": lambda: ours("beats,windows"),
        "the floor: read the bytes, filter once": floor,
    }
    # In turns, as a shared machine's speed drifts. The median leaves out the first round's imports.
    rounds = [[_cpu_ms(work) / len(paths) for work in contenders.values()] for _ in range(REPEATS)]
    peer_ms, *others_ms = np.median(rounds, axis=0)
    peer, *others = contenders
    show(f"CPU a recording: {peer}", f"{peer_ms:.2f} ms")
    for name, each_ms in zip(others, others_ms, strict=True):
        show(f"CPU a recording: {name}", f"{each_ms:.2f} ms, 1/{peer_ms / each_ms:.0f} of that")


def workers(inputs: Inputs) -> None:
    """Find the share of a run in which its workers neither read nor compute."""
    import featurestore
    from featurestore.extraction import run

    log = inputs.scratch / "busy_s.txt"

    class Timed(run.ExtractionTask):
        def __call__(self, partition: Any, heartbeat: Any) -> Any:
            stopwatch, began = _Stopwatch(heartbeat), time.perf_counter()
            report = super().__call__(partition, stopwatch)
            with log.open("a") as file:
                print(stopwatch.busy_s, time.perf_counter() - began, file=file)
            return report

    started = time.perf_counter()
    with mock.patch.object(run, "ExtractionTask", Timed):
        featurestore.extract(inputs.source, inputs.scratch / "workers", workers=PROCESSES)
    available_s = PROCESSES * (time.perf_counter() - started)
    busy_s, in_tasks_s = np.loadtxt(log, ndmin=2).sum(axis=0)
    for span, span_s in [("of their tasks", in_tasks_s), ("start and commit too", available_s)]:
        show(f"Workers outside reading and computing, {span}", f"{1 - busy_s / span_s:.1%}")


def short_commands(inputs: Inputs) -> None:
    """Time the commands that should answer at once, beside the peer's import alone."""
    source, store = commands.database("cinc2017"), ("--store", inputs.scratch / "commands")
    one_copy = (inputs.source / "copy0", "--labels", source / "REFERENCE.csv")
    commands.featurestore("extract", *one_copy, *store)
    commands.featurestore("train", "model", *store)
    query = "select label, count(*) from labels group by 1"
    for name, arguments in [
        ("import neurokit2", ("-c", "import neurokit2")),
        ("--help", ("-m", "featurestore", "--help")),
        ("query", ("-m", "featurestore", "query", query, *store)),
        (
            "predict, one file",
            ("-m", "featurestore", "predict", "model", inputs.headers[0], *store),
        ),
    ]:
        times_s = [commands.python(*arguments).wall_s for _ in range(REPEATS)]
        show(name, f"{statistics.median(times_s):.2f} s")


def compilation(inputs: Inputs) -> None:
    """Time the first run after installing, which compiles, and the second, which doesn't."""
    source = commands.linked_copies(inputs.headers[:SAMPLE], inputs.scratch / "few", 1)
    empty_cache = {"NUMBA_CACHE_DIR": str(inputs.scratch / "kernels")}
    for name in ("first", "second"):
        options = ("--store", inputs.scratch / name, "--workers", PROCESSES)
        cost = commands.featurestore("extract", source, *options, environment=empty_cache)
        show(f"The {name} run after installing", f"{cost.wall_s:.1f} s ({cost.cpu_s:.1f} s CPU)")


class _Stopwatch:
    """A heartbeat that adds up the time for which it has a recording in hand."""

    def __init__(self, heartbeat: Any) -> None:
        self.busy_s = 0.0
        self.step, self.crashes = heartbeat.step, heartbeat.crashes
        self._heartbeat = heartbeat
        self._since: float | None = None

    def begin(self, item: int, size_bytes: int) -> Any:
        self._since = self._since or time.perf_counter()
        return self._heartbeat.begin(item, size_bytes)

    def rest(self) -> None:
        self.busy_s += time.perf_counter() - self._since if self._since else 0
        self._since = None
        self._heartbeat.rest()


def _cpu_ms(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return 1000 * (time.process_time() - started)


PARTS = {
    "whole": whole,
    "recording": recording,
    "workers": workers,
    "commands": short_commands,
    "compilation": compilation,
}


def main() -> None:
    """Run the parts that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--copies", type=int, default=1, help="linked copies of the database")
    parser.add_argument("--limit", type=int, help="records of the database to take")
    arguments = parser.parse_args()
    headers = sorted(commands.database("cinc2017").glob("*.hea"))[: arguments.limit]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        source = commands.linked_copies(headers, scratch / "source", arguments.copies)
        commands.write_bytecode()
        # Compiles, so that only the part on compilation pays for it.
        commands.featurestore("extract", headers[0], "--store", scratch / "warm")
        for name in arguments.parts:
            PARTS[name](Inputs(headers, source, len(headers) * arguments.copies, scratch))


if __name__ == "__main__":
    main()
