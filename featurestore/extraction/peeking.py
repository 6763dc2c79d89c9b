"""Asking a file what it holds, in a process that can be spared.

A MATLAB or HDF5 file that is damaged inside can crash SciPy or hang the HDF5 library, and a listing
must outlive that.
"""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Iterator

import psutil

from featurestore.extraction.cluster import do_nothing
from featurestore.extraction.on_worker import MEMORY_SHARE
from featurestore.extraction.options import ClusterOptions
from featurestore.extraction.pool import SandboxPool
from featurestore.extraction.sandbox import Limits
from featurestore.extraction.watch import Watch
from featurestore.readers.content import Entry
from featurestore.readers.listing import Members, Peek, peek
from featurestore.readers.source import Source

FRAGILE_FORMATS = ("matlab", "hdf5")


@contextlib.contextmanager
def guarded_peek(options: ClusterOptions) -> Iterator[Peek]:
    """Give a `peek` for a listing. Its process starts with the first file that needs one."""
    if options.workers == 0:
        yield peek
        return
    limits = Limits(options.timeout_s, int(MEMORY_SHARE * psutil.virtual_memory().total))
    with contextlib.closing(SandboxPool(pickle.dumps(do_nothing))) as pool:
        yield functools.partial(_ask, pool, limits)


def _ask(pool: SandboxPool, limits: Limits, source: Source, entry: Entry) -> Members:
    if entry.format not in FRAGILE_FORMATS:
        return peek(source, entry)
    return pool.run(pickle.dumps(_answer), pickle.dumps((source.root, entry)), limits).unpack()


def _answer(question: tuple[str, Entry], watch: Watch) -> Members:
    root, entry = question
    if watch.begin(0, entry.size):
        return None
    return peek(Source(root), entry)
