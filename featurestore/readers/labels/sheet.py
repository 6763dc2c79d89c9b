"""A table that a person keeps, of labels or events, as named columns of text."""

import codecs
import csv
import io
import os
import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from featurestore.errors import ReadError, UsageError, listed
from featurestore.readers.errors import library_errors
from featurestore.readers.sources.source import absolute, file_system_at, split
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.text import (
    DECORATION,
    WHITESPACE,
    WORKBOOK_SIGNATURES,
    cell_text,
    decode,
    find_separator,
    is_footer,
    is_in_unknown_code_page,
    split_line,
    trimmed,
    unquoted_lines,
    workbook_sheets,
)

TITLE_ROWS = 50
SNIFFED_LINES = 200
PARQUET_SIGNATURE = b"PAR1"
# ="007" is how some programs keep a spreadsheet from dropping the zeros.
TEXT_FORMULA = re.compile(r'="([^"]*)"')
# An apostrophe is how others, and our own CSV output, keep it from running text as a formula.
GUARDED_TEXT = re.compile(r"'([=@+-].*)", re.DOTALL)
DIGITS = re.compile(r"\d+")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """A table's cells.

    Attributes:
        path: As the user gave it, for messages.
        names: The headings, all empty where the table has none.
        columns: The cells below each, trimmed.
        row_numbers: Of each row in the file, counted from 1.
        decimal_mark: The one to assume where a column's numbers don't show theirs, if any.
    """

    path: str
    names: list[str]
    columns: list[list[str]]
    row_numbers: list[int]
    decimal_mark: str | None

    def find(self, patterns: Sequence[re.Pattern[str]]) -> int | None:
        """Return the first column that the earliest of the patterns names."""
        for pattern in patterns:
            for index, name in enumerate(self.names):
                if headers.means(pattern, name):
                    return index
        return None

    def column(
        self, name: str | None, option: str, patterns: Sequence[re.Pattern[str]]
    ) -> int | None:
        """Return the column that an option names, or without the option the one that is usual."""
        return self.find(patterns) if name is None else self.named(name, option)

    def named(self, name: str, option: str) -> int:
        """Return the column that an option names, or numbers from 1."""
        for spelling in (str, headers.snake_case):
            spelled = [spelling(heading) for heading in self.names]
            if spelling(name) and spelling(name) in spelled:
                return spelled.index(spelling(name))
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise ReadError(f"{self.path} has no column {name!r}; give {option} {self.choices}.")

    @property
    def choices(self) -> str:
        """The columns, as the end of a sentence."""
        if any(self.names):
            return f"one of {listed(name for name in self.names if name)}"
        return f"a column's number, from 1 to {len(self.names)}"

    def refusal(self, column: int, row: int, problem: str, remedy: str) -> ReadError:
        """Return the error for one cell."""
        return ReadError(
            f"{self.path}, row {self.row_numbers[row]}, column {self.names[column] or column + 1}: "
            f"{self.columns[column][row][:60]!r} {problem}; {remedy}."
        )


def read_sheet(
    path: str | os.PathLike[str],
    is_heading: Callable[[str], bool],
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sheet:
    """Return the table in a text file, a workbook or Parquet, below whatever title it has."""
    shown = os.fspath(path)
    data = _load(path)
    separator = None
    if data.startswith(WORKBOOK_SIGNATURES):
        rows = list(enumerate(_likeliest(workbook_sheets(data, shown, sheet), is_heading), 1))
    elif data.startswith(PARQUET_SIGNATURE):
        rows = list(enumerate(_parquet_rows(data, shown)))
    else:
        text = unicodedata.normalize("NFC", DECORATION.sub("", _text(data, shown, encoding)))
        text = unquoted_lines(text)
        separator = find_separator(text[: SNIFFED_LINES * 1000].split("\n")) or ","
        rows = _text_rows(text, separator, shown)
    rows = [(number, cells) for number, cells in rows if cells]
    if len(rows) > 1 and is_footer(rows[-1][1]):
        rows.pop()

    names, rows = _below_headings(rows, is_heading)
    if not rows:
        raise ReadError(f"{shown} has no rows; check that it is the right file, and was saved.")
    width = len(names) or max(len(cells) for _, cells in rows)
    overflowing = [number for number, cells in rows if len(cells) > width]
    if overflowing and separator is not None:
        raise ReadError(
            f"{shown}, row {overflowing[0]}, has more cells than there are headings; "
            "put quotes around cells that hold the separator, or give each column a heading."
        )
    width = max(width, max(len(cells) for _, cells in rows))
    columns = [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(width)]
    names += [""] * (width - len(names))
    mark = {";": ",", None: "."}.get(separator)
    return Sheet(shown, names, columns, [number for number, _ in rows], mark)


def _likeliest(sheets: list[list[list[str]]], is_heading: Callable[[str], bool]) -> list[list[str]]:
    """Return the first sheet with a row of known headings, else the longest."""
    for rows in sheets:
        if any(sum(map(is_heading, cells)) > 1 for cells in rows[:TITLE_ROWS]):
            return rows
    return max(sheets, key=len, default=[])


def _load(path: str | os.PathLike[str]) -> bytes:
    location = absolute(path)
    folder, name = split(location)
    try:
        if "://" not in location:
            with open(location, "rb") as file:
                return file.read()
        return file_system_at(folder).read(name)
    except OSError as error:
        raise ReadError(
            f"{os.fspath(path)} can't be read ({error.strerror or error}); check the path."
        ) from None


def _text(data: bytes, path: str, encoding: str | None) -> str:
    if encoding is not None:
        try:
            return decode(codecs.decode(data, encoding).encode())
        except (LookupError, TypeError):
            raise UsageError(f"There is no encoding {encoding!r}; try cp1251 or gbk.") from None
        except UnicodeError:
            raise ReadError(f"{path} isn't in {encoding}; give --encoding another.") from None
    if is_in_unknown_code_page(data):
        raise ReadError(
            f"{path} is neither Unicode nor Western European text; save it as UTF-8, "
            "or name its code page with --encoding (such as cp1251, gbk or shift_jis)."
        )
    return decode(data)


def _text_rows(text: str, separator: str, path: str) -> list[Row]:
    if separator == WHITESPACE:
        return [(n, split_line(line, separator)) for n, line in enumerate(text.split("\n"), 1)]
    # Strict about quotes alone: one left open would swallow the rows below it.
    spaced = re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text)
    reader = csv.reader(
        io.StringIO(spaced), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows: list[Row] = []
    try:
        for cells in reader:
            rows.append((reader.line_num, trimmed(cells)))
    except csv.Error:
        raise ReadError(
            f"{path}, row {rows[-1][0] + 1 if rows else 1}, has a quote that isn't closed; "
            "close it, or double the quotes within a cell."
        ) from None
    if '="' in text or "'" in text:
        rows = [(number, [_unwrapped(cell) for cell in cells]) for number, cells in rows]
    return rows


def _unwrapped(cell: str) -> str:
    wrapped = TEXT_FORMULA.fullmatch(cell) or GUARDED_TEXT.fullmatch(cell)
    return wrapped[1] if wrapped else cell


def _parquet_rows(data: bytes, path: str) -> list[list[str]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with library_errors(path, "Parquet"):
        table = pq.ParquetFile(pa.BufferReader(data)).read()
        columns = [map(cell_text, column.to_pylist()) for column in table.columns]
        return [table.column_names, *(trimmed(list(row)) for row in zip(*columns, strict=True))]


def _below_headings(
    rows: list[Row], is_heading: Callable[[str], bool]
) -> tuple[list[str], list[Row]]:
    """Return the headings, if there are any, and the rows of the table itself."""
    top = [cells for _, cells in rows[:TITLE_ROWS]]
    if not top:
        return [], []
    scores = [sum(map(is_heading, cells)) if len(cells) > 1 else 0 for cells in top]
    width = statistics.mode(len(cells) for _, cells in rows[-SNIFFED_LINES:])
    if width == 1 and not any(scores) and is_heading(top[0][0]):
        return top[0], rows[1:]
    position = scores.index(max(scores))
    if max(scores) > 1 or (max(scores) and not _is_labelled(top[position], rows, is_heading)):
        below = rows[position + 1 :]
        has_units = len(below) > 1 and all(headers.is_unit(c.strip("()[]")) for c in below[0][1])
        if has_units:
            return _with_units(top[position], below[0][1]), below[1:]
        return top[position], below
    first = next((i for i, cells in enumerate(top) if len(cells) >= min(width, 2)), 0)
    # A lone cell above the table is a title, unless it is numbered as the ids below it are.
    shapes = {DIGITS.sub("0", cells[0]) for cells in top[first:]}
    unlabelled = [row for row in rows[:first] if DIGITS.sub("0", row[1][0]) in shapes]
    return [], unlabelled + rows[first:]


def _is_labelled(cells: list[str], rows: list[Row], is_heading: Callable[[str], bool]) -> bool:
    """Return whether a row's one known word is a label that happens to be, say, "target".

    It is beside a numbered id, or where other rows have it in the same place.
    """
    place = next(place for place, cell in enumerate(cells) if is_heading(cell))
    others = (other for _, other in rows if other != cells and len(other) > place)
    return bool(DIGITS.search(cells[0])) or any(other[place] == cells[place] for other in others)


def _with_units(names: list[str], units: list[str]) -> list[str]:
    named = list(names)
    for index, unit in enumerate(units[: len(names)]):
        bare = headers.snake_case(unit)
        if bare and not headers.snake_case(names[index]).endswith(f"_{bare}") and len(bare) < 8:
            named[index] = f"{names[index]} ({bare})"
    return named
