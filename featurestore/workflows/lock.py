"""One run of a job at a time. A run that dies leaves nothing to unlock."""

import contextlib
import json
import stat
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from featurestore.errors import FeatureStoreError
from featurestore.store.catalog import Catalog
from featurestore.store.io.storage import MARKER, Storage
from featurestore.store.transaction.lease import RenewedFile
from featurestore.workflows.runs import PREFIX

# A bucket has no locks, so there a run holds a claim that it must keep renewing. The term is far
# longer than any pause of a live process, or any difference between two machines' clocks.
CLAIM_S = 600.0
RENEWALS_PER_TERM = 10
# Old claims stay a while, or a contender that had paused could take one of their numbers again.
CLAIMS_KEPT = 100


class JobBusyError(FeatureStoreError):
    """Another run of the same job is under way."""

    def __init__(self, job: str) -> None:
        super().__init__(f"The job {job!r} is running already; try again when that run has ended.")


def job_lock(catalog: Catalog, job: str) -> contextlib.AbstractContextManager[None]:
    """Return a context that only one process can be in, or that raises `JobBusyError`."""
    if "://" in catalog.path:
        return _claim(catalog.storage, job)
    return _file_lock(catalog, job)


@contextlib.contextmanager
def _file_lock(catalog: Catalog, job: str) -> Iterator[None]:
    catalog.storage.prepare(f"{PREFIX}{job}")
    mode = stat.S_IMODE(Path(catalog.path, MARKER).stat().st_mode)
    lock = filelock.FileLock(Path(catalog.path, PREFIX, job, "lock"), blocking=False, mode=mode)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise JobBusyError(job) from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _claim(storage: Storage, job: str) -> Iterator[None]:
    """Hold the job's next numbered claim. Creating it is atomic, so only one contender gets it."""
    prefix = f"{PREFIX}{job}/claims/"
    earlier = sorted(storage.list(prefix))
    if earlier and json.loads(storage.read(earlier[-1]))["expires"] > time.time():
        raise JobBusyError(job)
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
    return json.dumps({"expires": time.time() + seconds}).encode()
