"""Boscarino's delineator: peaks are extremes in fixed windows, and bounds are where slopes fade."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import extreme_index
from featurestore.signal.delineation.waves import (
    N_POINTS,
    P_OFFSET,
    P_ONSET,
    P_PEAK,
    Q_PEAK,
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    S_PEAK,
    T_OFFSET,
    T_ONSET,
    T_PEAK,
    Waves,
)

# The paper's filter: a third-order Butterworth.
BAND_HZ = (1.5, 50.0)
FILTER_ORDER = 3
# Half of the longest normal QRS complex.
Q_AND_S_REACH_S = 0.06
QRS_BOUND_REACH_S = 0.04
# The T wave is sought in this share of the time between two complexes, the P wave in the rest.
T_SHARE = 2 / 3
# The paper calls its thresholds empirical, gives neither, and relaxes the one for P.
# These are shares of the steepest slope on that side of the wave.
T_SLOPE_SHARE = 0.3
P_SLOPE_SHARE = 0.25
# Slopes of P and T are taken over one period of 50 Hz, or noise would end each wave early.
SLOPE_RADIUS_S = 0.01
# Longer than this between two complexes is a pause or a gap, and holds no more of either wave.
LONGEST_REST_S = 0.9


def delineate_by_slope(filtered: Floats, fs_hz: float, beats: Indices) -> Waves:
    """Return the waves of an upright signal that has been through the paper's filter.

    The first beat has no P wave and the last no T wave, as the windows reach from one complex to
    the next. Every other beat gets both, whether they are there or not.
    """
    return Waves(_find_points(filtered, float(fs_hz), beats))


@kernel
def _find_points(signal: Floats, fs_hz: float, beats: Indices) -> Indices:
    points = np.full((N_POINTS, len(beats)), ABSENT)
    reach, bound_reach = round(Q_AND_S_REACH_S * fs_hz), round(QRS_BOUND_REACH_S * fs_hz)
    for i, r_peak in enumerate(beats):
        q_peak = extreme_index(signal, r_peak - reach, r_peak, -1.0)
        s_peak = extreme_index(signal, r_peak + 1, r_peak + reach + 1, -1.0)
        points[R_PEAK, i], points[Q_PEAK, i], points[S_PEAK, i] = r_peak, q_peak, s_peak
        if q_peak != ABSENT:
            points[QRS_ONSET, i] = _flattest(signal, q_peak - bound_reach, q_peak)
        if s_peak != ABSENT:
            points[QRS_OFFSET, i] = _flattest(signal, s_peak + 1, s_peak + bound_reach + 1)
    radius = max(1, round(SLOPE_RADIUS_S * fs_hz))
    rises = _rises(signal, radius)
    for i in range(1, len(beats)):
        start, stop = points[QRS_OFFSET, i - 1], points[QRS_ONSET, i]
        if start == ABSENT or stop <= start:
            continue
        rest = min(stop - start, round(LONGEST_REST_S * fs_hz))
        t_length = round(T_SHARE * rest)
        t_wave = _wave(signal, rises, start, start + t_length, radius, T_SLOPE_SHARE)
        p_wave = _wave(signal, rises, stop - (rest - t_length), stop, radius, P_SLOPE_SHARE)
        points[T_ONSET, i - 1], points[T_PEAK, i - 1], points[T_OFFSET, i - 1] = t_wave
        points[P_ONSET, i], points[P_PEAK, i], points[P_OFFSET, i] = p_wave
    return points


@kernel
def _rises(signal: Floats, radius: int) -> Floats:
    """Return how far the signal rises across each sample; 0 too near an end."""
    rises = np.zeros(len(signal))
    ahead, inside = signal[2 * radius :], rises[radius:]
    for i in range(len(ahead)):
        inside[i] = ahead[i] - signal[i]
    return rises


@kernel
def _flattest(signal: Floats, start: int, stop: int) -> int:
    best, least = ABSENT, np.inf
    for i in range(max(start, 1), min(stop, len(signal) - 1)):
        slope = abs(signal[i + 1] - signal[i - 1])
        if slope < least:
            best, least = i, slope
    return best


@kernel
def _wave(
    signal: Floats, rises: Floats, start: int, stop: int, radius: int, share: float
) -> tuple[int, int, int]:
    """Return the onset, peak and offset of the highest wave in [start, stop)."""
    start, stop = max(start, radius), min(stop, len(signal) - radius)
    peak = extreme_index(signal, start + 1, stop - 1, 1.0)
    if peak == ABSENT:
        return ABSENT, ABSENT, ABSENT
    onset = _fading_point(rises, peak, start, share)
    return onset, peak, _fading_point(rises, peak, stop - 1, share)


@kernel
def _fading_point(rises: Floats, peak: int, limit: int, share: float) -> int:
    """Return where, going from the peak to the limit, the descent fades after its steepest."""
    step = 1 if limit > peak else -1
    nearest = peak + step
    bound = extreme_index(rises, min(nearest, limit), max(nearest, limit) + 1, float(-step))
    least = -step * rises[bound] * share
    if not least > 0:
        return nearest
    while bound != limit and -step * rises[bound + step] >= least:
        bound += step
    return bound
