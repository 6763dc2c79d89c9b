"""The fiducial points of each beat, as every delineator gives them."""

from dataclasses import dataclass

import numpy as np

from featurestore._jit.arrays import ABSENT, Indices
from featurestore.signal.gaps import stretch_numbers

N_POINTS = 11
R_PEAK, Q_PEAK, S_PEAK = 0, 1, 2
P_ONSET, P_PEAK, P_OFFSET = 3, 4, 5
QRS_ONSET, QRS_OFFSET = 6, 7
T_ONSET, T_PEAK, T_OFFSET = 8, 9, 10


@dataclass(frozen=True)
class _Row:
    number: int

    def __get__(self, waves: "Waves", _owner: type) -> Indices:
        return waves.points[self.number]


class Waves:
    """Sample indices, one for each beat; -1 where a point is absent.

    `points` holds them all, a row for each point, which is how kernels take and return them.
    """

    __slots__ = ("points",)

    r_peak, q_peak, s_peak = _Row(R_PEAK), _Row(Q_PEAK), _Row(S_PEAK)
    p_onset, p_peak, p_offset = _Row(P_ONSET), _Row(P_PEAK), _Row(P_OFFSET)
    qrs_onset, qrs_offset = _Row(QRS_ONSET), _Row(QRS_OFFSET)
    t_onset, t_peak, t_offset = _Row(T_ONSET), _Row(T_PEAK), _Row(T_OFFSET)

    def __init__(self, points: Indices) -> None:
        self.points = points

    def within(self, stretches: Indices) -> "Waves":
        """Return the waves without the points that lie outside their own beat's stretch."""
        points = self.points
        starts, stops = stretches[stretch_numbers(self.r_peak, stretches)].T
        return Waves(np.where((starts <= points) & (points < stops), points, ABSENT))


POINTS = tuple(name for name, value in vars(Waves).items() if isinstance(value, _Row))
