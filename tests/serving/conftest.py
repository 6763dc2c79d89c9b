"""A store laid out as the demo's, and `featurestore serve` on it, on the loopback interface."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

import featurestore
from featurestore.readers.writing import write_wfdb
from featurestore.signal.simulation import simulate

TOKEN = "test-token-0123456789"
FS_HZ = 200.0
STARTING_S = 500
# Readers that fail as a library's compiled code can, for files of these names.
FAULTY_READERS = """
import os, pathlib, signal, time
import featurestore
from featurestore.readers.sources.content import RecordFiles

main = RecordFiles.main

def faulty(files):
    if files.path == "crash.csv":
        os.kill(os.getpid(), signal.SIGSEGV)
    if files.path.startswith("wait"):
        flag = pathlib.Path(__file__).with_name(files.path + ".flag")
        with flag.open("a") as file:
            file.write("reached")
        while "go on" not in flag.read_text():
            time.sleep(0.02)
    return main(files)

RecordFiles.main = faulty

@featurestore.feature_set
def length(segment):
    return {"length_s": segment.duration_s}
"""


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """Sixty recordings, two a subject a day apart, and two versions of the model `demo`."""
    folder = tmp_path_factory.mktemp("served") / "featurestore-demo"
    rows = ["record_id,subject_id,label,recorded_at"]
    for number in range(1, 61):
        ecg = simulate(("af", "normal")[number % 2], fs_hz=FS_HZ, duration_s=20, seed=number)
        write_wfdb(folder / "simulated" / f"sim{number:04}", ecg.signal, FS_HZ)
        subject, day = (number + 1) // 2, 2 - number % 2
        rows.append(f"sim{number:04},subject{subject:04},{ecg.label},2026-03-0{day}T12:00:00Z")
    (folder / "labels.csv").write_text("\n".join(rows))
    store = featurestore.Store(folder / "store")
    options = {"labels": folder / "labels.csv", "features": "hrv,af", "workers": 0}
    featurestore.extract(folder / "simulated", store, **options)
    for trees in (10, 20):
        featurestore.train("demo", store, parameters={"trees": trees, "learning_rate": 0.3})
    store.promote("demo@1")
    return folder


@dataclass
class Server:
    process: subprocess.Popen
    folder: Path
    url: str
    client: httpx.Client

    @property
    def store(self):
        return featurestore.Store(self.folder / "store")

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def until(self, condition):
        deadline = time.monotonic() + STARTING_S
        while not (found := condition()):
            assert self.process.poll() is None, self.log
            assert time.monotonic() < deadline, self.log
            time.sleep(0.05)
        return found

    def until_ready(self):
        self.until(lambda: self.client.get("/health").status_code == 200)

    def files(self, record):
        paths = sorted((self.folder.parent / "featurestore-demo/simulated").glob(f"{record}.*"))
        return [("files", (path.name, path.read_bytes())) for path in paths]


@pytest.fixture(scope="session")
def serving(demo):
    """Give a context with a server on a copy of the store. Its temporary files are in `tmp`."""

    @contextlib.contextmanager
    def serve(name, *options, token=TOKEN, verify=True):
        folder = demo.with_name(name)
        shutil.copytree(demo / "store", folder / "store")
        (folder / "tmp").mkdir()
        (folder / "faulty.py").write_text(FAULTY_READERS)
        command = [sys.executable, "-m", "featurestore", "serve", "--port", "0", *map(str, options)]
        command += ["--store", folder / "store", "--module", folder / "faulty.py"]
        environment = os.environ | {"FEATURESTORE_TOKEN": token, "TMPDIR": str(folder / "tmp")}
        with (
            open(folder / "log", "w") as log,
            subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process,
            httpx.Client(timeout=STARTING_S, trust_env=False, verify=verify) as client,
        ):
            try:
                server = Server(process, folder, "", client)
                server.url = server.until(lambda: re.search(r" at (http\S+)\n", server.log))[1]
                token = token or server.until(lambda: re.search(r"Token: (.+)\n", server.log))[1]
                client.base_url, client.headers["Authorization"] = server.url, f"Bearer {token}"
                yield server
            finally:
                process.terminate()

    return serve
