"""`stats`: the thesis's 89 features, which are a count and eleven statistics of eight series."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import correlation, count_known, quantile, quantiles, sorted_values
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import Column, FeatureSet, Parameter
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import CLEAN_BAND, Segment
from featurestore.features.measures import MS_PER_S, durations_ms, pr_intervals_ms
from featurestore.signal.delineation.waves import (
    P_OFFSET,
    P_ONSET,
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    T_OFFSET,
    T_ONSET,
)


class SeriesStatistics(NamedTuple):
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
    "min": "Minimum",
    "max": "Maximum",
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


def _columns(series: str, unit: str, words: str) -> list[Column]:
    return [
        Column(
            f"{series}_{statistic}{'' if statistic in UNITLESS else unit}",
            f"{STATISTIC_WORDS[statistic]} of the {words}.",
        )
        for statistic in SeriesStatistics._fields
    ]


class Stats(NamedTuple):
    """A row."""

    beat_count: Annotated[int, "Number of QRS complexes."]
    p_wave: Annotated[SeriesStatistics, _columns("p_wave", "_ms", "P durations")]
    qrs: Annotated[SeriesStatistics, _columns("qrs", "_ms", "QRS durations")]
    t_wave: Annotated[SeriesStatistics, _columns("t_wave", "_ms", "T durations")]
    pr: Annotated[SeriesStatistics, _columns("pr", "_ms", "conducted beats' PR intervals")]
    rr: Annotated[SeriesStatistics, _columns("rr", "_ms", "RR intervals")]
    rt: Annotated[SeriesStatistics, _columns("rt", "_ms", "times from QRS onset to T onset")]
    beat_correlation: Annotated[
        SeriesStatistics,
        _columns("beat_correlation", "", "correlations of each beat with the next"),
    ]
    signal: Annotated[SeriesStatistics, _columns("signal", "_mv", "filtered samples outside gaps")]


COLUMNS = columns_of(Stats)

SHARES = np.array([0, 0.25, 0.5, 0.75, 0.99, 1])
# The shape of a series is noise where its spread is no more than rounding leaves.
LEAST_RELATIVE_SD = 1e-9


def measure_stats(segment: Segment, *, low_hz: float, high_hz: float, order: int) -> Matrix:
    """Return the count of beats, and the summary of each series."""
    signal = segment.filtered(low_hz, high_hz, order)
    usable = signal[segment.usable] if segment.has_gaps else signal
    points, fs_hz = segment.waves.points, segment.fs_hz
    row = _row(signal, usable, fs_hz, points, segment.preceding_rr_s, segment.beat_types)
    return COLUMNS.row(row)


@kernel
def _row(
    signal: Floats, usable: Floats, fs_hz: float, points: Indices, rr_s: Floats, beat_types: Indices
) -> Floats:
    row = Stats(
        beat_count=points.shape[1],
        p_wave=summarise(durations_ms(points[P_ONSET], points[P_OFFSET], fs_hz)),
        qrs=summarise(durations_ms(points[QRS_ONSET], points[QRS_OFFSET], fs_hz)),
        t_wave=summarise(durations_ms(points[T_ONSET], points[T_OFFSET], fs_hz)),
        pr=summarise(pr_intervals_ms(points, beat_types, fs_hz)),
        rr=summarise(rr_s * MS_PER_S),
        rt=summarise(durations_ms(points[QRS_ONSET], points[T_ONSET], fs_hz)),
        beat_correlation=summarise(beat_correlations(signal, fs_hz, points[R_PEAK], rr_s[1:])),
        signal=summarise(usable),
    )
    return flatten(row)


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
def summarise(values: Floats) -> SeriesStatistics:
    """Return the statistics, passing over NaN. The sd needs two, skewness three, kurtosis four."""
    count = count_known(values)
    known = values if count == len(values) else sorted_values(values)
    least, p25, middle, p75, p99, greatest = quantiles(known, SHARES)
    mean, variance, third, fourth = _moments(known)
    sd = np.sqrt(variance)
    has_shape = sd > LEAST_RELATIVE_SD * abs(mean)
    return SeriesStatistics(
        min=least,
        max=greatest,
        mean=mean,
        median=middle,
        p25=p25,
        p75=p75,
        p99=p99,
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
    version=2,
    description=(
        "The 89 segment and signal features of [Ivora 2020](references.md#ivora-2020) (Appendix "
        "B), on the upright signal after its band-pass. The thesis finds beats and fiducial "
        "points with NeuroKit2; these are our own. A beat's correlation is taken over half of the "
        "25th percentile of RR to either side of R."
    ),
    function=measure_stats,
    needs_rhythm=False,
    columns=COLUMNS,
    parameters=BAND_PARAMETERS,
)
