"""However a command is stopped, the store is whole, and running it again finishes the work."""

import contextlib
import errno
import itertools
import multiprocessing
import os
import random
import signal
import time

import pytest
from deltalake import DeltaTable

from featurestore import Store
from featurestore.errors import StoreError
from featurestore.store.format import delta_log
from featurestore.store.io.folder import FolderStorage
from tests.store import toy
from tests.store.scenarios import ROUNDS, Ward, state

COMMANDS = ["extract", "label", "compact", "restore", "erase"]
WRITES = [
    (FolderStorage, "write"),
    (FolderStorage, "create"),
    (FolderStorage, "delete"),
    (DeltaTable, "create_write_transaction"),
    (delta_log, "create_table_with_add_actions"),
]


class Died(BaseException):
    """Stands for the end of the process: after it, no write succeeds, so nothing is tidied."""


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    return Ward(tmp_path_factory.mktemp("faults")).build()


@pytest.fixture
def recovers(ward, command, tmp_path):
    """Give the check that a disturbed store must pass."""
    path = ward.copy_store(tmp_path / "undisturbed")
    before = state(path)
    ward.run(command, path)
    after = state(path)
    assert after != before

    def check(path):
        assert state(path) in (before, after)
        assert Store(path).verify().faults == []
        ward.run(command, path)
        assert state(path) == after
        for table, rows in after[1].items():
            assert toy.delta_rows(f"{path}/tables/{table}") == rows
        if command == "erase":
            assert toy.traces(path, "alice") == []

    return check


@contextlib.contextmanager
def dying_at(moment):
    """Die at the nth moment before or after a write."""
    moments = itertools.count()

    def mortal(write):
        def attempt(*arguments, **keywords):
            if next(moments) >= moment:
                raise Died
            result = write(*arguments, **keywords)
            if next(moments) >= moment:
                raise Died
            return result

        return attempt

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in WRITES:
            patch.setattr(owner, name, mortal(getattr(owner, name)))
        yield


@pytest.mark.parametrize("command", [*COMMANDS, "vacuum"])
def test_death_between_any_two_writes(ward, command, recovers, tmp_path):
    # To die after one write is to die before the next, so CI takes every other moment.
    for moment in itertools.count(1, 2) if ROUNDS == 1 else itertools.count():
        path = ward.copy_store(tmp_path / "store")
        with contextlib.suppress(Died), dying_at(moment):
            ward.run(command, path)
            break
        recovers(path)
    assert moment > 8


@pytest.mark.parametrize("command", COMMANDS)
def test_a_disk_that_fills_up(ward, command, recovers, tmp_path, monkeypatch):
    fsync = os.fsync

    def filling(descriptor):
        if next(syncs) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    complaints = []
    for room in itertools.count(0, 9 if ROUNDS == 1 else 2):  # noqa: B007
        path, syncs = ward.copy_store(tmp_path / "store"), itertools.count()
        try:
            with monkeypatch.context() as patch:
                patch.setattr(os, "fsync", filling)
                ward.run(command, path)
            break
        except StoreError as error:
            complaints.append(str(error))
        recovers(path)
    assert len(complaints) > 1
    assert all("No space left on device); free some space" in text for text in complaints)


@pytest.mark.parametrize("command", COMMANDS)
def test_sigkill_at_random_moments(ward, command, recovers, tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.store.victim"])
    from tests.store import victim

    def run(kill_after_s):
        path, (ours, theirs) = ward.copy_store(tmp_path / "store"), context.Pipe()
        process = context.Process(target=victim.run, args=(ward, command, path, theirs))
        process.start()
        theirs.close()
        ours.recv()
        started = time.monotonic()
        process.join(kill_after_s)
        process.kill()
        process.join()
        return path, process.exitcode, time.monotonic() - started

    _, status, whole_s = run(None)
    assert status == 0
    chance, killed = random.Random(command), 0
    while killed < 2 * ROUNDS:
        path, status, took_s = run(chance.uniform(0.1, 1) * whole_s)
        assert status in (0, -signal.SIGKILL)
        killed += status != 0
        whole_s = whole_s if status else took_s
        recovers(path)
