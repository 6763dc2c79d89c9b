"""Label files, as one row for each label, and files of events for point-in-time joins."""

import dataclasses
import logging
import os
import re
from dataclasses import dataclass

import pyarrow as pa

from featurestore.errors import ReadError
from featurestore.readers.labels import cells
from featurestore.readers.labels.sheet import Sheet, read_sheet
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.datetimes import date_order_named

logger = logging.getLogger("featurestore")

ORDINALS = ("first", "second", "third", "fourth", "fifth")
# In order of preference. Each may be numbered: label_2, Second_label.
LABEL_WORDS = (
    "labels?",
    "class(?:es|ification)?|klasse",
    "diagnos[ie]s|diagnose|diagnostic|dx",
    "rhythm(?:us)?",
    "target|category|annotation|y",
    r"\w+_(?:labels?|class|diagnosis|rhythm)",
)
LABELS = tuple(
    re.compile(rf"(?:(?P<ordinal>{'|'.join(ORDINALS)})_?)?(?:{words})(?:_?(?P<number>\d{{1,3}}))?")
    for words in LABEL_WORDS
)
# Under such a heading one cell may list several.
SEVERAL_LABELS = re.compile(r"labels|classes|diagnoses|dx")
TIME = (
    re.compile(r"recorded_?at(?:_utc)?"),
    headers.START,
    re.compile(
        r"(?:(?:ecg|exam|study|record)_)?(?:date_?time|time_?stamp|date|datum)(?:_utc)?|time"
    ),
)
START = re.compile(r"(?:(?:t_?)?start|onset|begin|from)(?:_?time)?")
END = re.compile(r"(?:(?:t_?)?(?:end|stop)|offset|to)(?:_?time)?")
DURATION = re.compile(r"duration|length")
SPAN_IN_SAMPLES = re.compile(r"(?:start|onset|begin|from)_(?:samples?|index|idx)")
# The store's own columns, which a file's other columns must not take the names of.
RESERVED = frozenset(
    {"dataset", "record_id", "subject_id", "recorded_at", "segment", "start_s", "end_s"}
    | {"label", "labels", "rank"}
)
EVENT_SUBJECT = (*headers.SUBJECT_ID, re.compile(r"id"))
EVENT_TIME = (
    re.compile(r"(?:event_)?time"),
    re.compile(r"(?:\w+_)?(?:date_?time|time_?stamp|time|date|datum|at|when)(?:_utc)?"),
)


@dataclass(frozen=True)
class LabelOptions:
    """How to read a label file where it doesn't show. Columns go by heading, or number from 1.

    Attributes:
        id_column: The recordings' ids.
        label_column: The labels; several columns are separated by commas.
        subject_column: The subjects' ids.
        time_column: When each recording began.
        start_column: Where a label's span begins, since the start of its recording.
        end_column: Where it ends.
        date_order: "dmy" or "mdy", for dates like 03/04/2024.
        encoding: The code page of a text file that is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook, where several have labels.
    """

    id_column: str | None = None
    label_column: str | None = None
    subject_column: str | None = None
    time_column: str | None = None
    start_column: str | None = None
    end_column: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_labels(path: str | os.PathLike[str], options: LabelOptions | None = None) -> pa.Table:
    """Return a row for each label, in the file's order; a row without one keeps a null label.

    The columns are `record_id` (as written), `label`, `subject_id`, `recorded_at`, `start_s` and
    `end_s`, null where the file lacks them, and then its others.
    """
    options = options or LabelOptions()
    order = date_order_named(options.date_order)
    sheet = read_sheet(
        path, lambda cell: _is_heading(cell, options), options.encoding, options.sheet
    )
    id_column = _id_column(sheet, options)
    subject = sheet.column(options.subject_column, "--subject-column", headers.SUBJECT_ID)
    start, end, spans = _spans(sheet, options, id_column)
    sheet, time_columns = cells.find_time(sheet, options.time_column, TIME, taken=start)
    roles = {id_column, subject, start, end, *time_columns}
    label_columns = _label_columns(sheet, options, roles)

    n_rows = len(sheet.row_numbers)
    nothing = [None] * n_rows
    subjects = nothing if subject is None else cells.texts(sheet.columns[subject])
    times = cells.times(sheet, time_columns[0], order) if time_columns else nothing
    ids = cells.texts(sheet.columns[id_column])
    used = {column for column in (*roles, *label_columns) if column is not None}
    table = pa.table(
        {
            "record_id": pa.array(ids, pa.string()),
            "subject_id": pa.array(subjects, pa.string()),
            "recorded_at": pa.array(times, cells.TIME_TYPE),
            "start_s": pa.array(spans[0] if spans else nothing, pa.float64()),
            "end_s": pa.array(spans[1] if spans else nothing, pa.float64()),
            **cells.other_columns(sheet, used, RESERVED, order),
        }
    )
    rows, labels = _one_label_a_row(sheet, id_column, ids, label_columns)
    if not label_columns:
        logger.info(
            f"{sheet.path} has no column of labels; if one is, name it with --label-column."
        )
    return table.take(pa.array(rows, pa.int64())).add_column(
        1, "label", pa.array(labels, pa.string())
    )


def read_events(
    path: str | os.PathLike[str],
    subject_column: str | None = None,
    time_column: str | None = None,
    date_order: str | None = None,
) -> pa.Table:
    """Return the events as `subject_id` (text), their time (UTC), then the other columns."""
    order = date_order_named(date_order)
    given = {headers.snake_case(name) for name in (subject_column, time_column) if name}

    def is_heading(cell: str) -> bool:
        name = headers.snake_case(cell[:100])
        is_given = name in given and not name.isdecimal()
        return is_given or any(pattern.fullmatch(name) for pattern in (*EVENT_SUBJECT, *EVENT_TIME))

    sheet = read_sheet(path, is_heading)
    usual = None if any(sheet.names) else "1"
    subject = sheet.column(subject_column or usual, "--subject-column", EVENT_SUBJECT)
    if subject is None:
        raise ReadError(f"{sheet.path} names no subjects; give --subject-column {sheet.choices}.")
    sheet, time_columns = cells.find_time(sheet, time_column, EVENT_TIME)
    if not time_columns:
        dated = [i for i, own in enumerate(sheet.columns) if cells.holds_dates(own)]
        time_columns = [column for column in dated if column != subject]
        if len(time_columns) != 1:
            raise ReadError(f"{sheet.path} names no times; give --time-column {sheet.choices}.")

    times = cells.times(sheet, time_columns[0], order)
    is_named = len(time_columns) == 1 and sheet.names[time_columns[0]]
    time_name = headers.snake_case(sheet.names[time_columns[0]]) if is_named else "time"
    own = {
        "subject_id": pa.array(cells.texts(sheet.columns[subject]), pa.string()),
        time_name: pa.array(times, cells.TIME_TYPE),
    }
    return pa.table(own | cells.other_columns(sheet, {subject, *time_columns}, own, order))


def _is_heading(cell: str, options: LabelOptions) -> bool:
    name = headers.snake_case(cell[:100])
    given = (getattr(options, field) or "" for field in vars(options) if field.endswith("_column"))
    if (
        name
        and not name.isdecimal()
        and name in map(headers.snake_case, ",".join(given).split(","))
    ):
        return True
    # A single letter is more likely a label than the heading "y", and rec1 an id than a heading.
    patterns = (*headers.RECORD_ID, *headers.SUBJECT_ID, *LABELS[:-1], *TIME)
    is_known = any(pattern.fullmatch(name) for pattern in patterns)
    return is_known and len(name) > 1 and (not name[-1].isdecimal() or name.startswith("label"))


def _id_column(sheet: Sheet, options: LabelOptions) -> int:
    column = sheet.column(options.id_column, "--id-column", headers.RECORD_ID)
    if column is not None:
        return column
    if not any(sheet.names):
        is_swapped = len(sheet.columns) == 2 and _are_ids(sheet.columns[1], sheet.columns[0])
        return 1 if is_swapped else 0
    others = (*LABELS, *TIME)
    for index, name in enumerate(sheet.names):
        is_row_number = not name and len(sheet.names) > 2
        if not is_row_number and not any(headers.means(pattern, name) for pattern in others):
            logger.info(f"Taking the ids in {sheet.path} from the column {name or index + 1}.")
            return index
    raise ReadError(f"{sheet.path} has no column of ids; give --id-column {sheet.choices}.")


def _are_ids(column: list[str], others: list[str]) -> bool:
    """Return whether the cells are numbered and all differ, beside others that are neither."""
    has_digit = re.compile(r"\d").search
    are_unique = len(set(column)) == len(column) > len(set(others))
    return are_unique and all(map(has_digit, column)) and not all(map(has_digit, others))


def _label_columns(sheet: Sheet, options: LabelOptions, taken: set[int | None]) -> list[int]:
    if options.label_column is not None:
        is_one = options.label_column in sheet.names
        names = [options.label_column] if is_one else options.label_column.split(",")
        return [sheet.named(name.strip(), "--label-column") for name in names]
    free = [index for index in range(len(sheet.names)) if index not in taken]
    if not any(sheet.names):
        # Later columns are further labels if they repeat the first's, or are mostly empty.
        first = set(sheet.columns[free[0]]) - {""} if free else set()
        columns, half = sheet.columns, len(sheet.row_numbers) / 2
        return [i for i in free if first & set(columns[i]) or columns[i].count("") >= half]
    for pattern in LABELS:
        found = {i: pattern.fullmatch(headers.snake_case(sheet.names[i])) for i in free}
        ranks = {index: _rank(match) for index, match in found.items() if match}
        if ranks:
            in_order = sorted(ranks, key=lambda index: ranks[index])
            return in_order[:1] if pattern is LABELS[-1] and not any(ranks.values()) else in_order
    return []


def _rank(heading: re.Match[str]) -> int:
    if heading["ordinal"]:
        return ORDINALS.index(heading["ordinal"]) + 1
    return int(heading["number"] or 0)


Seconds = list[float | None]


def _spans(
    sheet: Sheet, options: LabelOptions, id_column: int
) -> tuple[int | None, int | None, tuple[Seconds, Seconds] | None]:
    """Return the columns of the spans' starts and ends, and their values."""
    bare = dataclasses.replace(sheet, names=[cells.split_unit(name)[0] for name in sheet.names])
    start = sheet.column(options.start_column, "--start-column", ())
    start = bare.find([START]) if start is None else start
    end = sheet.column(options.end_column, "--end-column", ())
    end = bare.find([END, DURATION]) if end is None else end
    if start is None and sheet.find([SPAN_IN_SAMPLES]) is not None:
        raise ReadError(f"{sheet.path} gives spans in samples; give start_s and end_s in seconds.")
    if start is None:
        return None, None, None
    ids = sheet.columns[id_column]
    if not options.start_column and cells.holds_moments(sheet, start):
        if end is not None and len(set(zip(ids, sheet.columns[start], strict=True))) > len(
            set(ids)
        ):
            raise ReadError(
                f"{sheet.path} gives spans as dates; "
                "give start_s and end_s in seconds since each recording's start."
            )
        return None, None, None
    is_surely_span = end is not None or sheet.names[start] == "start_s" or options.start_column
    if not is_surely_span and len(set(ids)) == len(ids):
        return None, None, None
    if end is None:
        raise ReadError(
            f"{sheet.path} says where spans start but not where they end; "
            f"add a column end_s, or give --end-column {sheet.choices}."
        )
    starts_s, ends_s = cells.seconds(sheet, start), cells.seconds(sheet, end)
    is_duration = headers.means(DURATION, bare.names[end])
    for row, (start_s, end_s) in enumerate(zip(starts_s, ends_s, strict=True)):
        if is_duration:
            end_s = ends_s[row] = None if start_s is None or end_s is None else start_s + end_s
        if (start_s is None) != (end_s is None) or (end_s is not None and end_s <= (start_s or 0)):
            remedy = "give a start and a later end, or neither for the whole recording"
            raise sheet.refusal(end, row, "doesn't end a span", remedy)
    return start, end, (starts_s, ends_s)


def _one_label_a_row(
    sheet: Sheet, id_column: int, ids: list[str | None], label_columns: list[int]
) -> tuple[list[int], list[str | None]]:
    """Return the row of each label, and the label."""
    columns = [cells.texts(sheet.columns[column]) for column in label_columns]
    lists_several = any(headers.means(SEVERAL_LABELS, sheet.names[i]) for i in label_columns)
    rows: list[int] = []
    labels: list[str | None] = []
    for row, record_id in enumerate(ids):
        own = [label for column in columns if (label := column[row])]
        if lists_several:
            parts = (part.strip(" []'\"") for part in re.split(r"[;|,]", ",".join(own)))
            own = [part for part in parts if part]
        if record_id is None and own:
            raise sheet.refusal(id_column, row, "is no id, but has a label", "fill it in")
        if record_id is not None:
            rows += [row] * max(len(own), 1)
            labels += own or [None]
    return rows, cells.in_usual_spelling(labels, sheet.path)
