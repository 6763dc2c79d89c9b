"""What a long RR interval holds: baseline, a P wave that wasn't conducted, or a disturbance."""

import numpy as np
from numpy.typing import NDArray

from featurestore._jit.arrays import Floats, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore.signal.arrhythmia.slopes import SLOPE_TAPS, read_from
from featurestore.signal.filters import convolve
from featurestore.signal.qrs.candidates import WORK_HZ

Findings = NDArray[np.int8]
PLAIN, BLOCKED_P, DISTURBED = range(3)


def _samples(seconds: float) -> int:
    return round(seconds * WORK_HZ)


# A disturbance is sought only where a beat may have been lost to it, after the T wave.
SHORTEST_INSPECTED_S = 1.8
QRS_REACH, T_END = _samples(0.1), _samples(0.6)
# As shares of the beats on both sides: a slope that could be a QRS, and a swing of the baseline
# such as a saturated amplifier or a loose electrode gives.
STEEPEST_QUIET, WIDEST_QUIET = 0.6, 1.0

# In a shorter interval, a blocked P wave would lie on the T wave.
SHORTEST_BLOCKED_S = 1.0
P_LENGTH = _samples(0.16)
# The P wave is the steepest piece that starts this long before R, which allows for a PR of 0.4 s.
EARLIEST_P, LATEST_P = _samples(0.48), _samples(0.23)
# A T wave can look just like a P wave. So a blocked one is sought after it, unless the interval
# shows by itself that a beat was dropped: it is this many times the intervals on both sides.
ON_T_WAVE, AFTER_T_WAVE = _samples(0.26), _samples(0.44)
DROPPED_BEAT_RATIO = 1.5
# A blocked P wave comes on time, within this share of the PP interval. A premature one is no block.
PP_TOLERANCE = 0.14
SHORTEST_PP, LONGEST_PP = _samples(0.45), _samples(1.5)
MOST_BLOCKED = 5
# The share of a P wave's energy that the conducted ones explain.
LEAST_MATCH = 0.7
# A P wave's RMS slope is at least this share of the QRS's steepest.
FAINTEST_P = 0.012


@kernel
def inspect_intervals(coarse: Singles, positions: Floats, intervals_s: Floats) -> Findings:
    """Return for each beat what the interval that ends at it holds.

    `coarse` is the signal `at_work_rate` and `positions` the R peaks in it. `intervals_s` are one
    fewer than the beats, and NaN across a gap.
    """
    findings, slopes = np.zeros(len(positions), np.int8), coarse[:0]
    for i in range(len(intervals_s)):
        if not intervals_s[i] >= SHORTEST_BLOCKED_S:
            continue
        if len(slopes) == 0:
            slopes = convolve(coarse, SLOPE_TAPS)
        before, after = positions[i], positions[i + 1]
        if intervals_s[i] >= SHORTEST_INSPECTED_S and _is_disturbed(coarse, slopes, before, after):
            findings[i + 1] = DISTURBED
        else:
            wait = ON_T_WAVE if lacks_a_beat(intervals_s, i) else AFTER_T_WAVE
            findings[i + 1] = BLOCKED_P if _holds_blocked_p(slopes, before, after, wait) else PLAIN
    return findings


@kernel
def lacks_a_beat(intervals_s: Floats, i: int) -> bool:
    """Return whether an interval is far longer than both of its neighbours."""
    if not 0 < i < len(intervals_s) - 1:
        return False
    usual_s = intervals_s[i] / DROPPED_BEAT_RATIO
    return intervals_s[i - 1] < usual_s and intervals_s[i + 1] < usual_s


@kernel
def _is_disturbed(coarse: Singles, slopes: Singles, before: float, after: float) -> bool:
    """Over minutes the baseline drifts, so its swing is taken 2 s at a time."""
    first, last = round(before), round(after)
    steepest = max(_qrs_range(slopes, first), _qrs_range(slopes, last))
    if _range(slopes, first + T_END, last - 2 * QRS_REACH) > STEEPEST_QUIET * steepest:
        return True
    widest = WIDEST_QUIET * min(_qrs_range(coarse, first), _qrs_range(coarse, last))
    for start in range(first + T_END, last - QRS_REACH, int(WORK_HZ)):
        if _range(coarse, start, min(start + 2 * int(WORK_HZ), last - QRS_REACH)) > widest:
            return True
    return False


@kernel
def _qrs_range(values: Singles, r_peak: int) -> float:
    return _range(values, r_peak - QRS_REACH, r_peak + QRS_REACH)


@kernel
def _range(values: Singles, start: int, stop: int) -> float:
    lowest, highest = np.inf, -np.inf
    for value in values[max(start, 0) : stop]:
        lowest, highest = min(lowest, value), max(highest, value)
    return highest - lowest


@kernel
def _holds_blocked_p(slopes: Singles, before: float, after: float, wait: int) -> bool:
    """Return whether two beats have like P waves, and more of them divide the time between."""
    if before < LATEST_P or (after - before) * (1 + PP_TOLERANCE) / 2 - LATEST_P < wait:
        return False
    own, wave = _steepest_piece(slopes, after), np.empty(P_LENGTH, np.float32)
    read_from(slopes, own, wave)
    if _spread(wave) < P_LENGTH * (FAINTEST_P * _qrs_range(slopes, round(after)) / 2) ** 2:
        return False
    # In Wenckebach block the last beat's PR is the longer.
    expected = own - round(after - before)
    match, last = _best_match(
        slopes, wave, round(before) - EARLIEST_P - P_LENGTH // 2, expected + 4
    )
    if match < LEAST_MATCH:
        return False
    for cycles in range(2, MOST_BLOCKED + 2):
        pp = (own - last) / cycles
        if SHORTEST_PP <= pp <= LONGEST_PP:
            # The last blocked P wave lies furthest from the T wave.
            earliest = max(round(own - pp * (1 + PP_TOLERANCE)), round(before) + wait)
            latest = round(own - pp * (1 - PP_TOLERANCE))
            if _best_match(slopes, wave, earliest, latest)[0] >= LEAST_MATCH:
                return True
    return False


@vector_kernel
def _steepest_piece(slopes: Singles, r_peak: float) -> int:
    best, highest = 0, np.float32(-1)
    for start in range(round(r_peak) - EARLIEST_P, round(r_peak) - LATEST_P + 1):
        piece, energy = slopes[start:], np.float32(0)
        for k in range(P_LENGTH):
            energy += piece[k] * piece[k]
        if energy > highest:
            best, highest = start, energy
    return best


@vector_kernel
def _best_match(slopes: Singles, wave: Singles, first: int, last: int) -> tuple[float, int]:
    """Return the highest `1 - var(piece - wave) / var(wave)`, and where that piece starts."""
    least, best = np.float32(np.inf), first
    for start in range(max(first, 0), last + 1):
        piece, total, squares = slopes[start:], np.float32(0), np.float32(0)
        for k in range(P_LENGTH):
            total += piece[k] - wave[k]
            squares += (piece[k] - wave[k]) ** 2
        if squares - total * total / P_LENGTH < least:
            least, best = squares - total * total / P_LENGTH, start
    return 1 - float(least) / _spread(wave), best


@kernel
def _spread(wave: Singles) -> float:
    """Return the sum of squared differences from the mean."""
    total = squares = 0.0
    for value in wave:
        total, squares = total + value, squares + value * value
    return max(squares - total * total / len(wave), 1e-30)
