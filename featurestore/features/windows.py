"""`windows`: the window-voting paper's lengths and heights, over runs of m RR intervals."""

from collections import namedtuple
from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FLOAT64, Column, FeatureSet, Parameter
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.measures import MS_PER_S
from featurestore.signal.delineation import window_voting
from featurestore.signal.delineation.waves import P_PEAK, Q_PEAK, R_PEAK, S_PEAK, T_PEAK
from featurestore.signal.qrs.pan_tompkins import FILTERS, pan_tompkins


class Quantity(NamedTuple):
    """Something that is measured for each RR interval."""

    unit: str
    table_row: int
    """Its row in the paper's Table 4."""
    lag: int
    """How many earlier intervals it needs. A window leaves out the values that reach before it."""
    words: str


QUANTITIES = {
    "rr": Quantity("ms", 1, 0, "the time from R to R"),
    "pp": Quantity("ms", 1, 1, "the time from P to P"),
    "pq": Quantity("ms", 1, 0, "the time from P to Q"),
    "pr": Quantity("ms", 1, 0, "the time from P to R"),
    "qs": Quantity("ms", 1, 1, "the time from Q to S"),
    "qt": Quantity("ms", 1, 1, "the time from Q to T"),
    "st": Quantity("ms", 1, 0, "the time from S to T"),
    "qt_over_rr": Quantity("ratio", 2, 1, "QT over the RR interval that holds the T wave"),
    "st_over_rr": Quantity("ratio", 3, 0, "ST over the RR interval that holds it"),
    "rr_change": Quantity("ms", 4, 1, "an RR interval less the one before"),
    "pp_change": Quantity("ms", 4, 2, "a PP interval less the one before"),
    "p": Quantity("mv", 5, 0, "the value at P"),
    "r": Quantity("mv", 5, 0, "the value at R"),
    "t": Quantity("mv", 5, 0, "the value at T"),
    "p_minus_q": Quantity("mv", 6, 0, "the value at P less that at Q"),
    "r_minus_s": Quantity("mv", 6, 0, "the value at R less that at S"),
    "t_minus_s": Quantity("mv", 6, 0, "the value at T less that at S"),
}
Interval = namedtuple("Interval", QUANTITIES)  # type: ignore[misc]
LAGS = tuple(quantity.lag for quantity in QUANTITIES.values())


class Statistics(NamedTuple):
    """What a window holds of each quantity; not finite where there are too few values."""

    min: float
    max: float
    mean: float
    sd: float


STATISTIC_WORDS = {"min": "Minimum", "max": "Maximum", "mean": "Mean", "sd": "Standard deviation"}
N_STATISTICS = len(Statistics._fields)

# The rows of Table 4 in each of the paper's subsets. FS1 to FS4 are our reconstruction.
SUBSET_ROWS = {
    "fs1": (1, 2, 3, 4),
    "fs2": (1, 2, 3, 4, 5),
    "fs3": (1, 2, 3, 5, 6),
    "fs4": (1, 6),
    "fs5": (1, 2, 3, 4, 5, 6),
}


def _columns(table_rows: tuple[int, ...]) -> list[Column]:
    return [
        Column(
            f"{name}_{statistic}_{each.unit}",
            f"{STATISTIC_WORDS[statistic]}, in the window, of {each.words}.",
        )
        for name, each in QUANTITIES.items()
        if each.table_row in table_rows
        for statistic in Statistics._fields
    ]


def _bound(name: str, which: str) -> list[Column]:
    return [Column(name, f"Time of the window's {which} R peak.", FLOAT64, is_feature=False)]


class Windows(NamedTuple):
    """The rows: the last axis of each field has an entry for each window."""

    start_s: Annotated[Floats, _bound("start_s", "first")]
    end_s: Annotated[Floats, _bound("end_s", "last")]
    summaries: Annotated[Floats, _columns(SUBSET_ROWS["fs5"])]
    """By [quantity, statistic, window]."""


COLUMNS = columns_of(Windows)


def measure_windows(
    segment: Segment,
    *,
    m: int,
    stride: int,
    filter: str,
    search: str,
    baseline_radius: int,
    qs_radius: int,
    pt_radius: int,
    fs_hz: float,
) -> Matrix:
    """Return a row for each window; none if the segment has no m intervals in a row."""
    if fs_hz:
        segment = segment.resampled(fs_hz)
    sign = -1.0 if segment.inverted else 1.0
    levelled = window_voting.remove_baseline(segment.bridged, segment.fs_hz, baseline_radius, sign)
    if filter != "default":
        segment = segment.with_beats(pan_tompkins(levelled, segment.fs_hz, filter))
    waves = window_voting.search_waves(
        levelled, segment.fs_hz, segment.beats, search, qs_radius, pt_radius
    )
    series = _per_interval(levelled, segment.fs_hz, waves.points, segment.intervals_s)
    firsts = window_starts(segment.intervals_s, m, stride)
    table = _table(series, firsts, m, segment.r_positions, segment.start_s, segment.fs_hz)
    return COLUMNS.rows(table)


@kernel
def _per_interval(signal: Floats, fs_hz: float, points: Indices, rr_s: Floats) -> Floats:
    """Return the quantities by [quantity, interval]. Before its lag, a quantity means nothing."""
    p, q, r, s, t = points[P_PEAK], points[Q_PEAK], points[R_PEAK], points[S_PEAK], points[T_PEAK]
    sample_ms = MS_PER_S / fs_hz
    series = np.empty((len(LAGS), len(rr_s)))
    for i in range(len(rr_s)):
        # Beat i opens the interval with its R, S and T. Beat i + 1 closes it with its P and Q.
        interval = Interval(  # type: ignore[call-arg]
            rr=rr_s[i] * MS_PER_S,
            pp=(p[i + 1] - p[i]) * sample_ms,
            pq=(q[i + 1] - p[i + 1]) * sample_ms,
            pr=(r[i + 1] - p[i + 1]) * sample_ms,
            qs=(s[i] - q[i]) * sample_ms,
            qt=(t[i] - q[i]) * sample_ms,
            st=(t[i] - s[i]) * sample_ms,
            qt_over_rr=(t[i] - q[i]) / fs_hz / rr_s[i],
            st_over_rr=(t[i] - s[i]) / fs_hz / rr_s[i],
            rr_change=(rr_s[i] - rr_s[i - 1]) * MS_PER_S,
            pp_change=(p[i + 1] - 2 * p[i] + p[i - 1]) * sample_ms,
            p=signal[p[i + 1]],
            r=signal[r[i]],
            t=signal[t[i]],
            p_minus_q=signal[p[i + 1]] - signal[q[i + 1]],
            r_minus_s=signal[r[i]] - signal[s[i]],
            t_minus_s=signal[t[i]] - signal[s[i]],
        )
        for quantity in range(len(LAGS)):
            series[quantity, i] = interval[quantity]
    return series


@kernel
def window_starts(intervals: Floats, m: int, stride: int) -> Indices:
    """Return the first interval of each window. None holds a gap, and each gap starts afresh."""
    firsts = np.empty(len(intervals), np.int64)
    count = first = 0
    for last in range(len(intervals)):
        if np.isnan(intervals[last]):
            first = last + 1
        elif last - first + 1 == m:
            firsts[count] = first
            count += 1
            first += stride
    return firsts[:count]


@kernel
def _table(
    series: Floats, firsts: Indices, m: int, r_positions: Floats, start_s: float, fs_hz: float
) -> Floats:
    """Return each window's bounds and the four statistics of each quantity, flattened."""
    starts_s, ends_s = np.empty(len(firsts)), np.empty(len(firsts))
    summaries = np.empty((len(LAGS), N_STATISTICS, len(firsts)))
    for window, first in enumerate(firsts):
        starts_s[window] = start_s + r_positions[first] / fs_hz
        ends_s[window] = start_s + r_positions[first + m] / fs_hz
        for quantity, lag in enumerate(LAGS):
            statistics = _statistics(series[quantity, first + lag : first + m])
            for i in range(N_STATISTICS):
                summaries[quantity, i, window] = statistics[i]
    return flatten(Windows(start_s=starts_s, end_s=ends_s, summaries=summaries))


@kernel
def _statistics(values: Floats) -> Statistics:
    least, greatest, total, squares = np.inf, -np.inf, 0.0, 0.0
    for i in range(len(values)):
        least, greatest = min(least, values[i]), max(greatest, values[i])
        total += values[i]
    mean = total / len(values)
    for i in range(len(values)):
        squares += (values[i] - mean) ** 2
    sd = np.sqrt(squares / max(len(values) - 1, 0))
    return Statistics(min=least, max=greatest, mean=mean, sd=sd)


def _radius(name: str, value: int, purpose: str) -> Parameter:
    description = f"Radius, in samples at 300 Hz, of the moving average that {purpose}."
    return Parameter(name, value, description, minimum=0, maximum=600)


WINDOWS = FeatureSet(
    name="windows",
    version=2,
    description=(
        "The features of the [window-voting paper](references.md#window-voting): four statistics "
        "of 17 intervals and amplitudes, over m RR intervals in a row. P, Q, S and T are the "
        "peaks that its searches find; values are those of the upright signal less its baseline "
        "wander. No window spans a gap or two segments. The subsets are the paper's Table 4, of "
        "which fs1 to fs4 are our reconstruction."
    ),
    grain="window",
    function=measure_windows,
    columns=COLUMNS,
    parameters=(
        Parameter("m", 9, "RR intervals in a window.", minimum=1, maximum=10_000),
        Parameter(
            "stride",
            3,
            "Intervals from one window to the next; the paper doesn't say.",
            minimum=1,
            maximum=10_000,
        ),
        Parameter(
            "filter",
            "default",
            "Our own beat detector, or Pan-Tompkins behind one of the paper's filters.",
            choices=("default", *FILTERS),
        ),
        Parameter(
            "search",
            "minmax",
            "How P, Q, S and T are found (Table 3).",
            choices=tuple(window_voting.SEARCHES),
        ),
        _radius(
            "baseline_radius", window_voting.BASELINE_RADIUS, "is subtracted as baseline wander"
        ),
        _radius("qs_radius", window_voting.QS_RADIUS, "smooths for Q and S"),
        _radius("pt_radius", window_voting.PT_RADIUS, "smooths for P and T"),
        Parameter(
            "fs_hz",
            0,
            "Rate to resample to first (Table 1); 0 keeps the recording's.",
            choices=(0, 75, 150, 300),
        ),
    ),
    subsets={name: [each.name for each in _columns(rows)] for name, rows in SUBSET_ROWS.items()},
)
