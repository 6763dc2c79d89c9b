"""Merging a table's small files. No row changes, and older versions keep the files they have."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from featurestore.errors import NotFoundError, unknown
from featurestore.store.catalog import Catalog
from featurestore.store.format import schemas
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter, read_checked
from featurestore.store.snapshot import Snapshot
from featurestore.store.transaction.change import Change, Map

# A file is merged, and later rewritten for one changed recording, in memory: at this size that
# takes a few hundred megabytes and about a second.
TARGET_BYTES = 32 * 2**20
# Rows that compress to almost nothing still take their room in memory.
TARGET_ROWS = 1_000_000


@dataclass(frozen=True)
class CompactResult:
    """How many files were merged, and into how many."""

    version: int
    files_merged: int
    files_written: int


@dataclass(frozen=True)
class _Merge:
    files: tuple[DataFile, ...]
    schema: pa.Schema


def compact(
    catalog: Catalog, tables: Sequence[str] | None = None, map_: Map = map
) -> CompactResult:
    """Merge the small files of some tables, or of all, as one version."""
    with catalog.lease() as lease:
        start = catalog.snapshot()
        for table in tables or ():
            if table not in start.tables:
                raise NotFoundError(unknown("table", table, start.tables))
        merges = [
            _Merge(group, start.schema(table))
            for table in dict.fromkeys(tables or start.tables)
            for group in small_groups(start.files(table))
        ]
        written = list(map_(partial(_merge, lease.writer), merges))
        change = Change()

        def build(snapshot: Snapshot) -> Change:
            nonlocal change
            change = _still_valid(snapshot, merges, written)
            return change

        version = catalog.commit("compact", build)
        lease.writer.discard(set(written) - set(change.add))
    return CompactResult(version, len(change.remove), len(change.add))


def small_groups(files: Sequence[DataFile]) -> Iterator[tuple[DataFile, ...]]:
    """Yield a table's small files in runs of up to the target size. Datasets stay apart."""
    runs: dict[tuple[str, ...], list[list[DataFile]]] = {}
    for file in files:
        if _fill(file) < 0.5:
            of_dataset = runs.setdefault(file.datasets, [[]])
            if sum(map(_fill, [*of_dataset[-1], file])) > 1:
                of_dataset.append([])
            of_dataset[-1].append(file)
    yield from (tuple(run) for of_dataset in runs.values() for run in of_dataset if len(run) > 1)


def _fill(file: DataFile) -> float:
    return max(file.size_bytes / TARGET_BYTES, file.rows / TARGET_ROWS)


def merge_files(
    writer: ParquetWriter, files: Sequence[DataFile], schema: pa.Schema | None = None
) -> DataFile:
    """Write the rows of a table's files as one. Without a schema, it has all of their columns."""
    table, parts = files[0].table, [read_checked(writer.storage, file) for file in files]
    if schema is None:
        schema = schemas.merged(table, parts[0].schema, [part.schema for part in parts], True)
    rows = pa.concat_tables(schemas.conformed(part, schema) for part in parts)
    # The sort is stable, and lets a lookup by id skip most row groups.
    ordered = rows.sort_by([(column, "ascending") for column in schemas.RECORD_KEY])
    return writer.write(table, ordered)


def _merge(writer: ParquetWriter, merge: _Merge) -> DataFile:
    return merge_files(writer, merge.files, merge.schema)


def _still_valid(
    snapshot: Snapshot, merges: Sequence[_Merge], written: Sequence[DataFile]
) -> Change:
    """Return the merges whose files no other writer has replaced meanwhile."""
    present = {file for table in {file.table for file in written} for file in snapshot.files(table)}
    valid = [index for index, merge in enumerate(merges) if present.issuperset(merge.files)]
    merged = [file for index in valid for file in merges[index].files]
    return Change(
        add=[written[index] for index in valid],
        remove=merged,
        changes_rows=False,
        summary={"files_merged": len(merged), "files_written": len(valid)},
    )
