"""`episodes`: a row for each episode of arrhythmia in a whole recording."""

import numpy as np
import pyarrow as pa

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore.features.framework.declaration import (
    FLOAT64,
    INT32,
    Column,
    FeatureSet,
    Parameter,
)
from featurestore.features.framework.rows import Matrix
from featurestore.features.framework.timeline import Timeline
from featurestore.signal.arrhythmia.episodes import (
    KINDS,
    VF,
    Beats,
    Thresholds,
    find_episodes,
    joined_spans,
    trusted_intervals_s,
)
from featurestore.signal.arrhythmia.rates import heart_rates

HALF_OF_SHORT = "In a recording under twice as long, half of the recording is enough."
PARAMETERS = (
    Parameter("af_s", 30.0, f"The shortest episode of AF. {HALF_OF_SHORT}", minimum=0),
    Parameter("pause_s", 3.0, "The shortest RR interval that is a pause.", minimum=1.8),
    Parameter("bradycardia_bpm", 50.0, "The rate that bradycardia is under.", minimum=1),
    Parameter("bradycardia_s", 15.0, f"The shortest bradycardia. {HALF_OF_SHORT}", minimum=0),
    Parameter("svt_bpm", 100.0, "The lowest mean rate of SVT.", minimum=1),
    Parameter("vt_bpm", 100.0, "The lowest mean rate of VT.", minimum=1),
    Parameter("run_beats", 3, "The fewest beats of SVT and of VT.", minimum=2, maximum=10**6),
)
COLUMNS = (
    Column(
        "kind",
        "AF (atrial fibrillation), pause, block (second-degree AV block), bradycardia, SVT or VT "
        "(supraventricular or ventricular tachycardia), or VF (ventricular fibrillation or "
        "flutter).",
        pa.string(),
        is_feature=False,
        words=KINDS,
    ),
    Column(
        "start_s",
        "Time of its first beat from the start of the recording. A pause or a block starts at the "
        "beat before it. VF has no beats, and is timed to half a second.",
        FLOAT64,
        is_feature=False,
    ),
    Column("duration_s", "Time from its first beat to its last.", FLOAT64),
    Column("beat_count", "Its beats, with the first and the last. Null in VF.", INT32),
    Column("mean_rate_bpm", "Mean heart rate. Null in VF."),
    Column("lowest_rate_bpm", "Lowest heart rate, as in `summary`. Null in VF."),
    Column("highest_rate_bpm", "Highest heart rate, as in `summary`. Null in VF."),
)
NAMES = [column.name for column in COLUMNS]
N_COLUMNS = len(COLUMNS)
NO_EPISODES = Matrix(NAMES, np.empty((N_COLUMNS, 0)))


def trusted_beats(timeline: Timeline) -> Beats:
    """Return the beats, without the long intervals that may be lost signal."""
    interval_s = trusted_intervals_s(timeline.interval_s, timeline.findings, timeline.has_signal)
    return Beats(
        timeline.time_s, interval_s, timeline.beat_types, timeline.in_af, timeline.findings
    )


def thresholds_for(timeline: Timeline, parameters: dict[str, float]) -> Thresholds:
    """Return the thresholds that the parameters give. A strip of 10 s can be in AF too."""
    half_s = timeline.duration_s / 2
    shortened = {name: min(parameters[name], half_s) for name in ("af_s", "bradycardia_s")}
    return Thresholds(**parameters | shortened)  # type: ignore[arg-type]


def list_episodes(timeline: Timeline, **parameters: float) -> Matrix:
    """Return a row for each episode, in the order of their starts."""
    beats, thresholds = trusted_beats(timeline), thresholds_for(timeline, parameters)
    episodes = find_episodes(beats, thresholds, timeline.has_signal)
    if len(episodes) == len(timeline.fibrillation_s) == 0:
        return NO_EPISODES
    table = _table(beats, episodes, np.ascontiguousarray(timeline.fibrillation_s))
    return Matrix(NAMES, table[:, table[NAMES.index("start_s")].argsort(kind="stable")])


@kernel
def _table(beats: Beats, episodes: Indices, vf_s: Floats) -> Floats:
    vf_s = joined_spans(vf_s)
    table = np.full((N_COLUMNS, len(episodes) + len(vf_s)), np.nan)
    kind, start_s, duration_s, beat_count, mean_bpm, lowest_bpm, highest_bpm = table
    for i in range(len(episodes)):
        kind[i], first, last = episodes[i]
        start_s[i], duration_s[i] = beats.time_s[first], beats.time_s[last] - beats.time_s[first]
        beat_count[i] = last - first + 1
        mean_bpm[i], lowest_bpm[i], highest_bpm[i], _, _ = heart_rates(
            beats.interval_s[first + 1 : last + 1]
        )
    for row in range(len(vf_s)):
        i = len(episodes) + row
        kind[i], start_s[i], duration_s[i] = VF, vf_s[row, 0], vf_s[row, 1] - vf_s[row, 0]
    return table


EPISODES = FeatureSet(
    name="episodes",
    version=1,
    description=(
        "Episodes of arrhythmia in the whole recording, whatever its segments. Episodes of "
        "different kinds may overlap. With no signal there are only AF, pauses and bradycardia. "
        "None is a diagnosis: see [From a Holter to a summary](holter.md)."
    ),
    grain="episode",
    function=list_episodes,
    parameters=PARAMETERS,
    needs_rhythm=False,
    needs_signal=False,
    since="0.2.0",
    columns=COLUMNS,
)
