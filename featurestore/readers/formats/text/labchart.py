"""LabChart's text export: blocks of samples, each below lines like `Interval=` and `Range=`."""

import datetime
import functools
import re
from dataclasses import dataclass, field

from featurestore.readers.channels import Channel, Contents, Samples, scaled, spliced
from featurestore.readers.errors import RecordingError
from featurestore.readers.limits import MOST_CHANNELS
from featurestore.readers.tabular.lines import TableText, numbers_in
from featurestore.readers.tabular.numbers import parse_measure
from featurestore.readers.tabular.text import find_separator, split_line
from featurestore.readers.units import millivolts_per, seconds_per

TITLE_LINES = 20
SETTING = re.compile(r"[\s\"]*([A-Za-z]+)=[\s\"]*?([\t,;| ]|$)")
# What follows the samples of a row: "#* Drug given", or "#2" for one channel's.
COMMENT = re.compile(r"[\t,;| ]\"?#[*\d].*")
UNIT_OF_RANGE = re.compile(r"[-\d.,\s]*(.{0,16}).*")
SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30, tzinfo=datetime.UTC)
# From 1954 to 2173.
SPREADSHEET_DAYS = range(20_000, 100_000)
# Between blocks that don't say when they began, so that no RR interval spans two.
UNKNOWN_GAP_S = 2.0
OTHER_BLOCKS = "Blocks with another sampling rate than its first are left out."
UNDATED = f"Its blocks don't say when they began, and are read {UNKNOWN_GAP_S:g} s apart."


@dataclass
class _Block:
    settings: dict[str, list[str]] = field(default_factory=dict)
    rows: list[str] = field(default_factory=list)

    @property
    def titles(self) -> list[str]:
        return self.settings.get("channeltitle", [])[:MOST_CHANNELS]

    @property
    def fs_hz(self) -> float | None:
        interval = parse_measure(" ".join(self.settings.get("interval", [])[:2]).replace(",", "."))
        period_s = interval[0] * (seconds_per(interval[1] or "s") or 0) if interval else 0
        return round(1 / period_s, 6) if period_s > 1e-9 else None

    @property
    def start(self) -> datetime.datetime | None:
        days = parse_measure(self.settings.get("exceldatetime", [""])[0].replace(",", "."))
        is_dated = days and int(days[0]) in SPREADSHEET_DAYS
        seconds = round(days[0] * 86_400, 3) if days and is_dated else None
        return SPREADSHEET_EPOCH + datetime.timedelta(seconds=seconds) if seconds else None

    def unit(self, index: int) -> str | None:
        """Return the unit to which a channel was converted, else that of its range."""
        for key in ("unitname", "range"):
            stated = UNIT_OF_RANGE.fullmatch("".join(self.settings.get(key, [])[index : index + 1]))
            if stated and stated[1] not in ("", "*"):
                return stated[1]
        return None


def recognises(text: TableText) -> bool:
    """Return whether the file begins with the settings of a block."""
    keys = {found[1].lower() for found in map(SETTING.match, text.head[:TITLE_LINES]) if found}
    return {"interval", "channeltitle"} <= keys


def read(text: TableText) -> Contents:
    """Return the first block's channels through all blocks, with gaps between those."""
    separator = find_separator(text.head[:TITLE_LINES]) or "\t"
    every = [block for block in _blocks(text, separator) if block.rows and block.titles]
    if not every:
        raise RecordingError(f"{text.path} has no samples below its settings; export it again.")
    first = every[0]
    blocks = [block for block in every if block.fs_hz == first.fs_hz]
    notes = [OTHER_BLOCKS] * (len(blocks) < len(every))

    starts: list[int] = []
    end = 0
    for block in blocks:
        if block.start and first.start:
            start = round((block.start - first.start).total_seconds() * (first.fs_hz or 0))
        else:
            start = -1 if starts else 0
        if start < end - 1:
            start = end + round(UNKNOWN_GAP_S * (first.fs_hz or 0))
            notes.append(UNDATED)
        starts.append(max(start, end))
        end = starts[-1] + len(block.rows)

    def open_channel(index: int) -> Samples:
        pieces = [_piece(block, first, index, separator, text.path) for block in blocks]
        placed = [(start, piece) for start, piece in zip(starts, pieces, strict=True) if piece]
        return spliced([start for start, _ in placed], [piece for _, piece in placed], end)

    channels = [
        Channel(
            title[:80] or f"channel {index + 1}",
            first.unit(index),
            first.fs_hz,
            functools.partial(open_channel, index),
        )
        for index, title in enumerate(first.titles)
    ]
    return Contents("LabChart", channels, "the header", None, first.start, (*dict.fromkeys(notes),))


def _blocks(text: TableText, separator: str) -> list[_Block]:
    blocks = [_Block()]
    for lines in text.lines(0):
        for line in lines:
            if "=" in line and (setting := SETTING.match(line)):
                if blocks[-1].rows:
                    blocks.append(_Block())
                values = split_line(line[setting.end() :], separator)
                blocks[-1].settings[setting[1].lower()] = values or [""]
            elif line.strip(' \t,;|"'):
                blocks[-1].rows.append(COMMENT.sub("", line) if "#" in line else line)
    return blocks


def _piece(block: _Block, first: _Block, index: int, separator: str, path: str) -> Samples | None:
    """Return a block's part of one of the first block's channels, in that one's unit."""
    title, unit = first.titles[index], first.unit(index)
    if block.titles != first.titles:
        if title not in block.titles:
            return None
        index = block.titles.index(title)
    # The time and the date are optional, and stand before the channels.
    rows = (split_line(row, separator) for row in block.rows)
    width = max(len(split_line(row, separator)) for row in block.rows[:TITLE_LINES])
    column = index + max(width - len(block.titles), 0)
    samples = numbers_in([[row[column] if column < len(row) else "" for row in rows]], path)
    if block.unit(index) == unit:
        return samples
    own_mv, wanted_mv = millivolts_per(block.unit(index) or ""), millivolts_per(unit or "")
    return scaled(samples.whole(), own_mv / wanted_mv) if own_mv and wanted_mv else None
