"""Spans that cut a recording into segments, and spans that are given as the time of day.

A recording's row of `records` holds its spans as JSON: `{"elapsed": [[0, 300], ...]}`, or
`{"clock": ...}` where it takes the start time in the recording's own file to place them.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from featurestore.errors import FeatureStoreWarning, counted, listed
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.labels.cells import DAY_S

if TYPE_CHECKING:
    from featurestore.readers.recording import Recording

Span = tuple[float, float]

SPANS_SCHEMA = pa.schema([("record_id", pa.string()), ("spans", pa.string())])
# People round the end of a last span up to a whole second.
OVERRUN_S = 1.0
EXAMPLES = 3
NO_START_TIME = "no start time, which --span-clock needs"
GIVE_START_TIME = "add a column recorded_at to the file of spans"


def is_span() -> pc.Expression:
    """Return the condition that a row of labels is of a span, and not of a whole recording."""
    return pc.field("start_s").is_valid() | pc.field("end_s").is_valid()


def spans_by_record(
    labels: pa.Table, by_clock: bool, recorded_at: Mapping[str, datetime]
) -> pa.Table:
    """Return each recording's distinct spans as JSON.

    `recorded_at` holds the start times that label files have given, which outrank a header's.
    """
    grouped: dict[str, set[Span]] = {}
    columns = labels.filter(is_span()).select(["record_id", "start_s", "end_s"]).to_pydict()
    for record_id, start_s, end_s in zip(*columns.values(), strict=True):
        grouped.setdefault(record_id, set()).add((start_s, end_s))
    texts = []
    for record_id, own in grouped.items():
        if by_clock and record_id in recorded_at:
            own = {elapsed(span, recorded_at[record_id]) for span in own}
        kind = "clock" if by_clock and record_id not in recorded_at else "elapsed"
        texts.append(json.dumps({kind: sorted(own)}, separators=(",", ":")))
    return pa.table([list(grouped), texts], schema=SPANS_SCHEMA)


def in_seconds(text: str | None, recording: Recording) -> list[Span] | None:
    """Return the spans to cut a recording by, in order and since its start; None if it has none."""
    if text is None:
        return None
    stored = json.loads(text)
    if "elapsed" in stored:
        return [(start_s, end_s) for start_s, end_s in stored["elapsed"]]
    if recording.recorded_at is None:
        raise RecordingError(
            f"{recording.files[0].path} states {NO_START_TIME}; {GIVE_START_TIME}.",
            FailureCause.MALFORMED,
        )
    return sorted({elapsed(span, recording.recorded_at) for span in stored["clock"]})


def elapsed(span: Span, recorded_at: datetime) -> Span:
    """Return a span by the clock in seconds since the recording's start, less what lies before.

    A time of day is taken on the first day on which the span ends after the recording began.
    """
    start_s, end_s = span
    origin_s = recorded_at.timestamp()
    if start_s < DAY_S:
        origin_s %= DAY_S
        days = (origin_s - end_s) // DAY_S + 1
        origin_s -= days * DAY_S
    return round(max(start_s - origin_s, 0.0), 6), round(max(end_s - origin_s, 0.0), 6)


def placed(labels: pa.Table, records: pa.Table, by_clock: bool) -> pa.Table:
    """Return labels with their spans in seconds elapsed; warn of those that overrun the recording.

    `records` has the `recorded_at` and `duration_s` of every recording that the labels name.
    """
    if labels["start_s"].null_count == len(labels):
        return labels
    if by_clock:
        labels = _from_clock(labels, records)
    duration_s = _of_each_row(labels, records, "duration_s")
    is_outside = pc.or_kleene(
        pc.greater(labels["end_s"], pc.add(duration_s, OVERRUN_S)),
        pc.greater_equal(labels["start_s"], pc.min_element_wise(duration_s, labels["end_s"])),
    )
    outside = labels.select(["record_id", "start_s", "end_s"]).filter(is_outside)
    if len(outside):
        count = len(outside.group_by(outside.column_names).aggregate([]))
        names = listed(pc.unique(outside["record_id"]).to_pylist(), EXAMPLES)
        remedy = (
            "check that records.recorded_at and the spans go by the same clock"
            if by_clock
            else "if the times are times of day, add --span-clock"
        )
        verb = "runs" if count == 1 else "run"
        _warn(f"{counted(count, 'span')} {verb} past the end of the recording ({names}); {remedy}.")
    return labels


def _from_clock(labels: pa.Table, records: pa.Table) -> pa.Table:
    recorded_at = _of_each_row(labels, records, "recorded_at")
    is_lost = pc.and_(pc.is_valid(labels["start_s"]), pc.is_null(recorded_at))
    if undated := pc.unique(labels["record_id"].filter(is_lost)).to_pylist():
        _warn(
            f"Left out the spans of {counted(len(undated), 'recording')} with {NO_START_TIME} "
            f"({listed(undated, EXAMPLES)}); {GIVE_START_TIME}."
        )
    labels, recorded_at = labels.filter(pc.invert(is_lost)), recorded_at.filter(pc.invert(is_lost))
    rows: Iterable[tuple[float | None, float, datetime]] = zip(
        *(column.to_pylist() for column in (labels["start_s"], labels["end_s"], recorded_at)),
        strict=True,
    )
    spans = [
        (None, None) if start is None else elapsed((start, end), at) for start, end, at in rows
    ]
    for side, name in enumerate(("start_s", "end_s")):
        values = pa.array([span[side] for span in spans], pa.float64())
        labels = labels.set_column(labels.column_names.index(name), name, values)
    return labels


def _of_each_row(labels: pa.Table, records: pa.Table, column: str) -> pa.ChunkedArray:
    return records[column].take(pc.index_in(labels["record_id"], records["record_id"]))


def _warn(message: str) -> None:
    warnings.warn(message, FeatureStoreWarning, stacklevel=3)
