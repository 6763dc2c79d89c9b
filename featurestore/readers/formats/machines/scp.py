"""SCP-ECG (EN 1064), versions 1 and 2: numbered sections, of which the sixth is the rhythm strip.

It may be stored as what is left once a reference beat is taken from each beat, and with fewer
samples between the QRS complexes. Samples are numbered from 1.
"""

import binascii
import datetime
import functools
import itertools
import struct
from typing import NamedTuple

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, Signal, scaled, spliced
from featurestore.readers.errors import FailureCause, RecordingError, library_errors
from featurestore.readers.formats.machines.scp_coding import (
    bimodal_positions,
    decode_lead,
    huffman_tables,
)
from featurestore.readers.formats.machines.strips import (
    LEAD_BY_CODE,
    malformed,
    moment_of,
    no_rhythm_strip,
    truncated,
)
from featurestore.readers.header import HeaderFacts, age_at, header_facts, stated_age
from featurestore.readers.sources.content import RecordFiles
from featurestore.readers.tabular.text import decode

PATIENT, HUFFMAN, LEADS, BEATS, REFERENCE, RHYTHM, MEASUREMENTS, STATEMENTS = range(1, 9)
FILE_HEADER_BYTES, SECTION_HEADER_BYTES = 6, 16
POINTER, LEAD, BEAT, AREA = map(struct.Struct, ("<HII", "<IIB", "<HIII", "<II"))
# Tags of the first section.
PATIENT_ID, AGE, BIRTH, SEX, DATE, TIME, ZONE, LAST_TAG = 2, 4, 5, 8, 25, 26, 34, 255
NAME_TAGS = (0, 1, 3, 20, 21, 22)
AGE_UNITS = dict(enumerate(("years", "months", "weeks", "days", "hours"), 1))
LARGEST_ZONE_MINUTES = 14 * 60
# A lead has at most 65,535 bytes, and a bit may stand for four samples.
MOST_SAMPLES = 2**21
# Writers that count the samples or the bytes of a lead wrongly are off by so few.
MOST_ABSENT_SAMPLES = 2
DECIMATED = "It was compressed with loss: between the QRS complexes its samples are interpolated."


class Waveforms(NamedTuple):
    """Section 5 or 6: the size of a step, the time between samples, and each lead's bytes."""

    step_nv: int
    period_us: int
    difference_order: int
    is_bimodal: bool
    leads: list[bytes]


def read(files: RecordFiles) -> Contents:
    """Return the leads of the rhythm strip."""
    with library_errors(files.path, "SCP-ECG"):
        sections = _sections(files.main().whole(), files.path)
        if not sections.get(RHYTHM) or not sections.get(LEADS):
            raise no_rhythm_strip(files.path)
        strip = _RhythmStrip(sections, files.path)
        tags = _tags(sections.get(PATIENT, b""))
    channels = [
        Channel(
            LEAD_BY_CODE.get(code, f"ECG {index + 1}"),
            "nV" if strip.rhythm.step_nv else None,
            round(1e6 / strip.period_us, 6) if strip.period_us else None,
            functools.partial(strip.open, index),
        )
        for index, (_, _, code) in enumerate(strip.leads)
    ]
    start = _start(tags)
    notes = (DECIMATED,) * (strip.factor > 1)
    return Contents(
        "SCP-ECG",
        channels,
        "the file",
        None,
        start,
        notes,
        header=lambda: _facts(sections, tags, start),
    )


def _sections(data: bytes, path: str) -> dict[int, bytes]:
    """Return the standard sections by number, without their headers."""
    (n_bytes,) = struct.unpack_from("<I", data, FILE_HEADER_BYTES + 4)
    pointers = data[FILE_HEADER_BYTES + SECTION_HEADER_BYTES : FILE_HEADER_BYTES + n_bytes]
    places = {
        number: (place - 1, place - 1 + length)
        for number, length, place in _records(POINTER, pointers, 256)
        if 0 < number <= STATEMENTS and length and place
    }
    if any(stop > len(data) for _, stop in places.values()):
        raise RecordingError(
            f"{path} ends within a section; it was cut short, so copy it again.",
            FailureCause.TRUNCATED,
        )
    # Tools that remove the patient's name leave the file's checksum wrong, but not the strip's.
    if RHYTHM in places and not (_is_intact(data[slice(*places[RHYTHM])]) or _is_intact(data)):
        raise malformed(path, "has a rhythm strip whose checksum is wrong")
    return {n: data[start + SECTION_HEADER_BYTES : stop] for n, (start, stop) in places.items()}


def _is_intact(data: bytes) -> bool:
    return int.from_bytes(data[:2], "little") in (0, binascii.crc_hqx(data[2:], 0xFFFF))


def _records(layout: struct.Struct, data: bytes, count: int) -> list[tuple[int, ...]]:
    return list(layout.iter_unpack(data[: min(count, len(data) // layout.size) * layout.size]))


def _waveforms(section: bytes, n_leads: int) -> Waveforms:
    step_nv, period_us, order, bimodal, *sizes = struct.unpack_from(f"<HHBB{n_leads}H", section)
    edges = itertools.accumulate(sizes, initial=6 + 2 * n_leads)
    leads = [section[start:stop] for start, stop in itertools.pairwise(edges)]
    return Waveforms(step_nv, period_us, order, bimodal == 1, leads)


class _RhythmStrip:
    """The sections from which a lead is put together again."""

    def __init__(self, sections: dict[int, bytes], path: str) -> None:
        self._path = path
        self._tables = huffman_tables(sections.get(HUFFMAN, b""))
        n_leads, flags = sections[LEADS][:2]
        self.leads = _records(LEAD, sections[LEADS][2:], n_leads)
        self.rhythm = _waveforms(sections[RHYTHM], n_leads)
        self.period_us, self.factor = self.rhythm.period_us, 1
        self._origin = min(first for first, _, _ in self.leads)
        self._length = max(last for _, last, _ in self.leads) - self._origin + 1
        if self._length > MOST_SAMPLES or any(first > last for first, last, _ in self.leads):
            raise malformed(path, f"claims under 1 or over {MOST_SAMPLES:,} samples for a lead")

        self._is_residual = bool(flags & 1)
        if self._is_residual or (self.rhythm.is_bimodal and sections.get(REFERENCE)):
            self._reference = _waveforms(sections[REFERENCE], n_leads)
            self._beat_ms, self._fiducial, n_beats = struct.unpack_from("<3H", sections[BEATS])
            self._beats = _records(BEAT, sections[BEATS][6:], n_beats)
            self._protected = _records(AREA, sections[BEATS][6 + n_beats * BEAT.size :], n_beats)
            self.period_us = self._reference.period_us
            self.factor, remainder = divmod(self.rhythm.period_us, self.period_us)
            if remainder or not self.factor:
                raise malformed(path, "has a strip whose rate doesn't divide its reference beat's")

    def open(self, index: int) -> Samples:
        """Return a lead in nanovolts. It is invalid while other leads were being recorded."""
        first, last, _ = self.leads[index]
        with library_errors(self._path, "SCP-ECG"):
            values = self._stored(index, first, last) * (self.rhythm.step_nv or 1)
            if self._is_residual:
                self._add_reference_beats(values, index, first)
        return spliced([first - self._origin], [scaled(values, 1.0)], self._length)

    def _stored(self, index: int, first: int, last: int) -> Signal:
        places = np.arange(last - first + 1, dtype=np.float64)
        stored_at = places
        if self.factor > 1:
            is_protected = np.zeros(len(places), bool)
            for start, stop in self._protected if self.rhythm.is_bimodal else ():
                is_protected[max(start - first, 0) : max(stop - first + 1, 0)] = True
            stored_at = bimodal_positions(is_protected, self.factor)
        order = self.rhythm.difference_order
        values = decode_lead(self.rhythm.leads[index], self._tables, order, len(stored_at))
        if len(values) < max(len(stored_at) - MOST_ABSENT_SAMPLES, 1):
            raise truncated(self._path, len(values), len(stored_at))
        return np.interp(places, stored_at[: len(values)], values)

    def _add_reference_beats(self, values: Signal, index: int, first: int) -> None:
        reference = self._reference
        count = self._beat_ms * 1000 // reference.period_us
        beat = decode_lead(reference.leads[index], self._tables, reference.difference_order, count)
        for beat_type, start, fiducial, stop in self._beats:
            # The number of the sample on which the reference beat's first falls.
            onset = fiducial - self._fiducial + 1
            start = max(start, onset, first)
            stop = min(stop + 1, onset + len(beat), first + len(values))
            if beat_type == 0 and start < stop:
                part = beat[start - onset : stop - onset]
                values[start - first : stop - first] += part * reference.step_nv


def _tags(section: bytes) -> dict[int, bytes]:
    tags, position = {}, 0
    while position + 3 <= len(section) and section[position] != LAST_TAG:
        tag, length = struct.unpack_from("<BH", section, position)
        tags[tag] = section[position + 3 : position + 3 + length]
        position += 3 + length
    return tags


def _fields(layout: str, data: bytes) -> tuple[int, ...]:
    """Return the fields, with zeros for those that are absent."""
    return struct.unpack_from(layout, data.ljust(struct.calcsize(layout), b"\0"))


def _text(data: bytes) -> str:
    return decode(data.partition(b"\0")[0], "utf-8")


def _start(tags: dict[int, bytes]) -> datetime.datetime | None:
    start = moment_of(*_fields("<HBB", tags.get(DATE, b"")), *_fields("3B", tags.get(TIME, b"")))
    (minutes,) = _fields("<h", tags.get(ZONE, b""))
    has_zone = start and 1 < start.year < 9999 and abs(minutes) <= LARGEST_ZONE_MINUTES
    return start - datetime.timedelta(minutes=minutes) if start and has_zone else start


def _facts(
    sections: dict[int, bytes], tags: dict[int, bytes], start: datetime.datetime | None
) -> HeaderFacts:
    age, unit = _fields("<HB", tags.get(AGE, b""))
    born = moment_of(*_fields("<HBB", tags.get(BIRTH, b"")))
    return header_facts(
        patient_id=_text(tags.get(PATIENT_ID, b"")),
        age=stated_age(age, AGE_UNITS[unit]) if age and unit in AGE_UNITS else age_at(start, born),
        sex={b"\x01": "male", b"\x02": "female"}.get(tags.get(SEX, b"")),
        statements=_statements(sections.get(STATEMENTS, b"")),
        names=[_text(tags.get(tag, b"")) for tag in NAME_TAGS],
        **_measurements(sections.get(MEASUREMENTS, b"")),
    )


def _statements(section: bytes) -> list[str]:
    # Their count follows whether they are confirmed, and when.
    statements, position = [], 9
    for _ in range(_fields("8xB", section)[0]):
        (length,) = _fields("<xH", section[position:])
        statements += _text(section[position + 3 : position + 3 + length]).splitlines()
        position += 3 + length
    return statements


def _measurements(section: bytes) -> dict[str, float | None]:
    """Return those of the reference beat, from the times at which its waves begin and end."""
    n_blocks, n_spikes, rr_ms, _, p_onset, _, onset, offset, t_offset, *axes = _fields(
        "<BBHH5H3h", section
    )
    if not n_blocks:
        return {}
    further = section[6 + 16 * n_blocks + 10 * n_spikes :]
    rate_bpm, _, qtc_ms = _fields("<3H", further[2 + _fields("<H", further)[0] :])
    return {
        "heart_rate_bpm": rate_bpm or (round(60_000 / rr_ms) if 0 < rr_ms < 20_000 else None),
        "pr_ms": onset - p_onset if p_onset else None,
        "qrs_ms": offset - onset,
        "qt_ms": t_offset - onset,
        "qtc_ms": qtc_ms,
        **dict(zip(("p_axis_deg", "qrs_axis_deg", "t_axis_deg"), axes, strict=True)),
    }
