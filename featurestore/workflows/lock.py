"""One run of a job at a time. A run that dies leaves nothing that must be unlocked by hand."""

import contextlib
import errno
import json
import math
import os
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from featurestore.errors import FeatureStoreError, counted
from featurestore.store.catalog import Catalog
from featurestore.store.io.storage import MARKER, Storage
from featurestore.store.transaction.lease import RenewedFile
from featurestore.workflows.runs import PREFIX

# Where there are no locks, a run holds a claim that it must keep renewing. The term is far longer
# than any pause of a live process, or any difference between two machines' clocks.
CLAIM_S = 600.0
RENEWALS_PER_TERM = 10
# Old claims stay a while, or a contender that had paused could take one of their numbers again.
CLAIMS_KEPT = 100
# How Lustre without its flock option, NFS without its lock daemon, and some FUSE mounts refuse.
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


class JobBusyError(FeatureStoreError):
    """Another run of the same job is under way."""

    def __init__(self, job: str, claimed_s: float | None = None) -> None:
        message = f"The job {job!r} is running already; try again when that run has ended."
        if claimed_s is not None:
            minutes = counted(math.ceil(claimed_s / 60), "minute")
            message += f" If it has died, its claim ends in {minutes}."
        super().__init__(message)


@contextlib.contextmanager
def job_lock(catalog: Catalog, job: str, dead_process: int | None = None) -> Iterator[None]:
    """Give a context that only one process can be in, or raise `JobBusyError`.

    A claim of `dead_process`, which the caller has seen die on this machine, isn't waited for.
    """
    lock = None if catalog.storage.is_remote else _file_lock(catalog, job)
    if lock is None:
        with _claim(catalog.storage, job, dead_process):
            yield
        return
    try:
        yield
    finally:
        lock.release()


def _file_lock(catalog: Catalog, job: str) -> filelock.BaseFileLock | None:
    """Return the operating system's lock, acquired; None on a file system that has none."""
    catalog.storage.prepare(f"{PREFIX}{job}")
    lock = filelock.FileLock(
        Path(catalog.path, PREFIX, job, "lock"),
        blocking=False,
        mode=stat.S_IMODE(Path(catalog.path, MARKER).stat().st_mode),
        # Its stand-in for a lock is a file that no other machine ever takes for dead.
        fallback_to_soft=False,
    )
    try:
        lock.acquire()
    except filelock.Timeout:
        raise JobBusyError(job) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        return None
    return lock


@contextlib.contextmanager
def _claim(storage: Storage, job: str, dead_process: int | None) -> Iterator[None]:
    """Hold the job's next numbered claim. Creating it is atomic, so only one contender gets it."""
    prefix = f"{PREFIX}{job}/claims/"
    earlier = sorted(key for key in storage.list(prefix) if key.removeprefix(prefix).isdecimal())
    if earlier:
        last = json.loads(storage.read(earlier[-1]))
        left_s = last["expires"] - time.time()
        if left_s > 0 and last.get("holder") != _holder(dead_process):
            raise JobBusyError(job, left_s)
    number = int(earlier[-1].removeprefix(prefix)) + 1 if earlier else 1
    key = f"{prefix}{number:012}"
    claim = RenewedFile(storage, key, lambda: _expiring_in(CLAIM_S), CLAIM_S / RENEWALS_PER_TERM)
    if not claim.create():
        raise JobBusyError(job)
    try:
        storage.delete(earlier[:-CLAIMS_KEPT])
        yield
    finally:
        claim.stop()
        storage.write(key, _expiring_in(-CLAIM_S))


def _expiring_in(seconds: float) -> bytes:
    return json.dumps({"expires": time.time() + seconds, "holder": _holder(os.getpid())}).encode()


def _holder(process: int | None) -> str:
    return f"{socket.gethostname()}:{process}"
