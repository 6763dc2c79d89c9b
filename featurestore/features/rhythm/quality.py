"""How far a strip can be believed: its noise, and how alike its beats are."""

import operator

import numpy as np

from featurestore.features.declaration import INT32
from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import count, ratio, smallest
from featurestore.features.rhythm.shapes import GRID_HZ, dot
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel, vector_kernel
from featurestore.signal.statistics import median, quantile

BLOCK = round(2 * GRID_HZ)  # two seconds hold a beat at any rate above 30 a minute

NOISE_WORDS = {
    "wander": "the RMS noise below 3 Hz, over the QRS height",
    "motion": "the RMS noise from 3 to 15 Hz, over the QRS height",
    "muscle": "the RMS noise above 15 Hz, over the QRS height",
    "clutter": "the steepest noise, over the steepest slope of QRS",
}


class Quality:
    """A strip, with the signal also measured in blocks that owe nothing to the detector."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        self.qrs = strip.typical.likeness
        self.ranges = _ranges(strip.residue.signal) / strip.typical.height_mv
        self.peakedness = _slope_kurtoses(strip.residue.signal)
        self.normal_s, self.normal_run_s = _total_and_run_s(strip.rr_s, strip.is_normal)

    def legible_share(self) -> float:
        """Return the share of the segment in which beats can be told from noise."""
        strip = self.strip
        legible_s, _ = _total_and_run_s(strip.rr_s, strip.is_quiet | strip.is_normal)
        # Even a perfect strip has up to an interval outside its beats at either end.
        ends_s = (
            strip.segment.duration_s - (strip.residue.peaks[-1] - strip.residue.peaks[0]) / GRID_HZ
        )
        return min(
            ratio(legible_s, strip.segment.duration_s - min(ends_s, 2 * strip.typical.rr_s)), 1
        )

    def unexplained_share(self) -> float:
        """Return the power of the residue over that of the signal."""
        residue = self.strip.residue
        return ratio(dot(residue.whole, residue.whole), dot(residue.signal, residue.signal))


@kernel
def _ranges(signal: Floats) -> Floats:
    ranges = np.empty(len(signal) // BLOCK)
    for i in range(len(ranges)):
        highest, lowest = -np.inf, np.inf
        for value in signal[i * BLOCK : (i + 1) * BLOCK]:
            highest, lowest = max(highest, value), min(lowest, value)
        ranges[i] = highest - lowest
    return ranges


@vector_kernel
def _slope_kurtoses(signal: Floats) -> Floats:
    kurtoses = np.empty(len(signal) // BLOCK)
    for i in range(len(kurtoses)):
        block, second, fourth = signal[i * BLOCK :], 0.0, 0.0
        for k in range(BLOCK - 1):
            square = (block[k + 1] - block[k]) ** 2
            second += square
            fourth += square * square
        kurtoses[i] = (BLOCK - 1) * fourth / second**2
    return kurtoses


@kernel
def _total_and_run_s(rr_s: Floats, chosen: Flags) -> tuple[float, float]:
    """Return the sum of the chosen intervals, and that of their longest unbroken run."""
    total_s = longest_s = run_s = 0.0
    for i in range(len(rr_s)):
        total_s += rr_s[i] if chosen[i] else 0.0
        run_s = run_s + rr_s[i] if chosen[i] else 0.0
        longest_s = max(longest_s, run_s)
    return total_s, longest_s


def _noise(kind: str, percent: int) -> Measure[Quality]:
    levels = operator.attrgetter(f"strip.noise.{kind}")
    return Measure(
        f"{kind}_p{percent}_ratio",
        f"The {percent}th percentile, over the RR intervals, of {NOISE_WORDS[kind]}.",
        lambda quality: quantile(levels(quality), percent / 100),
    )


def _qrs_variation(percent: int) -> Measure[Quality]:
    return Measure(
        f"qrs_variation_p{percent}_ratio",
        f"The {percent}th percentile of the QRS complexes' distance from the typical one, over "
        "its size.",
        lambda quality: quantile(quality.qrs.distance, percent / 100),
    )


def _qrs_size(percent: int) -> Measure[Quality]:
    return Measure(
        f"qrs_size_p{percent}_ratio",
        f"The {percent}th percentile of the QRS complexes' size, over the typical one's.",
        lambda quality: quantile(quality.qrs.size, percent / 100),
    )


MEASURES: Measures[Quality] = (
    Measure(
        "signal_quality_ratio",
        "The share of the segment in which beats can be told from noise, from 0 to 1. An abnormal "
        "rhythm doesn't lower it; a gap does.",
        Quality.legible_share,
    ),
    Measure(
        "usable_time_s",
        "The length of the segment outside gaps.",
        lambda quality: quality.strip.segment.usable_s,
    ),
    Measure(
        "normal_time_s",
        "The time that lies between beats of usual shape.",
        lambda quality: quality.normal_s,
    ),
    Measure(
        "normal_time_ratio",
        "The share of the segment that lies between beats of usual shape.",
        lambda quality: quality.normal_s / quality.strip.segment.duration_s,
    ),
    Measure(
        "normal_run_s",
        "The longest run of beats of usual shape that no noise breaks.",
        lambda quality: quality.normal_run_s,
    ),
    Measure(
        "dominant_beat_count",
        "Beats of the dominant shape.",
        lambda quality: count(quality.strip.typical.is_member),
        INT32,
    ),
    Measure(
        "dominant_beat_ratio",
        "The share of detected beats that are of the dominant shape.",
        lambda quality: count(quality.strip.typical.is_member) / len(quality.qrs.size),
    ),
    Measure(
        "qrs_correlation_min_ratio",
        "The least correlation of a QRS complex with the typical one.",
        lambda quality: smallest(quality.qrs.correlation),
    ),
    Measure(
        "qrs_correlation_p25_ratio",
        "The 25th percentile of the QRS complexes' correlation with the typical one.",
        lambda quality: quantile(quality.qrs.correlation, 0.25),
    ),
    *map(_qrs_variation, (50, 90)),
    *map(_qrs_size, (10, 90)),
    Measure(
        "t_agreement_ratio",
        "The mean correlation between the T waves of any two beats.",
        lambda quality: quality.strip.t_wave.agreement,
    ),
    Measure(
        "unexplained_power_ratio",
        "The share of the signal's power that is left when the typical beat is taken away.",
        Quality.unexplained_share,
    ),
    *(_noise(kind, percent) for kind in NOISE_WORDS for percent in (50, 90)),
    _noise("motion", 10),
    Measure(
        "range_p50_ratio",
        "The median range of the signal in two seconds, over the QRS height.",
        lambda quality: median(quality.ranges),
    ),
    Measure(
        "range_p85_ratio",
        "The 85th percentile of the signal's range in two seconds, over the QRS height.",
        lambda quality: quantile(quality.ranges, 0.85),
    ),
    Measure(
        "peakedness_p20_ratio",
        "The 20th percentile of the slope's kurtosis in two seconds: 3 for noise, far more for "
        "beats.",
        lambda quality: quantile(quality.peakedness, 0.2),
    ),
    Measure(
        "peakedness_p50_ratio",
        "The median of the slope's kurtosis in two seconds.",
        lambda quality: median(quality.peakedness),
    ),
)
