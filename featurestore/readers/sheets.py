"""Rows of cells as text, from a line of a delimited file or from a workbook."""

import csv
import datetime
import io
import re
import unicodedata

from featurestore.errors import ReadError, listed
from featurestore.readers.failures import library_errors
from featurestore.readers.text import cleaned

WHITESPACE = " "
# In order of preference: a tab or a semicolon is rarely there by chance, and a comma often is.
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
# Zip (xlsx, ods) and Compound File (xls).
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The first cell of a row that sums up the table above it.
FOOTER = re.compile(r"\W*(?:(?:grand )?totals?|summe?|gesamt|mean|average|count)\b", re.IGNORECASE)
# Lines around a table that are no part of it: a code fence, and a hint to Excel.
DECORATION = re.compile(r"^(?:```.*|\"?sep=.\"?)$", re.MULTILINE)

# What a spreadsheet saves after it has opened a file with another separator as one column.
QUOTED_LINE = re.compile(r'^"([^"\n]+)"$', re.MULTILINE)


def unquoted_lines(text: str) -> str:
    """Return the text without the quotes around each line, where its last lines all have them."""
    last_lines = text[-1000:].strip().split("\n")[-3:-1]
    is_quoted = last_lines and all(map(QUOTED_LINE.match, last_lines))
    return QUOTED_LINE.sub(r"\1", text) if is_quoted else text


def split_line(line: str, separator: str) -> list[str]:
    """Return a line's cells, trimmed and unquoted, without the empty ones at its end."""
    if '"' in line:
        spaced = line.strip().replace("\t", " ") if separator == WHITESPACE else line
        try:
            cells = next(csv.reader([spaced], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == WHITESPACE else separator)
    return trimmed(cells)


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without spaces around them, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def workbook_sheets(data: bytes, path: str, only: str | None = None) -> list[list[list[str]]]:
    """Return the rows of each sheet, or of the one that is named."""
    from python_calamine import CalamineWorkbook

    with library_errors(path, "a workbook without a password"):
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if only is not None and only not in workbook.sheet_names:
            raise ReadError(
                f"{path} has no sheet {only!r}; choose from {listed(workbook.sheet_names)}."
            )
        sheets = (
            workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in (workbook.sheet_names if only is None else [only])
        )
        return [[trimmed(list(map(cell_text, row))) for row in rows] for rows in sheets]


def cell_text(value: object) -> str:
    """Return a typed cell as the text that reads back as the same value."""
    match value:
        case None:
            return ""
        case float() if value.is_integer():
            return str(int(value))
        case float():
            text = repr(value)
            # With exactly three decimals, the point could be taken to group thousands.
            return text + "0" if re.search(r"\.\d{3}$", text) else text
        case datetime.timedelta():
            return cell_text(value.total_seconds())
        case _:
            return unicodedata.normalize("NFC", cleaned(str(value)))
