"""WFDB headers, as header(5) specifies them and as real databases bend that."""

import datetime
import functools
import math
import re
from typing import NamedTuple

from featurestore.readers.errors import RecordingError
from featurestore.readers.header import HeaderFacts, header_facts, stated_age
from featurestore.readers.limits import MEBIBYTE, MOST_CHANNELS, MOST_HEADER_BYTES
from featurestore.readers.sources.content import Content
from featurestore.readers.tabular.datetimes import parse_time_day_first
from featurestore.readers.tabular.text import decode

NUMBER = r"[-+]?(?:\d{1,30}(?:[.,]\d{0,30})?|[.,]\d{1,30})(?:[eE][-+]?\d{1,3})?"
INTEGER = r"[-+]?\d{1,18}"
# What follows the record's name: segments, signals, rate, counter, length, then time and date.
RECORD_FIELDS = re.compile(
    rf"(?:/(\d{{1,9}}))?\s+(\d{{1,9}})"
    rf"(?:\s+({NUMBER})(?:/{NUMBER})?(?:\({NUMBER}\))?(?:\s+(\d{{1,18}})(?:\.0*)?(?:\s+(.*))?)?)?"
)
FIRST_WORD = re.compile(r"\S+?(?=(?:/\d+)?\s)")
# A name with an extension may hold spaces.
FILE_NAME = re.compile(r"\S+\.\w+(?=\s)|.{1,255}?\.[A-Za-z]\w*(?=\s)|\S+")
SIGNAL_FIELDS = re.compile(
    r"\s+(\d{1,3})(?:x(\d{1,6}))?(?::(\d{1,9}))?(?:\+(\d{1,18}))?"
    rf"(?:\s+({NUMBER})(?:\(({NUMBER})\))?(?:/(\S*))?"
    rf"(?:\s+{INTEGER}(?:\s+({NUMBER})(?:\s+({NUMBER})(?:\s+{NUMBER}(?:\s+{INTEGER})?)?)?)?)?"
    r"(?:\s+(.*))?)?"
)
SEGMENT_LINE = re.compile(r"(.{1,255}?)\s+(\d{1,18})")
SHORT_BASE_TIME = re.compile(r"(?:(\d\d?):)?(\d\d?(?:\.\d+)?)(?=\s+\d{1,4}[/.-]\d)")
COMMENT = re.compile(r"<?([A-Za-z][\w ]{0,30}?)>?\s*[:=]\s*(.*)")
# As the MIT-BIH databases begin their comments, and as others run two together.
AGE_AND_SEX = re.compile(r"(\d{1,3}) ([MF])\b")
AGE_AND_SEX_IN_ONE_LINE = re.compile(r"(?i)(\d{1,3})\s+<?sex>?:\s*(\w+).*")
PATIENT_KEYS = ("patientid", "subjectid", "pid")
LONGEST_LINE = 1024
# header(5): with a gain of zero or none the signal is uncalibrated, and 200 is assumed.
DEFAULT_GAIN = 200.0
# No converter comes near these, and within them no sample overflows.
SMALLEST_GAIN, LARGEST_NUMBER = 1e-30, 1e30


class SignalSpec(NamedTuple):
    """One signal line. Physical values are `(digital - baseline) / gain`, in `unit`."""

    file_name: str
    format: int
    samples_per_frame: int
    skew: int
    byte_offset: int
    gain: float
    baseline: float
    unit: str | None
    initial_value: int
    name: str


class SegmentSpec(NamedTuple):
    """One segment line. The name "~" stands for a gap."""

    name: str
    n_frames: int


class Header(NamedTuple):
    """A header: `signals` for a plain record, `segments` for one made of others."""

    path: str
    record_name: str
    frame_rate_hz: float | None
    n_frames: int | None
    recorded_at: datetime.datetime | None
    signals: list[SignalSpec]
    segments: list[SegmentSpec]


def parse_header(content: Content) -> Header:
    """Return a header's fields. Its comments, which may name the patient, are left out."""
    path = content.path
    if content.size > MOST_HEADER_BYTES:
        raise _refusal(path, f"is over the limit of {MOST_HEADER_BYTES // MEBIBYTE} MiB")
    lines = [
        (number, line[:LONGEST_LINE])
        for number, line in enumerate(map(str.strip, decode(content.whole()).split("\n")), 1)
        if line and line[0] != "#"
    ]
    if not lines:
        raise _refusal(path, "is empty but for comments")
    record_name, fields = _record_line(path, *lines[0])
    n_segments, n_signals, rate, n_frames, start = fields.groups()
    if int(n_signals) > MOST_CHANNELS:
        raise _refusal(path, f"claims more than the limit of {MOST_CHANNELS:,} signals")
    n_lines = int(n_segments or n_signals)
    if len(lines) <= n_lines:
        kind = "segment" if n_segments else "signal"
        raise _refusal(path, f"has {len(lines) - 1} of the {n_lines} {kind} lines that it claims")

    body = lines[1 : n_lines + 1]
    return Header(
        path,
        record_name,
        _number(rate) if rate else None,
        int(n_frames or 0) or None,
        _start(start) if start else None,
        [] if n_segments else [_signal(path, *line, index) for index, line in enumerate(body)],
        [_segment(path, *line) for line in body] if n_segments else [],
    )


def comment_facts(content: Content) -> HeaderFacts:
    """Return what comments like `#Age: 85` and `#Dx: 164889003,59118001` say."""
    lines = (line.strip()[:LONGEST_LINE] for line in decode(content.whole()).split("\n"))
    comments = [line[1:].strip() for line in lines if line.startswith("#")]
    found = filter(None, map(COMMENT.fullmatch, comments))
    values = {re.sub(r"[\W_]", "", each[1]).lower(): each[2] for each in found}
    age, sex = values.get("age"), values.get("sex") or values.get("gender")
    if comments and (short := AGE_AND_SEX.match(comments[0])):
        age, sex = short.groups()
    if age and (words := AGE_AND_SEX_IN_ONE_LINE.fullmatch(age)):
        age, sex = words.groups()
    codes = re.split(r"[,;]", values.get("dx", ""))
    return header_facts(
        patient_id=next(filter(None, map(values.get, PATIENT_KEYS)), None),
        age=stated_age(age),
        sex=sex,
        statements=[code for code in codes if code.strip().lower() not in ("unknown", "nan")],
    )


def _start(text: str) -> datetime.datetime | None:
    """Return the base time and date. A time in two parts is minutes and seconds."""
    if short := SHORT_BASE_TIME.match(text):
        text = f"0:{short[1] or 0}:{short[2]}{text[short.end() :]}"
    return parse_time_day_first(text)


def _record_line(path: str, number: int, line: str) -> tuple[str, re.Match[str]]:
    # The file's own name is tried first, since it may hold spaces and numbers.
    name = path.removesuffix(".gz").rpartition("/")[2].rpartition(".")[0]
    if line.startswith(name) and (fields := RECORD_FIELDS.fullmatch(line, len(name))):
        return name, fields
    if (word := FIRST_WORD.match(line)) and (fields := RECORD_FIELDS.fullmatch(line, word.end())):
        return word[0], fields
    raise _refusal(path, f"has no record name, signal count, rate and length on line {number}")


def _signal(path: str, number: int, line: str, index: int) -> SignalSpec:
    file_name = FILE_NAME.match(line)
    fields = SIGNAL_FIELDS.fullmatch(line, file_name.end()) if file_name else None
    if file_name is None or fields is None:
        raise _refusal(path, f"has no file name, format and gain on line {number}")
    code, per_frame, skew, offset, gain, baseline, unit, zero, initial, name = fields.groups()
    gain_value, baseline_value = _number(gain or "0"), _number(baseline or zero or "0")
    initial_value = _number(initial or zero or "0")
    largest = math.hypot(gain_value, baseline_value, initial_value)
    if largest > LARGEST_NUMBER or 0 < abs(gain_value) < SMALLEST_GAIN:
        raise _refusal(path, f"has an impossible gain or baseline on line {number}")
    return SignalSpec(
        file_name[0],
        int(code),
        int(per_frame or 1) or 1,
        int(skew or 0),
        int(offset or 0),
        gain_value or DEFAULT_GAIN,
        baseline_value,
        (unit or "mV") if gain_value else None,
        int(initial_value),
        name or f"signal {index + 1}",
    )


def _segment(path: str, number: int, line: str) -> SegmentSpec:
    fields = SEGMENT_LINE.fullmatch(line)
    if fields is None:
        raise _refusal(path, f"has no segment name and length on line {number}")
    return SegmentSpec(fields[1], int(fields[2]))


@functools.lru_cache(maxsize=256)
def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _refusal(path: str, cause: str) -> RecordingError:
    return RecordingError(f"The WFDB header {path} {cause}; mend it, or copy it again.")
