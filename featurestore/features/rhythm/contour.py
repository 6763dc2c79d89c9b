"""The landmarks of the typical beat, which averaging has made clear enough to time between samples.

Positions are in samples of the average. They never fail: where a wave is missing they mark the
likeliest ripple, and its height says how little to make of it.
"""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.typical import AVERAGE_HZ, AVERAGE_LENGTH, AVERAGE_R, Typical
from featurestore.signal.arrays import Floats
from featurestore.signal.filters import convolve
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import extreme_index


def samples(seconds: float) -> int:
    """Return a length in samples of the average beat."""
    return round(seconds * AVERAGE_HZ)


def _bell(width_s: float) -> Floats:
    reach = samples(3 * width_s)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width_s * AVERAGE_HZ)) ** 2)
    return taps / taps.sum()


SLOPE_TAPS = np.array([-0.5, 0.0, 0.5])
ACTIVITY_TAPS, SMOOTHING_TAPS = _bell(0.006), _bell(0.01)
CURVATURE_WEIGHT = 3.0  # fills the dips in the slope at the tips of Q, R and S
QRS_EDGE_SHARE = 0.12
QRS_CORE, QRS_BEFORE, QRS_AFTER = samples(0.05), samples(0.13), samples(0.17)
P_HALF_WIDTH, P_FLANK, P_CLEARANCE = samples(0.055), samples(0.07), samples(0.035)
T_HALF_WIDTH, T_FLANK, T_CLEARANCE = samples(0.09), samples(0.13), samples(0.06)
WAVE_EDGE_SHARE = 0.35  # a wave ends where its slope has fallen to this share of the steepest
# The P wave is the best witness to which way round the leads are: it is upright in nearly all.
P_SAY, T_SAY, QRS_SAY = 1.5, 0.7, 0.7


@dataclass(frozen=True)
class Hump:
    """A P or T wave."""

    onset: float
    rise: int
    """Where its first flank is steepest."""
    peak: int
    fall: int
    offset: float
    height_mv: float
    """Above the line between its feet."""


@dataclass(frozen=True)
class Contour:
    """The typical beat above its PR segment, turned so that P and T are likeliest to be upright."""

    typical: Typical
    sign: float
    """-1 if that is upside down from `typical`, whose QRS complex points up."""
    level_mv: Floats
    smooth_mv: Floats
    slope_mv: Floats
    """The change in `smooth_mv` a sample."""
    activity: Floats
    onset: float
    offset: float
    qrs_mv: Floats
    p_wave: Hump
    p_heights_mv: Floats
    """How much of a P wave there is at each sample, 0 where none was sought."""
    t_wave: Hump
    t_heights_mv: Floats


def trace(typical: Typical) -> Contour:
    """Return the landmarks of the typical beat."""
    average_mv, rr_s = typical.average_mv, typical.rr_s
    slope = convolve(average_mv, SLOPE_TAPS)
    curvature = convolve(slope, SLOPE_TAPS)
    activity = np.sqrt(convolve(slope**2 + CURVATURE_WEIGHT * curvature**2, ACTIVITY_TAPS))
    onset, offset = qrs_span(activity, QRS_EDGE_SHARE)
    first, last = int(onset), int(offset) + 1
    level_mv = average_mv - value_at(convolve(average_mv, np.full(3, 1 / 3)), onset - 2)
    smooth_mv = convolve(level_mv, SMOOTHING_TAPS)

    # The last T wave ends about 0.42 √RR after its QRS complex starts.
    p_first = AVERAGE_R - samples(min(0.42, max(rr_s - 0.42 * rr_s**0.5 + 0.03, 0.2)))
    p_heights_mv = _heights(smooth_mv, p_first, first - P_CLEARANCE, P_HALF_WIDTH, 0, first - 2)
    t_last = min(AVERAGE_R + samples(min(0.53 * rr_s**0.5, 0.72 * rr_s)), AVERAGE_LENGTH - 1)
    t_first = min(last + T_CLEARANCE, t_last - 2)
    t_heights_mv = _heights(smooth_mv, t_first, t_last, T_HALF_WIDTH, last + 2, t_last)
    vote = P_SAY * balance(p_heights_mv) + T_SAY * balance(t_heights_mv)
    sign = -1.0 if vote + QRS_SAY * balance(level_mv[first : last + 1]) < 0 else 1.0

    level_mv, smooth_mv = sign * level_mv, sign * smooth_mv
    p_heights_mv, t_heights_mv = sign * p_heights_mv, sign * t_heights_mv
    slope_mv = np.zeros(AVERAGE_LENGTH)
    slope_mv[1:-1] = (smooth_mv[2:] - smooth_mv[:-2]) / 2
    p_peak = extreme_index(p_heights_mv, p_first, first - P_CLEARANCE, 1.0)
    t_peak = extreme_index(np.abs(t_heights_mv), t_first, t_last, 1.0)
    return Contour(
        typical=typical,
        sign=sign,
        level_mv=level_mv,
        smooth_mv=smooth_mv,
        slope_mv=slope_mv,
        activity=activity,
        onset=onset,
        offset=offset,
        qrs_mv=level_mv[first : last + 1],
        p_wave=_hump(slope_mv, p_peak, p_heights_mv[p_peak], P_FLANK, 0, first - 2),
        p_heights_mv=p_heights_mv,
        t_wave=_hump(
            slope_mv, t_peak, t_heights_mv[t_peak], T_FLANK, t_first - 6, AVERAGE_LENGTH - 1
        ),
        t_heights_mv=t_heights_mv,
    )


def qrs_span(activity: Floats, share: float) -> tuple[float, float]:
    """Return where the complex's activity falls to a share of its peak, before R and after."""
    peak = extreme_index(activity, AVERAGE_R - QRS_CORE, AVERAGE_R + QRS_CORE + 1, 1.0)
    first, last = AVERAGE_R - QRS_BEFORE, AVERAGE_R + QRS_AFTER
    return _fading(activity, peak, first, share), _fading(activity, peak, last, share)


def _hump(slope: Floats, peak: int, height_mv: float, flank: int, first: int, last: int) -> Hump:
    """Return the wave about a peak, within the samples from `first` to `last`."""
    sign = -1.0 if height_mv < 0 else 1.0
    rise = extreme_index(slope, max(peak - flank, first), peak + 1, sign)
    fall = extreme_index(slope, peak, min(peak + flank, last), -sign)
    onset = _fading(slope, rise, max(rise - flank, first), WAVE_EDGE_SHARE)
    offset = _fading(slope, fall, min(fall + flank, last), WAVE_EDGE_SHARE)
    return Hump(onset, rise, peak, fall, offset, height_mv)


@kernel
def value_at(values: Floats, position: float) -> float:
    """Return the value between samples; the first or last one beyond the ends."""
    position = min(max(position, 0.0), len(values) - 1.0)
    at = min(int(position), len(values) - 2)
    return values[at] + (position - at) * (values[at + 1] - values[at])


@kernel
def balance(values: Floats) -> float:
    """Return from 1, if the values only rise above zero, to -1, if they only fall below it."""
    highest = lowest = 0.0
    for value in values:
        highest, lowest = max(highest, value), min(lowest, value)
    return (highest + lowest) / (highest - lowest)


@kernel
def _fading(values: Floats, start: int, limit: int, share: float) -> float:
    """Return where the values first fall to a share of that at `start`, on the way to `limit`."""
    step = 1 if limit > start else -1
    for at in range(start, limit, step):
        here, beyond = values[at] / values[start], values[at + step] / values[start]
        if beyond <= share:
            return at + step * (here - share) / (here - beyond)
    return float(limit)


@kernel
def _heights(values: Floats, start: int, stop: int, reach: int, first: int, last: int) -> Floats:
    """Return how far each value from `start` to `stop` is above those `reach` to either side."""
    heights = np.zeros(len(values))
    for at in range(start, stop):
        heights[at] = (
            values[at] - (values[max(at - reach, first)] + values[min(at + reach, last)]) / 2
        )
    return heights
