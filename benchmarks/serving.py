"""What serving costs, as ratios to the same work without it, and whether it holds under load.

    python -m benchmarks.serving [predict] [lookup] [load] [--recordings 1000000] [--load-s 120]

The recordings are simulated. The server is a process of its own, on the loopback interface.
"""

import argparse
import collections
import contextlib
import http.client
import itertools
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import wfdb

import featurestore
from featurestore.datasets.catalog import create_catalog, open_catalog
from featurestore.datasets.view import view_columns
from featurestore.store.io.json_rows import json_rows
from featurestore.store.transaction.change import Change
from featurestore.workflows.demo import LABELS, write_simulated

TOKEN = "benchmark"
TRAINED_ON = 200
REPEATS = 300
FEW_RECORDINGS = 10_000
# As many rows of the widest default table as compaction puts in a file.
FILE_RECORDINGS = 30_000
RECORDINGS_A_SUBJECT = 4
CLIENTS = 32
KINDS = {"json": 70, "upload": 15, "lookup": 10, "damaged": 5}
PREDICT = "/v1/models/rhythm/predict"
BOUNDARY = "a-boundary-that-no-file-holds"


@dataclass(frozen=True)
class Reply:
    """A response, with the model version that it names."""

    status: int
    model: str | None
    body: bytes


class Client:
    """One kept-alive connection. `http.client` adds least to the time that is measured."""

    def __init__(self, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port)

    def ask(self, path: str, body: bytes | None = None, kind: str = "application/json") -> Reply:
        """Send a request, a POST if it has a body."""
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind}
        self._connection.request("GET" if body is None else "POST", path, body, headers)
        response = self._connection.getresponse()
        return Reply(response.status, response.getheader("X-Model-Version"), response.read())

    def upload(self, files: dict[str, bytes]) -> Reply:
        """Ask for the prediction of some files."""
        head = '--{}\r\nContent-Disposition: form-data; name="files"; filename="{}"\r\n\r\n'
        parts = [head.format(BOUNDARY, name).encode() + data for name, data in files.items()]
        body = b"\r\n".join([*parts, f"--{BOUNDARY}--\r\n".encode()])
        return self.ask(PREDICT, body, f"multipart/form-data; boundary={BOUNDARY}")

    def look_up(self, **query: str) -> list[dict[str, Any]]:
        """Return rows of `features`."""
        reply = self.ask(f"/v1/features?{urllib.parse.urlencode(query)}")
        if reply.status != 200:
            raise RuntimeError(reply.body)
        return json.loads(reply.body)


@contextlib.contextmanager
def served(store: Path) -> Iterator[tuple[int, psutil.Process]]:
    """Give the port and the process of a server that is ready."""
    command = [sys.executable, "-m", "featurestore", "serve", "--port", "0", "--store", store]
    environment = os.environ | {"FEATURESTORE_TOKEN": TOKEN}
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, text=True, **quiet) as server:
        try:
            port = int(server.stdout.readline().rpartition(":")[2])
            while Client(port).ask("/health").status != 200:
                time.sleep(0.2)
            yield port, psutil.Process(server.pid)
        finally:
            server.terminate()


def in_turns(**works: Callable[[], object]) -> dict[str, list[float]]:
    """Return each one's times in ms, taken in turns so that all meet the same load."""
    times_ms = collections.defaultdict(list)
    for _, (name, work) in itertools.product(range(REPEATS + 1), works.items()):
        start = time.perf_counter()
        work()
        times_ms[name].append(1000 * (time.perf_counter() - start))
    return {name: times[1:] for name, times in times_ms.items()}


def report(what: str, ours_ms: list[float], peer: str, peer_ms: list[float]) -> None:
    """Print one comparison of medians."""
    ours, theirs = statistics.median(ours_ms), statistics.median(peer_ms)
    print(
        f"{what}: {ours:.2f} ms (99th percentile {np.percentile(ours_ms, 99):.2f}); "
        f"{peer}: {theirs:.2f} ms; {ours / theirs:.2f}×",
        flush=True,
    )


def train(base: Path) -> None:
    """Make a store with the default sets, and two versions of the default model."""
    write_simulated(base / "simulated", TRAINED_ON)
    labels = base / "simulated" / LABELS
    featurestore.extract(base / "simulated", base / "store", labels=labels, workers=0)
    for seed in (0, 1):
        featurestore.train("rhythm", base / "store", seed=seed)
    featurestore.Store(base / "store").promote("rhythm@1")


def recording(base: Path, name: str) -> tuple[np.ndarray, float, dict[str, bytes]]:
    """Return a recording's signal, its rate and its files."""
    record = wfdb.rdrecord(base / "simulated" / name)
    files = {path.name: path.read_bytes() for path in (base / "simulated").glob(f"{name}.*")}
    return record.p_signal[:, 0], record.fs, files


def measure_predictions(base: Path) -> None:
    """Compare the loaded model with its features alone, and HTTP with `predict`."""
    signal, fs, files = recording(base, "sim0001")
    body = json.dumps({"signal": signal.tolist(), "fs": fs}).encode()
    model = featurestore.Store(base / "store").model("rhythm")
    print(f"A recording of {len(signal) / fs:g} s at {fs:g} Hz")
    times = in_turns(
        loaded=lambda: model.predict(signal, fs),
        features=lambda: featurestore.compute_features(signal, fs),
    )
    report("The loaded model", times["loaded"], "compute_features", times["features"])
    with served(base / "store") as (port, _):
        client, path = Client(port), base / "simulated" / "sim0001.hea"
        times = in_turns(
            json=lambda: client.ask(PREDICT, body),
            upload=lambda: client.upload(files),
            predict=lambda: featurestore.predict("rhythm", path, base / "store"),
        )
    report("Over HTTP, as JSON", times["json"], "a warm predict", times["predict"])
    report("Over HTTP, as files", times["upload"], "a warm predict", times["predict"])


def inflate(base: Path, count: int) -> Path:
    """Return a store of the view's tables, whose rows are the small one's with noise and new ids.

    Ids are dealt out at random, so that no file's range of ids rules it out.
    """
    small, large = open_catalog(str(base / "store")).snapshot(), create_catalog(f"{base}/{count}")
    tables = {name: small.read(name).sort_by("record_id") for name in view_columns(small)}
    chance = np.random.default_rng(0)
    with large.lease() as lease:
        files = []
        for numbers in np.array_split(chance.permutation(count), -(-count // FILE_RECORDINGS)):
            numbers = np.sort(numbers)
            new = {
                "record_id": pa.array([f"r{number:08}" for number in numbers]),
                "subject_id": pa.array([f"s{n // RECORDINGS_A_SUBJECT:08}" for n in numbers]),
                "recorded_at": pa.array(numbers * 10**6, pa.timestamp("us", "UTC")),
            }
            for name, rows in tables.items():
                rows, noise = rows.take(numbers % TRAINED_ON), chance.normal(1, 0.01, len(numbers))
                factor = pa.array(noise, pa.float32())
                columns = [
                    pc.multiply(values, factor) if values.type == factor.type else values
                    for values in rows.columns
                ]
                columns = list(map(new.get, rows.column_names, columns))
                files.append(lease.writer.write(name, pa.table(columns, schema=rows.schema)))
        grains = {name: small.tables[name].grain for name in tables}
        large.commit("inflate", lambda _: Change(add=files, grains=grains))
    return Path(large.path)


def measure_lookups(base: Path, many: int) -> None:
    """Compare lookups of random ids in a large store and in a small one."""
    chance = random.Random(0)

    def by(key: str, client: Client, count: int, **query: str) -> Callable[[], None]:
        def look_up() -> None:
            number = chance.randrange(count)
            ids = {
                "record_id": f"r{number:08}",
                "subject_id": f"s{number // RECORDINGS_A_SUBJECT:08}",
            }
            (row,) = client.look_up(**{key: ids[key]}, **query)
            if row[key] != ids[key]:
                raise RuntimeError(f"Asked for {ids[key]}, and got {row[key]}.")

        return look_up

    stores = inflate(base, many), inflate(base, FEW_RECORDINGS)
    with served(stores[0]) as (large_port, server), served(stores[1]) as (small_port, _):
        before, start = server.memory_info().rss, time.perf_counter()
        by("subject_id", Client(large_port), many)()
        added_mb = (server.memory_info().rss - before) / 1e6
        first_s = time.perf_counter() - start
        print(f"The first lookup among {many:,}: {first_s:.1f} s, and {added_mb:.0f} MB")
        large, small = Client(large_port), Client(small_port)
        for key, columns in itertools.product(("record_id", "subject_id"), ("all", "two")):
            query = {"columns": f"{key},rmssd_ms"} if columns == "two" else {}
            times = in_turns(
                large=by(key, large, many, **query), small=by(key, small, FEW_RECORDINGS, **query)
            )
            what = f"By {key}, {columns} columns, among {many:,}"
            report(what, times["large"], f"among {FEW_RECORDINGS:,}", times["small"])


def measure_load(base: Path, duration_s: float) -> None:
    """Check every answer to many clients, while the store changes and some uploads are damaged."""
    store, names = featurestore.Store(base / "store"), [f"sim{n:04}" for n in range(1, 21)]
    inputs = {name: recording(base, name) for name in names}
    bodies = {
        n: json.dumps({"signal": s.tolist(), "fs": fs}).encode() for n, (s, fs, _) in inputs.items()
    }
    predictions = {
        (version, name): json_rows(featurestore.predict(version, base / "simulated" / name, store))
        for version, name in itertools.product(("rhythm@1", "rhythm@2"), names)
    }
    features = {
        name: json_rows(store.read("features", where=f"record_id = '{name}'")) for name in names
    }
    write_simulated(base / "later", 50, seed=1)
    stopped = threading.Event()

    def keep_asking(port: int, seed: int) -> collections.Counter[str]:
        client, chance, outcomes = Client(port), random.Random(seed), collections.Counter[str]()
        while not stopped.is_set():
            name, (kind,) = chance.choice(names), chance.choices(list(KINDS), list(KINDS.values()))
            if kind == "lookup":
                right = client.look_up(dataset="simulated", record_id=name) == features[name]
            elif kind == "damaged":
                suffix = chance.choice(("edf", "hea", "mat", "parquet", "csv", "xml", "zip"))
                right = client.upload({f"torn.{suffix}": chance.randbytes(5000)}).status == 422
            else:
                reply = (
                    client.upload(inputs[name][2])
                    if kind == "upload"
                    else client.ask(PREDICT, bodies[name])
                )
                right = reply.status == 200 and predictions[reply.model, name] == [
                    row | {"record_id": name} for row in json.loads(reply.body)
                ]
                kind = f"{kind} by {reply.model}"
            outcomes[kind if right else f"WRONG {kind}"] += 1
        return outcomes

    events = {
        3: lambda: store.promote("rhythm@2"),
        5: lambda: featurestore.extract(base / "later", store, workers=0),
        7: lambda: store.promote("rhythm@1"),
    }
    with served(base / "store") as (port, server), ThreadPoolExecutor(CLIENTS) as threads:
        clients, memory_mb = [threads.submit(keep_asking, port, n) for n in range(CLIENTS)], []
        try:
            for tenth in range(1, 11):
                time.sleep(duration_s / 10)
                family = [server, *server.children()]
                memory_mb.append(round(sum(each.memory_info().rss for each in family) / 1e6))
                events.get(tenth, lambda: None)()
        finally:
            stopped.set()
        outcomes = sum((client.result() for client in clients), collections.Counter[str]())
    print(f"{CLIENTS} clients for {duration_s:g} s: {outcomes.total():,} requests")
    print(*(f"  {kind}: {count:,}" for kind, count in sorted(outcomes.items())), sep="\n")
    print(f"  MB of the server and its readers, at each tenth: {memory_mb}")


def main() -> None:
    """Run the chosen parts in a temporary folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["predict", "lookup", "load"])
    parser.add_argument("--recordings", type=int, default=1_000_000)
    parser.add_argument("--load-s", type=float, default=120)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        train(base := Path(folder))
        parts = {
            "predict": lambda: measure_predictions(base),
            "lookup": lambda: measure_lookups(base, options.recordings),
            "load": lambda: measure_load(base, options.load_s),
        }
        for part in options.parts:
            parts[part]()


if __name__ == "__main__":
    main()
