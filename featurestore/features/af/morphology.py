"""The ten morphology features, and the ST interval: each the median over a segment's beats."""

from typing import NamedTuple

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.features.framework.declaration import Column
from featurestore.features.measures import durations_ms, heights, pr_intervals_ms
from featurestore.signal.delineation.waves import (
    P_PEAK,
    Q_PEAK,
    QRS_OFFSET,
    QRS_ONSET,
    R_PEAK,
    S_PEAK,
    T_OFFSET,
    T_PEAK,
)

# Neither paper says where. Sixty milliseconds after the J point is clear of T at any usual rate.
ST_POINT_S = 0.06


class Morphology(NamedTuple):
    """The medians of one delineator."""

    qrs_ms: float
    pr_ms: float
    qt_ms: float
    qs_ms: float
    st_ms: float
    st_amplitude_mv: float
    p_amplitude_mv: float
    q_amplitude_mv: float
    r_amplitude_mv: float
    s_amplitude_mv: float
    t_amplitude_mv: float


WORDS = {
    "qrs_ms": "QRS duration",
    "pr_ms": "PR interval of the conducted beats",
    "qt_ms": "QT interval",
    "qs_ms": "time from the Q trough to the S trough",
    "st_ms": "ST interval (J point to T offset)",
    "st_amplitude_mv": "ST level 60 ms after the J point",
    "p_amplitude_mv": "P amplitude",
    "q_amplitude_mv": "Q amplitude",
    "r_amplitude_mv": "R amplitude",
    "s_amplitude_mv": "S amplitude",
    "t_amplitude_mv": "T amplitude",
}


def morphology_columns(prefix: str, delineator: str, level: str) -> list[Column]:
    """Return the columns of one delineator, whose heights are measured above `level`."""
    columns = []
    for name in Morphology._fields:
        above = f", above {level}" if name.endswith("_mv") else ""
        columns.append(Column(prefix + name, f"Median {WORDS[name]}{above}, by {delineator}."))
    return columns


@kernel
def morphology(
    signal: Floats, fs_hz: float, points: Indices, beat_types: Indices, levels: Floats
) -> Morphology:
    """Return each median over the beats that have its points. Heights are above `levels`."""
    onsets, offsets = points[QRS_ONSET], points[QRS_OFFSET]
    st_points = np.empty(len(offsets), np.int64)
    for i, offset in enumerate(offsets):
        st_points[i] = ABSENT if offset == ABSENT else offset + round(ST_POINT_S * fs_hz)
    return Morphology(
        qrs_ms=median(durations_ms(onsets, offsets, fs_hz)),
        pr_ms=median(pr_intervals_ms(points, beat_types, fs_hz)),
        qt_ms=median(durations_ms(onsets, points[T_OFFSET], fs_hz)),
        qs_ms=median(durations_ms(points[Q_PEAK], points[S_PEAK], fs_hz)),
        st_ms=median(durations_ms(offsets, points[T_OFFSET], fs_hz)),
        st_amplitude_mv=median(heights(signal, st_points, levels)),
        p_amplitude_mv=median(heights(signal, points[P_PEAK], levels)),
        q_amplitude_mv=median(heights(signal, points[Q_PEAK], levels)),
        r_amplitude_mv=median(heights(signal, points[R_PEAK], levels)),
        s_amplitude_mv=median(heights(signal, points[S_PEAK], levels)),
        t_amplitude_mv=median(heights(signal, points[T_PEAK], levels)),
    )
