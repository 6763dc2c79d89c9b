"""Tables of events: which subject, and when."""

import os
import re

import pyarrow as pa

from featurestore.errors import ReadError
from featurestore.readers import headings, label_cells
from featurestore.readers.dates import date_order_named
from featurestore.readers.label_sheet import read_sheet

SUBJECT = (*headings.SUBJECT_ID, re.compile(r"id"))
TIME = (
    re.compile(r"(?:event_)?time"),
    re.compile(r"(?:\w+_)?(?:date_?time|time_?stamp|time|date|datum|at|when)(?:_utc)?"),
)


def read_events(
    path: str | os.PathLike[str],
    subject_column: str | None = None,
    time_column: str | None = None,
    date_order: str | None = None,
) -> pa.Table:
    """Return the events as `subject_id` (text), their time (UTC), then the other columns."""
    order = date_order_named(date_order)
    given = {headings.snake_case(name) for name in (subject_column, time_column) if name}

    def is_heading(cell: str) -> bool:
        name = headings.snake_case(cell[:100])
        is_given = name in given and not name.isdecimal()
        return is_given or any(pattern.fullmatch(name) for pattern in (*SUBJECT, *TIME))

    sheet = read_sheet(path, is_heading)
    usual = None if any(sheet.names) else "1"
    subject = sheet.column(subject_column or usual, "--subject-column", SUBJECT)
    if subject is None:
        raise ReadError(f"{sheet.path} names no subjects; give --subject-column {sheet.choices}.")
    sheet, time_columns = label_cells.find_time(sheet, time_column, TIME)
    if not time_columns:
        dated = [i for i, cells in enumerate(sheet.columns) if label_cells.holds_dates(cells)]
        time_columns = [column for column in dated if column != subject]
        if len(time_columns) != 1:
            raise ReadError(f"{sheet.path} names no times; give --time-column {sheet.choices}.")

    times = label_cells.times(sheet, time_columns[0], order)
    is_named = len(time_columns) == 1 and sheet.names[time_columns[0]]
    time_name = headings.snake_case(sheet.names[time_columns[0]]) if is_named else "time"
    own = {
        "subject_id": pa.array(label_cells.texts(sheet.columns[subject]), pa.string()),
        time_name: pa.array(times, label_cells.TIME_TYPE),
    }
    return pa.table(own | label_cells.other_columns(sheet, {subject, *time_columns}, own, order))
