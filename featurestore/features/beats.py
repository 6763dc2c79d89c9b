"""`beats`: each beat's fiducial points and amplitudes."""

from typing import Annotated, NamedTuple

import numpy as np
import pyarrow as pa

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.tuples import flatten
from featurestore.features.columns import columns_of
from featurestore.features.framework.declaration import FLOAT64, Column, FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.measures import MS_PER_S, heights, values_at
from featurestore.signal.beat_types import BEAT_TYPES
from featurestore.signal.delineation import waves

_AMPLITUDE = "{} amplitude, above the level at QRS onset."
BEAT_TYPE = Column(
    "beat_type",
    "AAMI class: N normal, S supraventricular ectopic (PAC), V ventricular ectopic (PVC), Q paced "
    "or unreadable.",
    pa.string(),
    is_feature=False,
    words=BEAT_TYPES,
    since="0.2.0",
)


def _time(point: str, words: str) -> list[Column]:
    return [Column(f"{point}_s", f"Time of {words}.", FLOAT64, is_feature=False)]


class Beats(NamedTuple):
    """The rows: each field has an entry for each beat."""

    r_peak_s: Annotated[Floats, _time("r_peak", "the R peak, between samples")]
    rr_ms: Annotated[
        Floats, "RR interval that ends at the beat. Null for the first beat and after a gap."
    ]
    p_onset_s: Annotated[Floats, _time("p_onset", "P onset")]
    p_peak_s: Annotated[Floats, _time("p_peak", "the P peak")]
    p_offset_s: Annotated[Floats, _time("p_offset", "P offset")]
    qrs_onset_s: Annotated[Floats, _time("qrs_onset", "QRS onset")]
    q_peak_s: Annotated[Floats, _time("q_peak", "the Q wave's trough")]
    s_peak_s: Annotated[Floats, _time("s_peak", "the S wave's trough")]
    qrs_offset_s: Annotated[Floats, _time("qrs_offset", "QRS offset (the J point)")]
    t_onset_s: Annotated[Floats, _time("t_onset", "T onset")]
    t_peak_s: Annotated[Floats, _time("t_peak", "the T peak")]
    t_offset_s: Annotated[Floats, _time("t_offset", "T offset")]
    p_amplitude_mv: Annotated[Floats, _AMPLITUDE.format("P")]
    q_amplitude_mv: Annotated[Floats, _AMPLITUDE.format("Q")]
    r_amplitude_mv: Annotated[Floats, _AMPLITUDE.format("R")]
    s_amplitude_mv: Annotated[Floats, _AMPLITUDE.format("S")]
    t_amplitude_mv: Annotated[Floats, _AMPLITUDE.format("T")]
    beat_type: Annotated[Indices, [BEAT_TYPE]]


COLUMNS = columns_of(Beats)


def measure_beats(segment: Segment) -> Matrix:
    """Return a row for each of the segment's beats, whose waves may reach beyond it."""
    around, own = segment.in_context()
    beats = around.waves.points, around.r_positions, around.preceding_rr_s, around.beat_types
    table = COLUMNS.rows(_table(around.upright, *beats, around.start_s, around.fs_hz))
    return Matrix(table.names, table.array[:, own])


@kernel
def _table(
    signal: Floats,
    points: Indices,
    r_positions: Floats,
    rr_s: Floats,
    beat_types: Indices,
    start_s: float,
    fs_hz: float,
) -> Floats:
    r_peak_s, rr_ms = np.empty(len(r_positions)), np.empty(len(r_positions))
    for beat, position in enumerate(r_positions):
        r_peak_s[beat] = start_s + position / fs_hz
        rr_ms[beat] = rr_s[beat] * MS_PER_S
    levels = values_at(signal, points[waves.QRS_ONSET])
    rows = Beats(
        r_peak_s=r_peak_s,
        rr_ms=rr_ms,
        p_onset_s=_times_s(points[waves.P_ONSET], start_s, fs_hz),
        p_peak_s=_times_s(points[waves.P_PEAK], start_s, fs_hz),
        p_offset_s=_times_s(points[waves.P_OFFSET], start_s, fs_hz),
        qrs_onset_s=_times_s(points[waves.QRS_ONSET], start_s, fs_hz),
        q_peak_s=_times_s(points[waves.Q_PEAK], start_s, fs_hz),
        s_peak_s=_times_s(points[waves.S_PEAK], start_s, fs_hz),
        qrs_offset_s=_times_s(points[waves.QRS_OFFSET], start_s, fs_hz),
        t_onset_s=_times_s(points[waves.T_ONSET], start_s, fs_hz),
        t_peak_s=_times_s(points[waves.T_PEAK], start_s, fs_hz),
        t_offset_s=_times_s(points[waves.T_OFFSET], start_s, fs_hz),
        p_amplitude_mv=heights(signal, points[waves.P_PEAK], levels),
        q_amplitude_mv=heights(signal, points[waves.Q_PEAK], levels),
        r_amplitude_mv=heights(signal, points[waves.R_PEAK], levels),
        s_amplitude_mv=heights(signal, points[waves.S_PEAK], levels),
        t_amplitude_mv=heights(signal, points[waves.T_PEAK], levels),
        beat_type=beat_types,
    )
    return flatten(rows)


@kernel
def _times_s(samples: Indices, start_s: float, fs_hz: float) -> Floats:
    times_s = np.empty(len(samples))
    for i, sample in enumerate(samples):
        times_s[i] = np.nan if sample == ABSENT else start_s + sample / fs_hz
    return times_s


BEATS = FeatureSet(
    name="beats",
    version=2,
    description=(
        "The fiducial points, amplitudes and [type](beat-types.md) of each beat, by our own "
        "detector and delineator. Times count from the start of the recording. A wave that isn't "
        "there is null. Amplitudes are taken from 0.5 to 40 Hz, after an inverted signal is "
        "turned over."
    ),
    grain="beat",
    function=measure_beats,
    needs_rhythm=False,
    needs_signal=False,
    columns=COLUMNS,
)
