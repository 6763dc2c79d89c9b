"""The ventricles' recovery: the typical beat's ST segment and T wave.

Signs are those of the beat turned so that its P wave is upright, as in `conduction`. The clinical
levels, in the recorded polarity, are in `clinical`.
"""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore.features.measures import fill
from featurestore.features.rhythm.columns import columns_at, columns_of
from featurestore.features.rhythm.morphology.fiducials import (
    MS_PER_SAMPLE,
    Fiducials,
    Hump,
    Outline,
    balance,
    value_at,
)
from featurestore.features.rhythm.morphology.template import Template

ST_LEVEL_MS = (0, 40, 80, 120, 160, 200)  # after the J point


class Repolarisation(NamedTuple):
    """The typical ST segment and T wave."""

    st_early_rise_mv: Annotated[
        float, "The typical ST segment's rise from 40 to 80 ms after the J point."
    ]
    st_rise_mv: Annotated[
        float, "The typical ST segment's rise from 40 to 120 ms after the J point."
    ]
    st_sag_mv: Annotated[
        float, "How far the typical ST segment sags at 80 ms, below the line from 40 to 120 ms."
    ]
    st_above_tp_mv: Annotated[
        float, "The typical level 40 ms after the J point, above that at the P wave's onset."
    ]
    t_peak_level_mv: Annotated[
        float, "The typical T wave's peak above the PR segment, with P upright."
    ]
    t_height_ratio: Annotated[float, "The typical T wave's height, over the QRS height."]
    t_balance_ratio: Annotated[
        float, "From 1 for an upright typical T wave, through 0 for a biphasic one, to −1."
    ]
    t_fall_mv: Annotated[float, "The typical T wave's steepest change in 5 ms after its peak."]
    t_symmetry_ratio: Annotated[
        float, "The typical T wave's steepest slope before its peak, over that after."
    ]
    qrs_to_t_peak_ms: Annotated[float, "From the typical QRS onset to the T wave's peak."]
    qrs_to_t_end_ms: Annotated[
        float, "From the typical QRS onset to where the T wave flattens, however faint the wave."
    ]
    qrs_to_t_end_adjusted_ms: Annotated[
        float,
        "From the typical QRS onset to where the T wave flattens, over the root of the median RR "
        "in seconds.",
    ]
    t_peak_to_end_ms: Annotated[float, "From the typical T wave's peak to where it flattens."]


_LEVEL = "The typical beat's level {} ms after the J point"
COLUMNS = [
    *columns_at(ST_LEVEL_MS, "j_plus_{}_mv", f"{_LEVEL}, with P upright."),
    *columns_at(ST_LEVEL_MS, "j_plus_{}_ratio", f"{_LEVEL}, over the QRS height."),
    *columns_of(Repolarisation),
]


@kernel
def measure(outline: Outline, typical: Template, row: Floats) -> Floats:
    """Write the values of the `COLUMNS` at the start of the row, and return the rest of it."""
    beat, levels_mv = outline.contour, _st_levels_mv(outline.contour)
    row = fill(row, levels_mv)
    row = fill(row, levels_mv / beat.height_mv)
    return fill(
        row,
        _recovery(beat, outline.t_wave, outline.t_heights_mv, outline.p_wave.onset, typical.rr_s),
    )


@kernel
def _st_mv(beat: Fiducials, after_ms: int) -> float:
    return value_at(beat.smooth_mv, beat.offset + after_ms / MS_PER_SAMPLE)


@kernel
def _st_levels_mv(beat: Fiducials) -> Floats:
    levels_mv = np.empty(len(ST_LEVEL_MS))
    for i, after_ms in enumerate(ST_LEVEL_MS):
        levels_mv[i] = _st_mv(beat, after_ms)
    return levels_mv


@kernel
def _recovery(
    beat: Fiducials, wave: Hump, heights_mv: Floats, p_onset: float, rr_s: float
) -> Repolarisation:
    early_mv, middle_mv, late_mv = _st_mv(beat, 40), _st_mv(beat, 80), _st_mv(beat, 120)
    qt_ms = (wave.offset - beat.onset) * MS_PER_SAMPLE
    return Repolarisation(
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
