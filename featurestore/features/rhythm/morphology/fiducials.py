"""The fiducial points of the template, which averaging has made clear enough to time finely.

Positions are in samples of a cycle. Unlike the delineator's points they are never absent: where a
wave is missing they mark the likeliest ripple, and its height says how little to make of it.
"""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index
from featurestore.features.measures import MS_PER_S
from featurestore.features.rhythm.morphology.series import largest, smallest
from featurestore.features.rhythm.morphology.shapes import CYCLE_HZ, CYCLE_LENGTH, CYCLE_R
from featurestore.features.rhythm.morphology.template import Template
from featurestore.signal.filters import convolve

MS_PER_SAMPLE = MS_PER_S / CYCLE_HZ


def _samples(seconds: float) -> int:
    return round(seconds * CYCLE_HZ)


def _bell(width_s: float) -> Floats:
    reach = _samples(3 * width_s)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width_s * CYCLE_HZ)) ** 2)
    return taps / taps.sum()


ACTIVITY_TAPS, SMOOTHING_TAPS = _bell(0.006), _bell(0.01)
CURVATURE_WEIGHT = 3.0  # fills the dips in the slope at the tips of Q, R and S
QRS_EDGE_SHARE = 0.12
QRS_CORE, QRS_BEFORE, QRS_AFTER = _samples(0.05), _samples(0.13), _samples(0.17)
BASELINE_LEAD = _samples(0.01)  # the PR segment is read this long before QRS onset

# For each wave: half its usual width, its longest flank, and the least time from its peak to QRS.
P_HALF_WIDTH, P_FLANK, P_CLEARANCE = _samples(0.055), _samples(0.07), _samples(0.035)
T_HALF_WIDTH, T_FLANK, T_CLEARANCE = _samples(0.09), _samples(0.13), _samples(0.06)
WAVE_EDGE_SHARE = 0.35  # a wave ends where its slope has fallen to this share of the steepest
# When a T wave usually ends, and the latest that it peaks: seconds after R, over the root of RR.
USUAL_T_END, LATEST_T_PEAK = 0.39, 0.53
LATEST_T_SHARE = 0.72  # of RR: any later, and the peak is the next P wave's
P_SEARCH_LIMITS_S = (0.2, 0.42)

# The P wave is the best witness to which way round the leads are, if it is this tall beside QRS.
P_SAY, T_SAY, QRS_SAY = 1.5, 0.7, 0.7
CREDIBLE_P_SHARE = 0.06


class WaveBounds(NamedTuple):
    """A P or T wave."""

    onset: float
    rise: int
    """Where its first flank is steepest."""
    peak: int
    fall: int
    offset: float


class TemplateTrace(NamedTuple):
    """The template above its PR segment, turned so that P and T are likeliest to be upright."""

    level_mv: Floats
    smooth_mv: Floats
    slope_mv: Floats
    """The change in `smooth_mv` a sample."""
    onset: float
    """Of the QRS complex."""
    offset: float
    height_mv: float


class Fiducials(NamedTuple):
    """The template, and where its waves lie."""

    trace: TemplateTrace
    is_reversed: bool
    """Whether it is upside down from the recording: the leads may have been swapped."""
    activity: Floats
    p_wave: WaveBounds
    p_heights_mv: Floats
    """How much of a P wave there is at each sample; 0 where none was sought."""
    t_wave: WaveBounds
    t_heights_mv: Floats


@kernel
def find_fiducials(template: Template, inverted: bool) -> Fiducials:
    """Return the fiducial points of the template, which was turned over if it was `inverted`."""
    activity = _activity(template.average_mv)
    onset, offset = qrs_span(activity, QRS_EDGE_SHARE)
    first, last = int(onset), int(offset) + 1
    level_mv = template.average_mv - value_at(template.average_mv, onset - BASELINE_LEAD)
    smooth_mv = convolve(level_mv, SMOOTHING_TAPS)

    # A window holds the wave's peak; its bounds hold the whole wave.
    p_window, t_window = _p_window(template.rr_s, first), _t_window(template.rr_s, last)
    p_bounds, t_bounds = (0, first - BASELINE_LEAD), (last, CYCLE_LENGTH - 1)
    p_heights_mv = _heights(smooth_mv, p_window, P_HALF_WIDTH, p_bounds)
    t_heights_mv = _heights(smooth_mv, t_window, T_HALF_WIDTH, (last, t_window[1]))
    is_turned = _is_upside_down(p_heights_mv, level_mv[first : last + 1], t_heights_mv)
    if is_turned:
        for values_mv in (level_mv, smooth_mv, p_heights_mv, t_heights_mv):
            for k in range(len(values_mv)):
                values_mv[k] = -values_mv[k]

    slope_mv = _slopes(smooth_mv)
    p_peak = extreme_index(p_heights_mv, p_window[0], p_window[1], 1.0)
    t_sign = -1.0 if balance(t_heights_mv) < 0 else 1.0
    t_peak = extreme_index(t_heights_mv, t_window[0], t_window[1], t_sign)
    return Fiducials(
        trace=TemplateTrace(level_mv, smooth_mv, slope_mv, onset, offset, template.height_mv),
        is_reversed=is_turned != inverted,
        activity=activity,
        p_wave=_wave_bounds(slope_mv, p_peak, 1.0, P_FLANK, p_bounds),
        p_heights_mv=p_heights_mv,
        t_wave=_wave_bounds(slope_mv, t_peak, t_sign, T_FLANK, t_bounds),
        t_heights_mv=t_heights_mv,
    )


@kernel
def _p_window(rr_s: float, qrs_first: int) -> tuple[int, int]:
    since_t_s = rr_s - USUAL_T_END * rr_s**0.5
    reach_s = min(max(since_t_s, P_SEARCH_LIMITS_S[0]), P_SEARCH_LIMITS_S[1])
    return CYCLE_R - round(reach_s * CYCLE_HZ), qrs_first - P_CLEARANCE


@kernel
def _t_window(rr_s: float, qrs_last: int) -> tuple[int, int]:
    start = qrs_last + T_CLEARANCE
    stop = CYCLE_R + round(min(LATEST_T_PEAK * rr_s**0.5, LATEST_T_SHARE * rr_s) * CYCLE_HZ)
    return start, min(max(stop, start + 1), CYCLE_LENGTH - 1)


@kernel
def qrs_span(activity: Floats, share: float) -> tuple[float, float]:
    """Return where the complex's activity falls to a share of its peak, before R and after."""
    peak = extreme_index(activity, CYCLE_R - QRS_CORE, CYCLE_R + QRS_CORE + 1, 1.0)
    first, last = CYCLE_R - QRS_BEFORE, CYCLE_R + QRS_AFTER
    return _fading(activity, peak, first, share), _fading(activity, peak, last, share)


@kernel
def value_at(values: Floats, position: float) -> float:
    """Return the value between samples; the first or last one beyond the ends."""
    position = min(max(position, 0.0), len(values) - 1.0)
    at = min(int(position), len(values) - 2)
    return values[at] + (position - at) * (values[at + 1] - values[at])


@kernel
def balance(values: Floats) -> float:
    """Return from 1, if the values only rise above zero, to -1, if they only fall below it."""
    highest, lowest = max(largest(values), 0.0), min(smallest(values), 0.0)
    return (highest + lowest) / (highest - lowest)


@kernel
def _slopes(values: Floats) -> Floats:
    slopes = np.zeros(len(values))
    for at in range(1, len(values) - 1):
        slopes[at] = (values[at + 1] - values[at - 1]) / 2
    return slopes


@kernel
def _wave_bounds(
    slope: Floats, peak: int, sign: float, flank: int, bounds: tuple[int, int]
) -> WaveBounds:
    """Return the wave that points the way of `sign` at a peak."""
    first, last = bounds
    rise = extreme_index(slope, max(peak - flank, first), peak + 1, sign)
    fall = extreme_index(slope, peak, min(peak + flank, last), -sign)
    onset = _fading(slope, rise, max(rise - flank, first), WAVE_EDGE_SHARE)
    offset = _fading(slope, fall, min(fall + flank, last), WAVE_EDGE_SHARE)
    return WaveBounds(onset, rise, peak, fall, offset)


@kernel
def _fading(values: Floats, start: int, limit: int, share: float) -> float:
    """Return where the values first fall to a share of that at `start`, on the way to `limit`."""
    step = 1 if limit > start else -1
    for at in range(start, limit, step):
        here, beyond = values[at] / values[start], values[at + step] / values[start]
        if here > share >= beyond > -np.inf:
            return at + step * (here - share) / (here - beyond)
    return float(limit)


@kernel
def _heights(
    values: Floats, window: tuple[int, int], reach: int, bounds: tuple[int, int]
) -> Floats:
    """Return how far each value in the window is above those `reach` to either side; 0 outside."""
    heights = np.zeros(len(values))
    for at in range(window[0], window[1]):
        feet = values[max(at - reach, bounds[0])] + values[min(at + reach, bounds[1])]
        heights[at] = values[at] - feet / 2
    return heights


@kernel
def _activity(cycle_mv: Floats) -> Floats:
    """Return an envelope of the slope, which stays high all through the QRS complex."""
    return np.sqrt(convolve(_slope_energy(cycle_mv), ACTIVITY_TAPS))


@kernel
def _slope_energy(cycle_mv: Floats) -> Floats:
    slope = _slopes(cycle_mv)
    energy = _slopes(slope)
    for at in range(len(energy)):
        energy[at] = slope[at] ** 2 + CURVATURE_WEIGHT * energy[at] ** 2
    return energy


@kernel
def _is_upside_down(p_heights_mv: Floats, qrs_mv: Floats, t_heights_mv: Floats) -> bool:
    p_share = (largest(p_heights_mv) - smallest(p_heights_mv)) / (
        largest(qrs_mv) - smallest(qrs_mv)
    )
    p_vote = P_SAY * min(p_share / CREDIBLE_P_SHARE, 1.0) * balance(p_heights_mv)
    return p_vote + T_SAY * balance(t_heights_mv) + QRS_SAY * balance(qrs_mv) < 0
