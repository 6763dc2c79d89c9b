"""Ectopic beats: how many there are, and a portrait of the likeliest of each kind.

One premature beat makes a rhythm abnormal, and noise mimics it. A count must decide; a portrait
leaves the doubt to the model.
"""

from dataclasses import dataclass

import numpy as np

from featurestore.features.declaration import INT32
from featurestore.features.rhythm.measure import Measure, worded
from featurestore.features.rhythm.series import count, index_of_largest, largest, only, shifted
from featurestore.features.rhythm.shapes import norms
from featurestore.features.rhythm.strip import UNMISTAKABLE_CORRELATION, Strip
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.statistics import median, quantile

# A complex is odd if it differs from the typical one by this share, and by this many times what
# the better beats do.
ODD_DISTANCE, ODD_MULTIPLE, BETTER_SHARE = 0.45, 3.0, 0.4
NEIGHBOUR_CORRELATION = 0.7  # below this a neighbour may be noise, and its interval false
HALF_TRUSTED_CLUTTER = 0.6
HALF_TRUSTED_PAUSE_CLUTTER = 0.4  # stricter, since a small beat that was missed leaves a pause
LONGEST_CREDITED_PAUSE = 1.4  # a full compensatory pause; longer ones are missed beats as often
MOST_CREDITED_SWING = 0.6
# Keeps a score finite on a signal with no noise at all, as a share of the QRS complex.
NOISE_FLOOR = 0.01
MOST_TWINS_SOUGHT = 64


class Ectopy:
    """The evidence on each beat of a strip."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        beats, qrs, noise = len(strip.kept), strip.qrs, strip.noise
        self.neighbours = np.fmin(
            shifted(qrs.correlation, 1, beats), shifted(qrs.correlation, -1, beats)
        )
        # The interval after a ventricular beat holds its own T wave, so the next one stands in.
        before = np.fmax(noise.motion[:-1], shifted(noise.motion, 1, beats))
        self.motion = np.fmax(before, shifted(noise.motion, -2, beats))
        self.muscle = np.fmax(noise.muscle[:-1], noise.muscle[1:])
        self.clutter_before = noise.clutter[:-1]
        self.trust = _trust(strip.clutter, HALF_TRUSTED_CLUTTER)
        self.swing = np.minimum(strip.pause, LONGEST_CREDITED_PAUSE) - strip.coupling
        self.is_conducted = strip.is_usual & (self.neighbours > NEIGHBOUR_CORRELATION)
        usual_distance = quantile(qrs.distance, BETTER_SHARE)
        self.is_odd = qrs.distance > max(ODD_DISTANCE, ODD_MULTIPLE * usual_distance)
        p_distance = strip.p_wave.likeness.distance
        self.p_change = p_distance / median(only(p_distance, strip.is_usual))
        t_distance = strip.t_wave.likeness.distance
        self.t_change = t_distance / median(only(t_distance, strip.is_usual))
        self.twins = _twin_correlations(strip, self.is_odd)

    def early_conducted(self, coupling: float) -> Flags:
        """Return which beats of usual shape come this early, clear of noise, and before a pause."""
        strip = self.strip
        is_clear = self.is_conducted & (strip.clutter < HALF_TRUSTED_CLUTTER)
        return is_clear & (strip.coupling < coupling) & (self.swing > 0.15)

    def early_odd(self, coupling: float) -> Flags:
        """Return which beats of odd shape come this early, clear of noise, and before a pause."""
        strip = self.strip
        is_clear = self.is_odd & (self.clutter_before < HALF_TRUSTED_CLUTTER)
        return is_clear & (strip.coupling < coupling) & (strip.pause > 1)


def _trust(clutter: Floats, half_trusted: float) -> Floats:
    return 1 / (1 + np.square(np.square(clutter / half_trusted)))


def _twin_correlations(strip: Strip, is_odd: Flags) -> Floats:
    """Return each odd complex's best correlation with another. A focus repeats; noise doesn't."""
    odd = strip.typical.complexes[strip.kept[is_odd][:MOST_TWINS_SOUGHT]]
    if len(odd) < 2:
        return np.empty(0)
    units = odd / norms(odd)[:, np.newaxis]
    correlations = units @ units.T
    np.fill_diagonal(correlations, -1)
    return correlations.max(axis=1)


@dataclass(frozen=True)
class Suspect:
    """The beat that scores highest as one kind of ectopic beat."""

    ectopy: Ectopy
    scores: Floats
    index: int
    """-1 if no beat could be of that kind."""

    def own(self, values: Floats) -> float:
        """Return its entry among those of all beats."""
        return values[self.index] if self.index >= 0 else np.nan

    def runner_up(self) -> float:
        """Return the next best score."""
        others = self.scores.copy()
        others[self.index] = np.nan
        return largest(others)


def _suspect(ectopy: Ectopy, scores: Floats) -> Suspect:
    return Suspect(ectopy, scores, index_of_largest(scores))


def earliest(ectopy: Ectopy) -> Suspect:
    """Return the beat of usual shape that comes most abruptly early."""
    strip = ectopy.strip
    earliness = 1 - np.fmax(strip.coupling, 0.95 * strip.step)
    is_unmistakable = strip.qrs.correlation > UNMISTAKABLE_CORRELATION
    trust = np.maximum(ectopy.trust, 0.7 * is_unmistakable)
    return _suspect(ectopy, only(earliness * trust, ectopy.is_conducted))


def likeliest_atrial(ectopy: Ectopy) -> Suspect:
    """Return the early beat of usual shape with the clearest pause after it."""
    scores = ectopy.swing * ectopy.trust * (ectopy.strip.coupling < 1)
    return _suspect(ectopy, only(scores, ectopy.is_conducted))


def likeliest_ventricular(ectopy: Ectopy) -> Suspect:
    """Return the beat that best combines an odd shape, earliness, a pause and quiet around it."""
    oddness = np.minimum(ectopy.strip.qrs.distance, 1)
    swing = np.minimum(np.maximum(ectopy.swing, 0), MOST_CREDITED_SWING)
    return _suspect(ectopy, oddness * swing / (ectopy.motion + ectopy.muscle + 2 * NOISE_FLOOR))


def oddest(ectopy: Ectopy) -> Suspect:
    """Return the beat whose shape the noise around it explains least."""
    strip = ectopy.strip
    noise = ectopy.motion + 0.1 * median(strip.qrs.distance) + NOISE_FLOOR
    scores = np.minimum(strip.qrs.distance, 1.5) / noise
    return _suspect(ectopy, only(scores, strip.coupling > 0))


def latest(ectopy: Ectopy) -> Suspect:
    """Return the beat after the longest pause that hides no other."""
    strip = ectopy.strip
    scores = (strip.coupling - 1) * _trust(ectopy.clutter_before, HALF_TRUSTED_PAUSE_CLUTTER)
    follows_usual = shifted(1.0 * strip.is_usual, 1, len(scores)) > 0
    return _suspect(ectopy, only(scores, follows_usual & (strip.qrs.correlation > 0.5)))


COUNTS: tuple[Measure[Ectopy], ...] = (
    Measure(
        "premature_atrial_count",
        "Beats of usual shape that come 15 % early and before a pause.",
        lambda e: count(e.early_conducted(0.85)),
        INT32,
    ),
    Measure(
        "premature_ventricular_count",
        "Beats of odd shape that come early and before a pause.",
        lambda e: count(e.early_odd(0.92)),
        INT32,
    ),
    Measure(
        "slightly_early_count",
        "Beats of usual shape that come 8 % early and before a pause.",
        lambda e: count(e.early_conducted(0.92)),
        INT32,
    ),
    Measure(
        "odd_beat_count",
        "Beats of odd shape with no noise around them, early or not.",
        lambda e: count(e.is_odd & (e.strip.clutter < 0.5)),
        INT32,
    ),
    Measure(
        "odd_beat_ratio",
        "The share of beats whose shape is odd, by ectopy or by noise.",
        lambda e: count(e.is_odd) / len(e.is_odd),
    ),
    Measure(
        "odd_twin_correlation_ratio",
        "The best correlation between two odd complexes: near 1 if they share a focus.",
        lambda e: largest(e.twins),
    ),
    Measure(
        "early_beat_ratio",
        "The share of beats that come 15 % early, whatever their shape.",
        lambda e: count(e.strip.coupling < 0.85) / len(e.is_odd),
    ),
)

_PORTRAIT: tuple[Measure[Suspect], ...] = (
    Measure("{}_score_ratio", "The strength of the evidence for {}.", lambda s: s.own(s.scores)),
    Measure(
        "{}_runner_up_ratio",
        "The same evidence for the beat that comes second to {}.",
        Suspect.runner_up,
    ),
    Measure(
        "{}_coupling_ratio",
        "The interval before {}, over the expected one.",
        lambda s: s.own(s.ectopy.strip.coupling),
    ),
    Measure(
        "{}_step_ratio",
        "The interval before {}, over the one before that.",
        lambda s: s.own(s.ectopy.strip.step),
    ),
    Measure(
        "{}_pause_ratio",
        "The interval after {}, over the expected one.",
        lambda s: s.own(s.ectopy.strip.pause),
    ),
    Measure(
        "{}_correlation_ratio",
        "The QRS correlation of {} with the typical beat.",
        lambda s: s.own(s.ectopy.strip.qrs.correlation),
    ),
    Measure(
        "{}_size_ratio",
        "The QRS size of {}, over the typical beat's.",
        lambda s: s.own(s.ectopy.strip.qrs.size),
    ),
    Measure(
        "{}_width_ratio",
        "The QRS width of {}, over the usual one.",
        lambda s: s.own(s.ectopy.strip.width),
    ),
    Measure(
        "{}_p_change_ratio",
        "How far the P wave of {} is from the typical one, over how far it usually is.",
        lambda s: s.own(s.ectopy.p_change),
    ),
    Measure(
        "{}_t_change_ratio",
        "How far the T wave of {} is from the typical one, over how far it usually is.",
        lambda s: s.own(s.ectopy.t_change),
    ),
    Measure(
        "{}_motion_ratio",
        "The noise from 3 to 15 Hz around {}, over the QRS height.",
        lambda s: s.own(s.ectopy.motion),
    ),
    Measure(
        "{}_muscle_ratio",
        "The noise above 15 Hz around {}, over the QRS height.",
        lambda s: s.own(s.ectopy.muscle),
    ),
    Measure(
        "{}_clutter_ratio",
        "The steepest noise before {}, over the steepest slope of QRS.",
        lambda s: s.own(s.ectopy.clutter_before),
    ),
    Measure(
        "{}_neighbour_ratio",
        "The lesser QRS correlation with the typical beat of the two beside {}.",
        lambda s: s.own(s.ectopy.neighbours),
    ),
    Measure(
        "{}_time_s",
        "The time in the segment of {}: a recorder settles in its first seconds.",
        lambda s: (
            s.own(s.ectopy.strip.typical.positions[s.ectopy.strip.kept])
            / s.ectopy.strip.segment.fs_hz
        ),
    ),
)

EARLIEST = worded(_PORTRAIT, "earliest_beat", "the most abruptly early beat of usual shape")
ATRIAL = worded(_PORTRAIT, "atrial_suspect", "the likeliest premature atrial beat")
VENTRICULAR = worded(_PORTRAIT, "ventricular_suspect", "the likeliest premature ventricular beat")
ODDEST = worded(_PORTRAIT, "oddest_beat", "the beat whose shape noise explains least")
LATEST = worded(_PORTRAIT, "latest_beat", "the beat after the longest clear pause")
