"""The lines of a text table, and its columns as numbers."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from featurestore.readers.channels import Samples, in_memory
from featurestore.readers.errors import RecordingError
from featurestore.readers.sources.content import Content
from featurestore.readers.tabular.datetimes import parse_clock
from featurestore.readers.tabular.layout import Cell, TableLayout
from featurestore.readers.tabular.numbers import (
    decimal_mark,
    is_missing,
    parse_column,
    parse_measure,
)
from featurestore.readers.tabular.text import (
    WHITESPACE,
    WORKBOOK_SIGNATURES,
    decode,
    decode_blocks,
    is_footer_line,
    split_line,
    unquoted_lines,
    workbook_sheets,
)

HEAD_BYTES = 64 * 1024
# Lines kept back from each block, among which the footer is sought.
HELD_LINES = 4096
BINARY = re.compile(r"[\x01-\x08\x0e-\x19]")
# One or two empty rows were left by a person; more are samples that have no value.
SHORTEST_EMPTY_GAP = 3
# A few cells of other text are a slip; more mean that the column is misunderstood.
MOST_UNREADABLE_SHARE, FEWEST_UNREADABLE_REFUSED = 0.01, 5
UNREADABLE = "Some of its cells aren't numbers, and count as invalid samples."
# Stands in for the cell of a row that has too many to tell which is which.
STRAY = "stray"


class TableText:
    """A text file or a workbook's longest sheet, as lines.

    Attributes:
        path: The file's.
        head: Its first lines, by which its layout is judged.
        is_binary: Whether it is no text at all.
    """

    def __init__(self, content: Content) -> None:
        self.path = content.path
        self._content = content
        self._sheet: str | None = None
        start = content.read(0, HEAD_BYTES)
        if start.startswith(WORKBOOK_SIGNATURES):
            rows = max(workbook_sheets(content.whole(), content.path), key=len, default=[])
            self._sheet = "\n".join("\t".join(row).replace("\n", " ") for row in rows)
            head, is_whole = self._sheet[:HEAD_BYTES], len(self._sheet) <= HEAD_BYTES
        else:
            head, is_whole = unquoted_lines(decode(start)), content.size <= HEAD_BYTES
        self.is_binary = len(BINARY.findall(head[:1024])) > len(head[:1024]) / 100
        self.head = head.split("\n")
        self.cut_line = "" if is_whole else self.head.pop()

    def lines(self, first_line: int) -> Iterator[list[str]]:
        """Yield the lines from one on, in blocks, without stray empty ones and the footer."""
        blocks = decode_blocks(self._content) if self._sheet is None else [self._sheet]
        held: list[str] = []
        for block in blocks:
            lines = unquoted_lines(block).removesuffix("\n").split("\n")
            held, first_line = held + lines[first_line:], max(first_line - len(lines), 0)
            if len(held) > 2 * HELD_LINES:
                yield _without_stray_lines(held[:-HELD_LINES])
                held = held[-HELD_LINES:]
        while held and _is_below_samples(held[-1]):
            held.pop()
        yield _without_stray_lines(held)

    def cells(self, first_line: int, separator: str, width: int, index: int) -> Iterator[list[str]]:
        """Yield one column's cells, in blocks."""
        for lines in self.lines(first_line):
            yield _column(lines, separator, width, index)


def open_column(text: TableText, layout: TableLayout, index: int) -> Samples:
    """Return a column's numbers, or its clock times as seconds."""
    field = layout.fields[index]
    cells = text.cells(layout.first_line, layout.separator, len(layout.fields), index)
    if field.holds is Cell.CLOCK and index and layout.fields[index - 1].holds is Cell.DATE:
        dates = text.cells(layout.first_line, layout.separator, len(layout.fields), index - 1)
        blocks = zip(dates, cells, strict=True)
        cells = (list(map(" ".join, zip(*block, strict=True))) for block in blocks)
    if field.holds is Cell.CLOCK:
        return parse_clock(cells)
    beside = parse_measure(field.sample[0]) if field.sample else None
    return numbers_in(cells, text.path, beside[1] if beside else None)


def numbers_in(blocks: Iterable[list[str]], path: str, unit: str | None = None) -> Samples:
    """Return a column's numbers. The first block that has a decimal mark settles which it is."""
    parts, mark, n_unreadable = [np.empty(0)], None, 0
    for cells in blocks:
        if mark is None and re.search(r"[.,]", "".join(cells)):
            mark = decimal_mark(cells) or ","
        values, n_others = parse_column(cells, mark or ".", unit or "")
        parts.append(values)
        n_unreadable += n_others
    values = np.concatenate(parts)
    if n_unreadable >= max(MOST_UNREADABLE_SHARE * len(values), FEWEST_UNREADABLE_REFUSED):
        raise RecordingError(
            f"{path} has {n_unreadable:,} rows whose sample isn't a number; "
            "save it again with one number a cell, and with one separator throughout."
        )
    return in_memory(values, (UNREADABLE,) if n_unreadable else ())


def _column(lines: list[str], separator: str, width: int, index: int) -> list[str]:
    block = "\n".join(lines)
    if separator != WHITESPACE and '"' not in block and lines:
        # Where every line has as many cells, one split serves them all.
        n_cells = set(map(str.count, lines, itertools.repeat(separator)))
        per_line = n_cells.pop() + 1
        if not n_cells and index < per_line:
            cells = block.replace("\n", separator).split(separator)
            if not any("".join(cells[extra::per_line]).strip() for extra in range(width, per_line)):
                return cells[index::per_line]
    rows = (split_line(line, separator) for line in lines)
    return [STRAY if len(row) > width else row[index] if index < len(row) else "" for row in rows]


def _is_empty(line: str) -> bool:
    return not line.strip(' \t,;|"')


def _is_below_samples(line: str) -> bool:
    is_words = not re.search(r"\d", line) and not all(map(is_missing, re.split(r"[,;\t|]", line)))
    return _is_empty(line) or is_words or is_footer_line(line)


def _without_stray_lines(lines: list[str]) -> list[str]:
    if not re.search(r'\n(?:[ \t,;|"]*\n|# )', "\n" + "\n".join(lines) + "\n"):
        return lines
    kept = []
    for is_empty, group in itertools.groupby(lines, _is_empty):
        run = [line for line in group if not line.startswith("# ")]
        # pandas writes a missing value in a single column as two quotes.
        if not is_empty or len(run) >= SHORTEST_EMPTY_GAP or run[0] == '""':
            kept += run
    return kept
