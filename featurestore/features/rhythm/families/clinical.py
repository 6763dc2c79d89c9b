"""The numbers at the head of an ECG report, from the delineator's points on the dominant beats."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import sorted_values
from featurestore.features.measures import durations_ms, pr_intervals_ms
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.morphology.fiducials import MS_PER_SAMPLE, value_at
from featurestore.features.rhythm.morphology.series import count, mean, only
from featurestore.features.rhythm.morphology.shapes import CYCLE_R
from featurestore.signal.delineation.waves import (
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    T_OFFSET,
    T_PEAK,
)

LEAST_SHARE_MEASURED = 0.5  # a wave found in fewer of the dominant beats is probably not there
ST_POINT_MS = 60  # after the J point, as in exercise testing
BASELINE_MS = 15  # before QRS onset, in the PR segment
LEVEL_SAMPLES = 4  # a level is the mean over 20 ms, which is one cycle of mains hum


class ClinicalMeasures(NamedTuple):
    """Rate, intervals and levels."""

    heart_rate_bpm: Annotated[
        float, "Mean heart rate, ectopic beats included, outside gaps and noise."
    ]
    pr_interval_ms: Annotated[
        float,
        "PR interval of the dominant beats; null if most have no P wave, or are paced or "
        "ventricular.",
    ]
    qrs_duration_ms: Annotated[float, "QRS duration of the dominant beats."]
    qt_interval_ms: Annotated[
        float, "QT interval of the dominant beats; null if most have no T wave."
    ]
    qtc_bazett_ms: Annotated[
        float, "QTc (Bazett): QT over the square root of the mean RR in seconds."
    ]
    qtc_fridericia_ms: Annotated[
        float, "QTc (Fridericia): QT over the cube root of the mean RR in seconds."
    ]
    st_level_mv: Annotated[
        float,
        "ST level 60 ms after the J point, above the PR segment, in the recorded polarity: "
        "negative is depression.",
    ]
    t_level_mv: Annotated[float, "T amplitude above the PR segment, in the recorded polarity."]


@kernel
def measure(analysis: Analysis) -> ClinicalMeasures:
    """Return the measures; NaN where a wave is missing."""
    average_mv = analysis.template.average_mv
    rr_s = mean(only(analysis.beats["rr_s"], analysis.beats["is_legible"]))
    if math.isnan(rr_s):
        rr_s = mean(analysis.inputs.preceding_rr_s)
    pr_ms = pr_intervals_ms(
        analysis.inputs.points, analysis.inputs.beat_types, analysis.inputs.fs_hz
    )
    qt_ms = _usual_ms(analysis, QRS_ONSET, T_OFFSET)
    baseline_ms = _usual_ms(analysis, R_PEAK, QRS_ONSET) - BASELINE_MS
    st_ms = _usual_ms(analysis, R_PEAK, QRS_OFFSET) + ST_POINT_MS
    sign = -1 if analysis.inputs.inverted else 1
    baseline_mv = _level_mv(average_mv, baseline_ms)
    return ClinicalMeasures(
        heart_rate_bpm=60 / rr_s,
        pr_interval_ms=_interquartile_mean(pr_ms, analysis.detected.is_member),
        qrs_duration_ms=_usual_ms(analysis, QRS_ONSET, QRS_OFFSET),
        qt_interval_ms=qt_ms,
        qtc_bazett_ms=qt_ms / math.sqrt(rr_s),
        qtc_fridericia_ms=qt_ms / np.cbrt(rr_s),
        st_level_mv=sign * (_level_mv(average_mv, st_ms) - baseline_mv),
        t_level_mv=sign
        * (_level_mv(average_mv, _usual_ms(analysis, R_PEAK, T_PEAK)) - baseline_mv),
    )


@kernel
def _usual_ms(analysis: Analysis, start: int, end: int) -> float:
    """Return the time from one fiducial point to another in the dominant beats."""
    points = analysis.inputs.points
    durations = durations_ms(points[start], points[end], analysis.inputs.fs_hz)
    return _interquartile_mean(durations, analysis.detected.is_member)


@kernel
def _interquartile_mean(durations: Floats, is_member: Flags) -> float:
    """Return the mean of the middle half: as robust as a median, and finer than a sample."""
    ordered = sorted_values(only(durations, is_member))
    if len(ordered) < LEAST_SHARE_MEASURED * count(is_member):
        return math.nan
    return mean(ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4])


@kernel
def _level_mv(cycle_mv: Floats, after_r_ms: float) -> float:
    if math.isnan(after_r_ms):
        return math.nan
    first, total_mv = CYCLE_R + after_r_ms / MS_PER_SAMPLE - (LEVEL_SAMPLES - 1) / 2, 0.0
    for k in range(LEVEL_SAMPLES):
        total_mv += value_at(cycle_mv, first + k)
    return total_mv / LEVEL_SAMPLES
