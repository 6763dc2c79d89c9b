"""From bytes to rows of cells: encodings, separators, footers and workbooks."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from featurestore.errors import ReadError, listed
from featurestore.readers.errors import library_errors
from featurestore.readers.limits import MEBIBYTE
from featurestore.readers.sources.content import Content, check_loadable

# The longer marks first: UTF-32's begins with UTF-16's.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
SNIFFED_BYTES = 512
BLOCK_BYTES = 2 * MEBIBYTE
# The end-of-file mark of DOS, and the padding of a fixed-width or preallocated file.
PADDING = ("\x1a", "\x00")
# Word processors and regional settings put these where a program expects ASCII, or nothing.
LOOKALIKES = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u061c\u2060", ""),
    **dict.fromkeys("\u00a0\u202f\u2009", " "),
    "\u2212": "-",
}
STRAY_BYTE = re.compile("[\udc80-\udcff]")
# What Windows-1252 makes of Western text: accented letters a few at a time, and some signs.
NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿŒœŠšŽžµ°±²³§·«»¿¡ºª€£®©™…–—\xa0\xb4\u2018-\u201e]"
    r"|[^\x00-\x7f]{4}|(?<![^\W\d])[^\x00-\x7f]{2}(?:[^\x00-\x7f]|(?![A-Za-z]))"
)

# Byte by byte, so that a UTF-8 file with one line pasted from Excel reads rightly too.
ELSE_WINDOWS_1252 = "featurestore-windows-1252"
WHITESPACE = " "
# In order of preference: a tab or a semicolon is rarely there by chance, and a comma often is.
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
# A file with fewer lines than a title may have can be mostly title.
SNIFFED_LINES, TITLE_LINES = 200, 50
# Zip (xlsx, ods) and Compound File (xls).
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The first cell of a row that sums up the table above it.
FOOTER = re.compile(r"\W*(?:(?:grand )?totals?|summe?|gesamt|mean|average|count)\b", re.IGNORECASE)
# Lines around a table that are no part of it: a code fence, and a hint to Excel.
DECORATION = re.compile(r"^(?:```.*|\"?sep=.\"?)$", re.MULTILINE)
# What a spreadsheet saves after it has opened a file with another separator as one column.
QUOTED_LINE = re.compile(r'^"([^"\n]+)"$', re.MULTILINE)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(ELSE_WINDOWS_1252, _as_windows_1252)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text with plain line ends. Bytes that aren't Unicode are taken as Windows-1252."""
    return cleaned(data.decode(encoding or _encoding(data), ELSE_WINDOWS_1252))


def decode_blocks(content: Content) -> Iterator[str]:
    """Yield a file's text a few megabytes at a time, each block ending where a line does."""
    check_loadable(content.path, content.size)
    decoder = None
    unfinished: list[str] = []
    for start in range(0, content.size, BLOCK_BYTES):
        data = content.read(start, start + BLOCK_BYTES)
        decoder = decoder or codecs.getincrementaldecoder(_encoding(data))(ELSE_WINDOWS_1252)
        text = decoder.decode(data)
        end = (text.rfind("\n") + 1) or (text.rfind("\r") + 1)
        if end:
            yield cleaned("".join([*unfinished, text[:end]]))
            unfinished = []
        unfinished.append(text[end:])
    yield cleaned("".join(unfinished))


def is_in_unknown_code_page(data: bytes) -> bool:
    """Return whether the bytes are neither Unicode nor plausible as Windows-1252."""
    if data.isascii() or _encoding(data) != "utf-8":
        return False
    words = re.findall(r"[^\s,;]+", data.decode("utf-8", "surrogateescape"))
    strays = (word.encode("utf-8", "surrogateescape") for word in words if STRAY_BYTE.search(word))
    return any(NOT_WESTERN.search(decode(word, "utf-8")) for word in strays)


def _encoding(data: bytes) -> str:
    start = data[:SNIFFED_BYTES]
    if b"\0" in start or not start.isascii():
        for mark, encoding in BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        # Without a mark, UTF-16 shows by the zero byte beside most ASCII characters.
        even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
        if abs(even_zeros - odd_zeros) > len(start) // 4:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def cleaned(text: str) -> str:
    """Return the text with plain line ends, spaces and minus signs, and nothing invisible."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for mark in PADDING:
        text = text.replace(mark, "")
    if not text.isascii():
        for lookalike, plain in LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text


def unquoted_lines(text: str) -> str:
    """Return the text without the quotes around each line, where its last lines all have them."""
    last_lines = text[-1000:].strip().split("\n")[-3:-1]
    is_quoted = last_lines and all(map(QUOTED_LINE.match, last_lines))
    return QUOTED_LINE.sub(r"\1", text) if is_quoted else text


def find_separator(lines: Sequence[str], rank: Callable[[str], float] | None = None) -> str | None:
    """Return what parts the cells of the lines, or None where they are of one column.

    Of the separators that enough lines have outside quotes, it is the highest by `rank`. Without
    that it is the one in most lines, and a space only where there is no other.
    """
    unquoted = re.sub(r'"[^"]*"', "x", "\n".join(lines[:SNIFFED_LINES]))
    filled = [line.strip(" ") for line in unquoted.split("\n") if line.strip()]
    counts = {separator: sum(separator in line for line in filled) for separator in SEPARATORS[:-1]}
    fewest = 0 if len(filled) < TITLE_LINES else len(filled) / 3
    common = {separator: count for separator, count in counts.items() if count > fewest}
    spaced = [WHITESPACE in line for line in filled]
    if filled and (all(spaced[-3:]) or sum(spaced) > len(filled) / 2):
        common[WHITESPACE] = 0
    return max(common, key=rank or common.__getitem__, default=None)


def is_footer(cells: Sequence[str]) -> bool:
    """Return whether a row sums up the table. A recording named "count" has no figure beside it."""
    first, *others = [cell for cell in cells if cell] or [""]
    has_figure = not others or any(map(str.isdigit, "".join(others)))
    return has_figure and FOOTER.fullmatch(first.rstrip(":")) is not None


def is_footer_line(line: str) -> bool:
    """Return the same of a line whose separator isn't known."""
    title = FOOTER.match(line)
    return title is not None and is_footer([title[0], line[title.end() :].strip(' \t,;|:"')])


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
