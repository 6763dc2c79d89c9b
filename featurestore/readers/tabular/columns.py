"""Columns of numbers as a recording: which is the time, which are signals, and at what rate."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from featurestore.readers.channels import Channel, Contents, Samples, Signal, in_memory, with_gaps
from featurestore.readers.leads import ChannelKind, is_common_name, kind_of
from featurestore.readers.limits import HIGHEST_RATE_HZ, LOWEST_RATE_HZ
from featurestore.readers.tabular import headers
from featurestore.readers.tabular.sampling_rate import Timebase, UnevenTimesError, fit_timebase
from featurestore.readers.units import is_same_rate, seconds_per

# ECG is sampled at 50 Hz to 5 kHz: a range so narrow that only one unit of time can fit.
SHORTEST_PERIOD_S, LONGEST_PERIOD_S = 1 / 5_050, 1 / 49.5
TIME_UNITS_S = {"seconds": 1, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
# From 1980 to 2100. Smaller stamps count from the start of the recording or of the device.
EARLIEST_UNIX_S, LATEST_UNIX_S = 3.2e8, 4.1e9
# A counter that wraps around, even after 16, rises at nine steps in ten.
RISING_SHARE = 0.9
# Enough to tell stamps from a signal, and their unit even where they are rounded to seconds.
TELLING_SAMPLES = 50_000
# Some programs head a column with the patient: "Ann Lee", "LEE^ANN", or a year of birth.
LIKE_A_PERSON = re.compile(r"[A-Z][a-z]+,? [A-Z][a-z]+|\w\^\w|(?<!\d)(?:19|20)\d\d(?!\d)")
# Samples without a stamp are left out. More than this share, and the stamps aren't theirs.
MOST_UNSTAMPED = 0.01
CONTRADICTED = "Its time column contradicts the rate that it states, and is believed."

Value = TypeVar("Value")


class NumericColumn(NamedTuple):
    """A column. `name` is empty where it has none; `is_clock` marks dates or times of day."""

    name: str
    unit: str | None
    open: Callable[[], Samples]
    is_clock: bool = False


class Stated(NamedTuple):
    """What a file says beside its columns."""

    fs_hz: float | None = None
    unit: str | None = None
    lead: str | None = None
    recorded_at: datetime.datetime | None = None


class _Timing(NamedTuple):
    timebase: Timebase
    has_stamp: np.typing.NDArray[np.bool_]
    origin: str


def the_one(values: Iterable[Value]) -> Value | None:
    """Return the value that all have, or None where they disagree or there are none."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def is_time(column: NumericColumn) -> bool:
    """Return whether a column's heading or content shows it to be the time."""
    if column.is_clock or headers.means(headers.TIME, column.name):
        return True
    is_signal = kind_of(column.name) is ChannelKind.OTHER_SIGNAL
    return not is_signal and seconds_per(column.unit or "") is not None


def contents_of(
    format_name: str,
    origin: str,
    columns: Sequence[NumericColumn],
    stated: Stated,
    trusted: bool = True,
) -> Contents:
    """Return the recording in columns of one length.

    Args:
        format_name: As `Contents` has it.
        origin: Likewise.
        columns: In the file's order.
        stated: What holds for columns that don't say otherwise.
        trusted: Whether the names are surely those of columns, and not the words of a title.
    """
    columns = [column._replace(open=functools.cache(column.open)) for column in columns]
    times, signals = _sort_out(columns)
    timing_of, own_time = functools.cache(_timing), _own_times(columns, signals)
    stated_hz = stated.fs_hz or _rate_in_column(columns)
    trusted = trusted or (len(columns) > 1 and any(_is_known(column) for column in columns))
    channels, notes, rate_origin, no_rate_because = [], [], None, None
    for number, column in enumerate(signals, 1):
        own_times = [own_time[column]] if column in own_time else times
        timing, problem = _first_timing(column, own_times, timing_of)
        fs_hz = stated_hz
        if timing and not (fs_hz and is_same_rate(timing.timebase.fs_hz, fs_hz)):
            if fs_hz:
                notes.append(CONTRADICTED)
            fs_hz, rate_origin = timing.timebase.fs_hz, timing.origin
        if problem:
            notes.append(f"Its time column {problem}, and is ignored.")
            no_rate_because = f"its time column {problem}"

        name = column.name or (stated.lead if len(signals) == 1 else None) or f"column {number}"
        is_shown = is_common_name(name) or (trusted and not LIKE_A_PERSON.search(name))
        channels.append(
            Channel(
                name if is_shown else f"column {number}",
                column.unit or stated.unit,
                fs_hz,
                functools.partial(_placed, column, timing) if timing else column.open,
                None if is_shown else name,
            )
        )
    recorded_at, start_notes = _start(times)
    return Contents(
        format_name,
        channels,
        origin,
        rate_origin,
        recorded_at or stated.recorded_at,
        (*dict.fromkeys(notes), *start_notes),
        no_rate_because,
    )


def _is_known(column: NumericColumn) -> bool:
    is_time_heading = headers.snake_case(column.name) in ("t", "time", "timestamp")
    return is_time_heading or bool(column.name and is_common_name(column.name))


def _sort_out(columns: Sequence[NumericColumn]) -> tuple[list[NumericColumn], list[NumericColumn]]:
    """Return the columns that may give the time, the likeliest first, and the signals."""
    times, counters, signals = [], [], []
    is_headed = any(column.name for column in columns)
    for position, column in enumerate(columns):
        is_index = headers.means(headers.INDEX, column.name) and (is_headed or position == 0)
        is_at_edge = position in (0, 1, len(columns) - 1) and kind_of(column.name) > ChannelKind.ECG
        if is_time(column):
            times.append(column)
        elif headers.means(headers.RATE, column.name) or headers.is_id(column.name):
            continue
        elif len(columns) > 1 and (is_index or is_at_edge) and rises(_beginning(column)):
            # pandas heads its index with nothing, whether it numbers rows or holds seconds.
            is_whole = not np.any(_beginning(column) % 1 > 0)
            if not (is_index and is_headed and (column.name or is_whole)):
                counters.append(column)
        else:
            signals.append(column)
    # A device's own count of time is steadier than the clock of the phone that logged it.
    times.sort(key=lambda column: (column.is_clock, column.unit is None))
    return times + counters, signals


def _beginning(column: NumericColumn) -> Signal:
    return column.open().first(TELLING_SAMPLES)


def rises(values: Signal) -> bool:
    """Return whether values count or keep time, as no signal does."""
    values = values[~np.isnan(values)]
    rising, falling = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    return bool(rising > RISING_SHARE * len(values) or (falling == 0 and rising > len(values) / 20))


def _own_times(
    columns: Sequence[NumericColumn], signals: Sequence[NumericColumn]
) -> dict[NumericColumn, NumericColumn]:
    """Return the time before each later signal of a table that goes time, signal, time, signal."""
    first = columns.index(signals[0]) if signals else 0
    if not any(map(is_time, columns[:first])):
        return {}
    own_time, latest = {}, None
    for column in columns[first : columns.index(signals[-1]) + 1]:
        if is_time(column) and rises(_beginning(column)):
            latest = column
        elif latest:
            own_time[column] = latest
    return own_time


def _first_timing(
    signal: NumericColumn,
    times: Sequence[NumericColumn],
    timing_of: Callable[[NumericColumn], _Timing | str],
) -> tuple[_Timing | None, str | None]:
    """Return a signal's timing from the first column that has one, or why a named one has none."""
    problems = []
    for column in times:
        timing = timing_of(column)
        if isinstance(timing, _Timing) and _stamps_nearly_all(timing, signal):
            return timing, None
        if is_time(column):
            problems.append(timing if isinstance(timing, str) else "is empty beside many samples")
    return None, next(iter(problems), None)


def _timing(column: NumericColumn) -> _Timing | str:
    """Return a column's timing, or why it has none."""
    stamps = column.open().whole()
    has_stamp = ~np.isnan(stamps)
    try:
        seconds, unit_name = _unit_of(column, stamps[has_stamp])
        timebase = fit_timebase(stamps[has_stamp] * seconds)
    except UnevenTimesError as error:
        return str(error)
    if not LOWEST_RATE_HZ <= timebase.fs_hz <= HIGHEST_RATE_HZ:
        return f"gives {timebase.fs_hz:.3g} Hz, which no ECG has"
    origin = f"the time column, taken as {unit_name}" if unit_name else "the time column"
    return _Timing(timebase, has_stamp, origin)


def _stamps_nearly_all(timing: _Timing, signal: NumericColumn) -> bool:
    if np.mean(~timing.has_stamp) <= MOST_UNSTAMPED:
        return True
    has_sample = ~np.isnan(signal.open().whole())
    return bool(np.mean(has_sample & ~timing.has_stamp) <= MOST_UNSTAMPED)


def _unit_of(column: NumericColumn, stamps: Signal) -> tuple[float, str | None]:
    """Return the seconds in a unit of the column, and the unit's name if it was inferred."""
    if len(stamps) < 2 or np.abs(stamps).max() > LATEST_UNIX_S * 1e9:
        raise UnevenTimesError("holds no times")
    if seconds := 1.0 if column.is_clock else seconds_per(column.unit or ""):
        return seconds, None
    steps = np.diff(stamps)
    step = float(np.median(steps))
    if np.mean(steps <= 0) > 1 - RISING_SHARE:
        step = float(stamps[-1] - stamps[0]) / len(steps)
    for name, seconds in TIME_UNITS_S.items():
        if not SHORTEST_PERIOD_S < step * seconds < LONGEST_PERIOD_S:
            continue
        is_unix = EARLIEST_UNIX_S < stamps[0] * seconds < LATEST_UNIX_S
        # Under a heading that doesn't say time, numbers that repeat may be those of packets.
        by_one = steps == 1 if is_time(column) else (steps == 0) | (steps == 1)
        counts_rows = np.mean(by_one) > RISING_SHARE and np.all(stamps == np.rint(stamps))
        if counts_rows and not is_unix:
            raise UnevenTimesError("may count samples or milliseconds")
        return seconds, name
    raise UnevenTimesError("runs backwards" if step < 0 else "has steps that fit no unit of time")


def _start(times: Sequence[NumericColumn]) -> tuple[datetime.datetime | None, tuple[str, ...]]:
    for column in sorted(times, key=lambda column: not column.is_clock):
        samples = column.open()
        if samples.notes and column.is_clock:
            return None, samples.notes
        stamps = samples.first(TELLING_SAMPLES)
        stamps = stamps[~np.isnan(stamps)]
        with contextlib.suppress(UnevenTimesError):
            if start := moment_at(_unit_of(column, stamps)[0] * stamps[0]):
                return start, ()
    return None, ()


def moment_at(stamp_s: float) -> datetime.datetime | None:
    """Return the moment of a stamp that is Unix time, and not a count from some start."""
    is_unix = EARLIEST_UNIX_S < stamp_s < LATEST_UNIX_S
    return datetime.datetime.fromtimestamp(stamp_s, datetime.UTC) if is_unix else None


def _rate_in_column(columns: Sequence[NumericColumn]) -> float | None:
    for column in columns:
        if headers.means(headers.SAMPLING_RATE, column.name):
            values = _beginning(column)
            rates_hz = np.unique(values[~np.isnan(values)])
            if len(rates_hz) == 1:
                return float(rates_hz[0])
    return None


def _placed(column: NumericColumn, timing: _Timing) -> Samples:
    """Return a column's samples, each where its stamp puts it."""
    samples = column.open()
    if not timing.has_stamp.all():
        samples = in_memory(samples.whole()[timing.has_stamp], samples.notes)
    timebase = timing.timebase
    return with_gaps(samples, timebase.first_rows.tolist(), timebase.first_samples.tolist())
