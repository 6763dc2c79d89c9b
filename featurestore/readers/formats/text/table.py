"""Tables of samples in text files and workbooks: a column a channel, and perhaps one of times."""

import functools
import re
from types import ModuleType

import numpy as np

from featurestore.readers.channels import Contents, in_memory
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.registry import DEVICES, reader
from featurestore.readers.formats.text.intervals import (
    FEWEST_INTERVALS,
    interval_column,
    read_intervals,
)
from featurestore.readers.leads import ChannelKind, is_common_name, kind_of
from featurestore.readers.limits import MOST_CHANNELS
from featurestore.readers.options import ReadOptions
from featurestore.readers.selection import HEART_RATE, Selection
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.columns import (
    NumericColumn,
    Stated,
    contents_of,
    is_time,
    the_one,
)
from featurestore.readers.tabular.datetimes import parse_time, possible_orders
from featurestore.readers.tabular.headers import check_one_lead, check_one_recording
from featurestore.readers.tabular.layout import Cell, Field, TableLayout, classify, find_layout
from featurestore.readers.tabular.lines import TableText, numbers_in, open_column
from featurestore.readers.tabular.numbers import parse_measure, parse_rate_hz
from featurestore.readers.tabular.text import SEPARATORS, split_line
from featurestore.readers.units import millivolts_per

SETTING = re.compile(
    r"[#%/\s\"]*([^\d,;:=\t|\"]{1,60}?)[\s\"]*(?:[,;:=\t|]+|(?=\d))[\s\"]*(.{1,80})"
)
NEXT_SETTING = re.compile(r"[,;] *(?=[A-Za-z][\w ]*[:=])")
# Files with such names are taken for recordings only where their headings say so.
ABOUT_RECORDINGS = re.compile(
    r"(?i)(?:labels?|annotations?|metadata|(?:^|/)(?:reference(?:-\w+)?|records))\.\w+(?:\.gz)?$"
)
# A line with more numbers than this is a signal laid on its side.
MOST_COLUMNS = 512
# With fewer rows and no heading that says so, a table of numbers is taken for something else.
FEWEST_ROWS = 50
TITLE_LINES = 5
MOST_ROWS_AS_CHANNELS = 16


def members(files: RecordFiles) -> list[str | None]:
    """Return no recording for prose, labels and the logs of other sensors."""
    text = TableText(files.main())
    claims_to_be_table = files.path.lower().endswith((".csv", ".tsv"))
    if text.is_binary:
        return [None] if claims_to_be_table else []
    if _device(text) or _sideways_separator(text) or _heads_an_ecg(text):
        return [None]
    if layout := find_layout(text.head):
        return [None] if _holds_signal(text, layout) else []
    # What is left of an export that failed is reported, and a table of words is not.
    lines = [line for line in text.head if line.strip()]
    is_table = len(lines) > 1 and any(separator in lines[-1] for separator in SEPARATORS[:-1])
    is_broken = not lines or (claims_to_be_table and not is_table)
    return [None] if is_broken and not ABOUT_RECORDINGS.search(text.path) else []


def read(files: RecordFiles) -> Contents:
    """Return the table's columns, through its device's module where it has one."""
    text = TableText(files.main())
    if text.is_binary:
        raise RecordingError(
            f"{text.path} is neither text nor of a known format; export it as CSV, EDF or WFDB, "
            "or if it is a WFDB signal file, put its header beside it."
        )
    if device := _device(text):
        return device.read(text)
    if separator := _sideways_separator(text):
        return _read_sideways(text, separator)
    layout = require_layout(text)
    if (index := interval_column(text, layout, files.options)) is not None:
        return read_intervals(text, layout, index, files.options)
    return _read_columns(text, layout, "Table", None)


def holds_recording_after_all(files: RecordFiles) -> bool:
    """Return whether a table whose headings promise no ECG has RR intervals, or a misnamed ECG.

    It is read to tell, so that none is listed that would then fail.
    """
    text = TableText(files.main())
    layout = None if text.is_binary else find_layout(text.head)
    if layout is None or ABOUT_RECORDINGS.search(text.path):
        return False
    if (index := interval_column(text, layout, files.options)) is not None:
        beats = read_intervals(text, layout, index, files.options).beats
        return beats is not None and len(beats.time_s) > FEWEST_INTERVALS
    values = [field for field in layout.fields if not _is_time(field)]
    if len(values) != 1 or not HEART_RATE.fullmatch(values[0].name):
        return False
    return bool(Selection(read_table(text).channels, ReadOptions(fs=files.options.fs), "").channel)


def read_table(text: TableText, format_name: str = "Table", unit: str | None = None) -> Contents:
    """Return the columns of a table; those that state no unit are in `unit`."""
    return _read_columns(text, require_layout(text), format_name, unit)


def _read_columns(
    text: TableText, layout: TableLayout, format_name: str, unit: str | None
) -> Contents:
    if layout.has_stray_cells:
        raise RecordingError(
            f"{text.path} has more cells in a row than it has headings, as when commas both "
            "separate and mark decimals; save it with semicolons, or give each column a heading."
        )
    for index, field in enumerate(layout.fields):
        if _is_record_id(field):
            check_one_recording(*_distinct(text, layout, index), text.path)
        elif headers.means(headers.LEAD_OF_ROW, field.name):
            check_one_lead(_distinct(text, layout, index)[0], text.path)
    stated = _stated(layout)
    if stated.unit:
        layout = find_layout(text.head, has_unit=True) or layout
    columns = _columns(text, layout)
    return contents_of(
        format_name, "the headings", columns, stated._replace(unit=stated.unit or unit), False
    )


def require_layout(text: TableText) -> TableLayout:
    """Return the layout of a table that must hold samples."""
    layout = find_layout(text.head)
    if layout is None:
        raise RecordingError(
            f"{text.path} is empty of samples: it has no rows of numbers; export it again.",
            FailureCause.EMPTY,
        )
    if len(layout.fields) > MOST_CHANNELS:
        raise RecordingError(
            f"{text.path} has more than the limit of {MOST_CHANNELS:,} columns; "
            "save it with a row a sample.",
            FailureCause.OVER_LIMIT,
        )
    return layout


def _device(text: TableText) -> ModuleType | None:
    return next((device for device in map(reader, DEVICES) if device.recognises(text)), None)


def _columns(text: TableText, layout: TableLayout) -> list[NumericColumn]:
    return [
        NumericColumn(
            field.name,
            field.unit,
            functools.partial(open_column, text, layout, index),
            field.holds is Cell.CLOCK,
        )
        for index, field in enumerate(layout.fields)
        if field.holds in (Cell.NUMBER, Cell.CLOCK)
        or (field.holds is Cell.MISSING and _is_needed(text, layout, index))
    ]


def _is_needed(text: TableText, layout: TableLayout, index: int) -> bool:
    """Return whether a column that is empty where it was sampled is an ECG, or times that end."""
    field = layout.fields[index]
    if not _is_time(field):
        return kind_of(field.name) <= ChannelKind.ECG
    first_row = split_line(text.head[layout.first_line], layout.separator)
    return index < len(first_row) and classify(first_row[index]) is Cell.NUMBER


def _heads_an_ecg(text: TableText) -> bool:
    """Return whether a heading like "ECG (mV)" promises a recording, whatever stands below it."""
    cells = (cell for line in text.head[:TITLE_LINES] for cell in re.split(r"[,;\t|]", line[:500]))
    named = map(headers.split_unit, cells)
    return any(
        unit and millivolts_per(unit) and kind_of(name) <= ChannelKind.ECG and is_common_name(name)
        for name, unit in named
    )


def _holds_signal(text: TableText, layout: TableLayout) -> bool:
    numeric = [field for field in layout.fields if field.holds in (Cell.NUMBER, Cell.MISSING)]
    values = [f for f in numeric if not _is_time(f) and not headers.is_id(f.name)]
    best = min(
        (kind_of(field.name, field.unit) for field in values), default=ChannelKind.OTHER_SIGNAL
    )
    words = [field for field in layout.fields if field.holds in (Cell.TEXT, Cell.DATE)]
    if any(len(set(field.sample)) > max(len(field.sample) / 2, 1) for field in words):
        return False
    maybe = (field for field in values if kind_of(field.name) < ChannelKind.OTHER_SIGNAL)
    if best <= ChannelKind.ECG or any(millivolts_per(field.unit or "") for field in maybe):
        return True
    if best is ChannelKind.OTHER_SIGNAL or len(text.head) - layout.first_line < FEWEST_ROWS:
        return False
    if ABOUT_RECORDINGS.search(text.path) and not any(map(_is_time, layout.fields)):
        return False
    has_ids = any(headers.is_id(f.name) and len(set(f.sample)) > 1 for f in layout.fields)
    return not has_ids and (not words or any(map(_is_time, layout.fields)))


def _is_time(field: Field) -> bool:
    nothing = functools.partial(in_memory, np.empty(0))
    return is_time(NumericColumn(field.name, field.unit, nothing, field.holds is Cell.CLOCK))


def _is_record_id(field: Field) -> bool:
    # A bare "id" may count samples or packets, and start again.
    if headers.means(headers.INDEX, field.name) and len(set(field.sample)) > len(field.sample) / 2:
        return False
    return headers.is_id(field.name)


def _distinct(text: TableText, layout: TableLayout, index: int) -> tuple[set[str], int]:
    """Return the different cells of a column, and the number of its rows."""
    distinct: set[str] = set()
    n_rows = 0
    for cells in text.cells(layout.first_line, layout.separator, len(layout.fields), index):
        distinct.update(map(str.strip, cells))
        n_rows += len(cells)
    return distinct, n_rows


def _stated(layout: TableLayout) -> Stated:
    """Return the settings in lines like "Sampling rate: 500 Hz" above the table.

    Lines that disagree are those of several signals, and none of them is believed.
    """
    stated, rates_hz, units = Stated(), set(), set()
    for part in (part for line in layout.preamble for part in NEXT_SETTING.split(line[:500])):
        if not (setting := SETTING.fullmatch(part.strip())):
            continue
        key, value = setting[1], setting[2].strip(' \t,;|"')
        if headers.means(headers.SAMPLING_RATE, key) and (rate_hz := parse_rate_hz(value)):
            rates_hz.add(rate_hz)
        elif headers.means(headers.UNIT, key) and millivolts_per(value):
            units.add(value)
        elif headers.means(headers.LEADS, key) and is_common_name(value):
            stated = stated._replace(lead=value)
        elif headers.means(headers.START, key):
            moments = {parse_time(value, order) for order in possible_orders([value])} - {None}
            stated = stated._replace(recorded_at=the_one(moments))
    if layout.period_s and not rates_hz:
        rates_hz.add(1 / layout.period_s)
    return stated._replace(fs_hz=the_one(rates_hz), unit=the_one(units))


def _sideways_separator(text: TableText) -> str | None:
    line = max([*text.head[:MOST_ROWS_AS_CHANNELS], text.cut_line], key=len)
    for separator in SEPARATORS:
        if line.count(separator) > MOST_COLUMNS:
            cells = split_line(line, separator)[:MOST_COLUMNS]
            if sum(parse_measure(cell) is not None for cell in cells) > 0.9 * MOST_COLUMNS:
                return separator
    return None


def _read_sideways(text: TableText, separator: str) -> Contents:
    lines = [line for block in text.lines(0) for line in block if line.count(separator) > 1]
    if len(lines) > MOST_ROWS_AS_CHANNELS:
        raise RecordingError(
            f"{text.path} seems to hold a recording in each row; "
            "save it as a NumPy or Parquet file, or each row as a file of its own."
        )
    columns = []
    for line in lines:
        cells = split_line(line, separator) or [""]
        name, unit = headers.split_unit("" if parse_measure(cells[0]) else cells.pop(0)[:200])
        columns.append(NumericColumn(name, unit, functools.partial(numbers_in, [cells], text.path)))
    if len({column.open().length for column in columns}) > 1:
        raise RecordingError(
            f"{text.path} has a signal in each row, but rows of unlike length; "
            "save each as a file of its own."
        )
    return contents_of("Table, a row a channel", "the headings", columns, Stated(), False)
