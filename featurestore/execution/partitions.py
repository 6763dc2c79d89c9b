"""Cutting work into partitions by its bytes."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt

# Opening an item and making its rows costs about as much as reading this many more bytes.
ITEM_BYTES = 8_000
# Several seconds of work: Dask's cost and the files' footers vanish, and a retry loses little.
LARGEST_BYTES = 64_000_000
# Below this, writing a file for each table costs more than finishing together saves.
SMALLEST_BYTES = 4_000_000
# A process takes longer to start than these take to compute.
LEAST_BYTES_A_PROCESS = 250_000


def processes_worth_starting(total_bytes: int, count: int) -> int:
    """Return how many processes so much work can keep busy."""
    return min(count, 1 + (total_bytes + count * ITEM_BYTES) // LEAST_BYTES_A_PROCESS)


def cut(sizes_bytes: npt.ArrayLike, slots: int | Callable[[], int]) -> Iterator[slice]:
    """Yield consecutive slices that cover the items.

    Each takes a share of what is left, so the first are large, which keeps files few, and the
    last small, so that all slots finish together.

    Args:
        sizes_bytes: The size of each item.
        slots: How many partitions run at once, or a function that tells where that may change.
    """
    ends = np.cumsum(np.asarray(sizes_bytes, np.int64) + ITEM_BYTES)
    start, taken = 0, 0
    while start < len(ends):
        total, sharers = int(ends[-1]), slots() if callable(slots) else slots
        smallest = min(SMALLEST_BYTES, max(-(-total // sharers), LEAST_BYTES_A_PROCESS))
        size = min(max((total - taken) // (2 * sharers - 1), smallest), LARGEST_BYTES)
        stop = min(int(np.searchsorted(ends, taken + size)) + 1, len(ends))
        yield slice(start, stop)
        start, taken = stop, int(ends[stop - 1])
