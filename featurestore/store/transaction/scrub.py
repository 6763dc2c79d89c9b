"""Rewriting one file without what has been erased."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from featurestore.store.format import layout, objects
from featurestore.store.format.manifest import DataFile
from featurestore.store.format.parquet import ParquetWriter, read_columns
from featurestore.store.format.tombstones import ID_COLUMNS, Tombstones


@dataclass(frozen=True)
class Scrubbed:
    """A file that held erased ids, and the one written in its place unless nothing was left."""

    key: str
    replacement: DataFile | None


def scrub(writer: ParquetWriter, erased: Tombstones, file: DataFile | str) -> Scrubbed | None:
    """Return the file's replacement, or None if it needs none.

    Rows of erased recordings go. Any other row that names an erased subject belongs to a recording
    that was given to the wrong subject and then corrected: it stays, with no subject. So does
    a row of `labels` that names an erased id in another column, such as a previous recording's.

    Args:
        writer: Writes the replacement.
        erased: What must go.
        file: The file's description, or just its key if no version names it.
    """
    key = file if isinstance(file, str) else file.key
    is_labels = layout.table_of(key) == layout.LABELS
    ids = read_columns(writer.storage, key, None if is_labels else ID_COLUMNS)
    doomed, named = erased.of_records(ids), erased.of_subjects(ids)
    cells = erased.mentions(ids) if is_labels else {}
    if named.any():
        cells["subject_id"] = named
    if not (doomed.any() or cells):
        return None
    if doomed.all():
        return Scrubbed(key, None)
    storage = writer.storage
    content = storage.read(key) if isinstance(file, str) else objects.get(storage, file.stored)
    rows = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return Scrubbed(key, writer.write(layout.table_of(key), blanked(rows, cells).filter(~doomed)))


def blanked(rows: pa.Table, cells: Mapping[str, np.ndarray]) -> pa.Table:
    """Return the rows with null in the cells that are marked, by column."""
    for name, marked in cells.items():
        index = rows.schema.get_field_index(name)
        rows = rows.set_column(index, rows.field(index), pc.if_else(marked, None, rows[name]))
    return rows


def recordings_in(ids: pa.Table) -> set[tuple[str, str]]:
    """Return the distinct (dataset, record_id) of some rows."""
    return set(zip(ids["dataset"].to_pylist(), ids["record_id"].to_pylist(), strict=True))
