"""Beat marks and rhythm spans from the annotation file of a WFDB record."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from featurestore.readers.channels import Signal
from featurestore.readers.formats.wfdb.header import parse_header
from featurestore.readers.formats.wfdb.marks import (
    BEAT_SYMBOLS,
    NOTE,
    RHYTHM_CHANGE,
    VF_END,
    VF_ONSET,
    WAVE_END,
    WAVE_ONSET,
    Mark,
    read_marks,
    tick_rate_hz,
)
from featurestore.readers.options import ReadOptions
from featurestore.readers.recording import open_recording
from featurestore.readers.sources.content import Entry, RecordFiles
from featurestore.readers.sources.source import RecordingSource

# Free text is left out: an annotator's comment may name the patient.
RHYTHM = re.compile(r"\(([^\s)]{1,16})")
RHYTHM_END = re.compile(r"([^\s(]{0,16})\)\s*")
# On a comment, only the rhythms of PhysioNet's databases count.
COMMENTED_RHYTHM = re.compile(
    r"\((?:AB|AFIB|AF|AFL|ASYS|B|BI|BII|B3|HGEA|IVR|J|N|NOD|NOISE|NSR|P|PM|PREX|SAB|SBR|SVTA|T"
    r"|VER|VF|VFIB|VFL|VT)\b"
)
VF_RHYTHMS = ("VF", "VFIB", "VFL")
LONGEST_LEAD_IN_S = 2.0
# A record's other files, which would pass for marks of some kind.
NO_ANNOTATIONS = ("hea", "dat", "mat", "xyz", "xws", "hea-", "txt", "csv")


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


def read_annotations(
    source: RecordingSource, entry: Entry, suffix: str, options: ReadOptions | None = None
) -> Annotations | None:
    """Return the annotations in a WFDB record's file with this suffix, or None if it has none."""
    files = RecordFiles(source.file_system, entry)
    suffix = suffix.lstrip(".")
    path = f"{posixpath.splitext(files.path.removesuffix('.gz'))[0]}.{suffix}"
    may_have_one = entry.format == "wfdb" and suffix.lower() not in NO_ANNOTATIONS
    info = files.find(path) if may_have_one else None
    if info is None:
        return None
    content = files.open(info)
    marks = read_marks(content)

    header = parse_header(files.main())
    if header.frame_rate_hz and header.n_frames:
        ticks_hz, duration_s = header.frame_rate_hz, header.n_frames / header.frame_rate_hz
    else:
        recording = open_recording(source, entry, options or ReadOptions())
        ticks_hz, duration_s = header.frame_rate_hz or recording.fs_hz, recording.duration_s
    ticks_hz = tick_rate_hz(marks) or ticks_hz

    beats = [mark for mark in marks if mark.code in BEAT_SYMBOLS]
    return Annotations(
        np.array([mark.tick for mark in beats], np.float64) / ticks_hz,
        [BEAT_SYMBOLS[mark.code] for mark in beats],
        _spans(marks, ticks_hz, duration_s),
        content.digest().hex(),
    )


def _changes(marks: list[Mark]) -> Iterator[tuple[int, str | None]]:
    """Yield each tick from which another rhythm holds, or none."""
    rhythm, is_fibrillating, is_in_wave = None, False, False
    for tick, code, text in marks:
        if code in BEAT_SYMBOLS and not text:
            continue
        may_begin = code == RHYTHM_CHANGE or (code == NOTE and COMMENTED_RHYTHM.match(text))
        ended = RHYTHM_END.fullmatch(text)
        if may_begin and (begun := RHYTHM.match(text)):
            rhythm = begun[1]
        elif (ended and ended[1] in ("", rhythm)) or (code == WAVE_END and not is_in_wave):
            rhythm = None
        elif code in (VF_ONSET, VF_END):
            is_fibrillating = code == VF_ONSET
            rhythm = None if code == VF_END and rhythm in VF_RHYTHMS else rhythm
        # Files that mark waves have the ends of some without their onsets.
        is_in_wave |= code == WAVE_ONSET
        yield tick, "VF" if is_fibrillating and rhythm not in VF_RHYTHMS else rhythm


def _spans(marks: list[Mark], ticks_hz: float, duration_s: float) -> list[Span]:
    changes = [(min(max(t / ticks_hz, 0.0), duration_s), label) for t, label in _changes(marks)]
    spans: list[Span] = []
    ends_s = [*(start_s for start_s, _ in changes[1:]), duration_s]
    for (start_s, label), end_s in zip(changes, ends_s, strict=False):
        if spans and spans[-1].label == label and spans[-1].end_s >= start_s:
            spans[-1] = spans[-1]._replace(end_s=max(end_s, spans[-1].end_s))
        elif label and end_s > start_s:
            # A bracket stands a beat before the mark that says which kind of VF it opens.
            if label in VF_RHYTHMS and spans and spans[-1].label == "VF":
                is_near = spans[-1].start_s > start_s - LONGEST_LEAD_IN_S
                start_s = spans.pop().start_s if is_near else start_s
            spans.append(Span(start_s, end_s, label))
    return spans
