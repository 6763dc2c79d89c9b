"""Selecting and concatenating the rows of Arrow tables that have a `record_id`."""

from collections.abc import Iterable
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

Ids: TypeAlias = "pa.Array | pa.ChunkedArray"


def of(rows: pa.Table, record_ids: Ids) -> pa.Table:
    """Return the rows of these recordings."""
    return rows.filter(pc.is_in(rows["record_id"], record_ids))


def not_of(rows: pa.Table, record_ids: Ids) -> pa.Table:
    """Return the rows of all recordings but these."""
    return rows.filter(pc.invert(pc.is_in(rows["record_id"], record_ids)))


def all_ids(*parts: Ids) -> pa.ChunkedArray:
    """Return the ids of all the parts, one after the other."""
    chunks = [chunk for part in parts for chunk in getattr(part, "chunks", [part])]
    return pa.chunked_array(chunks, pa.string())


def concatenated(tables: Iterable[pa.Table]) -> pa.Table:
    """Return the rows of all tables, with null in the columns that one lacks."""
    return pa.concat_tables(tables, promote_options="default")


def no_rows(schema: pa.Schema) -> pa.Table:
    """Return an empty table. `Schema.empty_table` would import pandas to make it."""
    return pa.Table.from_batches([], schema)
