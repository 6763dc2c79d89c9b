"""Beat marks and rhythm spans from WFDB annotation files, as annot(5) specifies them."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from featurestore.readers.channels import Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.wfdb.header import parse_header
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.content import Content, Entry, RecordFiles
from featurestore.readers.sources.source import RecordingSource
from featurestore.readers.tabular.text import decode

# The codes that mark a beat, in ecgcodes.h.
BEAT_SYMBOLS = dict(enumerate("NLRaVFJASEj/Q", 1)) | {25: "B", 30: "?", 34: "e", 35: "n"}
BEAT_SYMBOLS |= {38: "f", 41: "r"}
NOTE, RHYTHM_CHANGE, SKIP, AUXILIARY = 22, 28, 59, 63
# Each word has a code in its top six bits, and a time since the last or a length in the rest.
VALUE_BITS = 10
TIME_RESOLUTION = re.compile(r"## time resolution: (\d{1,9}(?:\.\d+)?)")
# Free text is left out: an annotator's comment may name the patient.
RHYTHM = re.compile(r"\((\S{1,16})")


class Span(NamedTuple):
    """A rhythm, such as "AFIB" or "N", from one time to another."""

    start_s: float
    end_s: float
    label: str


@dataclass(frozen=True)
class Annotations:
    """A record's beats, each with its time and symbol, and its rhythms."""

    time_s: Signal
    symbol: list[str]
    spans: list[Span]
    content_hash: str


class _Mark(NamedTuple):
    tick: int
    code: int
    text: str = ""


def read_annotations(
    source: RecordingSource, entry: Entry, suffix: str, options: ReadOptions | None = None
) -> Annotations | None:
    """Return the annotations in a WFDB record's file with this suffix, or None if it has none."""
    files = RecordFiles(source.file_system, entry)
    path = f"{posixpath.splitext(files.path)[0]}.{suffix.lstrip('.')}"
    info = files.find(path) if entry.format == "wfdb" else None
    if info is None:
        return None
    content = files.open(info)
    marks = list(_marks(content))

    header = parse_header(files.main())
    if header.frame_rate_hz and header.n_frames:
        ticks_hz, duration_s = header.frame_rate_hz, header.n_frames / header.frame_rate_hz
    else:
        recording = open_recording(source, entry, options or ReadOptions())
        ticks_hz, duration_s = header.frame_rate_hz or recording.fs_hz, recording.duration_s
    for mark in marks:
        if mark.code == NOTE and (resolution := TIME_RESOLUTION.match(mark.text)):
            ticks_hz = float(resolution[1]) or ticks_hz

    beats = [mark for mark in marks if mark.code in BEAT_SYMBOLS]
    return Annotations(
        np.array([mark.tick for mark in beats], np.float64) / ticks_hz,
        [BEAT_SYMBOLS[mark.code] for mark in beats],
        _spans(marks, ticks_hz, duration_s),
        content.digest().hex(),
    )


def _marks(content: Content) -> Iterator[_Mark]:
    data = content.whole()
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    position, tick, last = 0, 0, None
    while position < len(words) and words[position]:
        code, value = divmod(words[position], 2**VALUE_BITS)
        position += 1
        n_following = 2 if code == SKIP else -(-value // 2) if code == AUXILIARY else 0
        if position + n_following > len(words):
            raise RecordingError(
                f"{content.path} ends within an annotation; it was cut short, so copy it again.",
                FailureCause.TRUNCATED,
            )
        if code == SKIP:
            # A signed 32-bit interval, its high word first.
            tick += ((words[position] << 16 | words[position + 1]) ^ 2**31) - 2**31
        elif code == AUXILIARY and last:
            last = last._replace(text=decode(data[2 * position : 2 * position + value], "utf-8"))
        elif code < SKIP:
            if last:
                yield last
            tick += value
            last = _Mark(tick, code)
        position += n_following
    if last:
        yield last


def _spans(marks: list[_Mark], ticks_hz: float, duration_s: float) -> list[Span]:
    changes = [
        (min(max(mark.tick / ticks_hz, 0.0), duration_s), rhythm[1])
        for mark in marks
        if mark.code == RHYTHM_CHANGE and (rhythm := RHYTHM.match(mark.text))
    ]
    spans: list[Span] = []
    ends_s = [*(start_s for start_s, _ in changes[1:]), duration_s]
    for (start_s, label), end_s in zip(changes, ends_s, strict=False):
        if spans and spans[-1].label == label:
            spans[-1] = spans[-1]._replace(end_s=max(end_s, spans[-1].end_s))
        elif end_s > start_s:
            spans.append(Span(start_s, end_s, label))
    return spans
