"""The shape of the typical beat: conduction through the atria and ventricles, and recovery.

Signs are those of the beat turned so that its P wave is upright. A hand-held recorder is often
held the wrong way round, and the QRS complex can't tell that from a bundle-branch block.
"""

import numpy as np

from featurestore.features.measures import MS_PER_S, ratio
from featurestore.features.rhythm.contour import (
    P_FLANK,
    Contour,
    balance,
    qrs_span,
    samples,
    value_at,
)
from featurestore.features.rhythm.measure import Measure
from featurestore.features.rhythm.typical import AVERAGE_HZ, AVERAGE_R

MS_PER_SAMPLE = MS_PER_S / AVERAGE_HZ
# PR shortens by about this much for each beat a minute above 70.
PR_MS_PER_BPM, PR_REFERENCE_BPM = 0.26, 70


def _before_qrs_ms(beat: Contour, position: float) -> float:
    return (beat.onset - position) * MS_PER_SAMPLE


def _after_onset_ms(beat: Contour, position: float) -> float:
    return (position - beat.onset) * MS_PER_SAMPLE


def _of_height(beat: Contour, level_mv: float) -> float:
    return ratio(level_mv, beat.typical.height_mv)


def _rate_adjusted_pr_ms(beat: Contour) -> float:
    excess_bpm = 60 / beat.typical.rr_s - PR_REFERENCE_BPM
    return _before_qrs_ms(beat, beat.p_wave.onset) + PR_MS_PER_BPM * excess_bpm


def _p_centre_ms(beat: Contour) -> float:
    weights = np.square(np.maximum(beat.p_heights_mv, 0))
    return _before_qrs_ms(beat, weights @ np.arange(len(weights)) / weights.sum())


def _p_rival(beat: Contour) -> float:
    others = beat.p_heights_mv.copy()
    others[beat.p_wave.peak - P_FLANK : beat.p_wave.peak + P_FLANK + 1] = 0
    return ratio(others.max(), beat.p_wave.height_mv)


def _st_mv(beat: Contour, after_ms: float) -> float:
    return value_at(beat.smooth_mv, beat.offset + after_ms / MS_PER_SAMPLE)


def _qrs_width(percent: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        onset, offset = qrs_span(beat.activity, percent / 100)
        return (offset - onset) * MS_PER_SAMPLE

    description = f"How long the typical QRS complex's slopes stay above {percent} % of their peak."
    return Measure(f"qrs_width_{percent}_ms", description, read)


def _atrial_slope(before_ms: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        steepest = max(beat.slope_mv[beat.p_wave.rise], -beat.slope_mv[beat.p_wave.fall])
        return ratio(value_at(beat.slope_mv, beat.onset - before_ms / MS_PER_SAMPLE), steepest)

    description = f"The typical beat's slope {before_ms} ms before QRS, over the P wave's steepest."
    return Measure(f"atrial_slope_{before_ms}_ratio", description, read)


def _qrs_level(after_ms: int) -> Measure[Contour]:
    def read(beat: Contour) -> float:
        return _of_height(beat, value_at(beat.level_mv, beat.onset + after_ms / MS_PER_SAMPLE))

    description = f"The typical beat's level {after_ms} ms after QRS onset, over the QRS height."
    return Measure(f"qrs_level_{after_ms}_ratio", description, read)


def _st_levels(after_ms: int) -> tuple[Measure[Contour], Measure[Contour]]:
    where = f"The typical beat's level {after_ms} ms after the J point"
    return (
        Measure(
            f"j_plus_{after_ms}_mv",
            f"{where}, with P upright.",
            lambda beat: _st_mv(beat, after_ms),
        ),
        Measure(
            f"j_plus_{after_ms}_ratio",
            f"{where}, over the QRS height.",
            lambda beat: _of_height(beat, _st_mv(beat, after_ms)),
        ),
    )


_ATRIAL: tuple[Measure[Contour], ...] = (
    Measure("p_height_mv", "The height of the typical P wave.", lambda beat: beat.p_wave.height_mv),
    Measure(
        "p_height_ratio",
        "The height of the typical P wave, over the QRS height.",
        lambda beat: _of_height(beat, beat.p_wave.height_mv),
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
        "p_width_ms",
        "The width of the typical P wave.",
        lambda beat: (beat.p_wave.offset - beat.p_wave.onset) * MS_PER_SAMPLE,
    ),
    Measure(
        "p_onset_to_qrs_ms",
        "From the typical P wave's onset to QRS onset, even if P is faint.",
        lambda beat: _before_qrs_ms(beat, beat.p_wave.onset),
    ),
    Measure(
        "p_onset_to_qrs_adjusted_ms",
        "The same, adjusted to a rate of 70 a minute.",
        _rate_adjusted_pr_ms,
    ),
    Measure(
        "p_onset_to_r_ms",
        "From the typical P wave's onset to the R peak.",
        lambda beat: (AVERAGE_R - beat.p_wave.onset) * MS_PER_SAMPLE,
    ),
    Measure(
        "p_onset_to_j_ms",
        "From the typical P wave's onset to the J point.",
        lambda beat: (beat.offset - beat.p_wave.onset) * MS_PER_SAMPLE,
    ),
    Measure(
        "p_rise_to_qrs_ms",
        "From the typical P wave's steepest rise to QRS onset.",
        lambda beat: _before_qrs_ms(beat, beat.p_wave.rise),
    ),
    Measure(
        "p_peak_to_qrs_ms",
        "From the typical P wave's peak to QRS onset.",
        lambda beat: _before_qrs_ms(beat, beat.p_wave.peak),
    ),
    Measure(
        "p_centre_to_qrs_ms",
        "From the centre of all humps before the typical QRS complex to its onset.",
        _p_centre_ms,
    ),
    Measure(
        "pr_segment_ms",
        "From the typical P wave's end to QRS onset.",
        lambda beat: _before_qrs_ms(beat, beat.p_wave.offset),
    ),
    Measure(
        "pr_depression_mv",
        "How far the PR segment lies below the typical P wave's onset.",
        lambda beat: value_at(beat.smooth_mv, beat.p_wave.onset),
    ),
    *map(_atrial_slope, range(40, 320, 25)),
)

_VENTRICULAR: tuple[Measure[Contour], ...] = (
    *map(_qrs_width, (6, 12, 25, 50)),
    Measure(
        "qrs_height_mv",
        "From the top of the typical QRS complex to its bottom.",
        lambda beat: beat.typical.height_mv,
    ),
    Measure(
        "qrs_steepness_ratio",
        "The typical QRS complex's largest change in 10 ms, over its height.",
        lambda beat: _of_height(beat, beat.typical.steepest_mv),
    ),
    Measure(
        "qrs_balance_ratio",
        "From 1 for a typical QRS complex that is all R to −1 for one that is all Q or S.",
        lambda beat: balance(beat.qrs_mv),
    ),
    Measure(
        "qrs_net_area_ms",
        "The typical QRS complex's signed area, over its height.",
        lambda beat: _of_height(beat, beat.qrs_mv.sum() * MS_PER_SAMPLE),
    ),
    Measure(
        "qrs_area_ms",
        "The typical QRS complex's unsigned area, over its height.",
        lambda beat: _of_height(beat, np.abs(beat.qrs_mv).sum() * MS_PER_SAMPLE),
    ),
    Measure(
        "qrs_path_ratio",
        "All the typical QRS complex's rises and falls, over its height: more if it is notched.",
        lambda beat: _of_height(beat, np.abs(beat.qrs_mv[1:] - beat.qrs_mv[:-1]).sum()),
    ),
    Measure(
        "r_peak_time_ms",
        "From the typical QRS onset to its highest point.",
        lambda beat: _after_onset_ms(beat, int(beat.onset) + beat.qrs_mv.argmax()),
    ),
    Measure(
        "r_to_j_ms",
        "From the typical R peak to the J point.",
        lambda beat: (beat.offset - AVERAGE_R) * MS_PER_SAMPLE,
    ),
    Measure(
        "q_depth_mv",
        "The depth of the typical Q wave.",
        lambda beat: -beat.qrs_mv[: beat.qrs_mv.argmax() + 1].min(),
    ),
    Measure(
        "s_depth_ratio",
        "The depth of the typical S wave, over the QRS height.",
        lambda beat: _of_height(beat, -beat.qrs_mv[beat.qrs_mv.argmax() :].min()),
    ),
    *map(_qrs_level, range(10, 170, 15)),
)

_RECOVERY: tuple[Measure[Contour], ...] = (
    *(each for after_ms in (0, 40, 80, 120, 160, 200) for each in _st_levels(after_ms)),
    Measure(
        "st_early_rise_mv",
        "The typical ST segment's rise from 40 to 80 ms after the J point.",
        lambda beat: _st_mv(beat, 80) - _st_mv(beat, 40),
    ),
    Measure(
        "st_rise_mv",
        "The typical ST segment's rise from 40 to 120 ms after the J point.",
        lambda beat: _st_mv(beat, 120) - _st_mv(beat, 40),
    ),
    Measure(
        "st_sag_mv",
        "How far the typical ST segment sags at 80 ms, below the line from 40 to 120 ms.",
        lambda beat: (_st_mv(beat, 40) + _st_mv(beat, 120)) / 2 - _st_mv(beat, 80),
    ),
    Measure(
        "st_above_tp_mv",
        "The typical level 40 ms after the J point, above the P wave's onset.",
        lambda beat: _st_mv(beat, 40) - value_at(beat.smooth_mv, beat.p_wave.onset),
    ),
    Measure(
        "t_peak_level_mv",
        "The typical T wave's peak above the PR segment, with P upright.",
        lambda beat: beat.smooth_mv[beat.t_wave.peak],
    ),
    Measure(
        "t_height_ratio",
        "The typical T wave's height above its feet, over the QRS height.",
        lambda beat: _of_height(beat, beat.t_wave.height_mv),
    ),
    Measure(
        "t_balance_ratio",
        "From 1 for an upright typical T wave, through 0 for a biphasic one, to −1.",
        lambda beat: balance(beat.t_heights_mv),
    ),
    Measure(
        "t_fall_mv",
        "The typical T wave's steepest change in 5 ms after its peak.",
        lambda beat: beat.slope_mv[beat.t_wave.fall],
    ),
    Measure(
        "t_symmetry_ratio",
        "The typical T wave's steepest slope before its peak, over that after.",
        lambda beat: ratio(beat.slope_mv[beat.t_wave.rise], abs(beat.slope_mv[beat.t_wave.fall])),
    ),
    Measure(
        "qrs_to_t_peak_ms",
        "From the typical QRS onset to the T wave's peak.",
        lambda beat: _after_onset_ms(beat, beat.t_wave.peak),
    ),
    Measure(
        "qrs_to_t_end_ms",
        "From the typical QRS onset to where the T wave flattens, even if T is faint.",
        lambda beat: _after_onset_ms(beat, beat.t_wave.offset),
    ),
    Measure(
        "qrs_to_t_end_adjusted_ms",
        "The same, over the root of the median RR interval in seconds.",
        lambda beat: _after_onset_ms(beat, beat.t_wave.offset) / beat.typical.rr_s**0.5,
    ),
    Measure(
        "t_peak_to_end_ms",
        "From the typical T wave's peak to where it flattens.",
        lambda beat: (beat.t_wave.offset - beat.t_wave.peak) * MS_PER_SAMPLE,
    ),
)

MEASURES = (*_ATRIAL, *_VENTRICULAR, *_RECOVERY)
