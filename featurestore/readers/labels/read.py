"""Label files, as one row for each label, and files of events for point-in-time joins."""

import functools
import logging
import os
import re
from dataclasses import dataclass

import pyarrow as pa

from featurestore.errors import ReadError, UsageError
from featurestore.readers.labels import cells
from featurestore.readers.labels.codes import LabelMap, UnknownCodesError, read_label_map
from featurestore.readers.labels.sheet import Sheet, read_sheet
from featurestore.readers.labels.spans import read_spans
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.datetimes import date_order_named

logger = logging.getLogger("featurestore")

# An empty list, or codes that a label map drops. An empty cell says nothing, and is null.
NO_LABEL = ""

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
# In a file of spans with several columns of text and no usual heading of labels.
CONDITION = re.compile(r"condition|phase|epoch|stage|period|activity|task|event|state")
OPEN_LIST = re.compile(r"""[\[{]\s*['"].*[^\]}]""", re.DOTALL)
# Under such a heading one cell may list several.
SEVERAL_LABELS = re.compile(r"labels|classes|diagnoses|dx")
TIME = (
    re.compile(r"recorded_?at(?:_utc)?"),
    headers.START,
    re.compile(
        r"(?:(?:ecg|exam|study|record)_)?(?:date_?time|time_?stamp|date|datum)(?:_utc)?|time"
    ),
)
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
        span_clock: Whether spans are given as the time of day, and not as time elapsed.
        label_map: A table whose first column holds the codes that the labels are written in.
        map_to: Its column of the labels that the codes stand for.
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
    span_clock: bool = False
    label_map: str | None = None
    map_to: str | None = None

    def __post_init__(self) -> None:
        if self.map_to is not None and self.label_map is None:
            raise UsageError("--map-to names a column of a --label-map; give that file too.")

    def read_map(self) -> LabelMap | None:
        """Return the content of the label map, if there is one."""
        if self.label_map is None:
            return None
        return read_label_map(self.label_map, self.map_to, self.encoding)


def read_labels(path: str | os.PathLike[str], options: LabelOptions | None = None) -> pa.Table:
    """Return a row for each label, in the file's order; a row without one keeps a null label.

    The columns are `record_id` (as written), `label`, `subject_id`, `recorded_at`, `start_s` and
    `end_s`, null where the file lacks them, and then its others. `label` has the null type in a
    file with no such column, and is `NO_LABEL` where the file says that there is none. With
    `span_clock`, spans are as `cells.clock_times` gives them.
    """
    options = options or LabelOptions()
    order = date_order_named(options.date_order)
    sheet = read_sheet(
        path, lambda cell: _is_heading(cell, options), options.encoding, options.sheet
    )
    id_column = _id_column(sheet, options)
    subject = sheet.column(options.subject_column, "--subject-column", headers.SUBJECT_ID)
    spans = read_spans(
        sheet, id_column, options.start_column, options.end_column, options.span_clock, order
    )
    start, end = (spans.start_column, spans.end_column) if spans else (None, None)
    sheet, time_columns = cells.find_time(sheet, options.time_column, TIME, taken=start)
    roles = {id_column, subject, start, end, *time_columns}
    label_map = options.read_map()
    label_columns = _label_columns(sheet, options, roles) or _unnamed_label_column(
        sheet, roles, label_map, has_spans=spans is not None
    )

    nothing = [None] * len(sheet.row_numbers)
    subjects = nothing if subject is None else cells.texts(sheet.columns[subject])
    times = cells.times(sheet, time_columns[0], order) if time_columns else nothing
    if spans and options.span_clock and not any(t and t.timestamp() % cells.DAY_S for t in times):
        # A bare date is the day of the span; as the recording's start it would mean midnight.
        spans, times = spans.on_days(times), nothing
    ids = cells.texts(sheet.columns[id_column])
    used = {column for column in (*roles, *label_columns) if column is not None}
    table = pa.table(
        {
            "record_id": pa.array(ids, pa.string()),
            "subject_id": pa.array(subjects, pa.string()),
            "recorded_at": pa.array(times, cells.TIME_TYPE),
            "start_s": pa.array(spans.starts_s if spans else nothing, pa.float64()),
            "end_s": pa.array(spans.ends_s if spans else nothing, pa.float64()),
            **cells.other_columns(sheet, used, RESERVED, order),
        }
    )
    rows, labels = _one_label_a_row(sheet, id_column, ids, label_columns, label_map)
    if not label_columns:
        _note_no_labels(sheet, used)
    label_column = pa.array(labels, pa.string() if label_columns else pa.null())
    return table.take(pa.array(rows, pa.int64())).add_column(1, "label", label_column)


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


def _unnamed_label_column(
    sheet: Sheet, taken: set[int | None], label_map: LabelMap | None, has_spans: bool
) -> list[int]:
    """Return the column that its content shows to be the labels, where no heading does."""
    free = [index for index in range(len(sheet.names)) if index not in taken]
    if label_map is not None:
        hits = {i: label_map.share_known(sheet.columns[i]) for i in free}
        best = max(hits, key=lambda index: hits[index], default=None)
        if best is None or not hits[best]:
            raise UnknownCodesError(
                f"No column of {sheet.path} holds codes from the first column of the label map; "
                f"check the map, or give --label-column {sheet.choices}."
            )
        return [best]
    texts = [index for index in free if has_spans and cells.holds_text(sheet, index)]
    conditions = [index for index in texts if headers.means(CONDITION, sheet.names[index])]
    return texts if len(texts) == 1 else conditions[:1]


def _note_no_labels(sheet: Sheet, used: set[int]) -> None:
    lists = (
        name
        for index, name in enumerate(sheet.names)
        if index not in used and cells.listed_items(sheet.columns[index][0])
    )
    option = f"--label-column {next(lists, '')}".strip()
    logger.info(f"{sheet.path} has no column of labels; if one is, name it with {option}.")


def _rank(heading: re.Match[str]) -> int:
    if heading["ordinal"]:
        return ORDINALS.index(heading["ordinal"]) + 1
    return int(heading["number"] or 0)


def _one_label_a_row(
    sheet: Sheet,
    id_column: int,
    ids: list[str | None],
    label_columns: list[int],
    label_map: LabelMap | None,
) -> tuple[list[int], list[str | None]]:
    """Return the row of each label, and the label."""
    columns = [cells.texts(sheet.columns[column]) for column in label_columns]
    lists_several = any(headers.means(SEVERAL_LABELS, sheet.names[i]) for i in label_columns)

    for place, column in zip(label_columns, columns, strict=True):
        for row, text in enumerate(column):
            if text and OPEN_LIST.fullmatch(text):
                raise sheet.refusal(place, row, "is a list that isn't closed", "complete it")

    @functools.cache
    def labels_in(cell: str) -> list[str]:
        is_code = label_map is not None and label_map.knows(cell)
        return [cell] if is_code else cells.items(cell, lists_several or label_map is not None)

    rows: list[int] = []
    labels: list[str | None] = []
    for row, record_id in enumerate(ids):
        filled = [cell for column in columns if (cell := column[row])]
        own: list[str | None] = [label for cell in filled for label in labels_in(cell)]
        if record_id is None and own:
            raise sheet.refusal(id_column, row, "is no id, but has a label", "fill it in")
        if record_id is not None:
            rows += [row] * max(len(own), 1)
            labels += own or [NO_LABEL if filled else None]
    if label_map is None:
        return rows, cells.in_usual_spelling(labels, sheet.path)
    label_map.check_codes(filter(None, labels), sheet.path)
    mapped = [
        (row, label)
        for row, code in zip(rows, labels, strict=True)
        for label in ((label_map.labels_of(code) or [NO_LABEL]) if code else [code])
    ]
    labelled = {row for row, label in mapped if label}
    kept = [(row, label) for row, label in dict.fromkeys(mapped) if label or row not in labelled]
    return [row for row, _ in kept], [label for _, label in kept]
