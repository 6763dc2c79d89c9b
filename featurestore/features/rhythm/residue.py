"""What is left when the typical beat is taken away from each beat: noise, and fibrillation."""

from dataclasses import dataclass

import numpy as np

from featurestore.features.rhythm.shapes import GRID_HZ, cut
from featurestore.features.rhythm.typical import AVERAGE_HZ, AVERAGE_R, Typical
from featurestore.features.segment import Segment
from featurestore.signal.arrays import Floats
from featurestore.signal.filters import moving_average
from featurestore.signal.jit import kernel, vector_kernel

# Moving averages of these radii, in steps of the grid, part the bands at about 3 and 15 Hz.
WANDER_RADIUS, MUSCLE_RADIUS = 8, 1
# Noise is measured from this long after one R peak until this long before the next.
AFTER_R_S, BEFORE_R_S = 0.12, 0.09
EDGE_SPAN_S = 0.6  # and this far before the first beat and after the last
SHORTEST_SPAN = 3
# A difference over two steps of the grid makes a QRS complex's slope this much gentler than one.
SLOPE_BLUNTING = 1.3


@dataclass(frozen=True)
class Residue:
    """The signal on the grid, and its residue in three bands, all in mV."""

    signal: Floats
    whole: Floats
    wander: Floats
    motion: Floats
    """From about 3 to 15 Hz: moving electrodes, and the atria in flutter or fibrillation."""
    muscle: Floats
    steps_per_sample: float


@dataclass(frozen=True)
class Noise:
    """The residue before each beat and after the last, as shares of the typical QRS complex."""

    wander: Floats
    motion: Floats
    muscle: Floats
    clutter: Floats
    """Its steepest slope. Near 1, it could hide a beat or pass for one."""


def cancel_beats(segment: Segment, typical: Typical) -> Residue:
    """Return the residue of the upright signal."""
    step = segment.fs_hz / GRID_HZ
    signal = cut(segment.upright, np.zeros(1), step, int(len(segment.signal) / step))[0]
    before = round(typical.before_s * AVERAGE_HZ)
    beat = typical.average_mv[AVERAGE_R - before : AVERAGE_R + round(typical.after_s * AVERAGE_HZ)]
    starts = typical.positions / step - before * GRID_HZ / AVERAGE_HZ
    whole = _subtract(signal, beat, starts)
    wander, smooth = moving_average(whole, WANDER_RADIUS), moving_average(whole, MUSCLE_RADIUS)
    return Residue(signal, whole, wander, smooth - wander, whole - smooth, 1 / step)


def noise_between(residue: Residue, typical: Typical, positions: Floats) -> Noise:
    """Return the noise around beats at these positions, which are in samples."""
    spans = _spans(positions * residue.steps_per_sample, len(residue.whole))
    return Noise(
        wander=root_mean_squares(residue.wander, spans) / typical.height_mv,
        motion=root_mean_squares(residue.motion, spans) / typical.height_mv,
        muscle=root_mean_squares(residue.muscle, spans) / typical.height_mv,
        clutter=_steepest(residue.whole, spans) / typical.steepest_mv,
    )


@vector_kernel
def root_mean_squares(signal: Floats, spans: Floats) -> Floats:
    """Return the signal's RMS over each row of (start, stop); NaN for one that is empty."""
    levels = np.empty(len(spans))
    for i in range(len(spans)):
        span, squares = signal[int(spans[i, 0]) : int(spans[i, 1])], 0.0
        for k in range(len(span)):
            squares += span[k] ** 2
        levels[i] = np.sqrt(squares / len(span))
    return levels


@kernel
def _steepest(signal: Floats, spans: Floats) -> Floats:
    slopes = np.empty(len(spans))
    for i in range(len(spans)):
        span, steepest = signal[max(int(spans[i, 0]) - 1, 0) : int(spans[i, 1]) + 1], 0.0
        for k in range(len(span) - 2):
            steepest = max(steepest, abs(span[k + 2] - span[k]))
        slopes[i] = SLOPE_BLUNTING * steepest / 2
    return slopes


@kernel
def _spans(peaks: Floats, length: int) -> Floats:
    spans = np.empty((len(peaks) + 1, 2))
    for i in range(len(spans)):
        start = peaks[i - 1] + AFTER_R_S * GRID_HZ if i else peaks[0] - EDGE_SPAN_S * GRID_HZ
        is_last = i == len(peaks)
        stop = peaks[-1] + EDGE_SPAN_S * GRID_HZ if is_last else peaks[i] - BEFORE_R_S * GRID_HZ
        spans[i, 0] = min(max(start, 0.0), length)
        spans[i, 1] = min(max(stop, spans[i, 0] + SHORTEST_SPAN), length)
    return spans


@kernel
def _subtract(signal: Floats, beat: Floats, starts: Floats) -> Floats:
    """Return the signal less the beat at each start. The beat is tilted to 0 at both its ends."""
    left = signal.copy()
    last, step = len(beat) - 1, AVERAGE_HZ / GRID_HZ
    tilt = (beat[last] - beat[0]) / last
    for start in starts:
        for k in range(max(int(np.ceil(start)), 0), min(int(start + last / step), len(left))):
            position = (k - start) * step
            at = int(position)
            value = beat[at] + (position - at) * (beat[at + 1] - beat[at])
            left[k] -= value - beat[0] - tilt * position
    return left
