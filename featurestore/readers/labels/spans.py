"""The columns of a label file that say where in its recording each label applies."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from featurestore.errors import ReadError
from featurestore.readers.labels import cells
from featurestore.readers.labels.sheet import Sheet
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.datetimes import DateOrder

START = re.compile(r"(?:(?:t_?)?start|onset|begin|from)(?:_?time)?")
END = re.compile(r"(?:(?:t_?)?(?:end|stop)|offset|to)(?:_?time)?")
DURATION = re.compile(r"duration|length")
SPAN_IN_SAMPLES = re.compile(r"(?:start|onset|begin|from)_(?:samples?|index|idx)")

Seconds = list[float | None]


class SpanColumns(NamedTuple):
    """Two columns, and each row's start and end; None for the whole recording."""

    start_column: int
    end_column: int
    starts_s: Seconds
    ends_s: Seconds

    def on_days(self, midnights: Sequence[datetime | None]) -> SpanColumns:
        """Return times of day as Unix time, in the rows whose day is known."""
        starts_s, ends_s = list(self.starts_s), list(self.ends_s)
        for row, midnight in enumerate(midnights):
            start_s, end_s = starts_s[row], ends_s[row]
            if midnight and start_s is not None and end_s is not None and start_s < cells.DAY_S:
                starts_s[row] = start_s + midnight.timestamp()
                ends_s[row] = end_s + midnight.timestamp()
        return self._replace(starts_s=starts_s, ends_s=ends_s)


def read_spans(
    sheet: Sheet,
    id_column: int,
    start_name: str | None,
    end_name: str | None,
    by_clock: bool,
    order: DateOrder | None,
) -> SpanColumns | None:
    """Return the sheet's spans, if it has any, from the columns named or else the usual ones."""
    bare = dataclasses.replace(sheet, names=[cells.split_unit(name)[0] for name in sheet.names])
    start = bare.find([START]) if start_name is None else sheet.named(start_name, "--start-column")
    end = bare.find([END, DURATION]) if end_name is None else sheet.named(end_name, "--end-column")
    if start is None and sheet.find([SPAN_IN_SAMPLES]) is not None:
        raise ReadError(f"{sheet.path} gives spans in samples; give start_s and end_s in seconds.")
    if start is None:
        return None
    is_certain = start_name is not None or (by_clock and end is not None)
    if not is_certain and _says_when_recorded(sheet, id_column, start, end):
        return None
    if end is None:
        raise ReadError(
            f"{sheet.path} says where spans start but not where they end; "
            f"add a column end_s, or give --end-column {sheet.choices}."
        )
    is_duration = headers.means(DURATION, bare.names[end])
    starts_s, ends_s = (
        cells.clock_times(sheet, column, order) if is_clock else cells.seconds(sheet, column)
        for column, is_clock in ((start, by_clock), (end, by_clock and not is_duration))
    )
    for row, (start_s, end_s) in enumerate(zip(starts_s, ends_s, strict=True)):
        if is_duration:
            end_s = None if start_s is None or end_s is None else start_s + end_s
        elif (
            by_clock and start_s is not None and end_s is not None and end_s < start_s < cells.DAY_S
        ):
            end_s += cells.DAY_S
        if (start_s is None) != (end_s is None) or (end_s is not None and end_s <= (start_s or 0)):
            remedy = "give a start and a later end, or neither for the whole recording"
            if ":" in sheet.columns[end][row] and not by_clock:
                remedy += ", or --span-clock for times of day"
            raise sheet.refusal(end, row, "doesn't end a span", remedy)
        ends_s[row] = end_s
    return SpanColumns(start, end, starts_s, ends_s)


def _says_when_recorded(sheet: Sheet, id_column: int, start: int, end: int | None) -> bool:
    """Return whether a column of starts is that of whole recordings, and not of spans."""
    ids = sheet.columns[id_column]
    if not cells.holds_moments(sheet, start):
        return end is None and sheet.names[start] != "start_s" and len(set(ids)) == len(ids)
    if end is not None and len(set(zip(ids, sheet.columns[start], strict=True))) > len(set(ids)):
        raise ReadError(
            f"{sheet.path} gives spans as dates; add --span-clock, "
            "or give start_s and end_s in seconds since each recording's start."
        )
    return True
