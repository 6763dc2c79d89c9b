"""Lists of RR intervals, as chest straps and HRV programs export them: beats with no signal."""

import re

import numpy as np

from featurestore.readers.channels import Beats, Contents, Samples, Signal
from featurestore.readers.errors import RecordingError
from featurestore.readers.leads import ChannelKind, kind_of
from featurestore.readers.likeness import LIKE_AN_ECG, ecg_likeness
from featurestore.readers.options import INTERVAL_UNITS, ReadOptions
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.columns import moment_at, rises
from featurestore.readers.tabular.layout import Cell, Field, TableLayout
from featurestore.readers.tabular.lines import TableText, open_column
from featurestore.readers.units import seconds_per

# Without a signal, times are counted in milliseconds.
BEAT_RATE_HZ = 1000.0
INTERVAL = re.compile(
    r"(?:ecg_)?(?:r_?r_?i?|ibi|nni?|inter_?beat)s?(?:_?(?:interval|intervall|data|series)s?)?"
)
BESIDE_INTERVALS = re.compile(r"\w*(?:artifact|artefact|offline|contact|valid|beat|flag|error)\w*")
# Where the median interval may lie. "RR" is also the respiratory rate, which lies in neither.
SECONDS_BY_RANGE = {(0.2, 3.0): 1.0, (200.0, 3000.0): 1e-3}
FEWEST_INTERVALS = 10
JUDGED_INTERVALS = 20_000
# Stamps come with their packet, up to a second or two late. More time than that was lost.
SHORTEST_LOSS_S = 3.0
# With a row a second, and not a row a beat, the stamps run ahead of the intervals or behind.
MOST_DRIFT = 0.05
LOST_BEATS = "Some intervals are missing, by its time column or its empty cells, and are gaps."


def interval_column(text: TableText, layout: TableLayout, options: ReadOptions) -> int | None:
    """Return the column of intervals: under such a heading, or bare with `--unit ms` or `s`."""
    fields = layout.fields
    numeric = [i for i, field in enumerate(fields) if field.holds is Cell.NUMBER]
    headed = [i for i in numeric if headers.means(INTERVAL, fields[i].name)]
    if headed:
        others = (field for i, field in enumerate(fields) if i not in headed)
        return headed[0] if all(map(_may_stand_beside, others)) else None
    if options.unit not in INTERVAL_UNITS or not 0 < len(numeric) <= 2:
        return None
    index, field = numeric[-1], fields[numeric[-1]]
    is_ecg = field.name and kind_of(field.name) <= ChannelKind.ECG
    if is_ecg or (field.unit and not seconds_per(field.unit)):
        return None
    if len(numeric) == 2 and not rises(open_column(text, layout, numeric[0]).whole()):
        return None
    is_alone = len(fields) == 1 and options.fs is None
    samples = open_column(text, layout, index)
    return index if is_alone or looks_like_intervals(samples, options.fs) else None


def looks_like_intervals(samples: Samples, fs_hz: float | None) -> str | None:
    """Return "ms" or "s" where numbers are of the size of RR intervals, and vary as those do."""
    values = samples.first(JUDGED_INTERVALS)
    values = values[~np.isnan(values)]
    unit_s = _unit_s(values)
    if unit_s is None or len(values) < FEWEST_INTERVALS:
        return None
    rr_s = values * unit_s
    # An ECG in a converter's counts may be of that size too, but it moves in small steps.
    if np.mean((rr_s > 0.2) & (rr_s < 3)) < 0.95 or np.median(np.abs(np.diff(rr_s))) < 0.002:
        return None
    if fs_hz and 20 <= fs_hz <= 1e5 and ecg_likeness(samples, fs_hz) >= LIKE_AN_ECG:
        return None
    return "s" if unit_s == 1 else "ms"


def read_intervals(
    text: TableText, layout: TableLayout, index: int, options: ReadOptions
) -> Contents:
    """Return the beats, the first of them at the start."""
    field, samples = layout.fields[index], open_column(text, layout, index)
    values = samples.whole()
    is_valid = values > 0
    unit_s = _unit_s(values[is_valid])
    is_bare = not headers.means(INTERVAL, field.name)
    stated_s = seconds_per(field.unit or (options.unit if is_bare else None) or "")
    if unit_s is None or stated_s not in (None, unit_s) or np.mean(is_valid) < 0.5:
        raise RecordingError(
            f"{text.path} has numbers that aren't RR intervals in "
            f"{'seconds or milliseconds' if stated_s is None else field.unit or options.unit}; "
            "check their unit, or if they are a signal, give --fs HZ and a unit of voltage."
        )
    if np.count_nonzero(is_valid) < 2 or values[is_valid].max() * unit_s > 86_400:
        raise RecordingError(
            f"{text.path} has under two RR intervals, or one of over a day; check it."
        )

    rr_s = np.where(is_valid, values * unit_s, np.median(values[is_valid]) * unit_s)
    stamps_s = _stamps_s(text, layout, index, rr_s)
    lost_s = np.zeros(len(rr_s)) if stamps_s is None else _lost_s(stamps_s, rr_s, text.path)
    # Each interval may follow a gap, which runs from the beat before it to its own first.
    steps_s = np.column_stack([lost_s, rr_s]).ravel()
    is_gap = np.column_stack([lost_s > 0, ~is_valid]).ravel()[steps_s > 0]
    time_s = np.concatenate([[0.0], np.cumsum(steps_s[steps_s > 0])]).round(9)
    gaps_s = np.column_stack([time_s[:-1], time_s[1:]])[is_gap]

    beats = Beats(time_s, BEAT_RATE_HZ, gaps_s=gaps_s, uses_unit=is_bare)
    start = None if stamps_s is None else moment_at(stamps_s[0])
    notes = (*samples.notes, *[LOST_BEATS] * bool(len(gaps_s)))
    return Contents("RR intervals", [], "the intervals", None, start, notes, beats=beats)


def _may_stand_beside(field: Field) -> bool:
    """Return whether a column belongs in a list of beats, and not in one of patients or samples."""
    if field.holds in (Cell.CLOCK, Cell.DATE, Cell.MISSING) or len(set(field.sample)) == 1:
        return True
    if field.holds is Cell.TEXT:
        return len(set(field.sample)) <= len(field.sample) / 2
    if headers.is_id(field.name) or (field.name and kind_of(field.name) <= ChannelKind.ECG):
        return False
    patterns = (headers.TIME, headers.INDEX, BESIDE_INTERVALS)
    is_known = any(headers.means(pattern, field.name) for pattern in patterns)
    return is_known or bool(re.fullmatch(r"(?i)hrv?|heart[ _]?rate|bpm", field.name))


def _unit_s(values: Signal) -> float | None:
    median = np.median(values.clip(-1e9, 1e9)) if len(values) else 0
    return next((s for (low, high), s in SECONDS_BY_RANGE.items() if low <= median <= high), None)


def _stamps_s(text: TableText, layout: TableLayout, index: int, rr_s: Signal) -> Signal | None:
    """Return each interval's time in seconds, if a column has it."""
    for position, field in enumerate(layout.fields):
        is_named = headers.means(headers.TIME, field.name) or not field.name
        is_time = field.holds is Cell.CLOCK or (field.holds is Cell.NUMBER and is_named)
        if position == index or not is_time:
            continue
        stamps = open_column(text, layout, position).whole()
        if len(stamps) != len(rr_s) or not np.all(np.abs(stamps) < 1e19):
            continue
        steps = np.diff(stamps)
        if (np.all(steps == 1) and not field.name) or np.any(steps < 0) or not np.any(steps):
            continue
        if unit_s := 1.0 if field.holds is Cell.CLOCK else seconds_per(field.unit or ""):
            return stamps * unit_s
        # Seconds, or a power of a thousand less.
        power = round(np.log10(np.median(steps[steps > 0]) / np.median(rr_s)) / 3)
        return stamps / 1000.0 ** min(max(power, 0), 3)
    return None


def _lost_s(stamps_s: Signal, rr_s: Signal, path: str) -> Signal:
    """Return the time that was lost before each interval."""
    # A list may stamp an interval's first beat or its last. The one that fits has the steady lag.
    lags = (stamps_s - np.cumsum(rr_s), stamps_s - np.cumsum(rr_s) + rr_s)
    lag_s = min(lags, key=lambda lag: float(np.abs(np.diff(lag)).sum()))
    # A late packet is no loss if those after it catch up.
    rises_s = np.diff(np.minimum.accumulate(lag_s[::-1])[::-1], prepend=lag_s.min())
    lost_s = np.where(rises_s >= SHORTEST_LOSS_S, rises_s, 0.0)
    if abs(lag_s[-1] - lag_s[0] - lost_s.sum()) > MOST_DRIFT * rr_s.sum() + SHORTEST_LOSS_S:
        raise RecordingError(
            f"{path} has RR intervals that don't add up to its time column, as when it has a row "
            "a second; export a row for each beat."
        )
    return lost_s
