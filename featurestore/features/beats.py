"""`beats`: when each beat's waves begin, peak and end, and how high they are."""

import numpy as np

from featurestore._jit.arrays import ABSENT, Floats, Indices
from featurestore._jit.jit import kernel
from featurestore.features.framework.declaration import FLOAT64, Column, FeatureSet
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.segment import Segment
from featurestore.features.measures import MS_PER_S, heights, values_at
from featurestore.signal.delineation.waves import POINTS, QRS_ONSET

POINT_WORDS = {
    "p_onset": "the P wave's onset",
    "p_peak": "the P wave's peak",
    "p_offset": "the P wave's offset",
    "qrs_onset": "the QRS complex's onset",
    "q_peak": "the Q wave's trough",
    "s_peak": "the S wave's trough",
    "qrs_offset": "the QRS complex's offset",
    "t_onset": "the T wave's onset",
    "t_peak": "the T wave's peak",
    "t_offset": "the T wave's offset",
}
WAVE_LETTERS = "pqrst"
TIMED_POINTS = tuple(POINTS.index(point) for point in POINT_WORDS)
PEAKS = tuple(POINTS.index(f"{letter}_peak") for letter in WAVE_LETTERS)

COLUMNS = (
    Column("r_peak_s", "Time of the R peak, between samples.", FLOAT64, is_feature=False),
    Column("rr_ms", "Time since the last R peak. Null for the first beat and after a gap."),
    *(
        Column(f"{point}_s", f"Time of {words}.", FLOAT64, is_feature=False)
        for point, words in POINT_WORDS.items()
    ),
    *(
        Column(
            f"{letter}_amplitude_mv",
            f"Height of the {letter.upper()} wave above the level at the QRS onset.",
        )
        for letter in WAVE_LETTERS
    ),
)
NAMES = [column.name for column in COLUMNS]
N_COLUMNS = len(COLUMNS)


def measure_beats(segment: Segment) -> Matrix:
    """Return a row for each of the segment's beats, whose waves may reach beyond it."""
    around, own = segment.in_context()
    signal, points = around.upright, around.waves.points
    table = _table(
        signal, points, around.r_positions, around.intervals_s, around.start_s, around.fs_hz
    )
    return Matrix(NAMES, table[:, own])


@kernel
def _table(
    signal: Floats, points: Indices, r_positions: Floats, rr_s: Floats, start_s: float, fs_hz: float
) -> Floats:
    table = np.empty((N_COLUMNS, len(r_positions)))
    r_peak_s, rr_ms, times_s, amplitudes = table[0], table[1], table[2:], table[-len(PEAKS) :]
    for beat, position in enumerate(r_positions):
        r_peak_s[beat] = start_s + position / fs_hz
        rr_ms[beat] = rr_s[beat - 1] * MS_PER_S if beat else np.nan
    for row, point in enumerate(TIMED_POINTS):
        for beat, sample in enumerate(points[point]):
            times_s[row, beat] = np.nan if sample == ABSENT else start_s + sample / fs_hz
    levels = values_at(signal, points[QRS_ONSET])
    for row, point in enumerate(PEAKS):
        for beat, height in enumerate(heights(signal, points[point], levels)):
            amplitudes[row, beat] = height
    return table


BEATS = FeatureSet(
    name="beats",
    version=1,
    description=(
        "The times and amplitudes of each beat's waves. Times count from the start of the "
        "recording. A wave that isn't there is null. Amplitudes are taken from 0.5 to 40 Hz, after "
        "an inverted signal is turned over."
    ),
    grain="beat",
    function=measure_beats,
    needs_rhythm=False,
    columns=COLUMNS,
)
