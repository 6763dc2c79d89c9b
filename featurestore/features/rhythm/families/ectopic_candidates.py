"""A portrait of the likeliest ectopic beat of each kind.

One premature beat makes a rhythm abnormal, and noise mimics it. A count must decide; a portrait
leaves the doubt to the model. Scores only rank beats, and their scale means nothing else.
"""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.features.measures import fill
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.columns import columns_of
from featurestore.features.rhythm.families.ectopy import DOUBTFUL_CLUTTER, is_conducted, swing
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.series import index_of_largest, largest

DOUBTFUL_PAUSE_CLUTTER = 0.4  # stricter, since a small beat that was missed leaves a pause
# Beyond these a beat is no likelier to be ectopic, and an artefact would outrank it.
MOST_CREDITED_SWING, MOST_CREDITED_DISTANCE = 0.6, 1.0
NOISE_FLOOR = 0.02  # of the QRS height: keeps a score finite on a signal with no noise at all
SHAPE_NOISE_SHARE = 0.1  # of the beats' usual distance from the typical one, counted as noise

# The rows of the table of scores.
EARLIEST, ATRIAL, VENTRICULAR, ODDEST, LATEST = range(5)
SUSPECTS = {
    EARLIEST: ("earliest_beat", "the most abruptly early beat of usual shape"),
    ATRIAL: ("atrial_suspect", "the likeliest premature atrial beat"),
    VENTRICULAR: ("ventricular_suspect", "the likeliest premature ventricular beat"),
    ODDEST: ("oddest_beat", "the beat whose shape noise explains least"),
    LATEST: ("latest_beat", "the beat after the longest clear pause"),
}
N_SUSPECTS = len(SUSPECTS)


class EctopicCandidate(NamedTuple):
    """The timing, shape and surroundings of one beat."""

    score_ratio: Annotated[float, "The strength of the evidence for {}."]
    runner_up_ratio: Annotated[float, "The strength of the evidence for the next after {}."]
    coupling_ratio: Annotated[float, "The interval before {}, over the expected one."]
    step_ratio: Annotated[float, "The interval before {}, over the one before that."]
    pause_ratio: Annotated[float, "The interval after {}, over the expected one."]
    correlation_ratio: Annotated[float, "The QRS correlation with the typical beat of {}."]
    size_ratio: Annotated[float, "The QRS size of {}, over the typical one."]
    width_ratio: Annotated[float, "The QRS width of {}, over the usual one."]
    qrs_change_ratio: Annotated[
        float, "How unlike the typical one the QRS complex of {} is, over how unlike it usually is."
    ]
    p_change_ratio: Annotated[
        float, "How unlike the typical one the P wave of {} is, over how unlike it usually is."
    ]
    t_change_ratio: Annotated[
        float, "How unlike the typical one the T wave of {} is, over how unlike it usually is."
    ]
    noise_ratio: Annotated[float, "The noise from 3 to 15 Hz around {}, over the QRS height."]
    neighbour_ratio: Annotated[
        float, "The lesser QRS correlation with the typical beat of the two beside {}."
    ]


COLUMNS = [
    column
    for name, subject in SUSPECTS.values()
    for column in columns_of(EctopicCandidate, name + "_{}", subject)
]
NOBODY = EctopicCandidate(*[np.nan] * len(EctopicCandidate._fields))


@kernel
def measure(strip: Analysis, row: Floats) -> Floats:
    """Write the `COLUMNS`, NaN for a kind that no beat could be of; return the rest of the row."""
    usual_distance = median(strip.detected.qrs.distance)
    scores = _scores(strip.beats, usual_distance)
    shapes = (usual_distance, strip.widths, strip.p_wave.change, strip.t_wave.change)
    for kind in range(N_SUSPECTS):
        row = fill(row, _portray(strip.beats, scores[kind], *shapes))
    return row


@kernel
def _trust(clutter: float, doubtful: float) -> float:
    """Return a weight that falls from 1 in silence, through a half at `doubtful`, to 0."""
    return 1 / (1 + (clutter / doubtful) ** 4)


@kernel
def _scores(beats: Beats, usual_distance: float) -> Floats:
    """Return each beat's score as each suspect; NaN where it can't be that."""
    scores = np.full((N_SUSPECTS, len(beats)), np.nan)
    # The first beat is passed over: it has no interval, and the recording's edge may have cut it.
    for i in range(1, len(beats)):
        beat = beats[i]
        oddness = min(beat["distance"], MOST_CREDITED_DISTANCE)
        noise = beat["motion"] + NOISE_FLOOR
        scores[ODDEST, i] = oddness / (noise + SHAPE_NOISE_SHARE * usual_distance)
        scores[VENTRICULAR, i] = (
            oddness * min(swing(beat), MOST_CREDITED_SWING) / (noise + beat["muscle"])
        )
        if is_conducted(beat):
            trust = _trust(beat["clutter"], DOUBTFUL_CLUTTER)
            scores[EARLIEST, i] = trust * (1 - np.fmax(beat["coupling"], beat["step"]))
            scores[ATRIAL, i] = trust * swing(beat) if beat["coupling"] < 1 else np.nan
            pause_trust = _trust(beat["clutter_before"], DOUBTFUL_PAUSE_CLUTTER)
            scores[LATEST, i] = pause_trust * (beat["coupling"] - 1)
    return scores


@kernel
def _portray(
    beats: Beats,
    scores: Floats,
    usual_distance: float,
    widths: Floats,
    p_changes: Floats,
    t_changes: Floats,
) -> EctopicCandidate:
    """Return the portrait of the beat that scores highest, and strike out its score."""
    i = index_of_largest(scores)
    if i < 0:
        return NOBODY
    beat, score = beats[i], scores[i]
    scores[i] = np.nan
    return EctopicCandidate(
        score_ratio=score,
        runner_up_ratio=largest(scores),
        coupling_ratio=beat["coupling"],
        step_ratio=beat["step"],
        pause_ratio=beat["pause"],
        correlation_ratio=beat["correlation"],
        size_ratio=beat["size"],
        width_ratio=widths[i],
        qrs_change_ratio=beat["distance"] / usual_distance,
        p_change_ratio=p_changes[i],
        t_change_ratio=t_changes[i],
        noise_ratio=beat["motion"],
        neighbour_ratio=beat["neighbours"],
    )
