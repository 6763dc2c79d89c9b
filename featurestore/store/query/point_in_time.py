"""The point-in-time join: for each event, the latest features that had been recorded by then."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import FeatureStoreError, NotFoundError, UsageError, listed, unknown
from featurestore.store.format import layout
from featurestore.store.query.quoting import identifier
from featurestore.store.query.version import Version

SUBJECT_NAMES = ("subject_id", "subject")
TIME_NAMES = ("time", "event_time", "timestamp", "at", "recorded_at")
UTC_TIME = pa.timestamp("us", "UTC")
CLASH_PREFIX = "features_"

# The view is wide, so its rows are chosen by their keys first, and then fetched.
_LATEST_OF_VIEW = """
    WITH timed AS (
        SELECT dataset, record_id, segment, subject_id,
            recorded_at + to_microseconds(round(start_s * 1e6)::BIGINT) AS _began
        FROM {table}
        WHERE subject_id IN (SELECT subject FROM _events AS events) AND recorded_at IS NOT NULL
            AND ({where}
            )
        QUALIFY row_number() OVER (
            PARTITION BY dataset, subject_id, _began ORDER BY record_id DESC, segment DESC
        ) = 1
    ), latest AS (
        SELECT events.position, timed.dataset, timed.record_id, timed.segment
        FROM _events AS events ASOF JOIN timed
            ON events.dataset = timed.dataset AND events.subject = timed.subject_id
            AND events.moment >= timed._began
        WHERE epoch_us(events.moment) - epoch_us(timed._began) <= {max_age_us}
    )
    SELECT {columns}
    FROM _events AS events
    LEFT JOIN (
        SELECT latest.position AS _position, {columns}
        FROM latest JOIN {table} AS found USING (dataset, record_id, segment)
    ) AS found ON events.position = found._position
    ORDER BY events.position
"""
_TIMED_ROWS = """
    SELECT rows.*, records.subject_id AS _subject,
        records.recorded_at + to_microseconds(round(({offset_s}) * 1e6)::BIGINT) AS _known
    FROM (SELECT * FROM {table} WHERE ({where}
    )) AS rows JOIN records USING (dataset, record_id) {segments}
    WHERE _subject IN (SELECT subject FROM _events AS events) AND _known IS NOT NULL
"""
_LATEST_OF_TABLE = """
    WITH timed AS (
        SELECT * FROM ({timed_rows}) AS found
        QUALIFY row_number() OVER (
            PARTITION BY dataset, _subject, _known ORDER BY record_id DESC, found DESC
        ) = 1
    )
    SELECT {columns}
    FROM _events AS events
    LEFT JOIN (
        SELECT events.position AS _position, {columns}
        FROM _events AS events ASOF JOIN timed AS found
            ON events.dataset = found.dataset AND events.subject = found._subject
            AND events.moment >= found._known
        WHERE epoch_us(events.moment) - epoch_us(found._known) <= {max_age_us}
    ) AS found ON events.position = found._position
    ORDER BY events.position
"""


def keys_of(
    events: pa.Table, subject_column: str | None, time_column: str | None, dataset: str | None
) -> pa.Table:
    """Return each event's position, dataset (null if not stated), subject and moment in UTC."""
    times = [column.name for column in events.schema if pa.types.is_timestamp(column.type)]
    time_names = (*TIME_NAMES, *times) if len(times) == 1 else TIME_NAMES
    subject = _choose(events, subject_column, SUBJECT_NAMES, "subject_column")
    time = _choose(events, time_column, time_names, "time_column")
    if dataset is None and "dataset" in events.column_names:
        datasets = events["dataset"].cast(pa.string())
    else:
        datasets = pa.repeat(pa.scalar(dataset, pa.string()), len(events))
    return pa.table(
        {
            "position": pa.arange(0, len(events)),
            "dataset": datasets,
            "subject": events[subject].cast(pa.string()),
            "moment": _in_utc(events[time], time),
        }
    )


def latest_features(
    snapshot: Version,
    table: str,
    keys: pa.Table,
    columns: Sequence[str],
    max_age: timedelta | None,
    where: str | None,
) -> pa.Table:
    """Return a row of the table for each event, in order; all null where there is none."""
    schema = snapshot.selected(table, columns)
    if max_age is not None and not (isinstance(max_age, timedelta) and max_age >= timedelta()):
        raise UsageError(f"max_age must be a timedelta of zero or more, not {max_age!r}.")
    age = timedelta.max if max_age is None else max_age
    inputs = {"_events": _with_datasets(snapshot, keys)}
    parts = {
        "max_age_us": age // timedelta(microseconds=1),
        "columns": ", ".join(f"found.{identifier(name)}" for name in columns),
    }
    if snapshot.view and table == snapshot.view.name:
        query = _LATEST_OF_VIEW.format(table=identifier(table), where=where or "true", **parts)
    else:
        timed_rows = _timed_rows(snapshot, table, where or "true", inputs)
        query = _LATEST_OF_TABLE.format(timed_rows=timed_rows, **parts)
    return snapshot.sql(query, inputs=inputs).cast(schema)


def beside(events: pa.Table, features: pa.Table) -> pa.Table:
    """Return the events' columns and then the features', renamed where both have a name."""
    for column, values in zip(features.schema, features.columns, strict=True):
        name = column.name
        while name in events.column_names:
            name = CLASH_PREFIX + name
        events = events.append_column(column.with_name(name), values)
    return events


def _timed_rows(snapshot: Version, table: str, where: str, inputs: dict[str, pa.Table]) -> str:
    """Return SQL for the subjects' rows of a table, each with the time from which it counts.

    A row of a segment counts from the segment's start, as in the view. Any other can sum up hours,
    so it counts from its end: that of its span if it has one, else that of its recording.
    """
    names, segments = set(snapshot.schema(table).names), ""
    if "segment" in names:
        offset_s, segments = (
            "parts.start_s",
            "JOIN segments AS parts USING (dataset, record_id, segment)",
        )
    elif {"start_s", "duration_s"} <= names:
        offset_s = "rows.start_s + rows.duration_s"
    else:
        offset_s = "records.duration_s"
    query = _TIMED_ROWS.format(
        table=identifier(table), where=where, offset_s=offset_s, segments=segments
    )
    several = f"SELECT 1 FROM ({query}) GROUP BY dataset, record_id, segment HAVING count(*) > 1"
    if segments and len(snapshot.sql(f"{several} LIMIT 1", inputs=inputs)):
        raise UsageError(
            f"{table} has several rows a segment, and an event gets one; "
            f"choose it with where=, by its {snapshot.tables[table].grain}."
        )
    return query


def _choose(events: pa.Table, named: str | None, usual: Sequence[str], option: str) -> str:
    if named is not None and named not in events.column_names:
        raise NotFoundError(unknown("column of the events named", named, events.column_names))
    spelled = {name.lower(): name for name in events.column_names}
    if found := named or next((spelled[n.lower()] for n in usual if n.lower() in spelled), None):
        return found
    raise NotFoundError(
        f"The events have no column {usual[0]!r}; "
        f"say with {option}= which of {listed(events.column_names)} to use."
    )


def _in_utc(values: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """Return times in UTC. Those with no zone are taken as UTC, and a day as its start."""
    kind = values.type
    if pa.types.is_timestamp(kind):
        # Rounding up could reach a recording that came later.
        return pc.floor_temporal(values.cast(pa.timestamp(kind.unit)), unit="microsecond").cast(
            UTC_TIME
        )
    if pa.types.is_date(kind) or values.null_count == len(values):
        return values.cast(pa.timestamp("us")).cast(UTC_TIME)
    try:
        texts = values.to_pylist()
        return pa.array(
            [None if text in (None, "") else datetime.fromisoformat(text) for text in texts],
            UTC_TIME,
        )
    except (TypeError, ValueError) as error:
        raise FeatureStoreError(
            f"The events' column {name!r} doesn't hold times ({error}); "
            "give timestamps, or text like 2026-03-01T14:30:00Z."
        ) from error


def _with_datasets(snapshot: Version, keys: pa.Table) -> pa.Table:
    """Fill in the dataset of each event that states none, where only one has its subject."""
    stored = {name for file in snapshot.files(layout.RECORDS) for name in file.datasets}
    for name in keys["dataset"].unique().drop_null().to_pylist():
        if name not in stored:
            raise NotFoundError(unknown("dataset", name, stored))
    if not keys["dataset"].null_count:
        return keys
    homes = snapshot.sql(
        """SELECT subject_id, list(DISTINCT dataset ORDER BY dataset) AS datasets FROM records
        WHERE subject_id IN (SELECT subject FROM _events AS events WHERE dataset IS NULL)
        GROUP BY subject_id ORDER BY len(datasets) DESC, subject_id""",
        inputs={"_events": keys},
    )
    if len(homes) and len(datasets := homes["datasets"][0].as_py()) > 1:
        raise UsageError(
            f"The subject id {homes['subject_id'][0].as_py()!r} is used in {listed(datasets)}, "
            "where it may mean different people; give dataset=, or a column of that name."
        )
    of_subject = pc.list_flatten(homes["datasets"]).take(
        pc.index_in(keys["subject"], homes["subject_id"].combine_chunks())
    )
    return keys.set_column(1, "dataset", pc.coalesce(keys["dataset"], of_subject))
