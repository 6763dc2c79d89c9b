"""Extraction on real processes: the same rows, whatever befalls them."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import psutil
import pytest
from scipy.io import savemat

import featurestore
from featurestore.errors import FeatureStoreError
from featurestore.execution import partitions
from featurestore.readers.listing import Listing
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.source import RecordingSource

PATIENCE_S = 240

# Read by each new Python process, which gives it a reader that misbehaves on two files.
BAD_READER = """
import ctypes, os, time
from featurestore.readers.formats import registry

def read_contents(files, usual=registry.read_contents):
    if files.path == "crashes.hea" and os.environ.get("MISBEHAVE"):
        ctypes.string_at(0)
    if files.path == "hangs.hea" and os.environ.get("MISBEHAVE"):
        time.sleep(3600)
    return usual(files)

registry.read_contents = read_contents
"""

# A worker that doesn't see what the driver writes beside a new store.
CUT_OFF = """
import os
usual = os.path.exists
os.path.exists = lambda path: ".featurestore-" not in str(path) and usual(path)
"""

SCRIPT = """
import sys
import featurestore

@featurestore.feature_set(columns=["length_s"])
def mine(segment):
    return {"length_s": segment.duration_s}

print(featurestore.extract(sys.argv[1], sys.argv[2], features=[mine]).extracted)
"""

GATE = """
import os, pathlib, time
from featurestore import feature_set

@feature_set(columns=["length_s"])
def gate(segment):
    '''Wait at the long recording until the test opens the gate.'''
    folder = pathlib.Path({!r})
    if segment.duration_s > 20 and not (folder / "open").exists():
        (folder / "pid").write_text(str(os.getppid()))
        (folder / "pid").rename(folder / "reached")
        while not (folder / "open").exists():
            time.sleep(0.05)
    return {{"length_s": segment.duration_s}}
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextlib.contextmanager
def started(*arguments, environment=None):
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def test_one_worker_two_and_no_store_at_all_give_the_same_rows(site, contents, monkeypatch):
    monkeypatch.setattr(partitions, "LEAST_S_A_PROCESS", 0)
    for rate_bpm in range(50, 110, 10):
        site.record(f"r{rate_bpm}", rate_bpm, duration_s=150 if rate_bpm == 70 else 20)
    site.extract(features=None, workers=1)
    other = featurestore.Store(site.base / "other")
    featurestore.extract(site.folder, other, workers=2)
    assert contents(other) == contents(site.store)

    source = RecordingSource.at(site.folder)
    for entry in Listing(source):
        recording = open_recording(source, entry, ReadOptions())
        for name, rows in featurestore.compute_features(recording.read(), recording.fs_hz).items():
            stored = other.read(name, rows.column_names, f"record_id = '{entry.record_id}'")
            assert stored.to_pylist() == rows.to_pylist(), name


def test_a_reader_that_crashes_or_hangs_costs_its_file_and_waits_for_a_retry(site, monkeypatch):
    site.records("a", "crashes", "d", "hangs", "z")
    monkeypatch.syspath_prepend(site.file("sitecustomize.py", BAD_READER).parent)
    monkeypatch.setenv("MISBEHAVE", "yes")
    result = site.extract(workers=1, timeout_s=3)
    assert (result.extracted, result.failed, site.ids("hrv")) == (3, 2, ["a", "d", "z"])
    failures = site.rows("select error_kind, error from records where status = 'failed' order by 1")
    assert [kind for kind, _ in failures] == ["crash", "timeout"]
    assert failures[0][1].startswith("crashes.hea crashed its process (SIGSEGV)")

    again = site.extract()
    assert (again.version, again.skipped, again.held) == (1, 5, 2)
    site.record("hangs", heart_rate_bpm=70)
    assert site.extract().extracted == 1
    assert site.extract(retry_failed=True).extracted == 1
    assert site.rows("select distinct status, held_fingerprint from records") == [("ok", None)]


def test_files_that_bring_down_their_library_cost_a_listing_only_themselves(site):
    site.records("a", "z")
    signal_mv = np.sin(np.arange(3000) / 9)
    savemat(site.folder / "many.mat", {"ecg_01": signal_mv, "ecg_02": signal_mv, "fs": 300.0})
    savemat(site.folder / "crashes.mat", {"ecg": signal_mv, "fs": 300.0})
    with h5py.File(site.folder / "hangs.h5", "w") as file:
        file["ecg"], file.attrs["fs"], file.attrs["unit"] = signal_mv, 300.0, "mV"
    # Downloads that left zeros at the end: SciPy 1.17 crashes on one, and HDF5 loops on the other.
    for name, kept_bytes in [("crashes.mat", 172), ("hangs.h5", -4064)]:
        whole = (site.folder / name).read_bytes()
        (site.folder / name).write_bytes(whole[:kept_bytes].ljust(len(whole), b"\0"))
    site.extract(workers=1, timeout_s=5, unit="mV")
    assert site.ids("segments") == ["a", "many/ecg_01", "many/ecg_02", "z"]
    assert site.ids() == ["a", "crashes", "hangs", "many/ecg_01", "many/ecg_02", "z"]


def test_a_set_that_crashes_costs_one_recording_of_those_computed_together(site):
    @featurestore.feature_set(columns=["length_s"])
    def brittle(segment):
        if segment.duration_s == 13:
            os.kill(os.getpid(), signal.SIGKILL)
        return {"length_s": segment.duration_s}

    site.records("a", "b", "z")
    site.record("crashes", duration_s=13)
    site.extract(workers=1, features=["hrv", brittle])
    assert site.ids("hrv") == site.ids("brittle") == ["a", "b", "z"]
    failed = site.rows("select record_id, error_kind from records where status = 'failed'")
    assert failed == [("crashes", "crash")]


def test_a_script_needs_no_main_guard_and_may_define_its_own_set(site):
    site.records("a", "b")
    command = [sys.executable, site.file("script.py", SCRIPT), site.folder, site.store.path]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert (finished.stdout, finished.stderr) == ("2\n", "")
    assert site.rows("select length_s from mine") == [(12,), (12,)]


@pytest.fixture
def gated(site):
    """Give the options of an extraction that stops at the third of four partitions."""
    site.records("a", "b", "d")
    site.record("c", duration_s=25)
    module = site.file("gate.py", GATE.format(str(site.base)))
    return {"features": "hrv,gate", "modules": module}


def driver(site, *arguments):
    script = (
        # A shell's background job, and so its children, would ignore SIGINT.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from featurestore.execution import partitions; partitions.LONGEST_S = 0\n"
        "from featurestore.cli.app import main; main()"
    )
    options = (
        "--store",
        site.store.path,
        "--features",
        "hrv,gate",
        "--module",
        site.base / "gate.py",
    )
    return started("-c", script, "extract", site.folder, *options, *arguments)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_driver_leaves_no_process_and_the_next_run_goes_on(site, gated, stop):
    with driver(site, "--workers", 1, "--publish-every-s", 0) as process:
        wait_until(lambda: (site.base / "reached").exists() and site.store.version >= 2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        said = process.communicate(timeout=PATIENCE_S)[1]
    wait_until(lambda: all(map(has_ended, children)))
    assert children
    if stop != signal.SIGKILL:
        assert process.returncode == 130
        assert said.splitlines()[-1].startswith("Stopped.")
        assert "Traceback" not in said
    (site.base / "open").touch()
    finished = len(site.ids())
    assert site.extract(**gated).extracted == 4 - finished
    assert site.ids("hrv") == [*"abcd"]


@pytest.fixture
def scheduler(tmp_path):
    loopback = ("--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0")
    options = ("--no-dashboard", "--scheduler-file", tmp_path / "scheduler.json")
    with started("-m", "dask", "scheduler", *loopback, *options) as process:
        yield process


@pytest.fixture
def scheduler_file(scheduler, tmp_path):
    path = tmp_path / "scheduler.json"
    wait_until(lambda: path.exists() and path.read_text().endswith("}"))
    return path


def worker(scheduler_file, name, environment=None):
    loopback = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
    options = ("--scheduler-file", scheduler_file, "--nthreads", 1, "--no-nanny", "--name", name)
    scratch = ("--local-directory", scheduler_file.parent)
    return started("-m", "dask", "worker", *loopback, *options, *scratch, environment=environment)


def test_workers_may_join_late_and_be_killed(site, gated, scheduler_file, contents):
    with contextlib.ExitStack() as stack:
        process = stack.enter_context(driver(site, "--scheduler", scheduler_file))
        assert any("no workers" in line for line in iter(process.stderr.readline, ""))
        workers = [stack.enter_context(worker(scheduler_file, name)) for name in ("one", "two")]
        wait_until((site.base / "reached").exists)
        [victim] = [
            each for each in workers if str(each.pid) == (site.base / "reached").read_text()
        ]
        victim.kill()
        victim.wait()
        (site.base / "open").touch()
        assert process.wait(PATIENCE_S) == 0
        [survivor] = [each for each in workers if each is not victim]
        assert all(map(has_ended, psutil.Process(survivor.pid).children()))
    local = featurestore.Store(site.base / "local")
    featurestore.extract(site.folder, local, workers=0, **gated)
    assert contents(site.store) == contents(local)


def test_a_lost_scheduler_gets_a_sentence(site, gated, scheduler, scheduler_file):
    with worker(scheduler_file, "one"), driver(site, "--scheduler", scheduler_file) as process:
        wait_until((site.base / "reached").exists)
        scheduler.kill()
        said = process.communicate(timeout=PATIENCE_S)[1]
    assert process.returncode == 1
    assert said.splitlines()[-1].startswith("Error: The connection to the scheduler was lost")
    assert "Traceback" not in said


def test_workers_that_are_unfit_are_named_before_any_work(site, scheduler_file):
    from distributed import Client

    patches = {
        "old": "import featurestore; featurestore.__version__ = '0.0.1'",
        "blind": "from featurestore.readers.sources.source import RecordingSource;"
        "RecordingSource.info = lambda *_: None",
        "cut_off": CUT_OFF,
        "bare": "import sys; sys.modules['featurestore'] = None",
    }
    site.record("a")
    with contextlib.ExitStack() as stack:
        for name, patch in patches.items():
            (site.base / name).mkdir()
            site.file(f"{name}/sitecustomize.py", patch)
            environment = os.environ | {"PYTHONPATH": str(site.base / name)}
            stack.enter_context(worker(scheduler_file, name, environment))
        client = stack.enter_context(
            Client(scheduler_file=str(scheduler_file), set_as_default=False)
        )
        client.wait_for_workers(len(patches), PATIENCE_S)
        with pytest.raises(FeatureStoreError) as refusal:
            site.extract(workers=None, client=client)
        assert client.status == "running"
    for name, why in [
        ("old", "It has featurestore 0.0.1"),
        ("blind", "The source"),
        ("cut_off", "The store"),
        ("bare", "It can't load featurestore"),
    ]:
        assert refusal.match(rf"\({name} at \S+\)\. {why}")
    assert not site.has_store
    assert not list(site.base.glob(".featurestore-*"))


def test_a_missing_scheduler_file_gets_a_sentence_and_makes_no_store(site):
    site.record("a")
    with pytest.raises(FeatureStoreError, match="no Dask scheduler file"):
        site.extract(workers=None, scheduler=site.base / "scheduler.json")
    assert not site.has_store


def test_dasks_tls_settings_are_honoured(site):
    import dask
    from distributed import LocalCluster, Security

    security = Security.temporary()
    settings = {"distributed.comm.require-encryption": True}
    for key, text in [
        ("ca-file", security.tls_ca_file),
        ("client.cert", security.tls_client_cert),
        ("client.key", security.tls_client_key),
    ]:
        settings[f"distributed.comm.tls.{key}"] = str(site.file(key, text))
    site.record("a")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, security=security, **loopback) as cluster:
        options = {"workers": None, "scheduler": cluster.scheduler_address}
        with pytest.raises(FeatureStoreError, match="TLS settings"):
            site.extract(**options)
        with dask.config.set(settings):
            assert site.extract(**options).extracted == 1
