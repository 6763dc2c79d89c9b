"""The ventricles' recovery: the typical beat's ST segment and T wave.

Signs are those of the beat turned so that its P wave is upright, as in `conduction`. The clinical
levels, in the recorded polarity, are in `clinical`.
"""

from featurestore.features.rhythm.contour import MS_PER_SAMPLE, Contour, balance, value_at
from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import ratio


def _st_mv(beat: Contour, after_ms: float) -> float:
    return value_at(beat.smooth_mv, beat.offset + after_ms / MS_PER_SAMPLE)


def _level(after_ms: int) -> Measure[Contour]:
    return Measure(
        f"j_plus_{after_ms}_mv",
        f"The typical beat's level {after_ms} ms after the J point, with P upright.",
        lambda beat: _st_mv(beat, after_ms),
    )


def _relative_level(after_ms: int) -> Measure[Contour]:
    return Measure(
        f"j_plus_{after_ms}_ratio",
        f"The typical beat's level {after_ms} ms after the J point, over the QRS height.",
        lambda beat: beat.of_height(_st_mv(beat, after_ms)),
    )


MEASURES: Measures[Contour] = (
    *map(_level, (0, 40, 80, 120, 160, 200)),
    *map(_relative_level, (0, 40, 80, 120, 200)),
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
        "The typical level 40 ms after the J point, above that at the P wave's onset.",
        lambda beat: _st_mv(beat, 40) - value_at(beat.smooth_mv, beat.p_wave.onset),
    ),
    Measure(
        "t_peak_level_mv",
        "The typical T wave's peak above the PR segment, with P upright.",
        lambda beat: beat.smooth_mv[beat.t_wave.peak],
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
        "qrs_to_t_end_ms",
        "From the typical QRS onset to where the T wave flattens, however faint the wave.",
        lambda beat: beat.after_onset_ms(beat.t_wave.offset),
    ),
    Measure(
        "t_peak_to_end_ms",
        "From the typical T wave's peak to where it flattens.",
        lambda beat: (beat.t_wave.offset - beat.t_wave.peak) * MS_PER_SAMPLE,
    ),
)
