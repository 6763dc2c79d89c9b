"""Dates and times in their usual spellings, singly or as a column. No zone means UTC."""

import datetime
import enum
import functools
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from featurestore.errors import UsageError
from featurestore.readers.channels import Samples, Signal, in_memory

CLOCK = re.compile(
    r"(?:(?<=\d)t|\b)(\d{1,2}):(\d{1,2})(?::(\d{1,2})(?:[.,:](\d{1,9}))?)?(?!\d)"
    r"(?: ?([ap])\.? ?m\b\.?)?"
    r"(?: ?(?:z\b|(?:utc|gmt)?(?: ?([+-])(\d{1,2}):?(\d\d)?(?![\d/.-]))?))?"
)
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t_ -]?(\d\d)(\d\d)(\d\d)?(z|[+-]\d{4})?)?")
NUMBER_OR_WORD = re.compile(r"\d+|[^\W\d_]+")
# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTHS = (
    ("jan", "ene", "gen"),
    ("feb", "fev"),
    ("mar", "mrz", "maa", "mrt"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mag", "mei"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aou", "ago"),
    ("sep", "set"),
    ("oct", "okt", "ott", "out"),
    ("nov",),
    ("dec", "dez", "dic"),
)
FILLER = re.compile(
    r"st|nd|rd|th|of|at|de|um|uhr|t|[年月日]|(?:mon|tue|wed|thu|fri|sat|sun)(?:\w*day|s|rs?)?"
)
# POSIX's reading of a year in two digits: 69 is 1969, and 68 is 2068.
FIRST_TWO_DIGIT_YEAR = 1969
LONGEST_SPELLING = 80

# Split around the seconds, so that the rest is parsed once a minute and not once a sample.
STAMP = re.compile(r"(.{0,40}?\d:\d\d?):(\d\d?)(?:[.,:](\d+))?(.{0,20})")
# As Excel and PhysioNet shorten it.
MINUTES_AND_SECONDS = re.compile(r"(\d{1,2}):(\d\d)[.,](\d+)")
ELAPSED = re.compile(r"(?:(\d{1,4}) days?,? )?(\d{1,6}):(\d\d?)")
TRIMMED = " '\"[]"
ANY_DAY = "1970-01-01 "
AMBIGUOUS = "Its dates may be day-first or month-first, so the time of recording is left unknown."


class DateOrder(enum.StrEnum):
    """Which comes first in a date like 03/04/2024."""

    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"


def parse_time(text: str, order: DateOrder) -> datetime.datetime | None:
    """Return the moment in UTC (midnight for a bare date), or None where the text isn't one."""
    if len(text) > LONGEST_SPELLING:
        return None
    text = text.strip().lower()
    if compact := COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or 0}:{second or 0}{zone}"
    clock = CLOCK.search(text)
    midnight = _parse_date(
        f"{text[: clock.start()]} {text[clock.end() :]}" if clock else text, order
    )
    if midnight is None or clock is None:
        return midnight
    seconds = _seconds_after_midnight(clock)
    try:
        return None if seconds is None else midnight + datetime.timedelta(seconds=seconds)
    except OverflowError:
        return None


def parse_time_day_first(text: str) -> datetime.datetime | None:
    """Return the moment with the day first, or with the month first where only that is a date."""
    return parse_time(text, DateOrder.DAY_FIRST) or parse_time(text, DateOrder.MONTH_FIRST)


def possible_orders(texts: Iterable[str]) -> list[DateOrder]:
    """Return the orders that dates may be in: nobody puts the month first between points."""
    is_certain = all(re.match(r"\W*(?:\d{4}|\d\d?\.\d\d?\.\d)", text) for text in texts if text)
    return [DateOrder.DAY_FIRST] if is_certain else list(DateOrder)


def date_order_named(name: str | None) -> DateOrder | None:
    """Return the order that the option `--date-order` names, if it was given."""
    if name is not None and name.lower() not in tuple(DateOrder):
        raise UsageError(f"--date-order {name!r} is neither dmy nor mdy; give one of those.")
    return None if name is None else DateOrder(name.lower())


def _seconds_after_midnight(clock: re.Match[str]) -> float | None:
    hours, minutes, seconds, fraction, half, sign, zone_hours, zone_minutes = clock.groups()
    hour, minute, second = int(hours), int(minutes), int(seconds or 0)
    if hour > (12 if half else 23) or minute > 59 or second > 60:
        return None
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    if sign:
        zone = int(zone_hours) * 60 + int(zone_minutes or 0)
        minute -= zone if sign == "+" else -zone
    return hour * 3600 + minute * 60 + second + (float("0." + fraction) if fraction else 0)


@functools.lru_cache(maxsize=4096)
def _parse_date(text: str, order: DateOrder) -> datetime.datetime | None:
    unaccented = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    parts = [part for part in NUMBER_OR_WORD.findall(unaccented) if not FILLER.fullmatch(part)]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(numbers) < 2:
        return None
    if len(numbers) == 2:
        month = _month_named(next(part for part in parts if not part.isdecimal()))
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
    elif len(numbers[0]) == 4:
        year, month, day = numbers[0], int(numbers[1]), numbers[2]
    elif order is DateOrder.DAY_FIRST:
        year, month, day = numbers[2], int(numbers[1]), numbers[0]
    else:
        year, month, day = numbers[2], int(numbers[0]), numbers[1]
    if len(year) not in (2, 4) or len(day) > 2 or month > len(MONTHS):
        return None
    full_year = int(year)
    if len(year) == 2:
        full_year = FIRST_TWO_DIGIT_YEAR + (full_year - FIRST_TWO_DIGIT_YEAR) % 100
    try:
        return datetime.datetime(full_year, month, int(day), tzinfo=datetime.UTC)
    except ValueError:
        return None


def _month_named(word: str) -> int:
    return next((number for number, starts in enumerate(MONTHS, 1) if word.startswith(starts)), 0)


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
