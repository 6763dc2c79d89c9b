"""How much longer training takes beside one busy core, and what a loaded model costs.

    python -m benchmarks.training [--rounds 3] [--threads N] [--spinning]

It needs cinc2017 in FEATURESTORE_TEST_DATA, and an otherwise idle machine.
"""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator, Mapping
from pathlib import Path

import wfdb

import featurestore
from benchmarks.commands import database

# How GNU OpenMP's threads wait when nothing is set. This outranks OMP_WAIT_POLICY.
SPINNING = {"GOMP_SPINCOUNT": "300000"}
CALLS = 200


@contextlib.contextmanager
def busy_core() -> Iterator[None]:
    """Keep one core busy with another process."""
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def training_s(store: Path, rounds: int, options: list[str], variables: Mapping[str, str]) -> float:
    """Return the median wall time of `featurestore train`."""
    command = [sys.executable, "-m", "featurestore", "train", "m", "--store", str(store), *options]
    times_s = []
    for _ in range(rounds):
        started = time.perf_counter()
        subprocess.run(command, env={**os.environ, **variables}, capture_output=True, check=True)
        times_s.append(time.perf_counter() - started)
    return statistics.median(times_s)


def report_loaded_model(store: Path, record: Path) -> None:
    """Print the time of a loaded model on one recording, beside that of its features."""
    model, read = featurestore.Store(store).model("m"), wfdb.rdrecord(str(record))
    signal, fs = read.p_signal[:, 0], read.fs
    calls = (lambda: model.predict(signal, fs), lambda: featurestore.compute_features(signal, fs))
    ours_ms, features_ms = (
        1e3 * min(timeit.repeat(call, number=CALLS, timer=time.process_time)) / CALLS
        for call in calls
    )
    print(
        f"A loaded model on {len(signal) / fs:.0f} s: {ours_ms:.2f} ms of CPU time, "
        f"{ours_ms / features_ms:.2f} times that of compute_features"
    )


def main() -> None:
    """Run the benchmark in a store that is thrown away."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads")
    parser.add_argument("--spinning", action="store_true", help="also with OpenMP's own default")
    arguments = parser.parse_args()
    options = ["--threads", arguments.threads] if arguments.threads else []
    data = database("cinc2017")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store")
        featurestore.extract(data, store, labels=data / "REFERENCE.csv")
        ways = {"sleeping": {}, "spinning": SPINNING} if arguments.spinning else {"sleeping": {}}
        for name, variables in ways.items():
            idle_s = training_s(store, arguments.rounds, options, variables)
            with busy_core():
                busy_s = training_s(store, arguments.rounds, options, variables)
            print(
                f"Training with {name} threads: {idle_s:.1f} s idle, {busy_s:.1f} s beside a busy "
                f"core, {busy_s / idle_s:.2f} times as long",
                flush=True,
            )
        report_loaded_model(store, data / "A00001")


if __name__ == "__main__":
    main()
