"""Conduction through the atria and the ventricles: the typical beat from P to the J point.

Signs are those of the beat turned so that its P wave is upright. A hand-held recorder is often
held the wrong way round, and the QRS complex alone can't tell that from a bundle-branch block.
"""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore.features.measures import fill
from featurestore.features.rhythm.columns import columns_at, columns_of
from featurestore.features.rhythm.morphology.fiducials import (
    MS_PER_SAMPLE,
    P_FLANK,
    Fiducials,
    Hump,
    Outline,
    balance,
    qrs_span,
    value_at,
)
from featurestore.features.rhythm.morphology.series import (
    differences,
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
    """The typical P wave."""

    p_height_mv: Annotated[float, "The height of the typical P wave."]
    p_height_ratio: Annotated[float, "The height of the typical P wave, over the QRS height."]
    p_balance_ratio: Annotated[float, "From 1 for an upright typical P wave to −1 if inverted."]
    p_rival_ratio: Annotated[
        float, "The next highest hump before the typical QRS complex, over the P wave."
    ]
    p_width_ms: Annotated[float, "The width of the typical P wave."]
    p_onset_to_qrs_ms: Annotated[
        float, "From the typical P wave's onset to QRS onset, however faint the wave."
    ]
    p_onset_to_qrs_adjusted_ms: Annotated[
        float, "From the typical P wave's onset to QRS onset, adjusted to 70 beats a minute."
    ]
    p_onset_to_r_ms: Annotated[float, "From the typical P wave's onset to the R peak."]
    p_onset_to_j_ms: Annotated[float, "From the typical P wave's onset to the J point."]
    p_rise_to_qrs_ms: Annotated[float, "From the typical P wave's steepest rise to QRS onset."]
    p_peak_to_qrs_ms: Annotated[float, "From the typical P wave's peak to QRS onset."]
    p_centre_to_qrs_ms: Annotated[
        float, "From the centre of all humps before the typical QRS complex to its onset."
    ]
    p_offset_to_qrs_ms: Annotated[float, "From the typical P wave's end to QRS onset."]
    pr_depression_mv: Annotated[float, "How far the PR segment is below the typical P onset."]


class Ventricular(NamedTuple):
    """The typical QRS complex."""

    qrs_height_mv: Annotated[float, "From the top of the typical QRS complex to its bottom."]
    qrs_steepness_ratio: Annotated[
        float, "The typical QRS complex's largest change in 10 ms, over its height."
    ]
    qrs_balance_ratio: Annotated[
        float, "From 1 for a typical QRS complex that is all R to −1 for one that is all Q or S."
    ]
    recorded_qrs_balance_ratio: Annotated[
        float,
        "From 1 for a typical QRS complex that only rises, in the recorded polarity, to −1 for "
        "one that only falls.",
    ]
    qrs_net_area_ms: Annotated[float, "The typical QRS complex's signed area, over its height."]
    qrs_area_ms: Annotated[float, "The typical QRS complex's unsigned area, over its height."]
    qrs_path_ratio: Annotated[
        float,
        "All the typical QRS complex's rises and falls, over its height: more if it is notched.",
    ]
    r_peak_time_ms: Annotated[float, "From the typical QRS complex's onset to its highest point."]
    r_to_j_ms: Annotated[float, "From the typical R peak to the J point."]
    q_depth_mv: Annotated[float, "The depth of the typical Q wave."]
    s_depth_ratio: Annotated[float, "The depth of the typical S wave, over the QRS height."]


COLUMNS = [
    *columns_of(Atrial),
    *columns_at(
        ATRIAL_SLOPE_MS,
        "atrial_slope_{}_ratio",
        "The typical beat's slope {} ms before QRS onset, over the P wave's steepest.",
    ),
    *columns_of(Ventricular),
    *columns_at(
        QRS_WIDTH_PERCENTS,
        "qrs_width_{}_ms",
        "How long the typical QRS complex's slopes stay above {} % of their peak.",
    ),
    *columns_at(
        QRS_LEVEL_MS,
        "qrs_level_{}_ratio",
        "The typical beat's level {} ms after QRS onset, over the QRS height.",
    ),
]


@kernel
def measure(outline: Outline, typical: Template, row: Floats) -> Floats:
    """Write the values of the `COLUMNS` at the start of the row, and return the rest of it."""
    beat = outline.contour
    row = fill(row, _atrial(beat, outline.p_wave, outline.p_heights_mv, typical.rr_s))
    row = fill(row, _atrial_slopes(beat, outline.p_wave))
    row = fill(row, _ventricular(beat, typical.steepest_mv, outline.is_reversed))
    row = fill(row, _qrs_widths_ms(outline.activity))
    return fill(row, _qrs_levels(beat))


@kernel
def _atrial(beat: Fiducials, wave: Hump, heights_mv: Floats, rr_s: float) -> Atrial:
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
def _ventricular(beat: Fiducials, steepest_mv: float, is_reversed: bool) -> Ventricular:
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
def _atrial_slopes(beat: Fiducials, wave: Hump) -> Floats:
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
def _qrs_levels(beat: Fiducials) -> Floats:
    levels = np.empty(len(QRS_LEVEL_MS))
    for i, after_ms in enumerate(QRS_LEVEL_MS):
        levels[i] = value_at(beat.level_mv, beat.onset + after_ms / MS_PER_SAMPLE) / beat.height_mv
    return levels
