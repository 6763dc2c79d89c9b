"""`windows`: the window-voting paper's lengths and heights, over runs of m RR intervals."""

from typing import NamedTuple

import numpy as np

from featurestore.features.declaration import FLOAT64, Column, FeatureSet, Parameter
from featurestore.features.measures import MS_PER_S, durations_ms, mean_and_sd, values_at
from featurestore.features.segment import Segment
from featurestore.signal import searches
from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.jit import kernel
from featurestore.signal.pan_tompkins import FILTERS, pan_tompkins
from featurestore.signal.waves import Waves


class Quantity(NamedTuple):
    """Something that is measured for each RR interval."""

    name: str
    unit: str
    table_row: int
    """Its row in the paper's Table 4."""
    lag: int
    """How many earlier intervals it needs. A window leaves out the values that reach before it."""
    words: str


QUANTITIES = (
    Quantity("rr", "ms", 1, 0, "the time from R to R"),
    Quantity("pp", "ms", 1, 1, "the time from P to P"),
    Quantity("pq", "ms", 1, 0, "the time from P to Q"),
    Quantity("pr", "ms", 1, 0, "the time from P to R"),
    Quantity("qs", "ms", 1, 1, "the time from Q to S"),
    Quantity("qt", "ms", 1, 1, "the time from Q to T"),
    Quantity("st", "ms", 1, 0, "the time from S to T"),
    Quantity("qt_over_rr", "ratio", 2, 1, "QT over the RR interval that holds the T wave"),
    Quantity("st_over_rr", "ratio", 3, 0, "ST over the RR interval that holds it"),
    Quantity("rr_change", "ms", 4, 1, "an RR interval less the one before"),
    Quantity("pp_change", "ms", 4, 2, "a PP interval less the one before"),
    Quantity("p", "mv", 5, 0, "the value at P"),
    Quantity("r", "mv", 5, 0, "the value at R"),
    Quantity("t", "mv", 5, 0, "the value at T"),
    Quantity("p_minus_q", "mv", 6, 0, "the value at P less that at Q"),
    Quantity("r_minus_s", "mv", 6, 0, "the value at R less that at S"),
    Quantity("t_minus_s", "mv", 6, 0, "the value at T less that at S"),
)
LAGS = np.array([quantity.lag for quantity in QUANTITIES])
STATISTICS = {"min": "Least", "max": "Greatest", "mean": "Mean", "sd": "Standard deviation"}
N_STATISTICS = len(STATISTICS)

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
        Column(f"{each.name}_{statistic}_{each.unit}", f"{word}, in the window, of {each.words}.")
        for each in QUANTITIES
        if each.table_row in table_rows
        for statistic, word in STATISTICS.items()
    ]


FEATURE_COLUMNS = _columns(SUBSET_ROWS["fs5"])
FEATURE_NAMES = [column.name for column in FEATURE_COLUMNS]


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
) -> dict[str, Floats]:
    """Return a row for each window; none if the segment has no m intervals in a row."""
    if fs_hz:
        segment = segment.resampled(fs_hz)
    levelled = searches.remove_baseline(segment.bridged, segment.fs_hz, baseline_radius)
    if segment.inverted:
        np.negative(levelled, out=levelled)
    if filter != "default":
        segment = segment.with_beats(pan_tompkins(levelled, segment.fs_hz, filter))
    waves = searches.search_waves(
        levelled, segment.fs_hz, segment.beats, search, qs_radius, pt_radius
    )
    series = _per_interval(levelled, segment.fs_hz, waves, segment.intervals_s * MS_PER_S)
    firsts = window_starts(segment.intervals_s, m, stride)
    statistics = _summarise(np.array([series[each.name] for each in QUANTITIES]), LAGS, firsts, m)
    r_peak_s = segment.start_s + segment.r_positions / segment.fs_hz
    columns = dict(zip(FEATURE_NAMES, statistics, strict=True))
    return columns | {"start_s": r_peak_s[firsts], "end_s": r_peak_s[firsts + m]}


def _per_interval(signal: Floats, fs_hz: float, waves: Waves, rr_ms: Floats) -> dict[str, Floats]:
    """Return each quantity for each interval: R, S and T open it, and P and Q close it."""
    r, s, t = waves.r_peak[:-1], waves.s_peak[:-1], waves.t_peak[:-1]
    p, q = waves.p_peak[1:], waves.q_peak[1:]
    earlier_p, earlier_q = waves.p_peak[:-1], waves.q_peak[:-1]
    pp_ms = durations_ms(earlier_p, p, fs_hz)
    qt_ms, st_ms = durations_ms(earlier_q, t, fs_hz), durations_ms(s, t, fs_hz)
    p_mv, q_mv, r_mv, s_mv, t_mv = (values_at(signal, peaks) for peaks in (p, q, r, s, t))
    return {
        "rr": rr_ms,
        "pp": pp_ms,
        "pq": durations_ms(p, q, fs_hz),
        "pr": durations_ms(p, waves.r_peak[1:], fs_hz),
        "qs": durations_ms(earlier_q, s, fs_hz),
        "qt": qt_ms,
        "st": st_ms,
        "qt_over_rr": qt_ms / rr_ms,
        "st_over_rr": st_ms / rr_ms,
        "rr_change": _changes(rr_ms),
        "pp_change": _changes(pp_ms),
        "p": p_mv,
        "r": r_mv,
        "t": t_mv,
        "p_minus_q": p_mv - q_mv,
        "r_minus_s": r_mv - s_mv,
        "t_minus_s": t_mv - s_mv,
    }


@kernel
def _changes(values: Floats) -> Floats:
    changes = np.empty(len(values))
    for i in range(len(values)):
        changes[i] = values[i] - values[i - 1] if i else np.nan
    return changes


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
def _summarise(series: Floats, lags: Indices, firsts: Indices, m: int) -> Floats:
    """Return the four statistics of each quantity, by [column, window]."""
    table = np.empty((len(series) * N_STATISTICS, len(firsts)))
    for quantity in range(len(series)):
        row = quantity * N_STATISTICS
        for window, first in enumerate(firsts):
            values = series[quantity, first + lags[quantity] : first + m]
            least, greatest = np.inf, -np.inf
            for value in values:
                least = value if value < least else least
                greatest = value if value > greatest else greatest
            table[row, window], table[row + 1, window] = least, greatest
            table[row + 2, window], table[row + 3, window], _ = mean_and_sd(values)
    return table


def _radius(name: str, value: int, purpose: str) -> Parameter:
    description = f"Radius, in samples at 300 Hz, of the moving average that {purpose}."
    return Parameter(name, value, description, minimum=0, maximum=600)


WINDOWS = FeatureSet(
    name="windows",
    version=1,
    description=(
        "The features of the window-voting paper: four statistics of 17 lengths and heights, over "
        "m RR intervals in a row. P, Q, S and T are the peaks that its searches find; values are "
        "those of the upright signal less its baseline. No window spans a gap or two segments. The "
        "subsets are the paper's Table 4, of which fs1 to fs4 are our reconstruction."
    ),
    grain="window",
    function=measure_windows,
    columns=(
        Column("start_s", "Time of the window's first R peak.", FLOAT64, is_feature=False),
        Column("end_s", "Time of the window's last R peak.", FLOAT64, is_feature=False),
        *FEATURE_COLUMNS,
    ),
    parameters=(
        Parameter("m", 9, "RR intervals in a window.", minimum=1, maximum=10_000),
        Parameter(
            "stride",
            1,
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
            choices=tuple(searches.SEARCHES),
        ),
        _radius("baseline_radius", searches.BASELINE_RADIUS, "is subtracted as the baseline"),
        _radius("qs_radius", searches.QS_RADIUS, "smooths for Q and S"),
        _radius("pt_radius", searches.PT_RADIUS, "smooths for P and T"),
        Parameter(
            "fs_hz",
            0,
            "Rate to resample to first (Table 1); 0 keeps the recording's.",
            choices=(0, 75, 150, 300),
        ),
    ),
    subsets={name: [each.name for each in _columns(rows)] for name, rows in SUBSET_ROWS.items()},
)
