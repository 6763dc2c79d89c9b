"""The beats that a user brings, in a WFDB annotation file or a table beside the recording."""

import posixpath
import re

import numpy as np

from featurestore.readers.channels import Beats, Signal
from featurestore.readers.errors import FailureCause, RecordingError
from featurestore.readers.formats.registry import SUFFIXES_BY_FORMAT
from featurestore.readers.formats.text.intervals import BEAT_RATE_HZ
from featurestore.readers.formats.text.table import require_layout
from featurestore.readers.formats.wfdb.header import parse_header
from featurestore.readers.formats.wfdb.marks import BEAT_SYMBOLS, read_marks, tick_rate_hz
from featurestore.readers.limits import HIGHEST_RATE_HZ, LONGEST_DURATION_DAYS, LOWEST_RATE_HZ
from featurestore.readers.sources.archives import GZIP
from featurestore.readers.sources.content import Content, RecordFiles
from featurestore.readers.sources.filesystem import FileInfo
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.layout import Cell, Field, TableLayout, find_layout
from featurestore.readers.tabular.lines import TableText, open_column
from featurestore.readers.units import seconds_per

# AAMI's classes. A fusion beat is no normal one, so it goes with the ventricular.
CLASS_BY_SYMBOL = {
    **dict.fromkeys([*"NLRBejn", "normal", "sinus"], "N"),
    **dict.fromkeys([*"AaJS", "pac", "apc", "sveb", "sve", "supraventricular", "atrial"], "S"),
    **dict.fromkeys([*"VErF", "pvc", "vpc", "veb", "ve", "ventricular", "fusion"], "V"),
}
PACED = "/"
# What WFDB's tools list among the beats: changes of rhythm and quality, comments, waves.
NO_BEAT = frozenset("+~|\"[]!x()ptu`'^sT*D=@")
TIME = re.compile(
    r"(?:(?:r|qrs|beat|ecg_r)_?)?(?:peak|beat|wave)?s?_?(?:time|loc|pos|onset|t$)?(?:ation|ition)?s?"
)
SAMPLE = re.compile(r"\w*(?:sample|samp|index|indices|idx)\w*")
TYPE = re.compile(r"(?:beat_?)?(?:type|symbol|class|label|code|annotation)s?")
# The median interval of a heart, from 240 to 20 beats a minute.
SHORTEST_RR_S, LONGEST_RR_S = 0.25, 3.0
# Beats that end this near to the signal's end were counted in that unit.
NEAR_THE_END = 0.9


def beats_file(files: RecordFiles) -> FileInfo:
    """Return the file of a recording's beats. It is the entry's own, where that is all there is."""
    endings = files.options.beats_endings
    if files.entry.member is None:
        for info in reversed(files.entry.files):
            if info.path.lower().removesuffix(GZIP).endswith(endings):
                return info
    stem = posixpath.splitext(files.path.removesuffix(GZIP))[0]
    if files.entry.member is not None:
        raise RecordingError(
            f"{files.path} holds many recordings, and --beats takes a file for each; "
            "save each as a file of its own."
        )
    as_given = endings[0][:1] + (files.options.beats or "").lstrip("_-")
    for path in (name + ending for name in (stem, files.path) for ending in (*endings, as_given)):
        if found := files.find(path):
            return found
    raise RecordingError(
        f"{files.path} has no {stem}{endings[0]} beside it; put its beats there, "
        "or extract it without --beats into another dataset.",
        FailureCause.MISSING_FILE,
    )


def read_beats(files: RecordFiles, info: FileInfo, signal: tuple[float, float] | None) -> Beats:
    """Return the beats in a file. `signal` is the rate and the seconds of the lead, if any."""
    content = files.open(info)
    fs_hz, duration_s = signal or (None, 0.0)
    frame_hz = fs_hz
    if files.entry.format == "wfdb":
        header = parse_header(files.main())
        frame_hz = header.frame_rate_hz or fs_hz
        if signal is None and frame_hz:
            fs_hz, duration_s = frame_hz, (header.n_frames or 0) / frame_hz
    uses_fs = fs_hz is None
    fs_hz = fs_hz or files.options.fs

    text = TableText(content)
    if text.is_binary or not (find_layout(text.head) or _is_table_by_name(content.path)):
        marks = read_marks(content)
        ticks_hz = tick_rate_hz(marks) or frame_hz or fs_hz or _no_rate(content)
        beats = [mark for mark in marks if mark.code in BEAT_SYMBOLS]
        time_s = np.array([mark.tick for mark in beats], np.float64) / ticks_hz
        symbols, fs_hz = [BEAT_SYMBOLS[mark.code] for mark in beats], fs_hz or ticks_hz
    else:
        time_s, symbols = _listed(text, content, fs_hz, duration_s, files.options.unit)

    time_s, firsts = np.unique(time_s, return_index=True)
    if len(time_s) == 0 or np.abs(time_s).max() > LONGEST_DURATION_DAYS * 86_400:
        raise RecordingError(
            f"{content.path} has no beats, or times that don't count from the recording's start; "
            "check --beats.",
            FailureCause.EMPTY,
        )
    class_of = {
        s: CLASS_BY_SYMBOL.get(s) or CLASS_BY_SYMBOL.get(s.lower(), "Q") for s in {*symbols}
    }
    # Detectors call every beat normal, which says nothing of any.
    is_typed = {*class_of.values()} not in (set(), {"N"}, {"Q"}) or PACED in class_of
    types = np.array([class_of[symbol] for symbol in symbols])[firsts] if is_typed else None
    rate_hz = fs_hz if fs_hz and LOWEST_RATE_HZ <= fs_hz <= HIGHEST_RATE_HZ else BEAT_RATE_HZ
    return Beats(time_s, rate_hz, types, duration_s=duration_s, uses_fs=uses_fs, uses_unit=True)


def _is_table_by_name(path: str) -> bool:
    return path.lower().removesuffix(GZIP).endswith(SUFFIXES_BY_FORMAT["table"])


def _listed(
    text: TableText, content: Content, fs_hz: float | None, duration_s: float, unit: str | None
) -> tuple[Signal, list[str]]:
    """Return the times in a table, and the symbols if it has them."""
    layout = require_layout(text)
    index, values = _time_column(text, layout)
    symbols = []
    for position, field in enumerate(layout.fields):
        if field.holds is Cell.TEXT and (not field.name or headers.means(TYPE, field.name)):
            blocks = text.cells(layout.first_line, layout.separator, len(layout.fields), position)
            symbols = [cell.strip()[:20] for block in blocks for cell in block]
            break
    is_beat = np.isfinite(values)
    if symbols:
        is_beat &= [symbol not in NO_BEAT for symbol in symbols]
        symbols = np.array(symbols)[is_beat].tolist()
    values = values[is_beat]
    return values * _unit_s(layout.fields[index], values, content, fs_hz, duration_s, unit), symbols


def _time_column(text: TableText, layout: TableLayout) -> tuple[int, Signal]:
    """Return the likeliest of the columns that rise, and not by one a row."""
    fields = layout.fields
    numeric = [i for i, field in enumerate(fields[:32]) if field.holds in (Cell.NUMBER, Cell.CLOCK)]
    for index in sorted(numeric, key=lambda i: _rank(fields[i])):
        values = open_column(text, layout, index).whole()
        steps = np.diff(values[np.isfinite(values)].clip(-1e18, 1e18))
        numbers_rows = len(numeric) > 1 and np.all(steps == 1) and _rank(fields[index]) > 0
        # A beat that was added by hand may stand at the end.
        if len(steps) and np.mean(steps >= 0) > 0.9 and np.any(steps > 0) and not numbers_rows:
            return index, values.clip(-1e18, 1e18)
    raise RecordingError(
        f"{text.path} has no column of rising times; list each beat's time under the heading "
        "time_s, or its sample under sample."
    )


def _rank(field: Field) -> int:
    if headers.means(TIME, field.name) and seconds_per(field.unit or ""):
        return 0
    if headers.means(SAMPLE, field.name):
        return 1
    return 2 if field.name and headers.means(TIME, field.name) else 3


def _unit_s(
    field: Field,
    values: Signal,
    content: Content,
    fs_hz: float | None,
    duration_s: float,
    given: str | None,
) -> float:
    """Return the seconds in a unit of the times: the stated one, else the only one that fits."""
    if stated_s := 1.0 if field.holds is Cell.CLOCK else seconds_per(field.unit or ""):
        return stated_s
    if headers.means(SAMPLE, field.name):
        return 1 / (fs_hz or _no_rate(content))
    if given_s := seconds_per(given or ""):
        return given_s
    units_s = {1.0, 1e-3, *([1 / fs_hz] if fs_hz and not np.any(values % 1) else [])}
    step = np.median(np.diff(np.sort(values))) if len(values) > 1 else 0
    fitting = [unit_s for unit_s in units_s if SHORTEST_RR_S <= step * unit_s <= LONGEST_RR_S]
    if len(fitting) > 1:
        ends_s = {unit_s: values.max() * unit_s for unit_s in fitting}
        last_s = min(NEAR_THE_END * duration_s, duration_s - LONGEST_RR_S)
        fitting = [unit_s for unit_s, end_s in ends_s.items() if last_s <= end_s <= duration_s]
    # Without a rate, whole numbers may be samples all the same.
    if len(fitting) != 1 or (fitting != [1.0] and not fs_hz):
        raise RecordingError(
            f"{content.path} doesn't say whether it counts seconds, milliseconds or samples; "
            "head its times with time_s, time_ms or sample.",
            FailureCause.NO_RATE,
        )
    return fitting[0]


def _no_rate(content: Content) -> float:
    raise RecordingError(
        f"{content.path} counts samples, and nothing states their rate; give it with --fs HZ.",
        FailureCause.NO_RATE,
    )
