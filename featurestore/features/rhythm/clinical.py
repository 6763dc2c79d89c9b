"""The numbers at the head of an ECG report, from the delineator's points on the dominant beats."""

import math

from featurestore.features.measures import durations_ms
from featurestore.features.rhythm.contour import MS_PER_SAMPLE, value_at
from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import count, mean, only, ratio
from featurestore.features.rhythm.shapes import CYCLE_R
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Flags, Floats, Indices
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import sorted_values

LEAST_SHARE_MEASURED = 0.5  # a wave found in fewer of the dominant beats is probably not there
ST_POINT_MS = 60  # after the J point, as in exercise testing
BASELINE_MS = 15  # before QRS onset, in the PR segment
LEVEL_SAMPLES = 4  # a level is the mean over 20 ms, which is one cycle of mains hum


class Report:
    """The intervals of a strip's dominant beats; NaN where a wave is missing."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        waves = strip.segment.waves
        legible_s = only(strip.rr_s, strip.is_legible)
        self.rr_s = mean(legible_s if count(strip.is_legible) else strip.segment.rr_s)
        self.pr_ms = self._usual_ms(waves.p_onset, waves.qrs_onset)
        self.qrs_ms = self._usual_ms(waves.qrs_onset, waves.qrs_offset)
        self.qt_ms = self._usual_ms(waves.qrs_onset, waves.t_offset)
        self.r_to_j_ms = self._usual_ms(waves.r_peak, waves.qrs_offset)
        self.r_to_t_ms = self._usual_ms(waves.r_peak, waves.t_peak)

    def level_mv(self, after_r_ms: float) -> float:
        """Return the typical beat's level above its PR segment, in the recorded polarity."""
        baseline_ms = self.r_to_j_ms - self.qrs_ms - BASELINE_MS
        if math.isnan(after_r_ms + baseline_ms):
            return math.nan
        average_mv = self.strip.typical.average_mv
        level_mv = _mean_about(average_mv, after_r_ms) - _mean_about(average_mv, baseline_ms)
        return -level_mv if self.strip.segment.inverted else level_mv

    def _usual_ms(self, starts: Indices, ends: Indices) -> float:
        lengths_ms = durations_ms(starts, ends, self.strip.segment.fs_hz)
        return _middle_mean(lengths_ms, self.strip.typical.is_member)


@kernel
def _middle_mean(values: Floats, is_member: Flags) -> float:
    """Return the mean of the middle half: as robust as a median, and finer than a sample."""
    ordered = sorted_values(only(values, is_member))
    if len(ordered) < LEAST_SHARE_MEASURED * count(is_member):
        return math.nan
    return mean(ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4])


@kernel
def _mean_about(cycle: Floats, after_r_ms: float) -> float:
    first, total = CYCLE_R + after_r_ms / MS_PER_SAMPLE - (LEVEL_SAMPLES - 1) / 2, 0.0
    for k in range(LEVEL_SAMPLES):
        total += value_at(cycle, first + k)
    return total / LEVEL_SAMPLES


MEASURES: Measures[Report] = (
    Measure(
        "heart_rate_bpm",
        "The mean heart rate, ectopic beats included, outside gaps and noise.",
        lambda report: ratio(60, report.rr_s),
    ),
    Measure(
        "pr_interval_ms",
        "From P onset to QRS onset in the dominant beats; null if most have no P wave.",
        lambda report: report.pr_ms,
    ),
    Measure(
        "qrs_duration_ms",
        "From QRS onset to offset in the dominant beats.",
        lambda report: report.qrs_ms,
    ),
    Measure(
        "qt_interval_ms",
        "From QRS onset to T offset in the dominant beats; null if most have no T wave.",
        lambda report: report.qt_ms,
    ),
    Measure(
        "qtc_bazett_ms",
        "QT over the square root of the mean RR interval in seconds.",
        lambda report: report.qt_ms / report.rr_s ** (1 / 2),
    ),
    Measure(
        "qtc_fridericia_ms",
        "QT over the cube root of the mean RR interval in seconds.",
        lambda report: report.qt_ms / report.rr_s ** (1 / 3),
    ),
    Measure(
        "st_level_mv",
        "The level 60 ms after the J point above the PR segment, in the recorded polarity: "
        "negative is depression.",
        lambda report: report.level_mv(report.r_to_j_ms + ST_POINT_MS),
    ),
    Measure(
        "t_level_mv",
        "The T wave's peak above the PR segment, in the recorded polarity.",
        lambda report: report.level_mv(report.r_to_t_ms),
    ),
)
