"""Which way the complexes point, and exactly where each has its R peak."""

import numpy as np

from featurestore._jit.arrays import Floats, Indices, Singles
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import dot

# A peak's height is taken against the signal this far to either side: clear of a narrow complex.
SHOULDER_S = 0.05
# The Gaussian under which a peak is timed. It leaves a sixth of 50 Hz hum, and R its shape.
TIMING_WIDTH_S = 0.006
# The peak lies this near the middle of its complex's energy, and the baseline this far around.
PEAK_REACH_S = 0.064
BASELINE_REACH_S = 0.12
# Of two opposite deflections the first is R and the second S, unless that is this much larger.
FIRST_DEFLECTION_WEIGHT = 1.6
# A beat is marked on the side where most are, lest the mark hop between R and S from beat to
# beat, unless its other side is this much larger.
OPPOSITE_DEFLECTION_RATIO = 2.5
# About a minute of beats vote, so the marks follow a change of posture or of electrodes.
VOTING_BEATS = 65
# A step towards the top must gain this share of the peak's curvature, so rounding decides no tie.
TIE_SHARE = 1e-6


@kernel
def dominant_peaks(signal: Singles, fs_hz: float, centres: Indices) -> tuple[Indices, Floats]:
    """Return the sample of each complex's R peak, and its sign."""
    count = len(centres)
    tops, bottoms = np.empty(count, np.int64), np.empty(count, np.int64)
    heights, depths, votes = np.empty(count), np.empty(count), np.zeros(count + 1)
    for i, centre in enumerate(centres):
        tops[i], heights[i], bottoms[i], depths[i] = _deflections(signal, fs_hz, centre)
        weight = FIRST_DEFLECTION_WEIGHT if tops[i] < bottoms[i] else 1 / FIRST_DEFLECTION_WEIGHT
        up, down = weight * heights[i], depths[i]
        votes[i + 1] = votes[i] + ((up - down) / (up + down) if up + down > 0 else 0.0)
    signs = np.ones(count)
    for i in range(count):
        first = max(0, min(i - VOTING_BEATS // 2, count - VOTING_BEATS))
        most_are_up = votes[min(first + VOTING_BEATS, count)] >= votes[first]
        ratio = OPPOSITE_DEFLECTION_RATIO if most_are_up else 1 / OPPOSITE_DEFLECTION_RATIO
        if depths[i] > ratio * heights[i]:
            tops[i], signs[i] = bottoms[i], -1.0
    return tops, signs


@kernel
def _deflections(signal: Singles, fs_hz: float, centre: int) -> tuple[int, float, int, float]:
    """Return the highest sample of a complex and its height, and the lowest and its depth."""
    reach, far = round(PEAK_REACH_S * fs_hz), round(BASELINE_REACH_S * fs_hz)
    last = len(signal) - 1
    before, after = signal[max(centre - far, 0)], signal[min(centre + far, last)]
    top = bottom = centre
    height = depth = 0.0
    for i in range(max(centre - reach, 0), min(centre + reach, last) + 1):
        value = signal[i] - (before + after) / 2 - (after - before) * (i - centre) / (2 * far)
        if value > height:
            top, height = i, value
        if -value > depth:
            bottom, depth = i, -value
    return top, height, bottom, depth


@kernel
def climb_to_peaks(
    signal: Floats, fs_hz: float, starts: Floats, signs: Floats, reach: int
) -> Indices:
    """Return the top of sign * signal that is reached from each start within `reach` samples."""
    taps = gaussian_taps(TIMING_WIDTH_S * fs_hz)
    peaks = np.empty(len(starts), np.int64)
    for i, sign in enumerate(signs):
        peak = min(round(starts[i]), len(signal) - 1)
        for _ in range(reach):
            at = smoothed_at(signal, peak, taps)
            left = sign * (smoothed_at(signal, peak - 1, taps) - at)
            right = sign * (smoothed_at(signal, peak + 1, taps) - at)
            margin = TIE_SHARE * abs(left + right)
            if right > max(left, margin) and peak < len(signal) - 1:
                peak += 1
            elif left > margin and peak > 0:
                peak -= 1
            else:
                break
        peaks[i] = peak
    return peaks


@kernel
def peak_signs(signal: Floats, fs_hz: float, beats: Indices) -> Floats:
    """Return 1 for each R peak of a finite signal that points up, and -1 for each other."""
    shoulder, last = max(1, round(SHOULDER_S * fs_hz)), len(signal) - 1
    signs = np.empty(len(beats))
    for i, beat in enumerate(beats):
        sides = signal[max(beat - shoulder, 0)] + signal[min(beat + shoulder, last)]
        signs[i] = 1.0 if 2 * signal[beat] >= sides else -1.0
    return signs


@kernel
def is_inverted(signal: Floats, fs_hz: float, beats: Indices) -> bool:
    """Return whether most R peaks of a finite signal point down. A tie goes by the first."""
    votes = 0.0
    for i, sign in enumerate(peak_signs(signal, fs_hz, beats)):
        votes += 1.5 * sign if i == 0 else sign
    return votes < 0


@kernel
def refine_peaks(signal: Floats, fs_hz: float, beats: Indices) -> Floats:
    """Return the position of each R peak between samples: the top of a parabola through it."""
    taps = gaussian_taps(TIMING_WIDTH_S * fs_hz)
    positions = np.empty(len(beats))
    for i, beat in enumerate(beats):
        before, after = smoothed_at(signal, beat - 1, taps), smoothed_at(signal, beat + 1, taps)
        offset = vertex_offset(before, smoothed_at(signal, beat, taps), after)
        positions[i] = min(max(beat + offset, 0), len(signal) - 1)
    return positions


@kernel
def vertex_offset(before: float, at: float, after: float) -> float:
    """Return how far from the middle of three samples their parabola turns: at most a half."""
    offset = 0.5 * (before - after) / (before - 2 * at + after)
    return min(max(offset, -0.5), 0.5) if np.isfinite(offset) else 0.0


@kernel
def gaussian_taps(width: float) -> Floats:
    """Return taps that sum to 1 and reach three standard deviations, given in samples."""
    radius = int(3 * width + 0.5)
    taps = np.empty(2 * radius + 1)
    total = 0.0
    for k in range(len(taps)):
        taps[k] = np.exp(-0.5 * ((k - radius) / width) ** 2)
        total += taps[k]
    for k in range(len(taps)):
        taps[k] /= total
    return taps


@vector_kernel
def smoothed_at(signal: Floats, index: int, taps: Floats) -> float:
    """Return one sample of the signal under centred taps, its end values held beyond its ends."""
    first, total = index - len(taps) // 2, 0.0
    if 0 <= first <= len(signal) - len(taps):
        return dot(taps, signal[first : first + len(taps)])
    for k in range(len(taps)):
        total += taps[k] * signal[min(max(first + k, 0), len(signal) - 1)]
    return total
