"""How far a strip can be believed: its noise, and how alike its beats are."""

import numpy as np

from featurestore.features.declaration import INT32
from featurestore.features.measures import mean_and_sd
from featurestore.features.rhythm.measure import Measure, worded
from featurestore.features.rhythm.series import count, mean, only, smallest
from featurestore.features.rhythm.shapes import GRID_HZ
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.filters import moving_average
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import median, quantile

BLOCK = round(2 * GRID_HZ)  # two seconds hold a beat at any rate above 30 a minute
DRIFT_RADIUS = 15  # a moving average that keeps what is below about 1.5 Hz


class Quality:
    """A strip, with the signal measured in blocks that owe nothing to the detector."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        signal = strip.residue.signal
        whole = len(signal) // BLOCK * BLOCK
        blocks = signal[:whole].reshape(-1, BLOCK)
        drift = moving_average(signal, DRIFT_RADIUS)[:whole].reshape(-1, BLOCK)
        self.ranges = (blocks.max(axis=1) - blocks.min(axis=1)) / strip.typical.height_mv
        self.peakedness = _slope_kurtoses(blocks)
        self.drift = _power_ratios(drift, blocks)
        self.normal_s = np.add.reduce(strip.rr_s[strip.is_normal])

    def legible_share(self) -> float:
        """Return the share of the time from the first beat to the last in which beats stand out."""
        strip = self.strip
        span_s = (strip.typical.positions[-1] - strip.typical.positions[0]) / strip.segment.fs_hz
        return strip.rr_s[strip.is_quiet | strip.is_normal].sum() / span_s

    def unexplained_share(self) -> float:
        """Return the power of the residue over that of the signal."""
        residue = self.strip.residue
        return (residue.whole @ residue.whole) / (residue.signal @ residue.signal)


@vector_kernel
def _slope_kurtoses(blocks: Floats) -> Floats:
    kurtoses = np.empty(len(blocks))
    for i in range(len(blocks)):
        second = fourth = 0.0
        for k in range(BLOCK - 1):
            square = (blocks[i, k + 1] - blocks[i, k]) ** 2
            second += square
            fourth += square * square
        kurtoses[i] = (BLOCK - 1) * fourth / second**2
    return kurtoses


def _power_ratios(parts: Floats, wholes: Floats) -> Floats:
    from featurestore.features.rhythm.shapes import norms

    return np.square(norms(parts) / norms(wholes))


@kernel
def _longest_run_s(rr_s: Floats, is_normal: Flags) -> float:
    longest_s = run_s = 0.0
    for i in range(len(rr_s)):
        run_s = run_s + rr_s[i] if is_normal[i] else 0.0
        longest_s = max(longest_s, run_s)
    return longest_s


_LEVELS: tuple[Measure[Floats], ...] = (
    Measure(
        "{}_p10_ratio",
        "The 10th percentile over the intervals of {}.",
        lambda levels: quantile(levels, 0.1),
    ),
    Measure("{}_median_ratio", "The median over the intervals of {}.", median),
    Measure(
        "{}_p90_ratio",
        "The 90th percentile over the intervals of {}.",
        lambda levels: quantile(levels, 0.9),
    ),
)
WANDER = worded(_LEVELS, "wander", "the RMS noise below 3 Hz, over the QRS height")
MOTION = worded(_LEVELS, "motion_noise", "the RMS noise from 3 to 15 Hz, over the QRS height")
MUSCLE = worded(_LEVELS, "muscle_noise", "the RMS noise above 15 Hz, over the QRS height")
CLUTTER = worded(_LEVELS, "clutter", "the steepest noise, over the steepest slope of QRS")

MEASURES: tuple[Measure[Quality], ...] = (
    Measure(
        "signal_quality_ratio",
        "The share of the time between the first beat and the last in which beats stand clear of noise, from 0 to 1.",
        Quality.legible_share,
    ),
    Measure(
        "normal_time_ratio",
        "The share of the segment that lies between beats of usual shape.",
        lambda q: q.normal_s / q.strip.segment.duration_s,
    ),
    Measure(
        "normal_time_s", "The time that lies between beats of usual shape.", lambda q: q.normal_s
    ),
    Measure(
        "normal_run_s",
        "The longest run of beats of usual shape that no noise breaks.",
        lambda q: _longest_run_s(q.strip.rr_s, q.strip.is_normal),
    ),
    Measure(
        "usable_time_s",
        "The length of the segment outside gaps.",
        lambda q: q.strip.segment.usable_s,
    ),
    Measure(
        "dominant_beat_count",
        "Beats of the dominant shape.",
        lambda q: count(q.strip.typical.is_member),
        INT32,
    ),
    Measure(
        "dominant_beat_ratio",
        "The share of detected beats that are of the dominant shape.",
        lambda q: count(q.strip.typical.is_member) / len(q.strip.segment.beats),
    ),
    Measure(
        "artefact_ratio",
        "The share of detected beats that are odd and leave the rhythm undisturbed.",
        lambda q: 1 - len(q.strip.kept) / len(q.strip.segment.beats),
    ),
    Measure(
        "qrs_correlation_min_ratio",
        "The least correlation of a QRS complex with the typical one.",
        lambda q: smallest(q.strip.typical.likeness.correlation),
    ),
    Measure(
        "qrs_correlation_p25_ratio",
        "The 25th percentile of the QRS complexes' correlation with the typical one.",
        lambda q: quantile(q.strip.typical.likeness.correlation, 0.25),
    ),
    Measure(
        "qrs_variation_ratio",
        "The median difference of a QRS complex from the typical one, over its size.",
        lambda q: median(q.strip.typical.likeness.distance),
    ),
    Measure(
        "qrs_variation_p75_ratio",
        "The 75th percentile of that difference.",
        lambda q: quantile(q.strip.typical.likeness.distance, 0.75),
    ),
    Measure(
        "qrs_variation_p90_ratio",
        "The 90th percentile of that difference.",
        lambda q: quantile(q.strip.typical.likeness.distance, 0.9),
    ),
    Measure(
        "qrs_size_p10_ratio",
        "The 10th percentile of the QRS complexes' size, over the typical one.",
        lambda q: quantile(q.strip.typical.likeness.size, 0.1),
    ),
    Measure(
        "qrs_size_p90_ratio",
        "The 90th percentile of the QRS complexes' size, over the typical one.",
        lambda q: quantile(q.strip.typical.likeness.size, 0.9),
    ),
    Measure(
        "qrs_size_sd_ratio",
        "The standard deviation of the dominant complexes' size, over the typical one.",
        lambda q: mean_and_sd(only(q.strip.typical.likeness.size, q.strip.typical.is_member))[1],
    ),
    Measure(
        "t_correlation_p10_ratio",
        "The 10th percentile of the T waves' correlation with the typical one.",
        lambda q: quantile(only(q.strip.t_wave.likeness.correlation, q.strip.is_usual), 0.1),
    ),
    Measure(
        "t_correlation_median_ratio",
        "The median of the T waves' correlation with the typical one.",
        lambda q: median(only(q.strip.t_wave.likeness.correlation, q.strip.is_usual)),
    ),
    Measure(
        "unexplained_power_ratio",
        "The share of the signal's power that repeating the typical beat leaves.",
        Quality.unexplained_share,
    ),
    Measure(
        "drift_power_ratio",
        "The mean share of the power in two seconds that is below 1.5 Hz.",
        lambda q: mean(q.drift),
    ),
    Measure(
        "range_median_ratio",
        "The median range of the signal in two seconds, over the QRS height.",
        lambda q: median(q.ranges),
    ),
    Measure(
        "range_p85_ratio",
        "The 85th percentile of the signal's range in two seconds, over the QRS height.",
        lambda q: quantile(q.ranges, 0.85),
    ),
    Measure(
        "peakedness_p20_ratio",
        "The 20th percentile of the slope's kurtosis in two seconds: 3 for noise, far more for beats.",
        lambda q: quantile(q.peakedness, 0.2),
    ),
    Measure(
        "peakedness_median_ratio",
        "The median of the slope's kurtosis in two seconds.",
        lambda q: median(q.peakedness),
    ),
)
