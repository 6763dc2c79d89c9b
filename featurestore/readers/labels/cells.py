"""The cells of a label or event table as typed Arrow columns."""

import ast
import collections
import dataclasses
import datetime
import decimal
import json
import re
import unicodedata
import warnings
from collections.abc import Collection, Sequence

import pyarrow as pa

from featurestore.errors import FeatureStoreWarning, listed
from featurestore.readers.labels.sheet import Sheet
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.columns import EARLIEST_UNIX_S, LATEST_UNIX_S, TIME_UNITS_S
from featurestore.readers.tabular.datetimes import DateOrder, parse_time, possible_orders
from featurestore.readers.tabular.numbers import (
    decimal_mark,
    is_missing,
    parse_measure,
    parse_number,
)
from featurestore.readers.tabular.text import cell_text
from featurestore.readers.units import seconds_per

DAY_S = 86_400
TIME_TYPE = pa.timestamp("us", "UTC")
# Spreadsheets count days from here. The range is 1927 to 2119, so that no year passes for one.
SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30, tzinfo=datetime.UTC)
FIRST_SERIAL_DAY, LAST_SERIAL_DAY = 10_000, 80_000
TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
RESPELLED_NUMBER = re.compile(r"-?\d{1,30}[.,]0|-?\d(?:[.,]\d{1,30})?[eE]\+\d\d")
RARE_SPELLING = 0.1
# Digits that are a code and not a quantity: a leading zero, or more than a float holds.
CODE = re.compile(r"0\d+|\+?\d{16,}")
TIME_OF_DAY = re.compile(r"(?:(?:event|recording|acquisition|ecg|exam)_)?time|(?:uhr)?zeit|hour")
# What pandas and spreadsheets add to a date that has no time.
MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")
ELAPSED = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):(\d\d(?:[.,]\d+)?)")
# Of the ways to write "no value", those that can't be somebody's label: "?" and "NA" can.
NO_TEXT = re.compile(r"|NaN|nan|NULL|null|<NA>|#N/A|#[A-Z/0]+[!?]|[nN]/[aA]")
QUOTED = r"""(?:'[^']*'|"[^"]*")"""
# NumPy prints an array without commas, which Python would read as one string.
NUMPY_ARRAY = re.compile(rf"\[(?:\s*{QUOTED})+\s*\]")
NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
BRACKETS = ("[]", "{}", "()")

Times = list[datetime.datetime | None]


def texts(cells: Sequence[str]) -> list[str | None]:
    """Return ids or labels as written, but whole numbers without what a program added: 5.0."""
    text_of = {cell: cell for cell in set(cells) if not NO_TEXT.fullmatch(cell)}
    if all(cell.isdecimal() or RESPELLED_NUMBER.fullmatch(cell) for cell in text_of):
        text_of = {cell: _as_whole_number(cell) for cell in text_of}
    return [text_of.get(cell) for cell in cells]


def items(cell: str, may_be_separated: bool) -> list[str]:
    """Return the labels in a cell: those of a list or a dict, of text like "AF;PVC", or itself."""
    if (listed_labels := listed_items(cell)) is not None:
        return listed_labels
    if not may_be_separated:
        return [cell]
    return [item for part in re.split(r"[;|,]", cell) if (item := part.strip(" []'\""))]


def listed_items(cell: str) -> list[str] | None:
    """Return the items of a list, or the keys of a dict, that a cell holds; None if it is neither.

    Text in brackets, such as "[noise]" or "(AF)", is no list without a comma or quotes.
    """
    if cell[:1] + cell[-1:] not in BRACKETS:
        return None
    cell = NUMPY_SCALAR.sub(r"\1", cell)
    if NUMPY_ARRAY.fullmatch(cell):
        return [item[1:-1].strip() for item in re.findall(QUOTED, cell)]
    match _literal(cell):
        case dict() as mapping:
            # A Parquet struct has every key in every row, and null for those that don't apply.
            items = [key for key, value in mapping.items() if value is not None]
        case list() | tuple() as sequence:
            items = [item[0] if item and isinstance(item, tuple) else item for item in sequence]
        case _ if cell[0] != "(" and re.search(r"""[,;:'"]|^.[\d. ]+.$""", cell):
            parts = re.split(r"[,;]|(?<=[\d.]) +(?=\d)(?=[\d. ]*$)", cell[1:-1])
            keys = (part.partition(":")[0] if cell[0] == "{" else part for part in parts)
            items = [key.strip(" '\"") for key in keys]
        case _:
            return None
    return [text for text in texts([cell_text(item).strip() for item in items]) if text]


def in_usual_spelling(labels: list[str | None], path: str) -> list[str | None]:
    """Return the labels with slips like "norm" and "NORM." spelled as most rows have them."""
    counts = collections.Counter(label for label in labels if label)
    usual_of: dict[str, str] = {}
    mended: dict[str | None, str] = {}
    for label, count in counts.most_common():
        usual = usual_of.setdefault(
            unicodedata.normalize("NFKC", label).casefold().rstrip("."), label
        )
        # A letter that is common in both cases may be two classes, as WFDB's A and a are.
        if usual != label and (len(usual) > 1 or count <= RARE_SPELLING * counts[usual]):
            mended[label] = usual
    if mended:
        slips = listed((f"{label!r} as {usual!r}" for label, usual in mended.items()), most=5)
        message = f"{path} spells a label in several ways; read {slips}."
        warnings.warn(message, FeatureStoreWarning, stacklevel=2)
    return [mended.get(label, label) for label in labels]


def find_time(
    sheet: Sheet, name: str | None, patterns: Sequence[re.Pattern[str]], taken: int | None = None
) -> tuple[Sheet, list[int]]:
    """Return the column of dates, if any, and that of their hours if the sheet now joins the two.

    The first pattern's heading is believed; the others' only above dates, and not in the column
    that is `taken`, whose seconds could pass for a spreadsheet's days.
    """
    column = None if name is None else sheet.named(name, "--time-column")
    if column is None:
        named = (i for p in patterns for i, own in enumerate(sheet.names) if headers.means(p, own))
        dated = (i for i in named if i != taken and holds_dates(sheet.columns[i], numbers=True))
        column = next(dated, sheet.find(patterns[:1]))
    if column is None:
        return sheet, []
    clock = sheet.find([TIME_OF_DAY])
    dates = [MIDNIGHT.sub("", date) for date in sheet.columns[column]]
    if clock is None or clock == column or any(":" in date for date in dates):
        return sheet, [column]
    if not all(re.fullmatch(r"\d\d?:\d\d.{0,16}|", hour) for hour in sheet.columns[clock]):
        return sheet, [column]
    columns = list(sheet.columns)
    pairs = zip(dates, columns[clock], strict=True)
    columns[column] = [date and f"{date} {hour}" for date, hour in pairs]
    return dataclasses.replace(sheet, columns=columns), [column, clock]


def times(sheet: Sheet, column: int, order: DateOrder | None) -> Times:
    """Return a column's moments in UTC. Dates that could be read in two ways are refused."""
    cells = sheet.columns[column]
    distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    readings = _readings(distinct, order, numbers=True)
    complete = [reading for reading in readings if None not in reading.values()]
    if not complete:
        best = max(readings, key=lambda reading: sum(map(bool, reading.values())))
        row = cells.index(next(cell for cell in distinct if best[cell] is None))
        remedy = "write it like 2024-03-05 08:15:00, and all rows in one order"
        raise sheet.refusal(column, row, "isn't a date like the others", remedy)
    for cell in distinct:
        if complete[0][cell] != complete[-1][cell]:
            remedy = "pass --date-order dmy or mdy, or write dates like 2024-03-05"
            raise sheet.refusal(column, cells.index(cell), "may be day- or month-first", remedy)
    return [complete[0].get(cell) for cell in cells]


def holds_dates(cells: Sequence[str], numbers: bool = False) -> bool:
    """Return whether the first cell with a value is a date; with `numbers`, or stands for one."""
    first = [cell for cell in cells if not is_missing(cell)][:1]
    return any(any(reading.values()) for reading in _readings(first, None, numbers))


def holds_moments(sheet: Sheet, column: int) -> bool:
    """Return whether a column begins with a date or Unix time, and not with a time elapsed."""
    cells = sheet.columns[column]
    unit_s = seconds_per(split_unit(sheet.names[column])[1] or "s") or 1.0
    first = next((cell for cell in cells if not is_missing(cell)), "")
    return holds_dates(cells) or (parse_number(first) or 0) * unit_s > EARLIEST_UNIX_S


def split_unit(heading: str) -> tuple[str, str | None]:
    """Return the name and the unit in a heading, also in one like "startMs"."""
    name, unit = headers.split_unit(heading)
    return (name, unit) if unit else headers.split_unit(headers.snake_case(heading))


def seconds(sheet: Sheet, column: int) -> list[float | None]:
    """Return a column of times since a recording's start, in seconds."""
    cells = sheet.columns[column]
    mark = decimal_mark(cells) or sheet.decimal_mark
    own_unit = split_unit(sheet.names[column])[1] or "s"
    own_unit_s = seconds_per(own_unit) or 1.0
    values: list[float | None] = []
    for row, cell in enumerate(cells):
        measure = parse_measure(cell, mark or ".")
        unit_s = seconds_per(measure[1]) if measure and measure[1] else own_unit_s
        lacks_seconds = cell.count(":") == 1 and own_unit.lower() == "hh:mm"
        if elapsed := ELAPSED.fullmatch(f"{cell}:00" if lacks_seconds else cell):
            hours, minutes, rest = elapsed.groups("0")
            values.append((int(hours) * 60 + int(minutes)) * 60 + float(rest.replace(",", ".")))
        elif is_missing(cell):
            values.append(None)
        elif mark is None and "," in cell:
            problem = "may have a decimal comma or one between thousands"
            raise sheet.refusal(column, row, problem, "write it with a decimal point alone")
        elif measure and unit_s and measure[0] >= 0:
            values.append(measure[0] * unit_s)
        else:
            problem = "isn't a time since the recording's start"
            raise sheet.refusal(column, row, problem, "write it in seconds, or like 1:02:30")
    return values


def clock_times(sheet: Sheet, column: int, order: DateOrder | None) -> list[float | None]:
    """Return a column of times of day in seconds since midnight, or of moments as Unix time."""
    if holds_moments(sheet, column):
        return [moment.timestamp() if moment else None for moment in times(sheet, column, order)]
    values: list[float | None] = []
    for row, cell in enumerate(sheet.columns[column]):
        moment = parse_time(f"1970-01-01 {cell}", DateOrder.DAY_FIRST) if ":" in cell else None
        if moment is None and not is_missing(cell):
            remedy = "write it like 14:05:30, or leave out --span-clock for elapsed time"
            raise sheet.refusal(column, row, "isn't a time of day", remedy)
        values.append(moment.timestamp() % DAY_S if moment else None)
    return values


def holds_text(sheet: Sheet, column: int) -> bool:
    """Return whether a column holds words, and not numbers, truth values or dates."""
    typed = _typed(sheet, sheet.columns[column], None)
    is_text = typed.type == pa.string() and typed.null_count < len(typed)
    return is_text and not holds_dates(sheet.columns[column])


def other_columns(
    sheet: Sheet, used: Collection[int], reserved: Collection[str], order: DateOrder | None
) -> dict[str, pa.Array]:
    """Return the columns that have no role, typed, under snake_case names that aren't taken."""
    columns: dict[str, pa.Array] = {}
    for index, (heading, cells) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        name = headers.snake_case(heading)
        is_row_number = index == 0 and any(sheet.names) and name in ("", "unnamed_0")
        if index in used or is_row_number or not (name or any(cells)):
            continue
        name = name or f"column_{index + 1}"
        while name in reserved or name in columns:
            name += "_in_file"
        is_id = name == "id" or name.endswith("_id")
        columns[name] = (
            pa.array(texts(cells), pa.string()) if is_id else _typed(sheet, cells, order)
        )
    return columns


def _literal(cell: str) -> object:
    """Return the value that JSON or Python text stands for, or None. Nothing is evaluated."""
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings(action="ignore"):
                return parse(cell)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return None


def _as_whole_number(cell: str) -> str:
    if cell.isdecimal():
        return unicodedata.normalize("NFKC", cell)
    number = decimal.Decimal(cell.replace(",", "."))
    return str(int(number)) if number == int(number) else cell


def _typed(sheet: Sheet, cells: Sequence[str], order: DateOrder | None) -> pa.Array:
    """Return the narrowest type that loses nothing of any cell."""
    distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    if distinct and all(cell.casefold() in TRUTH for cell in distinct):
        return pa.array([TRUTH.get(cell.casefold()) for cell in cells], pa.bool_())
    if distinct and (numbers := _numbers(distinct, sheet.decimal_mark)):
        if all(number.is_integer() and abs(number) < 2**53 for number in numbers.values()):
            whole = {cell: int(number) for cell, number in numbers.items()}
            return pa.array([whole.get(cell) for cell in cells], pa.int64())
        return pa.array([numbers.get(cell) for cell in cells], pa.float64())
    if holds_dates(distinct[:1]):
        readings = _readings(distinct, order, numbers=False)
        complete = [reading for reading in readings if None not in reading.values()]
        if complete and complete[0] == complete[-1]:
            return pa.array([complete[0].get(cell) for cell in cells], TIME_TYPE)
    return pa.array([None if NO_TEXT.fullmatch(cell) else cell for cell in cells], pa.string())


def _numbers(distinct: Sequence[str], usual_mark: str | None) -> dict[str, float] | None:
    mark = decimal_mark(distinct) or usual_mark
    numbers, units = {}, set()
    for cell in distinct:
        measure = parse_measure(cell, mark) if mark else None
        if measure is None or CODE.fullmatch(cell) or not headers.is_unit(measure[1]):
            return None
        numbers[cell] = measure[0]
        units.add(measure[1])
    return numbers if len(units) == 1 else None


def _readings(
    distinct: Sequence[str], order: DateOrder | None, numbers: bool
) -> list[dict[str, datetime.datetime | None]]:
    """Return the moment of each cell, in each order of day and month that is allowed."""
    readings = []
    for allowed in [order] if order else possible_orders(distinct):
        reading = {cell: parse_time(cell, allowed) for cell in distinct}
        if numbers:
            reading = {cell: moment or _counted_time(cell) for cell, moment in reading.items()}
        readings.append(reading)
    return readings


def _counted_time(cell: str) -> datetime.datetime | None:
    """Return the moment that a spreadsheet's count of days, or Unix time, stands for."""
    number = parse_number(cell.replace(",", ".")) or 0.0
    if FIRST_SERIAL_DAY <= number <= LAST_SERIAL_DAY:
        return SPREADSHEET_EPOCH + datetime.timedelta(seconds=round(number * DAY_S))
    for unit_s in TIME_UNITS_S.values():
        if EARLIEST_UNIX_S < number * unit_s < LATEST_UNIX_S:
            return datetime.datetime.fromtimestamp(number * unit_s, datetime.UTC)
    return None
