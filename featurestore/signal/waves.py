"""The points of each beat, as every delineator gives them."""

from dataclasses import dataclass, fields

import numpy as np

from featurestore.signal.arrays import ABSENT, Indices
from featurestore.signal.gaps import stretch_numbers


@dataclass(frozen=True)
class Waves:
    """Sample indices, one for each beat; -1 where a point is absent."""

    r_peak: Indices
    q_peak: Indices
    s_peak: Indices
    p_onset: Indices
    p_peak: Indices
    p_offset: Indices
    qrs_onset: Indices
    qrs_offset: Indices
    t_onset: Indices
    t_peak: Indices
    t_offset: Indices

    def within(self, stretches: Indices) -> "Waves":
        """Return the waves without the points that lie outside their own beat's stretch."""
        points = np.array([getattr(self, name) for name in POINTS])
        starts, stops = stretches[stretch_numbers(self.r_peak, stretches)].T
        return Waves(*np.where((starts <= points) & (points < stops), points, ABSENT))


POINTS = tuple(field.name for field in fields(Waves))

# Kernels fill one array with a row for each point, and `Waves(*points)` names the rows.
N_POINTS = len(POINTS)
R_PEAK, Q_PEAK, S_PEAK = 0, 1, 2
P_ONSET, P_PEAK, P_OFFSET = 3, 4, 5
QRS_ONSET, QRS_OFFSET = 6, 7
T_ONSET, T_PEAK, T_OFFSET = 8, 9, 10
