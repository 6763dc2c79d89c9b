"""Ectopic beats, counted by rule."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, median, take_rows
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.shapes import pieces
from featurestore.features.rhythm.morphology.template import QRS_REACH_S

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


class Ectopy(NamedTuple):
    """How many beats are out of place or out of shape."""

    premature_atrial_count: Annotated[
        float,
        "PACs: beats of the dominant shape that come 13 % early and before a longer interval. "
        "Null in what looks like AF.",
    ]
    premature_ventricular_count: Annotated[
        float, "PVCs: aberrant beats that are premature or very wide, outside noise."
    ]
    odd_beat_count: Annotated[float, "Aberrant beats outside noise, premature or not."]
    odd_beat_ratio: Annotated[float, "Share of beats that are aberrant, by ectopy or noise."]
    early_beat_ratio: Annotated[float, "Share of beats, of any shape, that are 13 % premature."]
    odd_twin_correlation_ratio: Annotated[
        float, "Highest correlation of two aberrant QRS complexes: near 1 for monomorphic PVCs."
    ]


@kernel
def measure(analysis: Analysis) -> Ectopy:
    """Return the counts."""
    odd = take_rows(analysis.cycles, np.nonzero(analysis.beats["is_odd"])[0][:MOST_TWINS_SOUGHT])
    twins = _best_pair_correlation(pieces(odd, -QRS_REACH_S, QRS_REACH_S))
    return _count(
        analysis.beats, analysis.widths, analysis.t_wave.change, analysis.p_wave.agreement, twins
    )


@kernel
def is_conducted(beat: Any) -> bool:
    """Return whether a beat has the usual shape, and neighbours that are beats too."""
    return beat["is_usual"] and beat["neighbours"] > NEIGHBOUR_CORRELATION


@kernel
def swing(beat: Any) -> float:
    """Return how much longer the next interval is than the beat's own, over the expected one."""
    pause = 1.0 if np.isnan(beat["pause"]) else min(beat["pause"], LONGEST_CREDITED_PAUSE)
    return pause - beat["coupling"]


@kernel
def _is_ventricular(beat: Any, width: float, t_change: float) -> bool:
    if not beat["is_odd"] or beat["clutter_before"] > DOUBTFUL_CLUTTER:
        return False
    if np.fmin(beat["coupling"], beat["step"]) < VENTRICULAR_COUPLING:
        return width > WIDE or t_change > OWN_T_CHANGE
    return width > VERY_WIDE and t_change > OWN_T_CHANGE


@kernel
def _is_premature_atrial(beat: Any) -> bool:
    is_early = np.fmax(beat["coupling"], beat["step"]) < ATRIAL_COUPLING
    is_clear = is_conducted(beat) and beat["clutter"] < DOUBTFUL_CLUTTER
    return is_early and is_clear and swing(beat) > ATRIAL_SWING


@kernel
def _count(
    beats: Beats, widths: Floats, t_changes: Floats, p_agreement: float, twins: float
) -> Ectopy:
    atrial = ventricular = odd = clear_odd = early = 0.0
    changes = np.empty(len(beats))
    for i, beat in enumerate(beats):
        if _is_ventricular(beat, widths[i], t_changes[i]):
            ventricular += 1
        elif _is_premature_atrial(beat):
            atrial += 1
        odd += beat["is_odd"]
        clear_odd += beat["is_odd"] and beat["clutter"] < DOUBTFUL_CLUTTER
        early += beat["coupling"] < ATRIAL_COUPLING
        changes[i] = abs(beat["step"] - 1)
    is_fibrillation = p_agreement < LEAST_P_AGREEMENT and median(changes) > MOST_SINUS_CHANGE
    return Ectopy(
        premature_atrial_count=np.nan if is_fibrillation else atrial,
        premature_ventricular_count=ventricular,
        odd_beat_count=clear_odd,
        odd_beat_ratio=odd / len(beats),
        early_beat_ratio=early / len(beats),
        odd_twin_correlation_ratio=twins,
    )


@kernel
def _best_pair_correlation(rows: Floats) -> float:
    """Return the best correlation of two rows. An ectopic focus repeats itself; noise doesn't."""
    best = np.nan
    for i in range(len(rows)):
        for j in range(i):
            scale = np.sqrt(dot(rows[i], rows[i]) * dot(rows[j], rows[j]))
            best = np.fmax(best, dot(rows[i], rows[j]) / scale)
    return best
