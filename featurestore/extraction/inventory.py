"""A listing as an Arrow table, in which recordings take little memory."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import pickle
from collections.abc import Iterable, Iterator

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from featurestore.datasets.ids import not_of, of
from featurestore.execution.executor import do_nothing
from featurestore.execution.heartbeat import Heartbeat
from featurestore.execution.supervisor import ProcessLimits, ProcessPool
from featurestore.execution.worker import MEMORY_SHARE
from featurestore.features.framework.rows import number_array, text_array
from featurestore.readers.formats.recognition import Members, Peek, peek
from featurestore.readers.sources.content import Entry
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.sources.source import RecordingSource

# So many entries are Python objects at a time.
CHUNK_ENTRIES = 2048

# No path holds it. Joining with it is faster than JSON, which counts for every file of every run.
SEPARATOR = "\0"

INVENTORY_SCHEMA = pa.schema(
    {
        "record_id": pa.string(),
        "entry": pa.string(),
        "fingerprint": pa.string(),
        "size_bytes": pa.int64(),
    }
)

# A file of these that is damaged inside can crash SciPy or hang the HDF5 library.
FRAGILE_FORMATS = ("matlab", "hdf5")


def take_inventory(entries: Iterable[Entry]) -> pa.Table:
    """Return a row for each entry, in order of id; `decode_entry` reads its `entry`."""
    return sorted_by_id(pa.Table.from_batches(_batches(entries), INVENTORY_SCHEMA))


def sorted_by_id(inventory: pa.Table) -> pa.Table:
    """Return the rows in order of id, as a table that shares no memory with another."""
    return inventory.take(pc.sort_indices(inventory["record_id"]))


def without_shared_ids(inventory: pa.Table) -> pa.Table:
    """Return sorted rows in which those that share an id have become one, which fails."""
    ids = inventory["record_id"]
    shared = pc.unique(ids[1:].filter(pc.equal(ids[1:], ids[:-1])))
    if not len(shared):
        return inventory
    by_id = itertools.groupby(entries_of(of(inventory, shared)), lambda entry: entry.record_id)
    clashes = []
    for record_id, group in by_id:
        entries = sorted(group, key=lambda entry: entry.files)
        paths = " and ".join(entry.files[0].path for entry in entries)
        problem = f"{paths} would share the id {record_id!r}; rename or move all but one."
        files = tuple(file for entry in entries for file in entry.files)
        clashes.append(entries[0]._replace(files=files, problem=problem))
    return sorted_by_id(pa.concat_tables([not_of(inventory, shared), take_inventory(clashes)]))


def entries_of(inventory: pa.Table) -> list[Entry]:
    """Return the entries that rows stand for."""
    return list(
        map(decode_entry, inventory["record_id"].to_pylist(), inventory["entry"].to_pylist())
    )


def _batches(entries: Iterable[Entry]) -> Iterator[pa.RecordBatch]:
    remaining = iter(entries)
    while chunk := list(itertools.islice(remaining, CHUNK_ENTRIES)):
        encoded = list(map(_encode, chunk))
        digests = [xxhash.xxh3_64_hexdigest(text.encode()) for text in encoded]
        yield pa.RecordBatch.from_pydict(
            {
                "record_id": text_array([entry.record_id for entry in chunk]),
                "entry": text_array(encoded),
                "fingerprint": text_array(digests),
                "size_bytes": number_array(_shares_bytes(chunk), pa.int64()),
            }
        )


def decode_entry(record_id: str, encoded: str) -> Entry:
    """Return the entry that a row of the inventory stands for."""
    head, *fields = encoded.split(SEPARATOR)
    format_name, member, problem = json.loads(head)
    files = map(FileInfo, fields[0::3], map(int, fields[1::3]), map(int, fields[2::3]))
    return Entry(record_id, format_name, tuple(files), member, problem)


def _shares_bytes(entries: list[Entry]) -> np.ndarray:
    """Return each entry's bytes, those of a file of many recordings being shared among them."""
    sizes = np.array([entry.size for entry in entries], np.int64)
    if any(entry.member is not None for entry in entries):
        paths = [entry.files[0].path for entry in entries]
        _, file_numbers, counts = np.unique(paths, return_inverse=True, return_counts=True)
        sizes //= counts[file_numbers]
    return sizes


def _encode(entry: Entry) -> str:
    text = _head(entry.format, entry.member, entry.problem)
    for path, size, mtime_ns in entry.files:
        text = f"{text}{SEPARATOR}{path}{SEPARATOR}{size}{SEPARATOR}{mtime_ns}"
    return text


@functools.lru_cache(maxsize=16)
def _head(format_name: str, member: str | None, problem: str | None) -> str:
    return json.dumps([format_name, member, problem])


@contextlib.contextmanager
def guarded_peek(timeout_s: float | None) -> Iterator[Peek]:
    """Give a `peek` for a listing. Its process starts with the first file that needs one.

    With no time limit there is no process, and a file that crashes its library ends this one.
    """
    if timeout_s is None:
        yield peek
        return
    limits = ProcessLimits(timeout_s, int(MEMORY_SHARE * psutil.virtual_memory().total))
    with contextlib.closing(ProcessPool(pickle.dumps(do_nothing))) as pool:
        yield functools.partial(_guarded, pool, limits)


def _guarded(
    pool: ProcessPool, limits: ProcessLimits, source: RecordingSource, entry: Entry
) -> Members:
    if entry.format not in FRAGILE_FORMATS:
        return peek(source, entry)
    return pool.run(
        pickle.dumps(_peek_in_child), pickle.dumps((source.root, entry)), limits
    ).unpack()


def _peek_in_child(question: tuple[str, Entry], heartbeat: Heartbeat) -> Members:
    root, entry = question
    if heartbeat.begin(0, entry.size):
        return None
    return peek(RecordingSource(root), entry)
