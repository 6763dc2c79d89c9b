"""`stats`: the thesis's 89 features, which are a count and eleven statistics of eight series."""

from typing import NamedTuple

import numpy as np

from featurestore.features.declaration import INT32, Column, FeatureSet, Parameter
from featurestore.features.measures import MS_PER_S, durations_ms
from featurestore.features.segment import CLEAN_BAND, Segment
from featurestore.signal.arrays import Floats, Indices
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import correlation, quantile, quantile_of_sorted, sorted_values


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
COLUMNS_OF = {
    series: [
        Column(
            f"{series}_{statistic}{'' if statistic in UNITLESS else unit}",
            f"{STATISTIC_WORDS[statistic]} of {words}.",
        )
        for statistic in Summary._fields
    ]
    for series, (unit, words) in SERIES.items()
}
NAMES_OF = {series: [column.name for column in columns] for series, columns in COLUMNS_OF.items()}

# The shape of a series is noise where its spread is no more than rounding leaves.
LEAST_RELATIVE_SD = 1e-9


def measure_stats(
    segment: Segment, *, low_hz: float, high_hz: float, order: int
) -> dict[str, float]:
    """Return the count of beats, and the summary of each series."""
    signal = segment.filtered(low_hz, high_hz, order)
    waves, fs_hz = segment.waves, segment.fs_hz
    per_beat = {
        "p_wave": durations_ms(waves.p_onset, waves.p_offset, fs_hz),
        "qrs": durations_ms(waves.qrs_onset, waves.qrs_offset, fs_hz),
        "t_wave": durations_ms(waves.t_onset, waves.t_offset, fs_hz),
        "pr": durations_ms(waves.p_onset, waves.qrs_onset, fs_hz),
        "rr": segment.intervals_s * MS_PER_S,
        "rt": durations_ms(waves.qrs_onset, waves.t_onset, fs_hz),
        "beat_correlation": beat_correlations(signal, fs_hz, segment.beats, segment.intervals_s),
    }
    ordered = {series: sorted_values(values) for series, values in per_beat.items()}
    has_gaps = segment.usable_s < segment.duration_s
    ordered["signal"] = np.sort(signal[segment.usable] if has_gaps else signal)
    columns: dict[str, float] = {"beat_count": len(segment.beats)}
    for series, values in ordered.items():
        columns.update(zip(NAMES_OF[series], summarise(values), strict=True))
    return columns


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
    columns=(
        Column("beat_count", "Number of QRS complexes.", INT32),
        *(column for columns in COLUMNS_OF.values() for column in columns),
    ),
    parameters=BAND_PARAMETERS,
)
