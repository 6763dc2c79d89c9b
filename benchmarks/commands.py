"""Running whole commands for the benchmarks of extraction, and making their inputs."""

import compileall
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

DATA_VARIABLE = "FEATURESTORE_TEST_DATA"
LOOK_EVERY_S = 0.2


@dataclass(frozen=True)
class Cost:
    """What a command took. Memory is the peak of its own process, and of its largest child."""

    wall_s: float
    cpu_s: float
    driver_mb: float
    worker_mb: float


def database(name: str) -> Path:
    """Return the folder of a public database."""
    folder = Path(os.environ.get(DATA_VARIABLE, ""), name)
    if not folder.is_dir():
        sys.exit(f"Set {DATA_VARIABLE} to the folder that holds {name}.")
    return folder


def linked_copies(headers: Sequence[Path], folder: Path, copies: int) -> Path:
    """Return a folder with so many copies of WFDB records, as links. What is there is kept."""
    files = [
        file
        for header in headers
        for file in (header, header.with_suffix(".mat"), header.with_suffix(".dat"))
        if file.exists()
    ]
    for number in range(copies):
        copy = folder / f"copy{number}"
        copy.mkdir(parents=True, exist_ok=True)
        present = set(os.listdir(copy))
        for file in files:
            if file.name not in present:
                _link(file, copy / file.name)
    return folder


def write_bytecode() -> None:
    """Do for a checkout what pip does for an installed package, such as the peer."""
    compileall.compile_dir(Path(__file__).parents[1] / "featurestore", quiet=1)


def featurestore(*arguments: object, environment: dict[str, str] | None = None) -> Cost:
    """Return the cost of one of our commands."""
    return python("-m", "featurestore", *arguments, environment=environment)


def python(*arguments: object, environment: dict[str, str] | None = None) -> Cost:
    """Return the cost of a Python process and its children, from start to exit."""
    command = [sys.executable, *map(str, arguments)]
    peaks_mb: dict[int, float] = {}
    before, started = os.times(), time.perf_counter()
    with tempfile.TemporaryFile("w+") as said:
        variables = {**os.environ, **(environment or {})}
        process = subprocess.Popen(command, stdout=said, stderr=said, env=variables)
        ended = threading.Event()
        watcher = threading.Thread(target=_note_peaks, args=(process.pid, peaks_mb, ended))
        watcher.start()
        try:
            process.wait()
            wall_s, after = time.perf_counter() - started, os.times()
        finally:
            ended.set()
            watcher.join()
        if process.returncode:
            said.seek(0)
            sys.exit(f"{' '.join(command)} failed:\n{said.read()}")
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    return Cost(wall_s, cpu_s, peaks_mb.pop(process.pid, 0), max(peaks_mb.values(), default=0))


def show(name: str, figure: str) -> None:
    """Print one line of results."""
    print(f"{name:<62}{figure}", flush=True)


def _link(file: Path, link: Path) -> None:
    try:
        link.hardlink_to(file)
    except OSError:
        link.symlink_to(file.resolve())


def _note_peaks(process_id: int, peaks_mb: dict[int, float], ended: threading.Event) -> None:
    while not ended.wait(LOOK_EVERY_S):
        with contextlib.suppress(psutil.NoSuchProcess, OSError):
            parent = psutil.Process(process_id)
            for process in (parent, *parent.children()):
                peaks_mb[process.pid] = max(peaks_mb.get(process.pid, 0), peak_mb(process))


def peak_mb(process: psutil.Process) -> float:
    """Return the most that a process has held where Linux tells, and else what it holds now."""
    status = Path(f"/proc/{process.pid}/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else process.memory_info().rss / 1e6
