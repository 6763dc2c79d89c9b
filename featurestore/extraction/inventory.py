"""A source's listing as an Arrow table, in which millions of recordings take little memory."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import xxhash

from featurestore.features.arrow import number_array, text_array
from featurestore.readers.content import Entry
from featurestore.readers.files import FileInfo

# Small enough that the first processes start within a blink of the listing.
CHUNK_ENTRIES = 2048

# No path holds it. Joining with it is faster than JSON, which counts for every file of every run.
SEPARATOR = "\0"


def take_inventory(entries: Iterable[Entry]) -> Iterator[pa.RecordBatch]:
    """Yield batches of `record_id`, `entry` (see `decode_entry`), `fingerprint`, `size_bytes`."""
    remaining = iter(entries)
    while chunk := list(itertools.islice(remaining, CHUNK_ENTRIES)):
        encoded = list(map(_encode, chunk))
        digests = [xxhash.xxh3_64_hexdigest(text.encode()) for text in encoded]
        yield pa.RecordBatch.from_pydict(
            {
                "record_id": text_array([entry.record_id for entry in chunk]),
                "entry": text_array(encoded),
                "fingerprint": text_array(digests),
                "size_bytes": number_array(shares_bytes(chunk), pa.int64()),
            }
        )


def decode_entry(record_id: str, encoded: str) -> Entry:
    """Return the entry that a row of the inventory stands for."""
    head, *fields = encoded.split(SEPARATOR)
    format_name, member, problem = json.loads(head)
    files = map(FileInfo, fields[0::3], map(int, fields[1::3]), map(int, fields[2::3]))
    return Entry(record_id, format_name, tuple(files), member, problem)


def shares_bytes(entries: list[Entry]) -> np.ndarray:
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
