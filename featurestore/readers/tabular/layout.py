"""How a text table of samples is laid out, judged by its first lines."""

import collections
import enum
import functools
import itertools
import re
from typing import NamedTuple

import numpy as np

from featurestore.readers.leads import ChannelKind, kind_of
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.datetimes import is_clock_time, parse_time_day_first
from featurestore.readers.tabular.numbers import is_missing, parse_measure
from featurestore.readers.tabular.text import (
    DECORATION,
    SEPARATORS,
    WHITESPACE,
    find_separator,
    is_footer_line,
    split_line,
)
from featurestore.readers.units import millivolts_per

# Stands for the separator of a single column, whose commas are decimal.
NO_SEPARATOR = "\x1f"
SAMPLED_LINES, SHORT_FILE_LINES = 24, 200
# A tab, a semicolon or a bar is there on purpose, and wins even where most columns are text.
# A comma wins only ties.
HEAD_STARTS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.01}
# The table starts where this many lines in a row hold samples; its headings are as near.
RUN_OF_LINES = 3
INTEGER_OR_PAIR = re.compile(r"\s*-?\d{1,15}(?:,(\d{1,15}))?\s*")
SPACED_HEADING = re.compile(
    r"(?i)(?:(?:lead|elapsed|phone|sensor) )?\S+(?: *[(\[][^)\]]*[)\]]| #)?"
)
SETTING_KEY = re.compile(r"(?i)(?:units?|name|patient)$|[^:=]*[:=]")
# How PhysioNet's exports give the unit of their column of sample numbers.
SAMPLE_INTERVAL = re.compile(r"(0\.\d{0,9}[1-9]\d{0,9}) sec$")


class Cell(enum.Enum):
    """What a cell holds."""

    NUMBER = enum.auto()
    CLOCK = enum.auto()
    DATE = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


class Field(NamedTuple):
    """A column: its name (empty without one), its unit, its content, and some of its cells."""

    name: str
    unit: str | None
    holds: Cell
    sample: list[str]


class TableLayout(NamedTuple):
    """A table.

    Attributes:
        separator: Between cells.
        first_line: The number of lines above the samples.
        fields: The columns.
        preamble: The lines above the headings.
        has_stray_cells: Whether rows have more cells than there are headings.
        period_s: The time between rows, where the row of units gives it.
    """

    separator: str
    first_line: int
    fields: list[Field]
    preamble: list[str]
    has_stray_cells: bool = False
    period_s: float | None = None


def classify(cell: str) -> Cell:
    """Return what a cell holds. A number may be followed by its unit."""
    if is_missing(cell):
        return Cell.MISSING
    measure = parse_measure(cell) or parse_measure(cell, ",")
    if measure and headers.is_unit(measure[1]):
        return Cell.NUMBER
    if is_clock_time(cell):
        return Cell.CLOCK
    return Cell.DATE if parse_time_day_first(cell) else Cell.TEXT


def find_layout(lines: list[str], has_unit: bool = False) -> TableLayout | None:
    """Return the layout of the table that the lines begin, or None where they hold no numbers.

    `has_unit` says that a line above the table states the unit.
    """
    filled = [line for line in lines if re.search(r"\w", line) and not _is_remark(line)]
    # The later half lies below any title, and in a short file its last lines do.
    is_short = len(filled) < SHORT_FILE_LINES
    later = filled[max(len(filled) // 2, len(filled) - SAMPLED_LINES if is_short else 0) :]
    sample = later[:: max(len(later) // SAMPLED_LINES, 1)]
    sample = [line for line in sample if re.search(r"\d", line)]
    if not sample:
        return None
    separator = _separator(filled, later, sample)
    rows = [split_line(line, separator) for line in sample]
    # Rows end early where their last samples are missing; a few long ones are strays.
    width = sorted(map(len, rows))[len(rows) * 9 // 10]
    samples = [[row[index] for row in rows if index < len(row)] for index in range(width)]
    kinds = [_most_held(cells) for cells in samples]
    first_line = _first_line(lines, separator, kinds)
    if first_line is None:
        return None
    fields = [Field("", None, kind, cells) for kind, cells in zip(kinds, samples, strict=True)]
    return _headed(TableLayout(separator, first_line, fields, lines[:first_line]), has_unit)


def _is_remark(line: str) -> bool:
    is_comment = line.startswith(("# ", "%", "//"))
    return is_comment or bool(DECORATION.match(line) or is_footer_line(line))


def _separator(filled: list[str], later: list[str], sample: list[str]) -> str:
    """Return the separator that gives the most values, unless a single column does."""
    best = find_separator(sample, functools.partial(_fitness, sample))
    if best is None or not _fitness(sample, best):
        return NO_SEPARATOR
    if best == ",":
        return NO_SEPARATOR if _has_decimal_commas(filled, later) else best
    return best if _fitness(sample, best) > _fitness(sample, NO_SEPARATOR) else NO_SEPARATOR


def _fitness(sample: list[str], separator: str) -> float:
    """Return how well a separator cuts the lines into values, in rows of one width."""
    if separator != NO_SEPARATOR and sum(separator in line for line in sample) <= len(sample) / 2:
        return 0.0
    rows = [split_line(line, separator) for line in sample]
    cells = [cell for row in rows for cell in row]
    n_values = sum(classify(cell) is not Cell.TEXT for cell in cells)
    n_alike = collections.Counter(map(len, rows)).most_common(1)[0][1]
    share_of_values = n_values / max(len(cells), 1) + HEAD_STARTS.get(separator, 0.0)
    return share_of_values * (1 + n_alike / len(rows) / 10)


def _has_decimal_commas(filled: list[str], later: list[str]) -> bool:
    """Return whether lines like "512,498" hold one number each, and not two."""
    pairs = [INTEGER_OR_PAIR.fullmatch(line) for line in later if re.search(r"\d", line)]
    if sum(pair is None for pair in pairs) > len(pairs) / 100:
        # Unquoted commas that group thousands leave most lines with none.
        return sum("," in line for line in later) <= len(later) / 2
    right_parts = [pair[1] for pair in pairs if pair]
    if any(part is None or (len(part) > 1 and part[0] == "0") for part in right_parts):
        return True
    titles = [line for line in filled[: len(filled) // 2] if not INTEGER_OR_PAIR.fullmatch(line)]
    if titles and not any(map(headers.is_unit, split_line(titles[-1], ",")[1:])):
        return "," not in titles[-1]
    # A signal moves little from one sample to the next, and the decimals of one do as they please.
    values = np.array(right_parts, np.float64)
    return len(values) > 1 and bool(np.std(np.diff(values)) > np.std(values))


def _most_held(cells: list[str]) -> Cell:
    counts = collections.Counter(map(classify, cells))
    del counts[Cell.MISSING]
    return counts.most_common(1)[0][0] if counts else Cell.MISSING


def _first_line(lines: list[str], separator: str, kinds: list[Cell]) -> int | None:
    valued = [index for index, kind in enumerate(kinds) if kind in (Cell.NUMBER, Cell.CLOCK)]
    run: list[int] = []
    for number, line in enumerate(lines if valued else []):
        cells = split_line(line, separator)
        if not cells or _is_remark(line):
            continue
        held = [classify(cells[index]) if index < len(cells) else Cell.MISSING for index in valued]
        fits = [cell is kinds[index] for cell, index in zip(held, valued, strict=True)]
        is_gap = held[0] is Cell.MISSING and Cell.TEXT not in held and len(cells) <= len(kinds)
        is_gap &= bool(run) or "-" not in cells  # Dashes at the top stand for units.
        is_sample = fits[0] or sum(fits) > len(fits) / 2 or is_gap
        is_heading = _numbers_columns(cells) or SAMPLE_INTERVAL.match(cells[0].strip("'"))
        run = [*run, number] if is_sample and not is_heading else []
        if len(run) == RUN_OF_LINES:
            break
    return run[0] if run else None


def _numbers_columns(cells: list[str]) -> bool:
    """Return whether a row is the 0, 1, 2 with which pandas heads columns that have no names."""
    numbers = cells[1:] if not cells[0] else cells
    return len(cells) > 1 and numbers == [str(number) for number in range(len(numbers))]


def _headed(layout: TableLayout, has_unit: bool) -> TableLayout:
    """Return the layout with the names and units from the lines just above the samples."""
    width = len(layout.fields)
    # Spaces part a date from its time, though one heading stands above both.
    has_parted_stamp = layout.separator == WHITESPACE and layout.fields[0].holds is Cell.DATE
    names, units, n_titles = _headings(layout, width - has_parted_stamp)
    if len(names) == width - 1 and (has_parted_stamp or _counts_up(layout.fields[0].sample)):
        names, units = ["", *names], ["", *units]  # R leaves its row numbers unheaded too.
    has_stray_cells = any(names) and len(names) < width
    layout = layout._replace(preamble=layout.preamble[:n_titles], has_stray_cells=has_stray_cells)
    fields = []
    absent = Field("", None, Cell.MISSING, [])
    for field, name, unit in itertools.zip_longest(layout.fields, names, units[:width]):
        field = field or absent
        unit = unit or _unit_in(field.sample)
        name, own_unit = headers.split_unit(name or "", has_unit or bool(unit))
        if interval := SAMPLE_INTERVAL.match(unit or ""):
            layout, name, unit = layout._replace(period_s=float(interval[1])), "index", None
        fields.append(field._replace(name=name, unit=own_unit or unit))
    return layout._replace(fields=fields)


def _headings(layout: TableLayout, width: int) -> tuple[list[str], list[str], int]:
    """Return the names, the units, and the number of lines above them."""
    filled = [number for number, line in enumerate(layout.preamble) if re.search(r"\w", line)]
    units: list[str] = []
    for number in reversed(filled[-RUN_OF_LINES:]):
        cells = _heading_cells(layout.preamble[number], layout.separator, width)
        bare = [cell.strip("()[]") for cell in cells]
        n_units = sum(bool(headers.is_unit(c) or SAMPLE_INTERVAL.match(c)) for c in bare)
        # Below a full row of names, a few units that we don't know are units all the same.
        above = (
            _heading_cells(layout.preamble[number - 1], layout.separator, width) if number else []
        )
        is_below_names = len(above) == len(bare) == width > 2 and _are_names(above, width)
        has_voltage = any(map(millivolts_per, bare))
        if not units and (n_units == len(bare) or (is_below_names and has_voltage and n_units > 1)):
            units = bare
        elif _are_names(cells, width):
            return cells, units, number
    return [], units, len(layout.preamble)


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    line = re.sub(r"^(?:#|%|//) ?(?=[\w'\" ])", "", line)
    readings = [split_line(line, other) for other in (separator, *SEPARATORS[:-1])]
    if separator == WHITESPACE:
        readings += [re.split(r"\s{2,}", line.strip()), SPACED_HEADING.findall(line)]
    elif len(readings[0]) > width:
        del readings[1:]
    cells = next((cells for cells in readings if len(cells) == width), readings[0])
    return [cell.strip("' ")[:200] for cell in cells]


def _are_names(cells: list[str], width: int) -> bool:
    """Return whether a row heads the columns, and is no title or line like "Rate: 500"."""
    if not cells or any(classify(cell) not in (Cell.TEXT, Cell.MISSING) for cell in cells):
        return False
    if SETTING_KEY.match(cells[0]) and (len(cells) != 2 or kind_of(cells[1]) > ChannelKind.ECG):
        return False
    if len(cells) == 2 and headers.snake_case(cells[0]) == "lead":
        return False
    if len(cells) == width:
        return True
    names = [headers.split_unit(cell)[0] for cell in cells]
    is_known = any(headers.means(headers.TIME, n) or kind_of(n) <= ChannelKind.ECG for n in names)
    return is_known and (len(cells) > 1 or len(cells[0].split()) == 1)


def _counts_up(cells: list[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 20]
    return len(numbers) == len(cells) and all(a < b for a, b in itertools.pairwise(numbers))


def _unit_in(cells: list[str]) -> str | None:
    """Return the unit that is typed beside most of a column's numbers."""
    measures = [parse_measure(cell) for cell in cells]
    units = collections.Counter(measure[1] for measure in measures if measure)
    return (units.most_common(1)[0][0] or None) if units else None
