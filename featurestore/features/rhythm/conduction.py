"""Conduction through the atria and the ventricles: the typical beat from P to the J point.

Signs are those of the beat turned so that its P wave is upright. A hand-held recorder is often
held the wrong way round, and the QRS complex alone can't tell that from a bundle-branch block.
"""

import numpy as np

from featurestore.features.rhythm.contour import (
    MS_PER_SAMPLE,
    P_FLANK,
    Contour,
    balance,
    qrs_span,
    value_at,
)
from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import index_of_largest, largest, mean, ratio, smallest
from featurestore.features.rhythm.shapes import CYCLE_LENGTH, CYCLE_R, dot
from featurestore.signal.arrays import Floats

PR_MS_PER_BPM, PR_REFERENCE_BPM = 0.26, 70  # PR shortens about this fast as the rate rises
POSITIONS = np.arange(float(CYCLE_LENGTH))


def _rate_adjusted_pr_ms(beat: Contour) -> float:
    excess_bpm = 60 / beat.typical.rr_s - PR_REFERENCE_BPM
    return beat.before_qrs_ms(beat.p_wave.onset) + PR_MS_PER_BPM * excess_bpm


def _p_centre_ms(beat: Contour) -> float:
    humps_mv = np.maximum(beat.p_heights_mv, 0)
    return beat.before_qrs_ms(ratio(dot(humps_mv * POSITIONS, humps_mv), dot(humps_mv, humps_mv)))


def _p_rival(beat: Contour) -> float:
    others_mv, peak = beat.p_heights_mv.copy(), beat.p_wave.peak
    others_mv[peak - P_FLANK : peak + P_FLANK + 1] = 0
    return ratio(largest(others_mv), beat.p_heights_mv[peak])


def _area_ms(beat: Contour, levels_mv: Floats) -> float:
    return beat.of_height(mean(levels_mv)) * len(levels_mv) * MS_PER_SAMPLE


def _atrial_slope(before_ms: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        steepest = max(beat.slope_mv[beat.p_wave.rise], -beat.slope_mv[beat.p_wave.fall])
        return ratio(value_at(beat.slope_mv, beat.onset - before_ms / MS_PER_SAMPLE), steepest)

    description = f"The typical beat's slope {before_ms} ms before QRS, over the P wave's steepest."
    return Measure(f"atrial_slope_{before_ms}_ratio", description, read)


def _qrs_width(percent: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        onset, offset = qrs_span(beat.activity, percent / 100)
        return (offset - onset) * MS_PER_SAMPLE

    description = f"How long the typical QRS complex's slopes stay above {percent} % of their peak."
    return Measure(f"qrs_width_{percent}_ms", description, read)


def _qrs_level(after_ms: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        return beat.of_height(value_at(beat.level_mv, beat.onset + after_ms / MS_PER_SAMPLE))

    description = f"The typical beat's level {after_ms} ms after QRS onset, over the QRS height."
    return Measure(f"qrs_level_{after_ms}_ratio", description, read)


_ATRIAL: Measures[Contour] = (
    Measure(
        "p_height_mv",
        "The height of the typical P wave.",
        lambda beat: beat.p_heights_mv[beat.p_wave.peak],
    ),
    Measure(
        "p_height_ratio",
        "The height of the typical P wave, over the QRS height.",
        lambda beat: beat.of_height(beat.p_heights_mv[beat.p_wave.peak]),
    ),
    Measure(
        "p_balance_ratio",
        "From 1 for an upright typical P wave to −1 for an inverted one.",
        lambda beat: balance(beat.p_heights_mv),
    ),
    Measure(
        "p_rival_ratio",
        "The next highest hump before the typical QRS complex, over the P wave.",
        _p_rival,
    ),
    Measure(
        "p_onset_to_qrs_ms",
        "From the typical P wave's onset to QRS onset, however faint the wave.",
        lambda beat: beat.before_qrs_ms(beat.p_wave.onset),
    ),
    Measure(
        "p_onset_to_qrs_adjusted_ms",
        "From the typical P wave's onset to QRS onset, adjusted to 70 beats a minute.",
        _rate_adjusted_pr_ms,
    ),
    Measure(
        "p_onset_to_r_ms",
        "From the typical P wave's onset to the R peak.",
        lambda beat: (CYCLE_R - beat.p_wave.onset) * MS_PER_SAMPLE,
    ),
    Measure(
        "p_onset_to_j_ms",
        "From the typical P wave's onset to the J point.",
        lambda beat: (beat.offset - beat.p_wave.onset) * MS_PER_SAMPLE,
    ),
    Measure(
        "p_rise_to_qrs_ms",
        "From the typical P wave's steepest rise to QRS onset.",
        lambda beat: beat.before_qrs_ms(beat.p_wave.rise),
    ),
    Measure(
        "p_peak_to_qrs_ms",
        "From the typical P wave's peak to QRS onset.",
        lambda beat: beat.before_qrs_ms(beat.p_wave.peak),
    ),
    Measure(
        "p_centre_to_qrs_ms",
        "From the centre of all humps before the typical QRS complex to its onset.",
        _p_centre_ms,
    ),
    Measure(
        "p_offset_to_qrs_ms",
        "From the typical P wave's end to QRS onset.",
        lambda beat: beat.before_qrs_ms(beat.p_wave.offset),
    ),
    *map(_atrial_slope, range(40, 270, 25)),
)

_VENTRICULAR: Measures[Contour] = (
    *map(_qrs_width, (6, 12, 50)),
    Measure(
        "qrs_height_mv",
        "From the top of the typical QRS complex to its bottom.",
        lambda beat: beat.typical.height_mv,
    ),
    Measure(
        "qrs_steepness_ratio",
        "The typical QRS complex's largest change in 10 ms, over its height.",
        lambda beat: beat.of_height(beat.typical.steepest_mv),
    ),
    Measure(
        "qrs_balance_ratio",
        "From 1 for a typical QRS complex that is all R to −1 for one that is all Q or S.",
        lambda beat: balance(beat.qrs_mv),
    ),
    Measure(
        "qrs_net_area_ms",
        "The typical QRS complex's signed area, over its height.",
        lambda beat: _area_ms(beat, beat.qrs_mv),
    ),
    Measure(
        "qrs_area_ms",
        "The typical QRS complex's unsigned area, over its height.",
        lambda beat: _area_ms(beat, np.abs(beat.qrs_mv)),
    ),
    Measure(
        "qrs_path_ratio",
        "All the typical QRS complex's rises and falls, over its height: more if it is notched.",
        lambda beat: beat.of_height(np.abs(beat.qrs_mv[1:] - beat.qrs_mv[:-1]).sum()),
    ),
    Measure(
        "r_peak_time_ms",
        "From the typical QRS complex's onset to its highest point.",
        lambda beat: beat.after_onset_ms(int(beat.onset) + index_of_largest(beat.qrs_mv)),
    ),
    Measure(
        "r_to_j_ms",
        "From the typical R peak to the J point.",
        lambda beat: (beat.offset - CYCLE_R) * MS_PER_SAMPLE,
    ),
    Measure(
        "s_depth_ratio",
        "The depth of the typical S wave, over the QRS height.",
        lambda beat: beat.of_height(-smallest(beat.qrs_mv[index_of_largest(beat.qrs_mv) :])),
    ),
    *map(_qrs_level, range(10, 170, 15)),
)

MEASURES = _ATRIAL + _VENTRICULAR
