"""The ten morphology features, and the ST interval: each the median over a segment's beats."""

import numpy as np

from featurestore.features.declaration import Column
from featurestore.features.measures import durations_ms, heights
from featurestore.signal.arrays import ABSENT, Floats
from featurestore.signal.statistics import median
from featurestore.signal.waves import Waves

# Neither paper says where. Sixty milliseconds after the J point is clear of T at any usual rate.
ST_POINT_S = 0.06

MORPHOLOGY = {
    "qrs_ms": "time from QRS onset to QRS offset",
    "pr_ms": "time from P onset to QRS onset",
    "qt_ms": "time from QRS onset to T offset",
    "qs_ms": "time from the Q trough to the S trough",
    "st_ms": "time from QRS offset to T offset",
    "st_amplitude_mv": "height 60 ms after the QRS offset",
    "p_amplitude_mv": "height of the P wave",
    "q_amplitude_mv": "height of the Q wave",
    "r_amplitude_mv": "height of the R wave",
    "s_amplitude_mv": "height of the S wave",
    "t_amplitude_mv": "height of the T wave",
}


def morphology_columns(prefix: str, delineator: str, level: str) -> list[Column]:
    """Return the columns of one delineator, whose heights are measured above `level`."""
    columns = []
    for name, words in MORPHOLOGY.items():
        above = f", above {level}" if name.endswith("_mv") else ""
        columns.append(Column(prefix + name, f"Median {words}{above}, by {delineator}."))
    return columns


def morphology(signal: Floats, fs_hz: float, waves: Waves, levels: Floats) -> dict[str, float]:
    """Return each median over the beats that have its points. Heights are above `levels`."""
    st_points = np.where(
        waves.qrs_offset == ABSENT, ABSENT, waves.qrs_offset + round(ST_POINT_S * fs_hz)
    )
    return {
        "qrs_ms": median(durations_ms(waves.qrs_onset, waves.qrs_offset, fs_hz)),
        "pr_ms": median(durations_ms(waves.p_onset, waves.qrs_onset, fs_hz)),
        "qt_ms": median(durations_ms(waves.qrs_onset, waves.t_offset, fs_hz)),
        "qs_ms": median(durations_ms(waves.q_peak, waves.s_peak, fs_hz)),
        "st_ms": median(durations_ms(waves.qrs_offset, waves.t_offset, fs_hz)),
        "st_amplitude_mv": median(heights(signal, st_points, levels)),
        "p_amplitude_mv": median(heights(signal, waves.p_peak, levels)),
        "q_amplitude_mv": median(heights(signal, waves.q_peak, levels)),
        "r_amplitude_mv": median(heights(signal, waves.r_peak, levels)),
        "s_amplitude_mv": median(heights(signal, waves.s_peak, levels)),
        "t_amplitude_mv": median(heights(signal, waves.t_peak, levels)),
    }
