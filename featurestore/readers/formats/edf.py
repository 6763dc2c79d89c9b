"""EDF, EDF+ and BDF, read a range of data records at a time.

The patient field, which holds a name and a date of birth, is decoded only for `Contents.header`.
"""

import datetime
import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.channels import Channel, Contents, Samples, Signal, with_gaps
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.integers import unpack_24_bits
from featurestore.readers.header import HeaderFacts, age_at, header_facts
from featurestore.readers.limits import MOST_CHANNELS
from featurestore.readers.sources.content import KEPT_BYTES, Content, RecordFiles
from featurestore.readers.tabular.datetimes import DateOrder, parse_time
from featurestore.readers.tabular.numbers import parse_number
from featurestore.readers.tabular.text import decode

# The header has this many bytes for the file, and as many for each signal.
PART_BYTES = 256
PATIENT = slice(8, 88)
RECORDING, START_DATE, START_TIME = slice(88, 168), slice(168, 176), slice(176, 184)
VARIANT, N_RECORDS, RECORD_S = slice(192, 197), slice(236, 244), slice(244, 252)
N_SIGNALS = slice(252, 256)
# Each field stands for all signals before the next begins.
FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "number of samples": 8,
}
RANGE_FIELDS = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
# The first annotation of a data record is its time since the start, and has no text.
RECORD_ONSET = re.compile(rb"[+-]\d{1,12}(?:\.\d+)?(?=[\x14\x15])")
EDF_PLUS_PATIENT = re.compile(r"(\S+) ([MFX]) (X|\d\d-[A-Za-z]{3}-\d{4}) ")
FULL_START_DATE = re.compile(rb"Startdate (X|\d\d-[A-Za-z]{3}-\d{4})")
# A year in two digits lies in the century from this one on. Its first day stands for no date.
FIRST_YEAR = 1985
LARGEST_NUMBER = 1e30


class Signals(NamedTuple):
    """Where a file's samples are. `offsets` are of each signal within a data record, in bytes."""

    content: Content
    first_byte: int
    n_records: int
    record_s: float
    sample_bytes: int
    offsets: list[int]

    def blocks(self, index: int, first: int, last: int) -> Iterator[NDArray[np.uint8]]:
        """Yield a signal's bytes in a range of data records, a row a record."""
        record_bytes = self.offsets[-1]
        at_once = max(KEPT_BYTES // record_bytes, 1)
        for start in range(first, last, at_once):
            data = self.content.read(
                self.first_byte + start * record_bytes,
                self.first_byte + min(start + at_once, last) * record_bytes,
            )
            records = np.frombuffer(data, np.uint8).reshape(-1, record_bytes)
            yield records[:, self.offsets[index] : self.offsets[index + 1]]


def members(files: RecordFiles) -> list[str | None]:
    """Return no recording for a file of annotations alone, such as a hypnogram."""
    _, fields = _header(files.main())
    return [None] if any(signal["label"] not in ANNOTATION_LABELS for signal in fields) else []


def read(files: RecordFiles) -> Contents:
    """Return the signals, each at its own rate. Time between data records is invalid samples."""
    content = files.main()
    header, fields = _header(content)
    signals = _locate(content, header, fields)
    labels = [signal["label"] for signal in fields]
    clock = next((i for i, label in enumerate(labels) if label in ANNOTATION_LABELS), None)
    variant = header[VARIANT].decode("latin-1")
    has_gaps = variant.endswith("+D")
    if has_gaps and clock is None:
        raise _malformed(content, "is discontinuous, but doesn't say when its records start")

    channels = []
    for index, signal in enumerate(fields):
        per_record = (signals.offsets[index + 1] - signals.offsets[index]) // signals.sample_bytes
        if signal["label"] not in ANNOTATION_LABELS and per_record:
            scaling = _scaling(signal)
            channels.append(
                Channel(
                    signal["label"] or f"signal {index + 1}",
                    (signal["unit"] or None) if scaling else None,
                    round(per_record / signals.record_s, 9) if signals.record_s > 0 else None,
                    functools.partial(_open, signals, index, scaling, clock if has_gaps else None),
                )
            )
    name = "EDF" if signals.sample_bytes == 2 else "BDF"
    name += variant[3:] if variant[3:] in ("+C", "+D") else ""
    start = _start(header, signals, clock)
    return Contents(
        name, channels, "the header", recorded_at=start, header=lambda: _facts(header, start)
    )


def _facts(header: bytes, start: datetime.datetime | None) -> HeaderFacts:
    """Return what EDF+ lays down for the patient. In plain EDF the field is free text."""
    fields = EDF_PLUS_PATIENT.match(decode(header[PATIENT], "utf-8"))
    if fields is None:
        return HeaderFacts()
    born = parse_time(fields[3], DateOrder.DAY_FIRST)
    return header_facts(patient_id=fields[1], sex=fields[2], age=age_at(start, born))


def _header(content: Content) -> tuple[bytes, list[dict[str, str]]]:
    header = content.read(0, PART_BYTES)
    if len(header) < PART_BYTES or not (header[:8].strip(b" \0") == b"0" or header[0] == 0xFF):
        raise _malformed(content, "doesn't begin with an EDF or BDF header")
    n_signals = _count(content, decode(header[N_SIGNALS]), "number of signals")
    if not 0 <= n_signals <= MOST_CHANNELS:
        raise _malformed(content, f"claims signals beyond the limit of {MOST_CHANNELS:,}")
    data = content.read(PART_BYTES, PART_BYTES * (n_signals + 1))
    if len(data) < PART_BYTES * n_signals:
        raise RecordingError(
            f"{content.path} ends within its header; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )
    fields: list[dict[str, str]] = [{} for _ in range(n_signals)]
    position = 0
    for name, width in FIELD_BYTES.items():
        for signal in fields:
            text = data[position : position + width].replace(b"\0", b" ")
            signal[name] = decode(text, "utf-8").strip()
            position += width
    return header, fields


def _locate(content: Content, header: bytes, fields: list[dict[str, str]]) -> Signals:
    sample_bytes = 3 if header[0] == 0xFF else 2
    offsets = [0]
    for signal in fields:
        per_record = _count(content, signal["number of samples"], "number of samples")
        offsets.append(offsets[-1] + max(per_record, 0) * sample_bytes)
    first_byte = PART_BYTES * (len(fields) + 1)
    held = (content.size - first_byte) // offsets[-1] if offsets[-1] else 0
    # A recorder writes -1 until it closes the file.
    claimed = _count(content, decode(header[N_RECORDS]), "number of data records")
    if claimed > held:
        raise RecordingError(
            f"{content.path} holds {held:,} of the {claimed:,} data records that its header "
            "claims; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )
    record_s = _number(decode(header[RECORD_S])) or 0.0
    n_records = claimed if claimed > 0 else held
    return Signals(content, first_byte, n_records, record_s, sample_bytes, offsets)


def _scaling(signal: dict[str, str]) -> tuple[float, float] | None:
    """Return the gain and offset from digital to physical, or None where the ranges are void."""
    numbers = [_number(signal[name]) for name in RANGE_FIELDS]
    if None in numbers:
        return None
    physical_low, physical_high, digital_low, digital_high = (number or 0.0 for number in numbers)
    if physical_low == physical_high or abs(digital_high - digital_low) < 1:
        return None
    gain = (physical_high - physical_low) / (digital_high - digital_low)
    return gain, physical_low - gain * digital_low


def _open(
    signals: Signals, index: int, scaling: tuple[float, float] | None, clock: int | None
) -> Samples:
    per_record = (signals.offsets[index + 1] - signals.offsets[index]) // signals.sample_bytes
    gain, offset = scaling or (1.0, 0.0)

    def read(start: int, stop: int) -> Signal:
        first, last = start // per_record, -(-stop // per_record)
        data = b"".join([block.tobytes() for block in signals.blocks(index, first, last)])
        digital = np.frombuffer(data, "<i2") if signals.sample_bytes == 2 else unpack_24_bits(data)
        return digital[start % per_record :][: stop - start] * gain + offset

    samples = Samples(signals.n_records * per_record, read)
    if clock is None or signals.n_records == 0 or signals.record_s <= 0:
        return samples
    onsets_s = _onsets_s(signals, clock, signals.n_records)
    unbroken = np.arange(signals.n_records) * per_record
    late = (onsets_s - onsets_s[0]) * (per_record / signals.record_s) - unbroken
    # Rounded onsets may overlap by a sample or two.
    if not np.all(np.abs(late) < 2**53) or np.any(np.diff(late) < -per_record / 2):
        raise _malformed(signals.content, "has data records that are out of order, or undated")
    late = np.maximum.accumulate(np.rint(late)).astype(np.int64)
    firsts = np.flatnonzero(np.diff(late, prepend=-1))
    return with_gaps(samples, unbroken[firsts].tolist(), (unbroken + late)[firsts].tolist())


def _onsets_s(signals: Signals, clock: int, n_records: int) -> Signal:
    rows = (row for block in signals.blocks(clock, 0, n_records) for row in block)
    onsets = (RECORD_ONSET.match(row.tobytes()) for row in rows)
    return np.fromiter((float(onset[0]) if onset else math.nan for onset in onsets), np.float64)


def _start(header: bytes, signals: Signals, clock: int | None) -> datetime.datetime | None:
    time = re.sub(r"\D", ":", header[START_TIME].decode("latin-1").replace(" ", "0"))
    parts = re.findall(r"\d+", header[START_DATE].decode("ascii", "replace"))
    if full := FULL_START_DATE.match(header[RECORDING]):
        date = full[1].decode()
    elif len(parts) == 3 and parts != ["01", "01", str(FIRST_YEAR % 100)]:
        date = f"{parts[0]}.{parts[1]}.{FIRST_YEAR + (int(parts[2]) - FIRST_YEAR) % 100}"
    else:
        return None
    start = parse_time(f"{date} {time}", DateOrder.DAY_FIRST)
    if start is None or clock is None or signals.n_records == 0:
        return start
    try:
        return start + datetime.timedelta(seconds=_onsets_s(signals, clock, 1)[0])
    except (ValueError, OverflowError):
        return start


def _number(text: str) -> float | None:
    number = parse_number(text.replace(",", "."))
    is_sane = number == 0 or (number and 1 / LARGEST_NUMBER < abs(number) < LARGEST_NUMBER)
    return number if is_sane else None


def _count(content: Content, text: str, field: str) -> int:
    number = _number(text)
    if number is None or not number.is_integer():
        raise _malformed(content, f"has no whole {field} in its header")
    return int(number)


def _malformed(content: Content, cause: str) -> RecordingError:
    return RecordingError(f"{content.path} {cause}; copy or export it again.")
