"""What is left when the template is taken away from each beat: noise, and fibrillation."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot
from featurestore.features.rhythm.morphology.inputs import KernelInputs
from featurestore.features.rhythm.morphology.shapes import CYCLE_HZ, CYCLE_R, GRID_HZ, STRIDE, cut
from featurestore.features.rhythm.morphology.template import Template
from featurestore.signal.filters import moving_average

# Moving averages of these radii, in steps of the grid, part the bands at about 3 and 15 Hz.
WANDER_RADIUS, MUSCLE_RADIUS = 8, 1
# Noise is measured from this many steps after one R peak until this many before the next.
AFTER_R, BEFORE_R = 0.12 * GRID_HZ, 0.09 * GRID_HZ
EDGE_SPAN = 0.6 * GRID_HZ  # and this far before the first beat and after the last
SHORTEST_SPAN = 3
# A difference over two steps of the grid makes a QRS complex's slope this much gentler than one.
SLOPE_BLUNTING = 1.3


class Residual(NamedTuple):
    """The signal on the grid, its residual, and that in three bands, all in mV."""

    signal: Floats
    whole: Floats
    wander: Floats
    motion: Floats
    """From about 3 to 15 Hz: moving electrodes, and the atria in flutter or fibrillation."""
    muscle: Floats


class Noise(NamedTuple):
    """The residual's RMS before each beat and after the last, over the template's QRS height."""

    wander: Floats
    motion: Floats
    muscle: Floats
    clutter: Floats
    """Its steepest slope, over the complex's. Near 1, it could hide a beat or pass for one."""


@kernel
def cancel_qrst(inputs: KernelInputs, template: Template, peaks: Floats) -> Residual:
    """Return the residual of the upright signal, whose beats are at these places on the grid."""
    step = inputs.fs_hz / GRID_HZ
    signal = cut(inputs.upright, np.zeros(1), step, int(len(inputs.upright) / step))[0]
    before, after = round(template.before_s * CYCLE_HZ), round(template.after_s * CYCLE_HZ)
    beat = template.average_mv[CYCLE_R - before : CYCLE_R + after]
    whole = _subtract(signal, beat, peaks - before / STRIDE)
    wander, smooth = moving_average(whole, WANDER_RADIUS), moving_average(whole, MUSCLE_RADIUS)
    return Residual(signal, whole, wander, smooth - wander, whole - smooth)


@kernel
def noise_between(residual: Residual, template: Template, peaks: Floats) -> Noise:
    """Return the noise around beats at these places on the grid."""
    return Noise(
        wander=_levels(residual.wander, peaks, template.height_mv),
        motion=_levels(residual.motion, peaks, template.height_mv),
        muscle=_levels(residual.muscle, peaks, template.height_mv),
        clutter=_steepest(residual.whole, peaks, template.steepest_mv),
    )


@kernel
def _span(peaks: Floats, number: int) -> tuple[int, int]:
    """Return the start and stop of the stretch before a beat, or after the last one."""
    start = peaks[number - 1] + AFTER_R if number else peaks[0] - EDGE_SPAN
    stop = peaks[number] - BEFORE_R if number < len(peaks) else peaks[-1] + EDGE_SPAN
    first = max(int(start), 0)
    return first, max(int(stop), first + SHORTEST_SPAN)


@kernel
def _levels(signal: Floats, peaks: Floats, unit: float) -> Floats:
    levels = np.empty(len(peaks) + 1)
    for i in range(len(levels)):
        start, stop = _span(peaks, i)
        span = signal[start:stop]
        levels[i] = np.sqrt(dot(span, span) / len(span)) / unit
    return levels


@kernel
def _steepest(signal: Floats, peaks: Floats, unit: float) -> Floats:
    slopes = np.empty(len(peaks) + 1)
    for i in range(len(slopes)):
        start, stop = _span(peaks, i)
        span, steepest = signal[max(start - 1, 0) : stop + 1], 0.0
        for k in range(len(span) - 2):
            steepest = max(steepest, abs(span[k + 2] - span[k]))
        slopes[i] = SLOPE_BLUNTING * steepest / 2 / unit
    return slopes


@kernel
def _subtract(signal: Floats, beat: Floats, starts: Floats) -> Floats:
    """Return the signal less the beat at each start. The beat is tilted to 0 at both its ends."""
    left = signal.copy()
    last = len(beat) - 1
    tilt = (beat[last] - beat[0]) / last
    for start in starts:
        first = max(int(np.ceil(start)), 0)
        span = left[first : max(int(start + last / STRIDE), 0)]
        lead = (first - start) * STRIDE
        ahead, fraction = beat[int(lead) :], lead - int(lead)
        for k in range(len(span)):
            value = (1 - fraction) * ahead[STRIDE * k] + fraction * ahead[STRIDE * k + 1]
            span[k] -= value - beat[0] - tilt * (lead + STRIDE * k)
    return left
