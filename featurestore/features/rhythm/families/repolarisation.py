"""Repolarisation: the template's ST segment and T wave.

Signs are those of the beat turned so that its P wave is upright, as in `conduction`. The clinical
levels, in the recorded polarity, are in `clinical`.
"""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore.features.columns import columns_at
from featurestore.features.rhythm.morphology.fiducials import (
    MS_PER_SAMPLE,
    Fiducials,
    TemplateTrace,
    WaveBounds,
    balance,
    value_at,
)
from featurestore.features.rhythm.morphology.template import Template

ST_LEVEL_MS = (0, 40, 80, 120, 160, 200)  # after the J point


class StAndT(NamedTuple):
    """The template's ST segment and T wave."""

    st_early_rise_mv: Annotated[
        float, "ST slope of the template: its rise from 40 to 80 ms after the J point."
    ]
    st_rise_mv: Annotated[
        float, "ST slope of the template: its rise from 40 to 120 ms after the J point."
    ]
    st_sag_mv: Annotated[
        float, "ST concavity of the template: its depth at 80 ms below the chord from 40 to 120 ms."
    ]
    st_above_tp_mv: Annotated[
        float, "ST level of the template 40 ms after the J point, above the TP segment."
    ]
    t_peak_level_mv: Annotated[
        float, "T amplitude of the template above the PR segment, with P upright."
    ]
    t_height_ratio: Annotated[float, "T amplitude of the template, over the QRS amplitude."]
    t_balance_ratio: Annotated[
        float, "T-wave polarity of the template: 1 upright, 0 biphasic, −1 inverted."
    ]
    t_fall_mv: Annotated[
        float, "Peak slope, per 5 ms, of the terminal limb of the template's T wave."
    ]
    t_symmetry_ratio: Annotated[
        float, "T-wave symmetry of the template: peak slope before the apex, over that after."
    ]
    qrs_to_t_peak_ms: Annotated[
        float, "QT peak interval of the template: from QRS onset to the T apex."
    ]
    qrs_to_t_end_ms: Annotated[float, "QT interval of the template, however faint its T wave."]
    qrs_to_t_end_adjusted_ms: Annotated[float, "QTc (Bazett) of the template, from the median RR."]
    t_peak_to_end_ms: Annotated[float, "Tpeak-Tend interval of the template."]


_LEVEL = "ST level of the template {} ms after the J point"


class Repolarisation(NamedTuple):
    """The family."""

    levels_mv: Annotated[
        Floats, columns_at(ST_LEVEL_MS, "j_plus_{}_mv", f"{_LEVEL}, with P upright.")
    ]
    relative_levels: Annotated[
        Floats, columns_at(ST_LEVEL_MS, "j_plus_{}_ratio", f"{_LEVEL}, over the QRS amplitude.")
    ]
    st_and_t: StAndT


@kernel
def measure(fiducials: Fiducials, template: Template) -> Repolarisation:
    """Return the family's measures."""
    beat, levels_mv = fiducials.trace, _st_levels_mv(fiducials.trace)
    return Repolarisation(
        levels_mv=levels_mv,
        relative_levels=levels_mv / beat.height_mv,
        st_and_t=_st_and_t(
            beat, fiducials.t_wave, fiducials.t_heights_mv, fiducials.p_wave.onset, template.rr_s
        ),
    )


@kernel
def _st_mv(beat: TemplateTrace, after_ms: int) -> float:
    return value_at(beat.smooth_mv, beat.offset + after_ms / MS_PER_SAMPLE)


@kernel
def _st_levels_mv(beat: TemplateTrace) -> Floats:
    levels_mv = np.empty(len(ST_LEVEL_MS))
    for i, after_ms in enumerate(ST_LEVEL_MS):
        levels_mv[i] = _st_mv(beat, after_ms)
    return levels_mv


@kernel
def _st_and_t(
    beat: TemplateTrace, wave: WaveBounds, heights_mv: Floats, p_onset: float, rr_s: float
) -> StAndT:
    early_mv, middle_mv, late_mv = _st_mv(beat, 40), _st_mv(beat, 80), _st_mv(beat, 120)
    qt_ms = (wave.offset - beat.onset) * MS_PER_SAMPLE
    return StAndT(
        st_early_rise_mv=middle_mv - early_mv,
        st_rise_mv=late_mv - early_mv,
        st_sag_mv=(early_mv + late_mv) / 2 - middle_mv,
        st_above_tp_mv=early_mv - value_at(beat.smooth_mv, p_onset),
        t_peak_level_mv=beat.smooth_mv[wave.peak],
        t_height_ratio=heights_mv[wave.peak] / beat.height_mv,
        t_balance_ratio=balance(heights_mv),
        t_fall_mv=beat.slope_mv[wave.fall],
        t_symmetry_ratio=beat.slope_mv[wave.rise] / abs(beat.slope_mv[wave.fall]),
        qrs_to_t_peak_ms=(wave.peak - beat.onset) * MS_PER_SAMPLE,
        qrs_to_t_end_ms=qt_ms,
        qrs_to_t_end_adjusted_ms=qt_ms / np.sqrt(rr_s),
        t_peak_to_end_ms=(wave.offset - wave.peak) * MS_PER_SAMPLE,
    )
