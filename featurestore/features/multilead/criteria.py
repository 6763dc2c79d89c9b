"""The classic criteria that read named leads: voltage, R progression, and swapped electrodes."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import correlation, extreme_index
from featurestore.features.framework.declaration import BOOL, Column
from featurestore.features.leads.waves import deflections, extremes, p_wave_of
from featurestore.features.multilead.axes import Axes
from featurestore.signal.multilead.fiducials import MS_PER_SAMPLE, Fiducials
from featurestore.signal.multilead.leads import CHEST_LEADS, LIMB_LEADS

STANDARD_LEADS = LIMB_LEADS + CHEST_LEADS
LEAD_I, LEAD_II, LEAD_III, AVR, AVL, AVF, V1, V2, V3, V4, V5, V6 = range(len(STANDARD_LEADS))

LOW_LIMB_MV, LOW_CHEST_MV = 0.5, 1.0
# A lead between the two legs is this small beside lead I. Noise weighs more in P and T.
LEG_TO_LEG_SHARE, LEG_TO_LEG_SLOW_SHARE = 0.08, 0.35
# I and V6 both look from the left, so only a swap, or a heart on the right, makes them opposites.
MIRRORED_CORRELATION, PLAINLY_MIRRORED_CORRELATION = -0.3, -0.75
# No sinus P wave points to the right, or straight up.
RIGHTWARD_P_DEG, UPWARD_P_DEG = 100.0, -75.0


def flag(name: str, description: str) -> list[Column]:
    """Return a column of truth values, as a field's annotation takes it."""
    return [Column(name, description, BOOL)]


class Voltage(NamedTuple):
    """Each is null unless every lead that it names can be read."""

    sokolow_lyon_mv: Annotated[
        float, "Sokolow-Lyon voltage: S in V1 plus the taller R of V5 and V6 (Hancock 2009)."
    ]
    cornell_mv: Annotated[float, "Cornell voltage: R in aVL plus S in V3 (Hancock 2009)."]
    cornell_product_mv_ms: Annotated[
        float, "Cornell voltage times the QRS duration, with nothing added for sex (Hancock 2009)."
    ]
    limb_qrs_mv: Annotated[float, "Largest peak-to-peak QRS amplitude of the six limb leads."]
    chest_qrs_mv: Annotated[float, "The same of the six chest leads."]
    low_limb_voltage: Annotated[
        float, flag("low_limb_voltage", "Low voltage: no limb lead reaches 0.5 mV (Madias 2008).")
    ]
    low_chest_voltage: Annotated[
        float, flag("low_chest_voltage", "Low voltage: no chest lead reaches 1 mV (Madias 2008).")
    ]


class Progression(NamedTuple):
    """Across the chest leads."""

    r_v3_mv: Annotated[
        float, "R-wave progression: R in V3, whose lack of height is what makes it poor."
    ]
    r_progression_mv: Annotated[float, "R-wave progression: R in V4 less R in V1."]
    transition_lead: Annotated[
        float,
        "Precordial transition: where R first equals S, from 1 (V1 or before) to 6, between leads; "
        "7 if it never does.",
    ]
    p_terminal_force_mv_ms: Annotated[
        float,
        "P terminal force in V1: the depth of the P wave's final negative part times its duration, "
        "below 0; 0 if it has none (Hancock 2009).",
    ]


@kernel
def qrs_extremes(standard: Floats, at: Fiducials) -> tuple[Floats, Floats]:
    """Return the height of R and the depth of S (or Q) in each of the twelve leads."""
    heights, depths = np.full(len(standard), np.nan), np.full(len(standard), np.nan)
    for lead in range(len(standard)):
        if not np.isnan(standard[lead, 0]):
            bottom, top = deflections(
                standard[lead, round(at.qrs_onset) : round(at.qrs_offset) + 1]
            )
            heights[lead], depths[lead] = top, -bottom
    return heights, depths


@kernel
def voltage(heights: Floats, depths: Floats, qrs_ms: float, is_calibrated: bool) -> Voltage:
    """Return the criteria of hypertrophy and of low voltage."""
    amplitudes, cornell_mv = heights + depths, heights[AVL] + depths[V3]
    limb_mv, chest_mv = _largest(amplitudes[:V1]), _largest(amplitudes[V1:])
    return Voltage(
        sokolow_lyon_mv=depths[V1] + _largest(heights[V5:]),
        cornell_mv=cornell_mv,
        cornell_product_mv_ms=cornell_mv * qrs_ms,
        limb_qrs_mv=limb_mv,
        chest_qrs_mv=chest_mv,
        low_limb_voltage=_is_below(limb_mv, LOW_LIMB_MV) if is_calibrated else np.nan,
        low_chest_voltage=_is_below(chest_mv, LOW_CHEST_MV) if is_calibrated else np.nan,
    )


@kernel
def _largest(values: Floats) -> float:
    """NaN if any value is."""
    largest = -np.inf
    for value in values:
        largest = value if not (value <= largest or np.isnan(largest)) else largest
    return largest


@kernel
def _is_below(value: float, limit: float) -> float:
    return np.nan if np.isnan(value) else 1.0 * (value < limit)


@kernel
def progression(v1: Floats, at: Fiducials, heights: Floats, depths: Floats) -> Progression:
    """Return the progression of R across the chest, and the left atrium's sign in V1."""
    has_p = not np.isnan(v1[0] + at.p_onset)
    return Progression(
        r_v3_mv=heights[V3],
        r_progression_mv=heights[V4] - heights[V1],
        transition_lead=_transition((heights[V1:] - depths[V1:]) / (heights[V1:] + depths[V1:])),
        p_terminal_force_mv_ms=_terminal_force(p_wave_of(v1, at)) if has_p else np.nan,
    )


@kernel
def _transition(balances: Floats) -> float:
    for lead, balance in enumerate(balances):
        if not balance < 0:
            before = balances[lead - 1] if lead else balance
            return lead + before / (before - balance) if lead else 1 + 0 * balance
    return len(balances) + 1.0


@kernel
def _terminal_force(wave: Floats) -> float:
    trough = extreme_index(wave, len(wave) // 2, len(wave), -1.0)
    first = last = trough
    while first > 0 and wave[first - 1] < 0:
        first -= 1
    while last + 1 < len(wave) and wave[last + 1] < 0:
        last += 1
    return deflections(wave[first : last + 1])[0] * (last + 1 - first) * MS_PER_SAMPLE


@kernel
def limb_swap(standard: Floats, at: Fiducials, axes: Axes) -> float:
    """Return 1 if an arm's electrode seems swapped with another, 0 if not, and NaN if unknown.

    Swapping the left arm with the left leg leaves no sure sign, and isn't found.
    """
    start, stop = round(at.qrs_onset), round(at.qrs_offset) + 1
    if np.isnan(standard[LEAD_I, 0]):
        return np.nan
    if _is_leg_to_leg(standard, LEAD_II, at) or _is_leg_to_leg(standard, LEAD_III, at):
        return 1.0
    if np.isnan(standard[V6, 0]):
        return np.nan
    lead_ii, v6 = standard[LEAD_II, start:stop], standard[V6, start:stop]
    likeness = correlation(standard[LEAD_I, start:stop], v6)
    if np.isnan(axes.p_axis_deg):
        return 1.0 * (likeness < PLAINLY_MIRRORED_CORRELATION)
    is_p_turned = not UPWARD_P_DEG < axes.p_axis_deg < RIGHTWARD_P_DEG
    is_mirrored = min(likeness, correlation(lead_ii, v6)) < MIRRORED_CORRELATION
    return 1.0 * (is_p_turned and is_mirrored)


@kernel
def _is_leg_to_leg(standard: Floats, lead: int, at: Fiducials) -> bool:
    """A lead across the axis is small in one wave, and a lead between the legs in all."""
    for onset, offset, share in (
        (at.qrs_onset, at.qrs_offset, LEG_TO_LEG_SHARE),
        (at.p_onset, at.p_offset, LEG_TO_LEG_SLOW_SHARE),
        (at.t_onset, at.t_offset, LEG_TO_LEG_SLOW_SHARE),
    ):
        if not np.isnan(onset):
            bottom, top = extremes(standard[lead, round(onset) : round(offset) + 1])
            lowest, highest = extremes(standard[LEAD_I, round(onset) : round(offset) + 1])
            if top - bottom > share * (highest - lowest):
                return False
    return True
