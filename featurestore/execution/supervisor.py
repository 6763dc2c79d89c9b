"""Child processes that run tasks, and are killed when one hangs or takes too much memory.

Dask can't stop a thread that hangs, and blames a crash on every task that the worker held. So a
Dask thread does no work itself: it hands each partition to a child and supervises it.
"""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import functools
import mmap
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import psutil

from featurestore.errors import FeatureStoreError
from featurestore.execution.child import Prepare, Reply, Work
from featurestore.execution.heartbeat import NO_ITEM, STATE_BYTES, Crash, CrashCause, HeartbeatState

# Often enough to stop a runaway allocation within a few hundred megabytes.
LOOK_EVERY_S = 0.1
EXIT_WAIT_S = 5.0
# A driver that was killed can't close the children on its cluster, so they end themselves.
MOST_IDLE_S = 300.0

# Not `multiprocessing`, which would run the user's script again in every child.
_PROGRAM = "import sys; from featurestore.execution.child import serve; serve(*sys.argv[1:])"
# There is a process a core already.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class ProcessLimits:
    """What one item may take, and the memory of work on no item if that may take more."""

    timeout_s: float
    memory_bytes: int
    without_item_bytes: int = 0


class ChildDiedError(Exception):
    """The process ended, or was ended, while it worked on `item` (or on NO_ITEM)."""

    def __init__(self, item: int, crash: Crash) -> None:
        super().__init__(item, crash)
        self.item = item
        self.crash = crash


class SupervisedProcess:
    """One process. It starts at once, and prepares itself while the caller goes on.

    Attributes:
        items_done: How far it has come in the partition that it is working on.
    """

    def __init__(self, prepare: bytes, idle_s: float | None) -> None:
        descriptor, self._heartbeat_path = tempfile.mkstemp(prefix="featurestore-")
        with open(descriptor, "r+b", buffering=0) as file:
            file.write(HeartbeatState(NO_ITEM, 0, 0.0).packed())
            self._memory = mmap.mmap(descriptor, STATE_BYTES)
        self.items_done = 0
        self._task: bytes | None = None
        # Linux ends the child with the thread that started it, so it is the one that stays.
        self._talker = concurrent.futures.ThreadPoolExecutor(1, "featurestore-child")
        self._process = self._talker.submit(self._spawn, idle_s).result()
        self._usage = psutil.Process(self._process.pid)
        self._prepared = self._talker.submit(self._exchange, Prepare(prepare))

    @property
    def alive(self) -> bool:
        """Whether the process still runs."""
        return self._process.poll() is None

    def run(
        self, task: bytes, partition: bytes, crashes: Mapping[int, Crash], limits: ProcessLimits
    ) -> Reply:
        """Return what the task made of the partition, or raise `ChildDiedError`."""
        self.items_done = 0
        prepared = self._supervise(self._prepared, limits)
        if prepared.raised:
            return prepared
        request = Work(None if task == self._task else task, partition, crashes)
        reply = self._supervise(self._talker.submit(self._exchange, request), limits)
        self._task = None if reply.raised else task
        return reply

    def close(self) -> None:
        """End the process, whatever it is doing. Any thread may call this, and more than once."""
        self._process.kill()
        self._process.wait()
        self._talker.shutdown(wait=False)
        self._prepared.add_done_callback(lambda _: self._release())

    def _release(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()  # type: ignore[union-attr]
        # Windows deletes no file that is mapped. Elsewhere the child has deleted it already.
        self._memory.close()
        with contextlib.suppress(OSError):
            os.unlink(self._heartbeat_path)

    def _spawn(self, idle_s: float | None) -> subprocess.Popen[bytes]:
        search_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        environment = {**os.environ, **dict.fromkeys(_ONE_THREAD, "1"), "PYTHONPATH": search_path}
        # With this setting of Dask's nanny, malloc hands every array back to the kernel at once.
        environment.pop("MALLOC_TRIM_THRESHOLD_", None)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, self._heartbeat_path, str(idle_s or 0)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Out of the terminal's reach: Ctrl-C is for the driver, which then closes us.
            start_new_session=True,
        )

    def _exchange(self, request: Prepare | Work) -> Reply | None:
        """Return the reply, or None if the process ended first."""
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None
        assert replies is not None
        try:
            pickle.dump(request, requests)
            requests.flush()
            return pickle.load(replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return None

    def _supervise(
        self, exchange: concurrent.futures.Future[Reply | None], limits: ProcessLimits
    ) -> Reply:
        # Looks are counted instead of seconds, so that a laptop's sleep is not taken for a hang.
        last, silent_s = None, 0.0
        while not concurrent.futures.wait([exchange], LOOK_EVERY_S).done:
            state = self._state()
            silent_s = silent_s + LOOK_EVERY_S if state == last else 0.0
            last, self.items_done = state, max(self.items_done, state.item)
            if state.item != NO_ITEM and silent_s > limits.timeout_s + state.extra_s:
                detail = f"made no progress for {limits.timeout_s:g} s"
                raise ChildDiedError(state.item, Crash(CrashCause.TIMEOUT, detail))
            most_bytes = limits.memory_bytes
            if state.item == NO_ITEM:
                most_bytes = max(most_bytes, limits.without_item_bytes)
            if self._resident_bytes() > most_bytes:
                detail = f"needed more than {most_bytes / 1e9:.2g} GB of memory"
                raise ChildDiedError(state.item, Crash(CrashCause.MEMORY, detail))
        if (reply := exchange.result()) is not None:
            return reply
        detail = f"crashed its process ({self._ending()})"
        raise ChildDiedError(self._state().item, Crash(CrashCause.CRASH, detail))

    def _state(self) -> HeartbeatState:
        try:
            return HeartbeatState.read(self._memory)
        except ValueError:  # Another thread has closed us.
            return HeartbeatState(NO_ITEM, 0, 0.0)

    def _resident_bytes(self) -> int:
        try:
            return self._usage.memory_info().rss
        except psutil.NoSuchProcess:
            return 0

    def _ending(self) -> str:
        try:
            status = self._process.wait(EXIT_WAIT_S)
            return signal.Signals(-status).name if status < 0 else f"exit status {status}"
        except (subprocess.TimeoutExpired, ValueError):
            return "cause unknown"


# A process may be killed from outside, or swollen by earlier items, so an item is blamed only when
# it happens again. A hang is blamed at once: waiting twice would cost more than it tells.
DEATHS_TO_BLAME = {CrashCause.CRASH: 2, CrashCause.MEMORY: 2, CrashCause.TIMEOUT: 1}
MOST_BLAMELESS_DEATHS = 3


class ProcessPool:
    """Lends a child to each thread that asks, and starts one when none is idle."""

    def __init__(self, prepare: bytes, idle_s: float | None = MOST_IDLE_S) -> None:
        """Start none yet. Each first calls `prepare`, a pickle, and ends once idle for `idle_s`."""
        self._start = functools.partial(SupervisedProcess, prepare, idle_s)
        self._lock = threading.Lock()
        self._idle: list[SupervisedProcess] = []
        self._busy: set[SupervisedProcess] = set()
        self._closed = False

    @property
    def items_done(self) -> int:
        """Items behind us in the partitions that are still being worked on."""
        with self._lock:
            return sum(child.items_done for child in self._busy)

    def grow(self, size: int) -> None:
        """Start children ahead of need, until there are this many."""
        with self._lock:
            while len(self._idle) + len(self._busy) < size:
                self._idle.append(self._start())

    def run(self, task: bytes, partition: bytes, limits: ProcessLimits) -> Reply:
        """Run the task until it gets through, telling it each time which items to leave alone."""
        crashes: dict[int, Crash] = {}
        deaths: collections.Counter[int] = collections.Counter()
        while True:
            try:
                with self._borrow() as child:
                    return child.run(task, partition, crashes, limits)
            except ChildDiedError as death:
                item = NO_ITEM if death.item in crashes else death.item
                deaths[item] += 1
                if deaths[NO_ITEM] >= MOST_BLAMELESS_DEATHS:
                    raise FeatureStoreError(
                        f"A worker {death.crash.detail} again and again, with no file to "
                        "blame; check its installation, or give it more memory (--memory-limit)."
                    ) from None
                if item != NO_ITEM and deaths[item] >= DEATHS_TO_BLAME[death.crash.kind]:
                    crashes[item] = death.crash

    def close(self) -> None:
        """End every child. Threads that were using one get an error."""
        with self._lock:
            self._closed = True
            children, self._idle = [*self._idle, *self._busy], []
        for child in children:
            child.close()

    @contextlib.contextmanager
    def _borrow(self) -> Iterator[SupervisedProcess]:
        with self._lock:
            if self._closed:
                raise FeatureStoreError("The run was stopped.")
            while self._idle and not self._idle[-1].alive:
                self._idle.pop().close()
            child = self._idle.pop() if self._idle else self._start()
            self._busy.add(child)
        try:
            yield child
        except BaseException:
            child.close()
            raise
        finally:
            with self._lock:
                self._busy.remove(child)
                if child.alive:
                    self._idle.append(child)
