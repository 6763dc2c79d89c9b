"""How far a segment can be believed: its noise, and how alike its beats are."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot, median, quantile, quantile_of_sorted, sorted_values
from featurestore.features.columns import Columns, columns_of
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.series import count, largest, smallest
from featurestore.features.rhythm.morphology.shapes import GRID_HZ, Similarity

BLOCK = round(2 * GRID_HZ)  # two seconds hold a beat at any rate above 30 a minute


class Coverage(NamedTuple):
    """How much of the segment can be read."""

    signal_quality_ratio: Annotated[
        float,
        "Signal quality index: the share of the segment in which beats can be told from noise. An "
        "abnormal rhythm doesn't lower it; a gap does.",
    ]
    usable_time_s: Annotated[float, "Length of the segment outside gaps."]
    normal_time_s: Annotated[float, "Time between beats of the dominant shape."]
    normal_time_ratio: Annotated[float, "Share of the segment between beats of the dominant shape."]
    normal_run_s: Annotated[float, "Longest noise-free run of beats of the dominant shape."]


class Uniformity(NamedTuple):
    """How alike the detected beats are."""

    dominant_beat_count: Annotated[float, "Beats of the dominant shape, which make the template."]
    dominant_beat_ratio: Annotated[float, "Share of beats that are of the dominant shape."]
    qrs_correlation_min_ratio: Annotated[float, "Lowest template correlation of a QRS complex."]
    qrs_correlation_p25_ratio: Annotated[
        float, "25th percentile of the QRS complexes' template correlation."
    ]
    qrs_variation_p50_ratio: Annotated[
        float, "Median distance of the QRS complexes from the template, over its norm."
    ]
    qrs_variation_p90_ratio: Annotated[
        float, "90th percentile of the QRS complexes' distance from the template, over its norm."
    ]
    qrs_size_p10_ratio: Annotated[
        float, "10th percentile of the QRS complexes' norm, over the template's."
    ]
    qrs_size_p90_ratio: Annotated[
        float, "90th percentile of the QRS complexes' norm, over the template's."
    ]
    t_agreement_ratio: Annotated[float, "Mean pairwise correlation of the T waves."]


class Levels(NamedTuple):
    """One kind of noise."""

    p10_ratio: Annotated[float, "10th percentile, over the RR intervals, of {}."]
    p50_ratio: Annotated[float, "Median, over the RR intervals, of {}."]
    p90_ratio: Annotated[float, "90th percentile, over the RR intervals, of {}."]


class BlockQuality(NamedTuple):
    """The signal in blocks, which owe nothing to the detector."""

    unexplained_power_ratio: Annotated[
        float, "Power of the residual after QRST cancellation, over the signal's."
    ]
    range_p50_ratio: Annotated[float, "Median peak-to-peak range in 2 s, over the QRS amplitude."]
    range_p85_ratio: Annotated[
        float, "85th percentile of the peak-to-peak range in 2 s, over the QRS amplitude."
    ]
    peakedness_p20_ratio: Annotated[
        float, "20th percentile of the slope's kurtosis in 2 s: 3 for noise, far more for beats."
    ]
    peakedness_p50_ratio: Annotated[float, "Median kurtosis of the slope in 2 s."]


def _columns(kind: str, words: str, band: str) -> Columns:
    subject = f"{words}: the RMS of the residual {band}, over the QRS amplitude"
    return columns_of(Levels, kind + "_{}", subject)


class Quality(NamedTuple):
    """The family. Noise is what QRST cancellation leaves between beats."""

    coverage: Coverage
    uniformity: Uniformity
    blocks: BlockQuality
    wander: Annotated[Levels, _columns("wander", "baseline wander", "below 3 Hz")]
    motion: Annotated[Levels, _columns("motion", "motion artefact", "at 3 to 15 Hz")]
    muscle: Annotated[Levels, _columns("muscle", "muscle noise", "above 15 Hz")]
    clutter: Annotated[
        Levels,
        columns_of(Levels, "clutter_{}", "QRS-like noise: the residual's peak slope over QRS's"),
    ]


@kernel
def measure(analysis: Analysis) -> Quality:
    """Return the family's measures."""
    inputs, residual, template = analysis.inputs, analysis.residual, analysis.template
    noise, detected = analysis.noise, analysis.detected
    return Quality(
        coverage=_coverage(
            analysis.beats, analysis.peaks, template.rr_s, inputs.duration_s, inputs.usable_s
        ),
        uniformity=_uniformity(detected.qrs, detected.is_member, analysis.t_wave.agreement),
        blocks=_blocks(residual.signal, residual.whole, template.height_mv),
        wander=_levels(noise.wander),
        motion=_levels(noise.motion),
        muscle=_levels(noise.muscle),
        clutter=_levels(noise.clutter),
    )


@kernel
def _coverage(
    beats: Beats, peaks: Floats, rr_s: float, duration_s: float, usable_s: float
) -> Coverage:
    legible_s = normal_s = run_s = longest_run_s = 0.0
    for beat in beats[1:]:  # The first interval began before the segment did.
        legible_s += beat["rr_s"] if beat["is_normal"] or beat["is_quiet"] else 0.0
        normal_s += beat["rr_s"] if beat["is_normal"] else 0.0
        run_s = run_s + beat["rr_s"] if beat["is_normal"] else 0.0
        longest_run_s = max(longest_run_s, run_s)
    # Even a perfect segment has up to an interval outside its beats at either end.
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
def _blocks(signal_mv: Floats, residual_mv: Floats, height_mv: float) -> BlockQuality:
    ranges, kurtoses = np.empty(len(signal_mv) // BLOCK), np.empty(len(signal_mv) // BLOCK)
    for i in range(len(ranges)):
        block = signal_mv[i * BLOCK : (i + 1) * BLOCK]
        ranges[i] = (largest(block) - smallest(block)) / height_mv
        kurtoses[i] = _slope_kurtosis(block)
    return BlockQuality(
        unexplained_power_ratio=dot(residual_mv, residual_mv) / dot(signal_mv, signal_mv),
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
