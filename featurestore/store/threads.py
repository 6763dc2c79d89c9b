"""Working on several files at once. Arrow, hashing and waiting for S3 all release the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread may hold a whole file in memory.
THREADS = 4


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return what `map` would, computed on threads. An error or Ctrl-C cancels the rest."""
    pool = ThreadPoolExecutor(THREADS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
