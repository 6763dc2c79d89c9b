"""A portrait of the likeliest ectopic beat of each kind.

One premature beat makes a rhythm abnormal, and noise mimics it. A count must decide; a portrait
leaves the doubt to the model. Scores only rank beats, and their scale means nothing else.
"""

import numpy as np

from featurestore.features.rhythm.ectopy import DOUBTFUL_CLUTTER, Ectopy
from featurestore.features.rhythm.measure import Measure, Measures, read_all, worded
from featurestore.features.rhythm.series import index_of_largest, largest, only
from featurestore.signal.arrays import Floats
from featurestore.signal.statistics import median

DOUBTFUL_PAUSE_CLUTTER = 0.4  # stricter, since a small beat that was missed leaves a pause
# Beyond these a beat is no likelier to be ectopic, and an artefact would outrank it.
MOST_CREDITED_SWING, MOST_CREDITED_DISTANCE = 0.6, 1.0
NOISE_FLOOR = 0.02  # of the QRS height: keeps a score finite on a signal with no noise at all
SHAPE_NOISE_SHARE = 0.1  # of the beats' usual distance from the typical one, counted as noise


class Suspect:
    """The beat that scores highest as one kind of ectopic beat."""

    def __init__(self, beats: Ectopy, scores: Floats) -> None:
        self.beats, self.strip, self.scores = beats, beats.strip, scores
        self._index = index_of_largest(scores)

    def own(self, values: Floats) -> float:
        """Return its entry among those of all beats; NaN if no beat could be of its kind."""
        return values[self._index] if self._index >= 0 else np.nan

    def runner_up(self) -> float:
        """Return the next best score."""
        others = self.scores.copy()
        others[self._index] = np.nan
        return largest(others)


def _trust(clutter: Floats, doubtful: float) -> Floats:
    """Return a weight that falls from 1 in silence, through a half at `doubtful`, to 0."""
    return 1 / (1 + np.square(np.square(clutter / doubtful)))


def _atrial_scores(beats: Ectopy) -> Floats:
    scores = beats.swing * _trust(beats.strip.clutter, DOUBTFUL_CLUTTER)
    return only(scores, beats.is_conducted & (beats.strip.coupling < 1))


def _ventricular_scores(beats: Ectopy) -> Floats:
    oddness = np.minimum(beats.strip.qrs.distance, MOST_CREDITED_DISTANCE)
    swing = np.minimum(beats.swing, MOST_CREDITED_SWING)
    return oddness * swing / (beats.motion + beats.strip.noise.muscle[:-1] + NOISE_FLOOR)


def _oddness_scores(beats: Ectopy) -> Floats:
    distance = beats.strip.qrs.distance
    noise = beats.motion + (SHAPE_NOISE_SHARE * median(distance) + NOISE_FLOOR)
    # The first beat is passed over: the edge of the recording may have cut it.
    return only(np.minimum(distance, MOST_CREDITED_DISTANCE) / noise, beats.strip.coupling > 0)


def _lateness_scores(beats: Ectopy) -> Floats:
    scores = (beats.strip.coupling - 1) * _trust(beats.clutter_before, DOUBTFUL_PAUSE_CLUTTER)
    return only(scores, beats.is_conducted)


_TIMING: Measures[Suspect] = (
    Measure(
        "{}_score_ratio", "The strength of the evidence for {}.", lambda one: one.own(one.scores)
    ),
    Measure(
        "{}_runner_up_ratio",
        "The strength of the evidence for the beat that comes second to {}.",
        Suspect.runner_up,
    ),
    Measure(
        "{}_coupling_ratio",
        "The interval before {}, over the expected one.",
        lambda one: one.own(one.strip.coupling),
    ),
    Measure(
        "{}_step_ratio",
        "The interval before {}, over the one before that.",
        lambda one: one.own(one.strip.step),
    ),
    Measure(
        "{}_pause_ratio",
        "The interval after {}, over the expected one.",
        lambda one: one.own(one.strip.pause),
    ),
)
_SHAPE: Measures[Suspect] = (
    Measure(
        "{}_correlation_ratio",
        "The correlation with the typical QRS complex of {}.",
        lambda one: one.own(one.strip.qrs.correlation),
    ),
    Measure(
        "{}_width_ratio",
        "The QRS width of {}, over the usual one.",
        lambda one: one.own(one.strip.width),
    ),
    Measure(
        "{}_qrs_change_ratio",
        "How far the QRS complex of {} is from the typical one, over how far it usually is.",
        lambda one: one.own(one.beats.qrs_change),
    ),
    Measure(
        "{}_p_change_ratio",
        "How far the P wave of {} is from the typical one, over how far it usually is.",
        lambda one: one.own(one.beats.p_change),
    ),
    Measure(
        "{}_t_change_ratio",
        "How far the T wave of {} is from the typical one, over how far it usually is.",
        lambda one: one.own(one.beats.t_change),
    ),
    Measure(
        "{}_noise_ratio",
        "The noise from 3 to 15 Hz around {}, over the QRS height.",
        lambda one: one.own(one.beats.motion),
    ),
    Measure(
        "{}_neighbour_ratio",
        "The lesser correlation with the typical QRS complex of the two beside {}.",
        lambda one: one.own(one.beats.neighbours),
    ),
)
_PORTRAIT = _TIMING + _SHAPE

_KINDS = (
    (_atrial_scores, worded(_PORTRAIT, "atrial_suspect", "the likeliest premature atrial beat")),
    (
        _ventricular_scores,
        worded(_PORTRAIT, "ventricular_suspect", "the likeliest premature ventricular beat"),
    ),
    (
        _oddness_scores,
        worded(_PORTRAIT, "oddest_beat", "the beat whose shape noise explains least"),
    ),
    (_lateness_scores, worded(_TIMING, "latest_beat", "the beat after the longest clear pause")),
)
MEASURES = tuple(each for _, measures in _KINDS for each in measures)


def portray(beats: Ectopy) -> dict[str, float]:
    """Return the `MEASURES`."""
    values: dict[str, float] = {}
    for score, measures in _KINDS:
        values |= read_all(measures, Suspect(beats, score(beats)))
    return values
