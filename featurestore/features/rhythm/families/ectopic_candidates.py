"""The likeliest ectopic beat of each kind, described in full.

One premature beat makes a rhythm abnormal, and noise mimics it. A count must decide; these columns
leave the doubt to the model. Scores only rank beats, and their scale means nothing else.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import median
from featurestore.features.columns import Columns, columns_of
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.families.ectopy import DOUBTFUL_CLUTTER
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.series import index_of_largest, largest

NEIGHBOUR_CORRELATION = 0.7  # below this a neighbour may be noise, and its interval false
LONGEST_CREDITED_PAUSE = 1.4  # a full compensatory pause; longer ones are missed beats as often
DOUBTFUL_PAUSE_CLUTTER = 0.4  # stricter, since a small beat that was missed leaves a pause
# Beyond these a beat is no likelier to be ectopic, and an artefact would outrank it.
MOST_CREDITED_SWING, MOST_CREDITED_DISTANCE = 0.6, 1.0
NOISE_FLOOR = 0.02  # of the QRS height: keeps a score finite on a signal with no noise at all
SHAPE_NOISE_SHARE = 0.1  # of the beats' usual distance from the template, counted as noise

# The rows of the table of scores.
N_KINDS = 5
EARLIEST, ATRIAL, VENTRICULAR, ODDEST, LATEST = range(N_KINDS)


class EctopicCandidate(NamedTuple):
    """The timing, shape and surroundings of one beat."""

    score_ratio: Annotated[float, "Ranking score of {}."]
    runner_up_ratio: Annotated[float, "Ranking score of the beat that is second to {}."]
    coupling_ratio: Annotated[float, "Coupling interval of {}, over the expected RR."]
    step_ratio: Annotated[float, "Coupling interval of {}, over the RR before it."]
    pause_ratio: Annotated[float, "RR after {}, over the expected RR."]
    correlation_ratio: Annotated[float, "Template correlation of the QRS of {}."]
    size_ratio: Annotated[float, "QRS norm of {}, over the template's."]
    width_ratio: Annotated[float, "QRS width of {}, over the dominant beats' median."]
    qrs_change_ratio: Annotated[
        float, "Distance from the template of the QRS of {}, over the median distance."
    ]
    p_change_ratio: Annotated[
        float, "Distance from the template of the P wave of {}, over the median distance."
    ]
    t_change_ratio: Annotated[
        float, "Distance from the template of the T wave of {}, over the median distance."
    ]
    noise_ratio: Annotated[float, "Motion artefact (3 to 15 Hz) around {}, over the QRS amplitude."]
    neighbour_ratio: Annotated[float, "Lowest template correlation of the neighbours of {}."]


NO_CANDIDATE = EctopicCandidate(*[np.nan] * len(EctopicCandidate._fields))


def _columns(prefix: str, subject: str) -> Columns:
    return columns_of(EctopicCandidate, prefix + "_{}", subject)


class EctopicCandidates(NamedTuple):
    """The family."""

    earliest: Annotated[
        EctopicCandidate, _columns("earliest_beat", "the most premature beat of the dominant shape")
    ]
    atrial: Annotated[EctopicCandidate, _columns("atrial_suspect", "the likeliest PAC")]
    ventricular: Annotated[EctopicCandidate, _columns("ventricular_suspect", "the likeliest PVC")]
    oddest: Annotated[EctopicCandidate, _columns("oddest_beat", "the most aberrant beat")]
    latest: Annotated[
        EctopicCandidate, _columns("latest_beat", "the beat after the longest noise-free pause")
    ]


@kernel
def measure(analysis: Analysis) -> EctopicCandidates:
    """Return the family's measures; NaN for a kind that no beat could be of."""
    beats, usual_distance = analysis.beats, median(analysis.detected.qrs.distance)
    scores = _scores(beats, usual_distance)
    shapes = (usual_distance, analysis.widths, analysis.p_wave.change, analysis.t_wave.change)
    return EctopicCandidates(
        earliest=_best_candidate(beats, scores[EARLIEST], *shapes),
        atrial=_best_candidate(beats, scores[ATRIAL], *shapes),
        ventricular=_best_candidate(beats, scores[VENTRICULAR], *shapes),
        oddest=_best_candidate(beats, scores[ODDEST], *shapes),
        latest=_best_candidate(beats, scores[LATEST], *shapes),
    )


@kernel
def _is_conducted(beat: Any) -> bool:
    """Return whether a beat has the usual shape, and neighbours that are beats too."""
    return beat["is_usual"] and beat["neighbours"] > NEIGHBOUR_CORRELATION


@kernel
def _swing(beat: Any) -> float:
    """Return how much longer the next interval is than the beat's own, over the expected one."""
    pause = 1.0 if np.isnan(beat["pause"]) else min(beat["pause"], LONGEST_CREDITED_PAUSE)
    return pause - beat["coupling"]


@kernel
def _trust(clutter: float, doubtful: float) -> float:
    """Return a weight that falls from 1 in silence, through a half at `doubtful`, to 0."""
    return 1 / (1 + (clutter / doubtful) ** 4)


@kernel
def _scores(beats: Beats, usual_distance: float) -> Floats:
    """Return each beat's score as each kind; NaN where it can't be that."""
    scores = np.full((N_KINDS, len(beats)), np.nan)
    # The first beat is passed over: it has no interval, and the recording's edge may have cut it.
    for i in range(1, len(beats)):
        beat = beats[i]
        oddness = min(beat["distance"], MOST_CREDITED_DISTANCE)
        noise = beat["motion"] + NOISE_FLOOR
        scores[ODDEST, i] = oddness / (noise + SHAPE_NOISE_SHARE * usual_distance)
        scores[VENTRICULAR, i] = (
            oddness * min(_swing(beat), MOST_CREDITED_SWING) / (noise + beat["muscle"])
        )
        if _is_conducted(beat):
            trust = _trust(beat["clutter"], DOUBTFUL_CLUTTER)
            scores[EARLIEST, i] = trust * (1 - np.fmax(beat["coupling"], beat["step"]))
            scores[ATRIAL, i] = trust * _swing(beat) if beat["coupling"] < 1 else np.nan
            pause_trust = _trust(beat["clutter_before"], DOUBTFUL_PAUSE_CLUTTER)
            scores[LATEST, i] = pause_trust * (beat["coupling"] - 1)
    return scores


@kernel
def _best_candidate(
    beats: Beats,
    scores: Floats,
    usual_distance: float,
    widths: Floats,
    p_changes: Floats,
    t_changes: Floats,
) -> EctopicCandidate:
    """Return the measures of the beat that scores highest, and strike out its score."""
    i = index_of_largest(scores)
    if i < 0:
        return NO_CANDIDATE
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
