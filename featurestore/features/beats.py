"""`beats`: when each beat's waves begin, peak and end, and how high they are."""

import numpy as np

from featurestore.features.declaration import FLOAT64, Column, FeatureSet
from featurestore.features.measures import MS_PER_S, heights, values_at
from featurestore.features.segment import Segment
from featurestore.signal.arrays import ABSENT, Floats, Indices
from featurestore.signal.jit import kernel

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


def measure_beats(segment: Segment) -> dict[str, Floats]:
    """Return a row for each of the segment's beats, whose waves may reach beyond it."""
    around, own = segment.in_context()
    waves, signal, fs_hz = around.waves, around.upright, around.fs_hz
    rr_ms = np.full(len(around.beats), np.nan)
    rr_ms[1:] = around.intervals_s * MS_PER_S
    columns = {"r_peak_s": around.start_s + around.r_positions[own] / fs_hz, "rr_ms": rr_ms[own]}
    for point in POINT_WORDS:
        columns[f"{point}_s"] = _times_s(getattr(waves, point)[own], fs_hz, around.start_s)
    levels = values_at(signal, waves.qrs_onset[own])
    for letter in WAVE_LETTERS:
        peaks = getattr(waves, f"{letter}_peak")[own]
        columns[f"{letter}_amplitude_mv"] = heights(signal, peaks, levels)
    return columns


@kernel
def _times_s(samples: Indices, fs_hz: float, start_s: float) -> Floats:
    times_s = np.empty(len(samples))
    for i in range(len(samples)):
        times_s[i] = np.nan if samples[i] == ABSENT else start_s + samples[i] / fs_hz
    return times_s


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
    columns=(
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
    ),
)
