"""The view `features`: a row for each segment, with its recording, its labels and its features."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pyarrow as pa

from featurestore.datasets.schema import LABELS, LABELS_SCHEMA, RECORDS, RECORDS_SCHEMA
from featurestore.features.framework.segment_table import SEGMENTS
from featurestore.store.format.schemas import is_bookkeeping
from featurestore.store.query.quoting import identifier

if TYPE_CHECKING:
    from featurestore.store.snapshot import Snapshot

logger = logging.getLogger("featurestore")

# A segment's ends are rounded to samples, at 20 Hz or more.
SAME_TIME_S = 0.051
SEGMENT_KEY = ("dataset", "record_id", "segment")
CORE_SCHEMAS = {RECORDS: RECORDS_SCHEMA, SEGMENTS.name: SEGMENTS.schema, LABELS: LABELS_SCHEMA}

_LABEL = pa.field("label", pa.string(), metadata={"description": "The segment's first label."})
_LABELS = pa.field(
    "labels",
    pa.list_(pa.string()),
    metadata={"description": "All its labels: of spans over most of it, then of its recording."},
)


@dataclass(frozen=True)
class FeaturesView:
    """The view, as a catalog takes it. Until a base table is written, it reads as empty."""

    name: ClassVar[str] = "features"
    base_table: ClassVar[str] = SEGMENTS.name
    base_schemas: ClassVar[Mapping[str, pa.Schema]] = CORE_SCHEMAS

    def schema(self, snapshot: Snapshot) -> pa.Schema:
        """Return the view's columns."""
        return pa.schema(
            shown for fields in _fields(snapshot).values() for shown in fields.values()
        )

    def definition(
        self, snapshot: Snapshot, wanted: Callable[[str], bool]
    ) -> tuple[str, list[str]]:
        """Return the view's SQL, and the tables that it reads.

        A table that has no wanted column is left out. That changes no row, since every table is
        joined to `segments` on a key that it holds at most once.
        """
        names = view_columns(snapshot)
        tables = [
            table
            for table in names
            if table == "segments" or any(map(wanted, names[table].values()))
        ]
        selected = ", ".join(
            f"{identifier(table)}.{identifier(column)} AS {identifier(shown)}"
            for table in tables
            for column, shown in names[table].items()
        )
        joins = [_join(table, list(names[table])) for table in tables if table != "segments"]
        return f"SELECT {selected} FROM segments {' '.join(joins)}", tables


FEATURES_VIEW = FeaturesView()


def view_columns(snapshot: Snapshot) -> dict[str, dict[str, str]]:
    """Return, for each table in the view, the names that its columns have there."""
    return {
        table: {column: shown.name for column, shown in fields.items()}
        for table, fields in _fields(snapshot).items()
    }


def note_renamed(snapshot: Snapshot) -> None:
    """Say which built-in columns have given up their name in the view to one of the user's."""
    for table, fields in _fields(snapshot).items():
        for name, shown in fields.items():
            if shown.name != name and is_newer(shown):
                logger.info(
                    f"In the view features, {name} is your own column; "
                    f"the built-in {table}.{name} is {shown.name} there."
                )


def _fields(snapshot: Snapshot) -> dict[str, dict[str, pa.Field]]:
    """Name the columns. Features come before a label file's, so that no label renames one.

    Built-in columns that the first release lacked come last: a user may have had the name first.
    """
    feature_tables = [
        table
        for table, state in snapshot.tables.items()
        if state.grain == SEGMENTS.grain and table not in CORE_SCHEMAS
    ]
    tables = ["segments", "records", *feature_tables, "labels"]
    own = [
        (table, each) for table in tables for each in _own_columns(table, snapshot.schema(table))
    ]
    taken = {_LABEL.name, _LABELS.name}
    names = {}
    for table, column in sorted(own, key=lambda each: is_newer(each[1])):
        name = column.name
        while name.lower() in taken:
            name = f"{'record' if table == 'records' else table}_{name}"
        taken.add(name.lower())
        names[table, column.name] = name
    fields: dict[str, dict[str, pa.Field]] = {table: {} for table in tables}
    for table, column in own:
        fields[table][column.name] = column.with_name(names[table, column.name])
    fields["labels"] = {"label": _LABEL, "labels": _LABELS} | fields["labels"]
    return {table: fields[table] for table in ["segments", "records", "labels", *feature_tables]}


def is_newer(column: pa.Field) -> bool:
    """Return whether a column is a built-in one that the first release lacked."""
    return b"since" in (column.metadata or {})


def _own_columns(table: str, table_schema: pa.Schema) -> list[pa.Field]:
    if table == "segments":
        return list(table_schema)
    hidden = [*LABELS_SCHEMA.names, "labels"] if table == "labels" else SEGMENT_KEY
    return [
        column
        for column in table_schema
        if column.name not in hidden
        and not (pa.types.is_nested(column.type) or is_bookkeeping(column))
    ]


def _join(table: str, table_columns: list[str]) -> str:
    key = SEGMENT_KEY[:2] if table == "records" else SEGMENT_KEY
    name = identifier(table)
    source = f"({_labels_by_segment(table_columns[2:])}) AS labels" if table == "labels" else name
    condition = " AND ".join(f"{name}.{column} = segments.{column}" for column in key)
    return f"LEFT JOIN {source} ON {condition}"


def _labels_by_segment(other_columns: list[str]) -> str:
    """Return SQL for each segment's labels. Spans of one label count together.

    The span that a segment was cut by comes before any other that overlaps it.
    """
    others = [identifier(column) for column in other_columns]
    is_own = (
        f"coalesce(abs(l.start_s - s.start_s) < {SAME_TIME_S} "
        f"AND abs(l.end_s - s.start_s - s.duration_s) < {SAME_TIME_S}, false)"
    )
    of_label = "".join(
        f", arg_min(l.{name}, (NOT {is_own}, l.rank, l.start_s)) AS {name}" for name in others
    )
    of_segment = "".join(f", arg_min({name}, _place) AS {name}" for name in others)
    # least and greatest pass over nulls, so a span may be open at one end.
    covered_s = "least(l.end_s, s.start_s + s.duration_s) - greatest(l.start_s, s.start_s)"
    return f"""
        SELECT dataset, record_id, segment,
            arg_min(label, _place) FILTER (label IS NOT NULL) AS label,
            list(label ORDER BY _place) FILTER (label IS NOT NULL) AS labels {of_segment}
        FROM (
            SELECT s.dataset, s.record_id, s.segment, l.label {of_label},
                coalesce(sum({covered_s}) FILTER (NOT _whole), 0)
                    > any_value(s.duration_s) / 2 AS _by_spans,
                (NOT bool_or({is_own}), NOT _by_spans, min(l.rank), l.label) AS _place
            FROM segments AS s
            JOIN (SELECT *, start_s IS NULL AND end_s IS NULL AS _whole FROM labels) AS l
                ON l.dataset = s.dataset AND l.record_id = s.record_id
                AND coalesce(l.start_s, '-inf') < s.start_s + s.duration_s
                AND coalesce(l.end_s, 'inf') > s.start_s
            GROUP BY s.dataset, s.record_id, s.segment, l.label
            HAVING _by_spans OR bool_or(_whole)
        )
        GROUP BY dataset, record_id, segment
    """
