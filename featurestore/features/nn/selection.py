"""Which RR intervals are normal-to-normal."""

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.signal.beat_types import NORMAL

NEIGHBOURS = 5  # intervals to either side
# Over its neighbours' median. Sinus arrhythmia stays within these. A missed beat doubles an
# interval, a blocked PAC nearly does, and a false beat cuts one short.
PLAUSIBLE_RATIOS = (0.65, 1.7)


@kernel
def nn_intervals_s(intervals_s: Floats, beat_types: Indices) -> Floats:
    """Return the intervals, one fewer than the beats, with NaN for each that isn't NN."""
    between_normal = np.full(len(intervals_s), np.nan)
    for i, rr_s in enumerate(intervals_s):
        if beat_types[i] == NORMAL and beat_types[i + 1] == NORMAL:
            between_normal[i] = rr_s
    nn_s = np.full(len(intervals_s), np.nan)
    for i, rr_s in enumerate(between_normal):
        usual_s = median(between_normal[max(i - NEIGHBOURS, 0) : i + NEIGHBOURS + 1])
        if PLAUSIBLE_RATIOS[0] < rr_s / usual_s < PLAUSIBLE_RATIOS[1]:
            nn_s[i] = rr_s
    return nn_s
