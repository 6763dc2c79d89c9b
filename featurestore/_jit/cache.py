"""Where compiled code is kept, and whether it is there yet. Importing this loads no Numba."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
FOLDERS_WITH_KERNELS = ("_jit", "signal", "features")
STOCK_VARIABLE = "FEATURESTORE_STOCK_NUMBA"
BOUNDS_VARIABLE = "NUMBA_BOUNDSCHECK"


def digest(*parts: object) -> str:
    """Return a short hash of the parts' representations, fit for a file name."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def cache_folder() -> Path | None:
    """Return the first folder that compiled code can be written to, or None if there is none."""
    for folder in _candidate_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def stock_cache_folder() -> Path | None:
    """Return a folder for Numba's own cache, which is another after any change in the sources."""
    folder = cache_folder()
    return folder and folder / f"stock-{digest(_source_times(), os.environ.get(BOUNDS_VARIABLE))}"


def compile_once(purpose: str, warm_up: Callable[[], object]) -> bool:
    """Call `warm_up` unless it has filled the cache before, and return whether it was called.

    A driver calls this before it starts its workers, which then load the kernels and don't each
    compile them; of processes that call it together, one compiles and the others wait.
    `purpose` names what `warm_up` runs, such as the feature sets.
    """
    folder = cache_folder()
    if folder is None:
        return False
    marker = folder / f"ready-{digest(purpose, _installation())}"
    if marker.exists():
        return False
    with _one_at_a_time(folder / "compiling.lock"):
        if marker.exists():
            return False
        warm_up()
        with contextlib.suppress(OSError):
            marker.touch()
    return True


@contextlib.contextmanager
def _one_at_a_time(path: Path) -> Iterator[None]:
    """Hold a lock that ends with its process. Where there are no locks, work is merely repeated."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def _candidate_folders() -> Iterator[Path]:
    # Installations don't share a folder, as each clears out what its own source no longer needs.
    name = digest(str(PACKAGE), sys.version)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "featurestore", name)
    yield PACKAGE / "__pycache__" / f"kernels-{name}"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "featurestore" / name
    if private := _private_temporary_folder():
        yield private / name


def _private_temporary_folder() -> Path | None:
    """Return a temporary folder that is this user's alone: the cache holds code that we run."""
    try:
        if sys.platform == "win32":
            return Path(tempfile.gettempdir(), "featurestore")
        folder = Path(tempfile.gettempdir(), f"featurestore-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return folder if is_ours and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def _installation() -> list[object]:
    """Return what the compiled code depends on, as far as that can be told without Numba."""
    settings = [os.environ.get(name) for name in (STOCK_VARIABLE, BOUNDS_VARIABLE)]
    # The host stands for its processor: a cluster's nodes may share one folder.
    return [platform.node(), settings, _source_times()]


def _source_times() -> list[int]:
    sources = [path for name in FOLDERS_WITH_KERNELS for path in (PACKAGE / name).rglob("*.py")]
    numba = importlib.util.find_spec("numba")
    if numba and numba.origin:
        sources.append(Path(numba.origin))
    return [path.stat().st_mtime_ns for path in sorted(sources)]
