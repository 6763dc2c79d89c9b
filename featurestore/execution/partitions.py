"""Cutting work into partitions: by its bytes, and again by its speed where it turns out slow.

Work is measured in seconds, as first guessed from the bytes of its items.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import numpy.typing as npt

# The usual speed of a core, and the bytes that take as long as opening an item and making its rows.
BYTES_PER_S = 20e6
ITEM_BYTES = 8_000
# Below this, writing a file for each table costs more than finishing together saves.
SHORTEST_S = 0.2
# Dask's cost and the files' footers vanish, and a retry loses little. A run of very many partitions
# has longer ones, up to the second figure.
LONG_S, LONGEST_S = 3.2, 13.0
MANY_PARTITIONS = 256
# A process takes longer to start than this much work is worth.
LEAST_S_A_PROCESS = 0.0125

# A partition measures its speed over this time, and hands back its rest if that would take too
# long: so many times what it was cut for, within these bounds.
WINDOW_S = 1.0
SLOW_TIMES = 6
PATIENCE_S = (2.0, 60.0)
MOST_PIECES = 64
# Each crash starts the partition again, so one that is full of them is handed back too.
MOST_CRASHES = 8

Item = TypeVar("Item")
Seconds = npt.NDArray[np.float64]


def usual_s(sizes_bytes: npt.ArrayLike) -> Seconds:
    """Return the time that items of these sizes usually take."""
    return (np.asarray(sizes_bytes, np.float64) + ITEM_BYTES) / BYTES_PER_S


def cut(times_s: Seconds, slots: int, may_be_slow: bool = False) -> Iterator[slice]:
    """Yield consecutive slices that cover the items.

    Args:
        times_s: The time that each item is expected to take.
        slots: How many partitions run at once.
        may_be_slow: Whether every slot should get a part, however little the work seems.
    """
    total_s = float(times_s.sum())
    share_s = max(total_s / slots, 0 if may_be_slow else LEAST_S_A_PROCESS)
    longest_s = min(max(total_s / MANY_PARTITIONS, LONG_S), LONGEST_S)
    return _guided(times_s, slots, min(SHORTEST_S, share_s), longest_s)


def cut_again(count: int, total_s: float, slots: int) -> Iterator[slice]:
    """Yield consecutive slices that cover items which were handed back, and take so long."""
    shortest_s = max(WINDOW_S, total_s / MOST_PIECES)
    return _guided(np.full(count, total_s / count), slots, shortest_s, max(shortest_s, LONGEST_S))


def even(times_s: Seconds, count: int) -> Iterator[slice]:
    """Yield so many consecutive slices of about equal time, or as many as there are items."""
    ends_s, start = np.cumsum(times_s), 0
    for left in range(min(count, len(ends_s)), 0, -1):
        taken_s = ends_s[start - 1] if start else 0.0
        stop = int(np.searchsorted(ends_s, taken_s + (ends_s[-1] - taken_s) / left * (1 + 1e-9)))
        stop = len(ends_s) if left == 1 else min(max(stop, start + 1), len(ends_s) - left + 1)
        yield slice(start, stop)
        start = stop


def _guided(times_s: Seconds, slots: int, shortest_s: float, longest_s: float) -> Iterator[slice]:
    """Cut by guided self-scheduling, in which each partition takes a share of what is left.

    The first are long, which keeps files few, and the last short, so that all slots end together.
    """
    ends_s = np.cumsum(times_s)
    start, taken_s = 0, 0.0
    while start < len(ends_s):
        size_s = min(max((ends_s[-1] - taken_s) / (2 * slots - 1), shortest_s), longest_s)
        # A hair less, or rounding would give an even share one item too many.
        last = int(np.searchsorted(ends_s, taken_s + size_s * (1 - 1e-9)))
        stop = min(max(last, start) + 1, len(ends_s))
        yield slice(start, stop)
        start, taken_s = stop, ends_s[stop - 1]


def batched(items: Iterable[Item], size: Callable[[Item], int], most: int) -> Iterator[list[Item]]:
    """Yield the items in order, in lists of up to a total size. A larger item comes alone."""
    batch: list[Item] = []
    total = 0
    for item in items:
        if batch and total + size(item) > most:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size(item)
    if batch:
        yield batch


class Pace:
    """Tells a partition when to hand back its rest, so that slow work spreads over the cluster.

    Attributes:
        rest_s: The time that the items which aren't done would take, at the speed last measured.
    """

    def __init__(self, times_s: Seconds, cut_for_s: float, crashes: Mapping[int, object]) -> None:
        """Take the usual time of each item, and the time that the partition was cut for."""
        self.rest_s = 0.0
        self._ends_s = np.cumsum(times_s)
        self._patience_s = min(max(SLOW_TIMES * cut_for_s, PATIENCE_S[0]), PATIENCE_S[1])
        self._last = max(crashes) if len(crashes) >= MOST_CRASHES else len(times_s)
        self._slowness = cut_for_s / self._ends_s[-1]
        self._began = time.monotonic()
        self._window: tuple[float, float] | None = None

    def should_stop(self, done: int) -> bool:
        """Return whether to stop, with so many items done."""
        now, done_s = time.monotonic(), self._ends_s[done - 1]
        # The first item pays for imports, so it says nothing of the others.
        since, done_then_s = self._window = self._window or (now, done_s)
        is_measured = now - since >= WINDOW_S and done_s > done_then_s
        if is_measured:
            self._slowness, self._window = (now - since) / (done_s - done_then_s), (now, done_s)
        self.rest_s = float((self._ends_s[-1] - done_s) * self._slowness)
        is_slow = self.rest_s > WINDOW_S and now - self._began + self.rest_s > self._patience_s
        return done > self._last or (is_measured and is_slow)
