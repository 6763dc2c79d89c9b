"""Upserting labels.

A recording's new labels replace its old ones of the same kind: of the whole of it, or of spans.
A row without a label only sets the other columns, and a column that the new rows lack keeps its
value.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.datasets.ids import Ids, all_ids, concatenated, of
from featurestore.datasets.labels import EXAMPLES
from featurestore.datasets.schema import LABELS, LABELS_SCHEMA
from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.store.format.schemas import conformed, sql_type
from featurestore.store.query.quoting import identifier
from featurestore.store.snapshot import Snapshot

# An empty label replaces the old ones as any other does, and is then stored as null.
_MERGE = """
    WITH old AS (SELECT *, start_s IS NULL AND end_s IS NULL AS _whole FROM _old),
    given AS (SELECT *, start_s IS NULL AND end_s IS NULL AS _whole FROM _given),
    labelled AS (SELECT * FROM given WHERE label IS NOT NULL),
    old_recording AS (SELECT record_id {of_old_recording} FROM old GROUP BY record_id),
    old_span AS (
        SELECT DISTINCT ON (record_id, start_s, end_s) * FROM old WHERE NOT _whole ORDER BY rank
    ),
    given_recording AS (
        SELECT DISTINCT ON (record_id) * FROM given WHERE _whole
        ORDER BY record_id, label IS NULL, rank
    ),
    given_span AS (SELECT * FROM given WHERE label IS NULL AND NOT _whole),
    kept AS (
        SELECT * FROM old ANTI JOIN labelled USING (record_id, _whole)
        WHERE label IS NOT NULL OR record_id NOT IN (
            SELECT record_id FROM labelled WHERE old._whole
            UNION ALL SELECT record_id FROM given_span WHERE NOT old._whole
        )
    ),
    added AS (
        FROM labelled
        UNION ALL FROM given_span ANTI JOIN kept USING (record_id, start_s, end_s)
        UNION ALL FROM given_recording
            ANTI JOIN old USING (record_id) ANTI JOIN labelled USING (record_id)
            WHERE record_id NOT IN (SELECT record_id FROM given_span)
    ),
    new AS (
        SELECT {from_added} FROM added AS this
        LEFT JOIN old_span USING (record_id, start_s, end_s)
        LEFT JOIN old_recording USING (record_id) LEFT JOIN given_recording USING (record_id)
        UNION ALL
        SELECT {from_kept} FROM kept AS this
        LEFT JOIN given_span USING (record_id, start_s, end_s)
        LEFT JOIN given_recording USING (record_id)
    )
    SELECT * FROM new WHERE {says_something}
"""
_KEPT_UNDER_EMPTY_CELLS = """
    SELECT DISTINCT record_id FROM (
        SELECT record_id, start_s IS NULL FROM _given GROUP BY ALL HAVING count(label) = 0
        INTERSECT SELECT record_id, start_s IS NULL FROM _old WHERE label IS NOT NULL
    ) ORDER BY record_id
"""
_CHANGED = """
    SELECT record_id FROM (FROM _new EXCEPT ALL FROM _old)
    UNION SELECT record_id FROM (FROM _old EXCEPT ALL FROM _new)
"""


class Layer(NamedTuple):
    """Rows to upsert, in the columns of `GivenLabels.labels`. Later layers outrank earlier ones."""

    rows: pa.Table
    nulls_clear: bool = True
    """Whether a null in one of the other columns replaces the value that a recording has."""
    has_label_column: bool = False
    """Whether a null label stands for an empty cell."""


@dataclass(frozen=True)
class LabelUpsert:
    """A change to the table of labels.

    Attributes:
        changed: The ids of the recordings whose rows are replaced.
        labelled: Those of them that were given a label.
        rows: Their new rows.
        replaces_all: Whether a column got a wider type, so that `rows` is the whole new table.
    """

    changed: Ids
    labelled: Ids
    rows: pa.Table
    replaces_all: bool


def upsert_labels(snapshot: Snapshot, dataset: str, layers: Sequence[Layer]) -> LabelUpsert:
    """Return what the layers change of the dataset's labels."""
    stored = snapshot.schema(LABELS)
    schema = functools.reduce(_schema_for_both, (layer.rows for layer in layers), stored)
    own_schema = pa.schema([column for column in schema if column.name != "dataset"])
    named = all_ids(*(layer.rows["record_id"] for layer in layers))
    new = old = snapshot.sql(
        f"SELECT {_as_stored(own_schema, stored)} FROM labels SEMI JOIN _ids USING (record_id) "
        "WHERE dataset = $dataset",
        {"dataset": dataset},
        {"_ids": pa.table({"record_id": named})},
    )
    for layer in layers:
        types = pa.schema(map(own_schema.field, layer.rows.column_names))
        given = conformed(layer.rows.cast(types, safe=False), own_schema)
        new = snapshot.sql(_merge_query(own_schema, layer), None, {"_old": new, "_given": given})
        if layer.has_label_column and layer.rows["label"].null_count and len(old):
            _warn_of_kept_labels(snapshot, old, given)

    changed = snapshot.sql(_CHANGED, None, {"_old": old, "_new": new})["record_id"]
    given_labels = (layer.rows.filter(pc.field("label") != "")["record_id"] for layer in layers)
    labelled = changed.filter(pc.is_in(changed, all_ids(*given_labels)))
    order = [(name, "ascending") for name in ("record_id", "start_s", "end_s", "rank", "label")]
    rows = of(new, changed).sort_by(order)
    rows = rows.add_column(0, "dataset", pa.repeat(dataset, len(rows))).cast(schema)
    if not len(changed) or all(schema.field(old.name).type == old.type for old in stored):
        return LabelUpsert(changed, labelled, rows, replaces_all=False)
    others = snapshot.sql(
        f"SELECT {_as_stored(schema, stored)} FROM labels "
        "WHERE dataset != $dataset OR record_id NOT IN (SELECT record_id FROM _changed)",
        {"dataset": dataset},
        {"_changed": pa.table({"record_id": changed})},
    )
    return LabelUpsert(
        changed, labelled, concatenated([others.cast(schema), rows]), replaces_all=True
    )


def _warn_of_kept_labels(snapshot: Snapshot, old: pa.Table, given: pa.Table) -> None:
    kept = snapshot.sql(_KEPT_UNDER_EMPTY_CELLS, None, {"_old": old, "_given": given})
    if record_ids := kept["record_id"].to_pylist():
        warnings.warn(
            f"An empty cell left the old label of {counted(len(record_ids), 'recording')} in "
            f"place ({listed(record_ids, EXAMPLES)}); to remove a label, write [] in its cell.",
            FeatureStoreWarning,
            stacklevel=3,
        )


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


def _merge_query(schema: pa.Schema, layer: Layer) -> str:
    core = ["this.record_id", "nullif(this.label, '')", "this.rank", "this.start_s", "this.end_s"]
    from_added, from_kept, of_old_recording = list(core), list(core), []
    for name in schema.names[len(core) :]:
        column = identifier(name)
        # A value is the recording's if a label of the whole has it, or every one of its spans.
        of_old_recording.append(
            f", CASE WHEN bool_or(_whole) THEN arg_min({column}, rank) FILTER (_whole) "
            f"WHEN count({column}) = count(*) AND min({column}) = max({column}) "
            f"THEN min({column}) END AS {column}"
        )
        inherited = f"coalesce(old_span.{column}, old_recording.{column})"
        if name not in layer.rows.column_names:
            from_added.append(inherited)
            from_kept.append(f"this.{column}")
            continue
        stated = f"coalesce(given_span.{column}, given_recording.{column})"
        if layer.nulls_clear:
            is_silent = "given_span.rank IS NULL AND given_recording.rank IS NULL"
            from_added.append(f"coalesce(this.{column}, given_recording.{column})")
            from_kept.append(f"if({is_silent}, this.{column}, {stated})")
        else:
            from_added.append(f"coalesce(this.{column}, {inherited})")
            from_kept.append(f"coalesce({stated}, this.{column})")
    names = [identifier(name) for name in schema.names]
    telling = ["label", "start_s", *names[len(core) :]]
    return _MERGE.format(
        of_old_recording="".join(of_old_recording),
        from_added=", ".join(map("{} AS {}".format, from_added, names)),
        from_kept=", ".join(from_kept),
        says_something=" OR ".join(f"{name} IS NOT NULL" for name in telling),
    )


def _as_stored(schema: pa.Schema, stored: pa.Schema) -> str:
    """Return SQL for the stored columns in the schema's types; null where there is none yet."""
    return ", ".join(
        f"CAST({identifier(column.name) if column.name in stored.names else 'NULL'} "
        f"AS {sql_type(column.type)}) AS {identifier(column.name)}"
        for column in schema
    )
