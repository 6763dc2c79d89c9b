"""A column of clock times as seconds."""

import re
from collections.abc import Iterable

import numpy as np

from featurestore.readers.channels import Samples, Signal, in_memory
from featurestore.readers.dates import DateOrder, parse_time, possible_orders

# Split around the seconds, so that the rest is parsed once a minute and not once a sample.
STAMP = re.compile(r"(.{0,40}?\d:\d\d?):(\d\d?)(?:[.,:](\d+))?(.{0,20})")
# As Excel and PhysioNet shorten it.
MINUTES_AND_SECONDS = re.compile(r"(\d{1,2}):(\d\d)[.,](\d+)")
ELAPSED = re.compile(r"(?:(\d{1,4}) days?,? )?(\d{1,6}):(\d\d?)")
TRIMMED = " '\"[]"
ANY_DAY = "1970-01-01 "
AMBIGUOUS = "Its dates may be day-first or month-first, so the time of recording is left unknown."


def is_clock_time(cell: str) -> bool:
    """Return whether a cell is a time of day, a time elapsed, or a date with a time."""
    if ":" not in cell:
        return False
    minute, _ = _split(cell)
    return any(not np.isnan(_minute_s(minute, order)) for order in DateOrder)


def parse_clock(blocks: Iterable[list[str]]) -> Samples:
    """Return Unix time where the cells have a date, else seconds since the first midnight."""
    index_of_minute: dict[str, int] = {}
    minute_blocks, second_blocks = [np.empty(0, np.int32)], [np.empty(0)]
    for cells in blocks:
        minutes, seconds = np.empty(len(cells), np.int32), np.empty(len(cells))
        for row, cell in enumerate(cells):
            minute, seconds[row] = _split(cell)
            minutes[row] = index_of_minute.setdefault(minute, len(index_of_minute))
        minute_blocks.append(minutes)
        second_blocks.append(seconds)

    orders = possible_orders(minute for minute in index_of_minute if ":" in minute)
    readings = [np.array([_minute_s(text, order) for text in index_of_minute]) for order in orders]
    # The right order reads every date, and doesn't leap by a month at midnight.
    readings.sort(key=_implausibility)
    best, other = readings[0], readings[-1]
    stamps_s = best[np.concatenate(minute_blocks)] + np.concatenate(second_blocks)
    is_tie = _implausibility(best) == _implausibility(other)
    if is_tie and not np.array_equal(best, other, equal_nan=True):
        return in_memory(stamps_s - np.nanmin(best), (AMBIGUOUS,))
    return in_memory(_unwrapped(stamps_s))


def _split(cell: str) -> tuple[str, float]:
    cell = cell.strip(TRIMMED)
    if found := STAMP.fullmatch(cell):
        return found[1] + found[4], float(f"{found[2]}.{found[3] or 0}")
    if found := MINUTES_AND_SECONDS.fullmatch(cell):
        return f"0:{found[1]}", float(f"{found[2]}.{found[3]}")
    return cell, 0.0


def _minute_s(minute: str, order: DateOrder) -> float:
    if found := ELAPSED.fullmatch(minute):
        return ((int(found[1] or 0) * 24 + int(found[2])) * 60 + int(found[3])) * 60.0
    moment = parse_time(minute, order) or parse_time(ANY_DAY + minute, order)
    return moment.timestamp() if moment and ":" in minute else np.nan


def _implausibility(minutes_s: Signal) -> tuple[int, float]:
    valid_s = minutes_s[~np.isnan(minutes_s)]
    return -len(valid_s), float(np.ptp(valid_s)) if len(valid_s) else 0.0


def _unwrapped(stamps_s: Signal) -> Signal:
    """Return the stamps carried on past midnight, or past the hour where they show no hours."""
    valid = np.flatnonzero(~np.isnan(stamps_s))
    if len(valid) == 0 or stamps_s[valid].max() >= 86_400:
        return stamps_s
    cycle_s = 3_600 if stamps_s[valid].max() < 3_600 else 86_400
    wraps = np.cumsum(np.diff(stamps_s[valid]) < -0.9 * cycle_s)
    stamps_s[valid[1:]] += wraps * cycle_s
    return stamps_s
