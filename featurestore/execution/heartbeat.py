"""How a task tells which item it is working on, so that a crash or a hang can be pinned on it."""

from __future__ import annotations

import enum
import itertools
import mmap
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

NO_ITEM = -1
# Large files are allowed extra time, as if they were read at a tenth of a slow network's speed.
SLOWEST_BYTES_PER_S = 1e6

_LAYOUT = struct.Struct("qqd")
STATE_BYTES = _LAYOUT.size


class CrashCause(enum.StrEnum):
    """The ways in which an item can bring down a process."""

    CRASH = "crash"
    MEMORY = "out of memory"
    TIMEOUT = "timeout"


@dataclass(frozen=True)
class Crash:
    """What an item did to the process that worked on it.

    Attributes:
        kind: Which of the ways it was.
        detail: The same as part of a sentence: "crashed its process (SIGSEGV)".
    """

    kind: CrashCause
    detail: str


class HeartbeatState(NamedTuple):
    """A sign of life: the item in hand, a count that rises with progress, and extra time."""

    item: int
    steps: int
    extra_s: float

    @classmethod
    def read(cls, memory: mmap.mmap) -> HeartbeatState:
        """Return the last state that a heartbeat left in shared memory."""
        return cls(*_LAYOUT.unpack_from(memory))

    def packed(self) -> bytes:
        """Return the state as it stands in shared memory."""
        return _LAYOUT.pack(*self)


@dataclass
class Heartbeat:
    """A task's side of the supervision. It writes to shared memory, and costs next to nothing."""

    crashes: Mapping[int, Crash] = field(default_factory=dict)
    memory: mmap.mmap | bytearray = field(default_factory=lambda: bytearray(STATE_BYTES))
    _steps: Iterator[int] = field(default_factory=lambda: itertools.count(1), init=False)

    def begin(self, item: int, size_bytes: int = 0) -> Crash | None:
        """Announce work on an item, by its place in the partition.

        Returns:
            The crash that this item caused in an earlier attempt, if any. The task must then
            report the item as failed, and leave it alone.
        """
        self.memory[:] = _LAYOUT.pack(item, next(self._steps), size_bytes / SLOWEST_BYTES_PER_S)
        return self.crashes.get(item)

    def step(self) -> None:
        """Announce progress within the item, such as one block of a large file."""
        item, _, extra_s = _LAYOUT.unpack_from(self.memory)
        self.memory[:] = _LAYOUT.pack(item, next(self._steps), extra_s)

    def rest(self) -> None:
        """Announce work that no single item is to blame for, and that has no time limit."""
        self.begin(NO_ITEM)
