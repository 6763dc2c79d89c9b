"""How far a strip can be believed: its noise, and how alike its beats are."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot, median, quantile, quantile_of_sorted, sorted_values
from featurestore.features.measures import fill
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.columns import columns_of
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.qrst_cancellation import Noise
from featurestore.features.rhythm.morphology.series import count, largest, smallest
from featurestore.features.rhythm.morphology.shapes import GRID_HZ, Similarity

BLOCK = round(2 * GRID_HZ)  # two seconds hold a beat at any rate above 30 a minute

NOISE_WORDS = {
    "wander": "the RMS noise below 3 Hz, over the QRS height",
    "motion": "the RMS noise from 3 to 15 Hz, over the QRS height",
    "muscle": "the RMS noise above 15 Hz, over the QRS height",
    "clutter": "the steepest noise, over the steepest slope of QRS",
}


class Coverage(NamedTuple):
    """How much of the segment can be read."""

    signal_quality_ratio: Annotated[
        float,
        "The share of the segment in which beats can be told from noise, from 0 to 1. An abnormal "
        "rhythm doesn't lower it; a gap does.",
    ]
    usable_time_s: Annotated[float, "The length of the segment outside gaps."]
    normal_time_s: Annotated[float, "The time that lies between beats of usual shape."]
    normal_time_ratio: Annotated[
        float, "The share of the segment that lies between beats of usual shape."
    ]
    normal_run_s: Annotated[float, "The longest run of beats of usual shape that no noise breaks."]


class Uniformity(NamedTuple):
    """How alike the detected beats are."""

    dominant_beat_count: Annotated[float, "Beats of the dominant shape."]
    dominant_beat_ratio: Annotated[float, "The share of beats that are of the dominant shape."]
    qrs_correlation_min_ratio: Annotated[
        float, "The least correlation of a QRS complex with the typical one."
    ]
    qrs_correlation_p25_ratio: Annotated[
        float, "The 25th percentile of the QRS complexes' correlation with the typical one."
    ]
    qrs_variation_p50_ratio: Annotated[
        float, "The median of the QRS complexes' distance from the typical one, over its size."
    ]
    qrs_variation_p90_ratio: Annotated[
        float,
        "The 90th percentile of the QRS complexes' distance from the typical one, over its size.",
    ]
    qrs_size_p10_ratio: Annotated[
        float, "The 10th percentile of the QRS complexes' size, over the typical one's."
    ]
    qrs_size_p90_ratio: Annotated[
        float, "The 90th percentile of the QRS complexes' size, over the typical one's."
    ]
    t_agreement_ratio: Annotated[float, "The mean correlation between any two beats' T waves."]


class Levels(NamedTuple):
    """One kind of noise."""

    p10_ratio: Annotated[float, "The 10th percentile, over the RR intervals, of {}."]
    p50_ratio: Annotated[float, "The median, over the RR intervals, of {}."]
    p90_ratio: Annotated[float, "The 90th percentile, over the RR intervals, of {}."]


class BlockQuality(NamedTuple):
    """The signal in blocks, which owe nothing to the detector."""

    unexplained_power_ratio: Annotated[
        float, "The share of the signal's power that is left when the typical beat is taken away."
    ]
    range_p50_ratio: Annotated[
        float, "The median range of the signal in two seconds, over the QRS height."
    ]
    range_p85_ratio: Annotated[
        float, "The 85th percentile of the signal's range in two seconds, over the QRS height."
    ]
    peakedness_p20_ratio: Annotated[
        float,
        "The 20th percentile of the slope's kurtosis in two seconds: 3 for noise, far more for "
        "beats.",
    ]
    peakedness_p50_ratio: Annotated[float, "The median of the slope's kurtosis in two seconds."]


COLUMNS = [
    *columns_of(Coverage),
    *columns_of(Uniformity),
    *columns_of(BlockQuality),
    *(
        each
        for kind in Noise._fields
        for each in columns_of(Levels, kind + "_{}", NOISE_WORDS[kind])
    ),
]


@kernel
def measure(strip: Analysis, row: Floats) -> Floats:
    """Write the values of the `COLUMNS` at the start of the row, and return the rest of it."""
    tracing, residue, typical = strip.tracing, strip.residue, strip.typical
    coverage = _coverage(
        strip.beats, strip.peaks, typical.rr_s, tracing.duration_s, tracing.usable_s
    )
    row = fill(row, coverage)
    row = fill(
        row, _uniformity(strip.detected.qrs, strip.detected.is_member, strip.t_wave.agreement)
    )
    row = fill(row, _blocks(residue.signal, residue.whole, typical.height_mv))
    for noise in strip.noise:
        row = fill(row, _levels(noise))
    return row


@kernel
def _coverage(
    beats: Beats, peaks: Floats, rr_s: float, duration_s: float, usable_s: float
) -> Coverage:
    legible_s = normal_s = run_s = longest_run_s = 0.0
    for beat in beats:
        legible_s += beat["rr_s"] if beat["is_normal"] or beat["is_quiet"] else 0.0
        normal_s += beat["rr_s"] if beat["is_normal"] else 0.0
        run_s = run_s + beat["rr_s"] if beat["is_normal"] else 0.0
        longest_run_s = max(longest_run_s, run_s)
    # Even a perfect strip has up to an interval outside its beats at either end.
    ends_s = min(duration_s - (peaks[-1] - peaks[0]) / GRID_HZ, 2 * rr_s)
    return Coverage(
        signal_quality_ratio=min(legible_s / (duration_s - ends_s), 1.0),
        usable_time_s=usable_s,
        normal_time_s=normal_s,
        normal_time_ratio=normal_s / duration_s,
        normal_run_s=longest_run_s,
    )


@kernel
def _uniformity(qrs: Similarity, is_member: Flags, t_agreement: float) -> Uniformity:
    distances, sizes = sorted_values(qrs.distance), sorted_values(qrs.size)
    return Uniformity(
        dominant_beat_count=float(count(is_member)),
        dominant_beat_ratio=count(is_member) / len(is_member),
        qrs_correlation_min_ratio=smallest(qrs.correlation),
        qrs_correlation_p25_ratio=quantile(qrs.correlation, 0.25),
        qrs_variation_p50_ratio=quantile_of_sorted(distances, 0.5),
        qrs_variation_p90_ratio=quantile_of_sorted(distances, 0.9),
        qrs_size_p10_ratio=quantile_of_sorted(sizes, 0.1),
        qrs_size_p90_ratio=quantile_of_sorted(sizes, 0.9),
        t_agreement_ratio=t_agreement,
    )


@kernel
def _levels(noise: Floats) -> Levels:
    ordered = sorted_values(noise)
    return Levels(
        p10_ratio=quantile_of_sorted(ordered, 0.1),
        p50_ratio=quantile_of_sorted(ordered, 0.5),
        p90_ratio=quantile_of_sorted(ordered, 0.9),
    )


@kernel
def _blocks(signal_mv: Floats, residue_mv: Floats, height_mv: float) -> BlockQuality:
    ranges, kurtoses = np.empty(len(signal_mv) // BLOCK), np.empty(len(signal_mv) // BLOCK)
    for i in range(len(ranges)):
        block = signal_mv[i * BLOCK : (i + 1) * BLOCK]
        ranges[i] = (largest(block) - smallest(block)) / height_mv
        kurtoses[i] = _slope_kurtosis(block)
    return BlockQuality(
        unexplained_power_ratio=dot(residue_mv, residue_mv) / dot(signal_mv, signal_mv),
        range_p50_ratio=median(ranges),
        range_p85_ratio=quantile(ranges, 0.85),
        peakedness_p20_ratio=quantile(kurtoses, 0.2),
        peakedness_p50_ratio=median(kurtoses),
    )


@vector_kernel
def _slope_kurtosis(block: Floats) -> float:
    second = fourth = 0.0
    for k in range(len(block) - 1):
        square = (block[k + 1] - block[k]) ** 2
        second += square
        fourth += square * square
    return (len(block) - 1) * fourth / second**2
