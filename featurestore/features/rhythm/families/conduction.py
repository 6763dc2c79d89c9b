"""Conduction through the atria and the ventricles: the template from P to the J point.

Signs are those of the beat turned so that its P wave is upright. A hand-held recorder is often
held the wrong way round, and the QRS complex alone can't tell that from a bundle-branch block.
"""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore.features.columns import columns_at
from featurestore.features.measures import differences
from featurestore.features.rhythm.morphology.fiducials import (
    MS_PER_SAMPLE,
    P_FLANK,
    Fiducials,
    TemplateTrace,
    WaveBounds,
    balance,
    qrs_span,
    value_at,
)
from featurestore.features.rhythm.morphology.series import (
    index_of_largest,
    magnitudes,
    mean,
    smallest,
)
from featurestore.features.rhythm.morphology.shapes import CYCLE_R
from featurestore.features.rhythm.morphology.template import Template

PR_MS_PER_BPM, PR_REFERENCE_BPM = 0.26, 70  # PR shortens about this fast as the rate rises

ATRIAL_SLOPE_MS = tuple(range(40, 320, 25))  # before QRS onset: all of a long PR interval
QRS_LEVEL_MS = tuple(range(10, 170, 15))  # after it: all of a wide complex
QRS_WIDTH_PERCENTS = (6, 12, 25, 50)


class Atrial(NamedTuple):
    """The template's P wave."""

    p_height_mv: Annotated[float, "P amplitude of the template."]
    p_height_ratio: Annotated[float, "P amplitude of the template, over the QRS amplitude."]
    p_balance_ratio: Annotated[
        float, "P-wave polarity of the template: from 1 (upright) to −1 (inverted)."
    ]
    p_rival_ratio: Annotated[
        float, "Amplitude of the template's second highest wave before QRS, over the P wave's."
    ]
    p_width_ms: Annotated[float, "P duration of the template."]
    p_onset_to_qrs_ms: Annotated[float, "PR interval of the template, however faint its P wave."]
    p_onset_to_qrs_adjusted_ms: Annotated[
        float, "PR interval of the template, corrected to 70 bpm."
    ]
    p_onset_to_r_ms: Annotated[float, "Time from P onset to the R peak in the template."]
    p_onset_to_j_ms: Annotated[float, "PJ interval of the template."]
    p_rise_to_qrs_ms: Annotated[
        float, "Time from the P wave's steepest upstroke to QRS onset in the template."
    ]
    p_peak_to_qrs_ms: Annotated[float, "Time from the P peak to QRS onset in the template."]
    p_centre_to_qrs_ms: Annotated[
        float, "Time from the centroid of the atrial activity to QRS onset in the template."
    ]
    p_offset_to_qrs_ms: Annotated[float, "PR segment of the template: from P offset to QRS onset."]
    pr_depression_mv: Annotated[float, "PR depression of the template, below the level at P onset."]


class Ventricular(NamedTuple):
    """The template's QRS complex."""

    qrs_height_mv: Annotated[float, "QRS amplitude of the template, peak to peak."]
    qrs_steepness_ratio: Annotated[
        float, "Peak QRS slope of the template, per 10 ms, over the QRS amplitude."
    ]
    qrs_balance_ratio: Annotated[
        float, "QRS polarity of the template, with P upright: from 1 (all R) to −1 (all Q or S)."
    ]
    recorded_qrs_balance_ratio: Annotated[
        float,
        "QRS polarity of the template, in the recorded polarity: from 1 (all R) to −1 (all Q or "
        "S).",
    ]
    qrs_net_area_ms: Annotated[float, "Signed QRS area of the template, over the QRS amplitude."]
    qrs_area_ms: Annotated[float, "Absolute QRS area of the template, over the QRS amplitude."]
    qrs_path_ratio: Annotated[
        float,
        "Total variation of the template's QRS, over its amplitude: higher if it is notched or "
        "fragmented.",
    ]
    r_peak_time_ms: Annotated[
        float, "R peak time (intrinsicoid deflection) of the template, from QRS onset."
    ]
    r_to_j_ms: Annotated[float, "Time from the R peak to the J point in the template."]
    q_depth_mv: Annotated[float, "Q-wave depth of the template."]
    s_depth_ratio: Annotated[float, "S-wave depth of the template, over the QRS amplitude."]


class Conduction(NamedTuple):
    """The family."""

    atrial: Atrial
    atrial_slopes: Annotated[
        Floats,
        columns_at(
            ATRIAL_SLOPE_MS,
            "atrial_slope_{}_ratio",
            "Slope of the template {} ms before QRS onset, over the P wave's peak slope.",
        ),
    ]
    ventricular: Ventricular
    qrs_widths_ms: Annotated[
        Floats,
        columns_at(
            QRS_WIDTH_PERCENTS,
            "qrs_width_{}_ms",
            "QRS duration of the template, at {} % of its slope envelope's peak.",
        ),
    ]
    qrs_levels: Annotated[
        Floats,
        columns_at(
            QRS_LEVEL_MS,
            "qrs_level_{}_ratio",
            "Level of the template {} ms after QRS onset, over the QRS amplitude.",
        ),
    ]


@kernel
def measure(fiducials: Fiducials, template: Template) -> Conduction:
    """Return the family's measures."""
    beat = fiducials.trace
    return Conduction(
        atrial=_atrial(beat, fiducials.p_wave, fiducials.p_heights_mv, template.rr_s),
        atrial_slopes=_atrial_slopes(beat, fiducials.p_wave),
        ventricular=_ventricular(beat, template.steepest_mv, fiducials.is_reversed),
        qrs_widths_ms=_qrs_widths_ms(fiducials.activity),
        qrs_levels=_qrs_levels(beat),
    )


@kernel
def _atrial(beat: TemplateTrace, wave: WaveBounds, heights_mv: Floats, rr_s: float) -> Atrial:
    moment = weight = rival_mv = 0.0
    for at, height_mv in enumerate(heights_mv):
        if height_mv > 0:
            moment += at * height_mv**2
            weight += height_mv**2
            rival_mv = max(rival_mv, height_mv) if abs(at - wave.peak) > P_FLANK else rival_mv
    pr_ms = (beat.onset - wave.onset) * MS_PER_SAMPLE
    return Atrial(
        p_height_mv=heights_mv[wave.peak],
        p_height_ratio=heights_mv[wave.peak] / beat.height_mv,
        p_balance_ratio=balance(heights_mv),
        p_rival_ratio=rival_mv / heights_mv[wave.peak],
        p_width_ms=(wave.offset - wave.onset) * MS_PER_SAMPLE,
        p_onset_to_qrs_ms=pr_ms,
        p_onset_to_qrs_adjusted_ms=pr_ms + PR_MS_PER_BPM * (60 / rr_s - PR_REFERENCE_BPM),
        p_onset_to_r_ms=(CYCLE_R - wave.onset) * MS_PER_SAMPLE,
        p_onset_to_j_ms=(beat.offset - wave.onset) * MS_PER_SAMPLE,
        p_rise_to_qrs_ms=(beat.onset - wave.rise) * MS_PER_SAMPLE,
        p_peak_to_qrs_ms=(beat.onset - wave.peak) * MS_PER_SAMPLE,
        p_centre_to_qrs_ms=(beat.onset - moment / weight) * MS_PER_SAMPLE,
        p_offset_to_qrs_ms=(beat.onset - wave.offset) * MS_PER_SAMPLE,
        pr_depression_mv=value_at(beat.smooth_mv, wave.onset),
    )


@kernel
def _ventricular(beat: TemplateTrace, steepest_mv: float, is_reversed: bool) -> Ventricular:
    first = int(beat.onset)
    qrs_mv = beat.level_mv[first : int(beat.offset) + 2]
    top, width_ms = index_of_largest(qrs_mv), len(qrs_mv) * MS_PER_SAMPLE
    path_mv = mean(magnitudes(differences(qrs_mv, 1))) * (len(qrs_mv) - 1)
    return Ventricular(
        qrs_height_mv=beat.height_mv,
        qrs_steepness_ratio=steepest_mv / beat.height_mv,
        qrs_balance_ratio=balance(qrs_mv),
        recorded_qrs_balance_ratio=-balance(qrs_mv) if is_reversed else balance(qrs_mv),
        qrs_net_area_ms=mean(qrs_mv) * width_ms / beat.height_mv,
        qrs_area_ms=mean(magnitudes(qrs_mv)) * width_ms / beat.height_mv,
        qrs_path_ratio=path_mv / beat.height_mv,
        r_peak_time_ms=(first + top - beat.onset) * MS_PER_SAMPLE,
        r_to_j_ms=(beat.offset - CYCLE_R) * MS_PER_SAMPLE,
        q_depth_mv=-smallest(qrs_mv[: top + 1]),
        s_depth_ratio=-smallest(qrs_mv[top:]) / beat.height_mv,
    )


@kernel
def _atrial_slopes(beat: TemplateTrace, wave: WaveBounds) -> Floats:
    steepest_mv = max(beat.slope_mv[wave.rise], -beat.slope_mv[wave.fall])
    slopes = np.empty(len(ATRIAL_SLOPE_MS))
    for i, before_ms in enumerate(ATRIAL_SLOPE_MS):
        slopes[i] = value_at(beat.slope_mv, beat.onset - before_ms / MS_PER_SAMPLE) / steepest_mv
    return slopes


@kernel
def _qrs_widths_ms(activity: Floats) -> Floats:
    widths_ms = np.empty(len(QRS_WIDTH_PERCENTS))
    for i, percent in enumerate(QRS_WIDTH_PERCENTS):
        onset, offset = qrs_span(activity, percent / 100)
        widths_ms[i] = (offset - onset) * MS_PER_SAMPLE
    return widths_ms


@kernel
def _qrs_levels(beat: TemplateTrace) -> Floats:
    levels = np.empty(len(QRS_LEVEL_MS))
    for i, after_ms in enumerate(QRS_LEVEL_MS):
        levels[i] = value_at(beat.level_mv, beat.onset + after_ms / MS_PER_SAMPLE) / beat.height_mv
    return levels
