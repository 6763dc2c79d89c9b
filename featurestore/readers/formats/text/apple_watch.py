"""The electrocardiograms in an Apple Health export.

Lines of "key,value" stand above one column of samples. The keys are in the phone's language and
the numbers in its region's form, so each line is known by the shape of its value. The first two,
the owner's name and date of birth, have none of those shapes and are never looked at again.
"""

import functools
import re
from collections.abc import Iterator

from featurestore.readers.channels import Channel, Contents, Samples
from featurestore.readers.tabular.datetimes import DateOrder, parse_time
from featurestore.readers.tabular.lines import TableText, numbers_in
from featurestore.readers.tabular.numbers import parse_number
from featurestore.readers.units import millivolts_per

HEADER_LINES = 30
KEY_AND_VALUE = re.compile(r"[\s\"]*[^\d\s\"][^,;\t]*[,;\t][\s\"]*(.*?)[\s\",;]*")
DEVICE = re.compile(r"Watch\d+[,.;]\d+")
RECORDED = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d?:\d\d:\d\d(?: ?[AP]M)? ?[+-]\d\d:?\d\d")
# Three digits and a word, in whichever order and language: "511,562 Hertz", "512赫兹".
RATE = re.compile(r"(?:[^\W\d_]+ )?(\d{3}(?:[.,\u066b]\d+)?)\"?[ ,;\t]?\"?[^\d\s.,;/:-][^\d]{0,20}")
HERTZ = re.compile(r"\d ?(?:hertz|hercios?|赫兹|赫茲|ヘルツ|헤르츠|герц)", re.IGNORECASE)
PADDING = ' \t,;"'


def recognises(text: TableText) -> bool:
    """Return whether a watch is named as the device, or the header is otherwise of its kind."""
    header = "\n".join(line[:200] for line in text.head[:HEADER_LINES])
    if not (DEVICE.search(header) or (RECORDED.search(header) and HERTZ.search(header))):
        return False
    return _first_sample_line(text) is not None


def read(text: TableText) -> Contents:
    """Return the one channel. From wrist to finger, it is lead I."""
    first_line = _first_sample_line(text) or 0
    fs_hz, unit, recorded_at = None, "µV", None
    for line in text.head[:first_line]:
        found = KEY_AND_VALUE.fullmatch(line[:200])
        value = found[1] if found else ""
        if RECORDED.fullmatch(value):
            recorded_at = parse_time(value, DateOrder.DAY_FIRST)
        elif rate := RATE.fullmatch(value):
            fs_hz = parse_number(rate[1].replace(",", "."))
        elif millivolts_per(value) and len(value) > 1:
            unit = value
    samples = functools.partial(_open, text, first_line)
    channel = Channel("Lead I", unit, fs_hz, samples)
    return Contents("Apple Watch", [channel], "the header", recorded_at=recorded_at)


def _open(text: TableText, first_line: int) -> Samples:
    return numbers_in(_cells(text, first_line), text.path)


def _first_sample_line(text: TableText) -> int | None:
    for number, line in enumerate(text.head[: 2 * HEADER_LINES]):
        if any(parse_number(line.strip(PADDING), mark) is not None for mark in ".,"):
            return number
    return None


def _cells(text: TableText, first_line: int) -> Iterator[list[str]]:
    for lines in text.lines(first_line):
        yield [line.strip(PADDING) for line in lines]
