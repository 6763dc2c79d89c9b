"""The sandboxes of one run on one Dask worker, and how a partition outlives those that die."""

from __future__ import annotations

import collections
import contextlib
import threading
from collections.abc import Iterator

from featurestore.errors import FeatureStoreError
from featurestore.extraction.child import Reply
from featurestore.extraction.sandbox import Limits, Sandbox, SandboxDiedError
from featurestore.extraction.watch import NO_ITEM, Cause, Fault

# A process may be killed from outside, or swollen by earlier items, so an item is blamed only when
# it happens again. A hang is blamed at once: waiting twice would cost more than it tells.
DEATHS_TO_BLAME = {Cause.CRASH: 2, Cause.MEMORY: 2, Cause.TIMEOUT: 1}
MOST_BLAMELESS_DEATHS = 3


class SandboxPool:
    """Lends a sandbox to each thread that asks, and starts one when none is idle."""

    def __init__(self, prepare: bytes) -> None:
        self._prepare = prepare
        self._lock = threading.Lock()
        self._idle: list[Sandbox] = []
        self._busy: set[Sandbox] = set()
        self._closed = False

    @property
    def items_done(self) -> int:
        """Items behind us in the partitions that are still being worked on."""
        with self._lock:
            return sum(sandbox.items_done for sandbox in self._busy)

    def grow(self, size: int) -> None:
        """Start sandboxes ahead of need, until there are this many."""
        with self._lock:
            while len(self._idle) + len(self._busy) < size:
                self._idle.append(Sandbox(self._prepare))

    def run(self, task: bytes, partition: bytes, limits: Limits) -> Reply:
        """Run the task until it gets through, telling it each time which items to leave alone."""
        faults: dict[int, Fault] = {}
        deaths: collections.Counter[int] = collections.Counter()
        while True:
            try:
                with self._borrow() as sandbox:
                    return sandbox.run(task, partition, faults, limits)
            except SandboxDiedError as death:
                item = NO_ITEM if death.item in faults else death.item
                deaths[item] += 1
                if deaths[NO_ITEM] >= MOST_BLAMELESS_DEATHS:
                    raise FeatureStoreError(
                        f"A worker {death.fault.detail} again and again, with no recording to "
                        "blame; check its installation, or give it more memory (--memory-limit)."
                    ) from None
                if item != NO_ITEM and deaths[item] >= DEATHS_TO_BLAME[death.fault.kind]:
                    faults[item] = death.fault

    def close(self) -> None:
        """End every sandbox. Threads that were using one get an error."""
        with self._lock:
            self._closed = True
            sandboxes, self._idle = [*self._idle, *self._busy], []
        for sandbox in sandboxes:
            sandbox.close()

    @contextlib.contextmanager
    def _borrow(self) -> Iterator[Sandbox]:
        with self._lock:
            if self._closed:
                raise FeatureStoreError("The run was stopped.")
            while self._idle and not self._idle[-1].alive:
                self._idle.pop().close()
            sandbox = self._idle.pop() if self._idle else Sandbox(self._prepare)
            self._busy.add(sandbox)
        try:
            yield sandbox
        except BaseException:
            sandbox.close()
            raise
        finally:
            with self._lock:
                self._busy.remove(sandbox)
                if sandbox.alive:
                    self._idle.append(sandbox)
