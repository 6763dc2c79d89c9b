"""Upserting labels.

A recording's new labels replace its old ones of the same kind: of the whole of it, or of spans.
A column that the new rows don't have keeps its value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import concatenated
from featurestore.datasets.labels import GIVEN_SCHEMA
from featurestore.datasets.schema import LABELS, LABELS_SCHEMA
from featurestore.store.format.schemas import conformed, sql_type
from featurestore.store.query.quoting import identifier
from featurestore.store.snapshot import Snapshot

_MERGE = """
    WITH old AS (
        SELECT {old}, start_s IS NULL AND end_s IS NULL AS _whole FROM labels
        WHERE dataset = $dataset AND record_id IN (SELECT record_id FROM _given)
    ),
    given AS (SELECT *, start_s IS NULL AND end_s IS NULL AS _whole FROM _given),
    labelled AS (SELECT * FROM given WHERE label IS NOT NULL),
    old_first AS (
        SELECT DISTINCT ON (record_id) * FROM old
        ORDER BY record_id, start_s NULLS FIRST, rank
    ),
    given_first AS (
        SELECT DISTINCT ON (record_id) * FROM given WHERE _whole
        ORDER BY record_id, label IS NULL, rank
    ),
    new AS (
        SELECT {from_given} FROM labelled AS this
        LEFT JOIN old_first USING (record_id) LEFT JOIN given_first USING (record_id)
        UNION ALL
        SELECT {from_old} FROM old AS this
        ANTI JOIN labelled USING (record_id, _whole) LEFT JOIN given_first USING (record_id)
        WHERE this.label IS NOT NULL OR record_id NOT IN (SELECT record_id FROM labelled)
        UNION ALL
        SELECT {unlabelled} FROM given_first
        ANTI JOIN old USING (record_id) ANTI JOIN labelled USING (record_id)
        WHERE {says_something}
    ),
    changed AS (
        SELECT record_id FROM (FROM new EXCEPT ALL SELECT * EXCLUDE (_whole) FROM old)
        UNION SELECT record_id FROM (SELECT * EXCLUDE (_whole) FROM old EXCEPT ALL FROM new)
    )
    SELECT $dataset AS dataset, * FROM new SEMI JOIN changed USING (record_id)
    ORDER BY record_id, start_s NULLS FIRST, end_s, rank
"""


@dataclass(frozen=True)
class LabelUpsert:
    """A change to the table of labels.

    Attributes:
        changed: The ids of the recordings whose rows are replaced.
        rows: Their new rows.
        replaces_all: Whether a column got a wider type, so that `rows` is the whole new table.
    """

    changed: pa.Array
    rows: pa.Table
    replaces_all: bool


def upsert_labels(snapshot: Snapshot, dataset: str, given: pa.Table) -> LabelUpsert:
    """Return what the given rows change of the dataset's labels."""
    stored = snapshot.schema(LABELS)
    schema = _schema_for_both(stored, given)
    other_columns = [name for name in given.column_names if name not in GIVEN_SCHEMA.names]
    own_schema = pa.schema([column for column in schema if column.name != "dataset"])
    given = given.cast(pa.schema(map(own_schema.field, given.column_names)), safe=False)
    inputs = {"_given": conformed(given, own_schema)}
    query = _merge_query(own_schema, stored, other_columns)
    rows = snapshot.sql(query, {"dataset": dataset}, inputs).cast(schema)
    changed = pc.unique(rows["record_id"])
    if not len(changed) or all(schema.field(old.name).type == old.type for old in stored):
        return LabelUpsert(changed, rows, replaces_all=False)
    others = snapshot.sql(
        f"SELECT {_as_stored(schema, stored)} FROM labels "
        "WHERE dataset != $dataset OR record_id NOT IN (SELECT record_id FROM _changed)",
        {"dataset": dataset},
        {"_changed": pa.table({"record_id": changed})},
    )
    return LabelUpsert(changed, concatenated([others.cast(schema), rows]), replaces_all=True)


def _schema_for_both(stored: pa.Schema, given: pa.Table) -> pa.Schema:
    """Return the schema of `labels` with every column of both, in a type that holds both."""
    kinds = {column.name: column.type for column in stored}
    for column in given.schema:
        old = kinds.setdefault(column.name, column.type)
        if old != column.type and given[column.name].null_count < len(given):
            are_numbers = {old, column.type} == {pa.int64(), pa.float64()}
            kinds[column.name] = pa.float64() if are_numbers else pa.string()
    described = {"description": "A column of a label file."}
    others = [
        pa.field(name, kind, metadata=described)
        for name, kind in kinds.items()
        if name not in LABELS_SCHEMA.names
    ]
    return pa.schema([*LABELS_SCHEMA, *others])


def _merge_query(schema: pa.Schema, stored: pa.Schema, other_columns: Sequence[str]) -> str:
    from_given, from_old, unlabelled = [], [], []
    for name in schema.names:
        column = identifier(name)
        this = f"this.{column}"
        if name in GIVEN_SCHEMA.names:
            for_given, for_old = this, this
        elif name in other_columns:
            for_given = f"coalesce({this}, given_first.{column})"
            for_old = f"if(given_first.record_id IS NULL, {this}, given_first.{column})"
        else:
            for_given, for_old = f"old_first.{column}", this
        from_given.append(f"{for_given} AS {column}")
        from_old.append(for_old)
        unlabelled.append("0" if name == "rank" else column)
    return _MERGE.format(
        old=_as_stored(schema, stored),
        from_given=", ".join(from_given),
        from_old=", ".join(from_old),
        unlabelled=", ".join(unlabelled),
        says_something=" OR ".join(
            ["false", *(f"{identifier(n)} IS NOT NULL" for n in other_columns)]
        ),
    )


def _as_stored(schema: pa.Schema, stored: pa.Schema) -> str:
    """Return SQL for the stored columns in the schema's types; null where there is none yet."""
    return ", ".join(
        f"CAST({identifier(column.name) if column.name in stored.names else 'NULL'} "
        f"AS {sql_type(column.type)}) AS {identifier(column.name)}"
        for column in schema
    )
