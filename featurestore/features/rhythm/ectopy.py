"""Ectopic beats: the evidence on each beat, and how many it convicts."""

import numpy as np

from featurestore.features.declaration import INT32
from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import count, only, shifted
from featurestore.features.rhythm.shapes import dot, pieces
from featurestore.features.rhythm.strip import Strip
from featurestore.features.rhythm.typical import QRS_REACH_S
from featurestore.signal.arrays import Flags, Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median

NEIGHBOUR_CORRELATION = 0.7  # below this a neighbour may be noise, and its interval false
DOUBTFUL_CLUTTER = 0.6  # noise this steep, beside a QRS complex, could be taken for one
LONGEST_CREDITED_PAUSE = 1.4  # a full compensatory pause; longer ones are missed beats as often

# A premature atrial beat is this early, and the interval after it this much longer.
ATRIAL_COUPLING, ATRIAL_SWING = 0.87, 0.15
# A ventricular one is early or very wide, and wide or with a T wave of its own.
VENTRICULAR_COUPLING, WIDE, VERY_WIDE, OWN_T_CHANGE = 0.9, 1.2, 1.3, 2.0
# The rhythm is taken for fibrillation if P waves agree less than this, and RR changes by more.
LEAST_P_AGREEMENT, MOST_SINUS_CHANGE = 0.2, 0.06

MOST_TWINS_SOUGHT = 64  # so that time grows as the length does


class Ectopy:
    """The evidence on each beat of a strip."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        beats, correlation, motion = len(strip.cycles), strip.qrs.correlation, strip.noise.motion
        self.neighbours = np.fmin(shifted(correlation, 1, beats), shifted(correlation, -1, beats))
        self.is_conducted = strip.is_usual & (self.neighbours > NEIGHBOUR_CORRELATION)
        # The interval after a ventricular beat holds its own T wave, so the next one stands in.
        motion_before = np.fmax(motion[:-1], shifted(motion, 1, beats))
        self.motion = np.fmax(motion_before, shifted(motion, -2, beats))
        self.clutter_before = strip.noise.clutter[:-1]
        # The last beat's pause is unknown, and is taken to be an ordinary interval.
        pause = np.where(np.isnan(strip.pause), 1.0, strip.pause)
        self.swing = np.minimum(pause, LONGEST_CREDITED_PAUSE) - strip.coupling
        self.qrs_change = self._against_usual(strip.qrs.distance)
        self.p_change = self._against_usual(strip.p_wave.likeness.distance)
        self.t_change = self._against_usual(strip.t_wave.likeness.distance)
        self.is_ventricular = self._find_ventricular()

    def atrial_count(self) -> float:
        """Return how many beats are premature and atrial; NaN without a sinus rhythm."""
        strip = self.strip
        is_irregular = median(np.abs(strip.step - 1)) > MOST_SINUS_CHANGE
        if is_irregular and strip.p_wave.agreement < LEAST_P_AGREEMENT:
            return np.nan
        is_early = np.fmax(strip.coupling, strip.step) < ATRIAL_COUPLING
        is_clear = self.is_conducted & (strip.clutter < DOUBTFUL_CLUTTER)
        return count(is_early & is_clear & (self.swing > ATRIAL_SWING) & ~self.is_ventricular)

    def best_twins(self) -> float:
        """Return the best correlation between two odd complexes. A focus repeats; noise doesn't."""
        odd = self.strip.cycles[self.strip.is_odd][:MOST_TWINS_SOUGHT]
        return _best_pair_correlation(pieces(odd, -QRS_REACH_S, QRS_REACH_S))

    def _find_ventricular(self) -> Flags:
        strip = self.strip
        is_early = np.fmin(strip.coupling, strip.step) < VENTRICULAR_COUPLING
        has_own_t = self.t_change > OWN_T_CHANGE
        is_premature = is_early & (has_own_t | (strip.width > WIDE))
        is_bizarre = has_own_t & (strip.width > VERY_WIDE)
        return strip.is_odd & (is_premature | is_bizarre) & (self.clutter_before < DOUBTFUL_CLUTTER)

    def _against_usual(self, distances: Floats) -> Floats:
        return distances / median(only(distances, self.strip.is_usual))


@kernel
def _best_pair_correlation(rows: Floats) -> float:
    best = np.nan
    for i in range(len(rows)):
        for j in range(i):
            scale = np.sqrt(dot(rows[i], rows[i]) * dot(rows[j], rows[j]))
            best = np.fmax(best, dot(rows[i], rows[j]) / scale)
    return best


COUNTS: Measures[Ectopy] = (
    Measure(
        "premature_atrial_count",
        "Beats of usual shape that come 13 % early and before a longer interval; those within a "
        "run are missed. Null in what looks like atrial fibrillation.",
        Ectopy.atrial_count,
        INT32,
    ),
    Measure(
        "premature_ventricular_count",
        "Beats of odd shape that are early or very wide, outside noise. The dominant shape counts "
        "as normal, even if it is paced or ventricular.",
        lambda beats: count(beats.is_ventricular),
        INT32,
    ),
    Measure(
        "odd_beat_count",
        "Beats of odd shape with no noise around them, early or not.",
        lambda beats: count(beats.strip.is_odd & (beats.strip.clutter < DOUBTFUL_CLUTTER)),
        INT32,
    ),
    Measure(
        "odd_beat_ratio",
        "The share of beats whose shape is odd, by ectopy or by noise.",
        lambda beats: count(beats.strip.is_odd) / len(beats.strip.is_odd),
    ),
    Measure(
        "odd_twin_correlation_ratio",
        "The best correlation between two odd complexes: near 1 if they share a focus.",
        Ectopy.best_twins,
    ),
)
