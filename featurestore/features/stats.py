"""`stats`: the thesis's 89 features, which are a count and eleven statistics of eight series."""

from collections import namedtuple
from typing import NamedTuple

import numpy as np

from featurestore.features.declaration import INT32, Column, FeatureSet, Parameter
from featurestore.features.measures import MS_PER_S, Points, durations_ms, points_of
from featurestore.features.rows import Matrix
from featurestore.features.segment import CLEAN_BAND, Segment
from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import correlation, quantile, quantile_of_sorted, sorted_values
from featurestore.signal.waves import P_OFFSET, P_ONSET, QRS_OFFSET, QRS_ONSET, T_OFFSET, T_ONSET


class Summary(NamedTuple):
    """The statistics of the thesis's Table B.3."""

    min: float
    max: float
    mean: float
    median: float
    p25: float
    p75: float
    p99: float
    range: float
    sd: float
    skewness: float
    kurtosis: float


STATISTIC_WORDS = {
    "min": "Least",
    "max": "Greatest",
    "mean": "Mean",
    "median": "Median",
    "p25": "25th percentile",
    "p75": "75th percentile",
    "p99": "99th percentile",
    "range": "Range",
    "sd": "Standard deviation (over n)",
    "skewness": "Skewness",
    "kurtosis": "Excess kurtosis",
}
UNITLESS = ("skewness", "kurtosis")

# Each series' unit, and what it holds.
SERIES = {
    "p_wave": ("_ms", "the P waves' lengths, onset to offset"),
    "qrs": ("_ms", "the QRS complexes' lengths, onset to offset"),
    "t_wave": ("_ms", "the T waves' lengths, onset to offset"),
    "pr": ("_ms", "the times from P onset to QRS onset"),
    "rr": ("_ms", "the RR intervals"),
    "rt": ("_ms", "the times from QRS onset to T onset"),
    "beat_correlation": ("", "the correlations of each beat with the next"),
    "signal": ("_mv", "the filtered samples outside gaps"),
}
Series = namedtuple("Series", SERIES)  # type: ignore[misc]

COLUMNS = (
    Column("beat_count", "Number of QRS complexes.", INT32),
    *(
        Column(
            f"{series}_{statistic}{'' if statistic in UNITLESS else unit}",
            f"{STATISTIC_WORDS[statistic]} of {words}.",
        )
        for series, (unit, words) in SERIES.items()
        for statistic in Summary._fields
    ),
)
NAMES = [column.name for column in COLUMNS]
N_COLUMNS = len(COLUMNS)

# The shape of a series is noise where its spread is no more than rounding leaves.
LEAST_RELATIVE_SD = 1e-9


def measure_stats(segment: Segment, *, low_hz: float, high_hz: float, order: int) -> Matrix:
    """Return the count of beats, and the summary of each series."""
    signal = segment.filtered(low_hz, high_hz, order)
    ordered = np.sort(signal[segment.usable] if segment.has_gaps else signal)
    correlations = beat_correlations(signal, segment.fs_hz, segment.beats, segment.intervals_s)
    points, rr_ms = points_of(segment.waves), segment.intervals_s * MS_PER_S
    return Matrix(NAMES, _row(points, segment.fs_hz, rr_ms, correlations, ordered))


@kernel
def _row(
    points: Points, fs_hz: float, rr_ms: Floats, correlations: Floats, ordered_signal: Floats
) -> Floats:
    series = Series(  # type: ignore[call-arg]
        p_wave=sorted_values(durations_ms(points[P_ONSET], points[P_OFFSET], fs_hz)),
        qrs=sorted_values(durations_ms(points[QRS_ONSET], points[QRS_OFFSET], fs_hz)),
        t_wave=sorted_values(durations_ms(points[T_ONSET], points[T_OFFSET], fs_hz)),
        pr=sorted_values(durations_ms(points[P_ONSET], points[QRS_ONSET], fs_hz)),
        rr=sorted_values(rr_ms),
        rt=sorted_values(durations_ms(points[QRS_ONSET], points[T_ONSET], fs_hz)),
        beat_correlation=sorted_values(correlations),
        signal=ordered_signal,
    )
    row = np.empty(N_COLUMNS)
    ordered: Floats
    row[0], column = len(points[QRS_ONSET]), 1
    for ordered in series:
        for statistic in summarise(ordered):
            row[column] = statistic
            column += 1
    return row


@kernel
def beat_correlations(signal: Floats, fs_hz: float, beats: Indices, intervals_s: Floats) -> Floats:
    """Return each beat's correlation with the next; NaN across a gap, or too near an end.

    A beat reaches half of the 25th percentile of RR to either side of R, as in the thesis's code.
    """
    correlations = np.full(len(intervals_s), np.nan)
    short_rr_s = quantile(intervals_s, 0.25)
    reach = 0 if np.isnan(short_rr_s) else int(short_rr_s * fs_hz / 2)
    for i in range(len(intervals_s)):
        this, following = beats[i], beats[i + 1]
        if not np.isnan(intervals_s[i]) and reach <= this and following + reach < len(signal):
            correlations[i] = correlation(
                signal[this - reach : this + reach], signal[following - reach : following + reach]
            )
    return correlations


@kernel
def summarise(ordered: Floats) -> Summary:
    """Return the statistics of sorted values. The sd needs two, skewness three, kurtosis four."""
    count = len(ordered)
    least, greatest = quantile_of_sorted(ordered, 0.0), quantile_of_sorted(ordered, 1.0)
    mean, variance, third, fourth = _moments(ordered)
    sd = np.sqrt(variance)
    has_shape = sd > LEAST_RELATIVE_SD * abs(mean)
    return Summary(
        min=least,
        max=greatest,
        mean=mean,
        median=quantile_of_sorted(ordered, 0.5),
        p25=quantile_of_sorted(ordered, 0.25),
        p75=quantile_of_sorted(ordered, 0.75),
        p99=quantile_of_sorted(ordered, 0.99),
        range=greatest - least if count >= 2 else np.nan,
        sd=sd if count >= 2 else np.nan,
        skewness=third / (variance * sd) if count >= 3 and has_shape else np.nan,
        kurtosis=fourth / (variance * variance) - 3 if count >= 4 and has_shape else np.nan,
    )


@vector_kernel
def _moments(values: Floats) -> tuple[float, float, float, float]:
    """Return the mean, and the second, third and fourth moments about it."""
    count = len(values)
    total = second = third = fourth = 0.0
    for i in range(count):
        total += values[i]
    mean = total / count
    for i in range(count):
        deviation = values[i] - mean
        square = deviation * deviation
        second += square
        third += square * deviation
        fourth += square * square
    return mean, second / count, third / count, fourth / count


BAND_PARAMETERS = (
    Parameter("low_hz", CLEAN_BAND[0], "The filter's lower edge.", minimum=0.01, maximum=10),
    Parameter("high_hz", CLEAN_BAND[1], "The filter's upper edge.", minimum=15, maximum=1000),
    Parameter("order", CLEAN_BAND[2], "The Butterworth filter's order.", minimum=1, maximum=8),
)

STATS = FeatureSet(
    name="stats",
    version=1,
    description=(
        "The 89 segment and signal features of Ivora's thesis (Appendix B), on the upright signal "
        "after its band-pass. The thesis finds beats and waves with NeuroKit2; these are our own. "
        "A beat's correlation is taken over half of the 25th percentile of RR to either side of R."
    ),
    function=measure_stats,
    needs_rhythm=False,
    columns=COLUMNS,
    parameters=BAND_PARAMETERS,
)
