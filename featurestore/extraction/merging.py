"""Merging a run's small files before they are published, so that they stay few on any cluster."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Sequence

import pyarrow as pa

from featurestore.store.change import Map
from featurestore.store.manifest import DataFile
from featurestore.store.writer import Writer, read_checked

# A version may add this many small files to a table: merging fewer saves less than it costs.
MOST_SMALL_FILES = 32
# What a worker can hold several times over, once it is unpacked.
MERGED_BYTES = 32 * 2**20


def merge_small_files(files: Sequence[DataFile], writer: Writer, map_: Map) -> list[DataFile]:
    """Return files with the same rows, of which no table has many that are small."""
    small_by_table = collections.defaultdict(list)
    for file in files:
        if file.size_bytes < MERGED_BYTES / 2:
            small_by_table[file.table].append(file)
    groups = [
        group
        for small in small_by_table.values()
        if len(small) > MOST_SMALL_FILES
        for group in _groups(small)
    ]
    merged = list(map_(functools.partial(_merge, writer), groups))
    replaced = {file for group in groups for file in group}
    writer.discard(replaced)
    return [file for file in files if file not in replaced] + merged


def _groups(files: Sequence[DataFile]) -> Iterator[list[DataFile]]:
    group: list[DataFile] = []
    size_bytes = 0
    for file in files:
        if size_bytes + file.size_bytes > MERGED_BYTES:
            yield group
            group, size_bytes = [], 0
        group.append(file)
        size_bytes += file.size_bytes
    yield group


def _merge(writer: Writer, files: Sequence[DataFile]) -> DataFile:
    rows = pa.concat_tables([read_checked(writer.storage, file) for file in files])
    return writer.write(files[0].table, rows)
