"""Pacing spikes, which would pass for an R wave and for the onset of its complex."""

import numpy as np

from featurestore._jit.arrays import Flags, Floats
from featurestore._jit.jit import kernel, vector_kernel
from featurestore._jit.numeric import extreme_index, highest
from featurestore.signal.multilead.fiducials import ANCHOR, BEAT_HZ

# A machine's filters leave a spike this many samples (8 ms) to either side of its tip.
RADIUS = 4
# An atrial spike comes up to 0.36 s before the R peak, and a ventricular one may be taken for it.
FIRST, LAST = ANCHOR - 180, ANCHOR + 10
MOST_SPIKES = 2
# A spike is at least this share of the median beat's height, summed over the leads.
LEAST_HEIGHT_SHARE = 0.1
# The flanks of the narrowest R wave go on falling beyond that radius, and those of a spike don't.
STEEPEST_FLANK_SHARE = 0.3


@kernel
def find_spikes_s(median: Floats, is_live: Flags) -> Floats:
    """Return the time of each spike in a median beat, counted from its R peak."""
    heights, flanks, whole = np.zeros(LAST - FIRST), np.zeros(LAST - FIRST), 0.0
    for lead in range(len(median)):
        if is_live[lead]:
            _add_shape(median[lead, FIRST - 2 * RADIUS :], heights, flanks)
            whole += highest(median[lead], 1.0) + highest(median[lead], -1.0)
    for k in range(len(heights)):
        heights[k] *= flanks[k] < STEEPEST_FLANK_SHARE * heights[k]
    times_s, count = np.empty(MOST_SPIKES), 0
    while count < MOST_SPIKES:
        tip = extreme_index(heights, 0, len(heights), 1.0)
        if not heights[tip] > LEAST_HEIGHT_SHARE * whole:
            break
        times_s[count], count = (FIRST + tip - ANCHOR) / BEAT_HZ, count + 1
        for k in range(max(tip - 2 * RADIUS, 0), min(tip + 2 * RADIUS + 1, len(heights))):
            heights[k] = 0
    return times_s[:count]


@vector_kernel
def _add_shape(row: Floats, heights: Floats, flanks: Floats) -> None:
    """Add how far each sample stands out from those a radius away, and those from the next."""
    for k in range(len(heights)):
        before, after = row[k + RADIUS], row[k + 3 * RADIUS]
        heights[k] += abs(row[k + 2 * RADIUS] - (before + after) / 2)
        flanks[k] += (abs(before - row[k]) + abs(after - row[k + 4 * RADIUS])) / 2


@kernel
def without_spikes(signal: Floats, fs_hz: float, positions: Floats, spikes_s: Floats) -> Floats:
    """Return the signal with a straight line across each spike of the beats at these samples."""
    mended, reach = signal.copy(), RADIUS / BEAT_HZ * fs_hz
    for position in positions:
        for spike_s in spikes_s:
            tip = position + spike_s * fs_hz
            first, last = int(tip - reach), int(tip + reach) + 1
            if first >= 0 and last < len(signal):
                for i in range(first + 1, last):
                    share = (i - first) / (last - first)
                    mended[i] = signal[first] + share * (signal[last] - signal[first])
    return mended
