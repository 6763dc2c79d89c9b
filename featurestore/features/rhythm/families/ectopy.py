"""Counts of ectopic and aberrant beats."""

from typing import Annotated, NamedTuple

import numpy as np

from featurestore._jit.arrays import Floats, Indices
from featurestore._jit.jit import kernel
from featurestore._jit.numeric import dot, median, take_rows
from featurestore.features.rhythm.analysis import Analysis
from featurestore.features.rhythm.morphology.beats import Beats
from featurestore.features.rhythm.morphology.shapes import pieces
from featurestore.features.rhythm.morphology.template import QRS_REACH_S
from featurestore.signal.beat_types import SUPRAVENTRICULAR, VENTRICULAR

DOUBTFUL_CLUTTER = 0.6  # noise this steep, beside a QRS complex, could be taken for one

EARLY_COUPLING = 0.87
# The rhythm is taken for fibrillation if P waves agree less than this, and RR changes by more.
LEAST_P_AGREEMENT, MOST_SINUS_CHANGE = 0.2, 0.06

MOST_TWINS_SOUGHT = 64  # so that time grows as the length does


class Ectopy(NamedTuple):
    """How many beats are out of place or out of shape."""

    premature_atrial_count: Annotated[
        float,
        "PACs and other supraventricular ectopic beats: those of type S. Null in what looks like "
        "AF.",
    ]
    premature_ventricular_count: Annotated[
        float, "PVCs and other ventricular beats: those of type V."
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
    return _count(analysis.beats, analysis.inputs.beat_types, analysis.p_wave.agreement, twins)


@kernel
def _count(beats: Beats, beat_types: Indices, p_agreement: float, twins: float) -> Ectopy:
    atrial = ventricular = odd = clear_odd = early = 0.0
    for kind in beat_types:
        atrial += kind == SUPRAVENTRICULAR
        ventricular += kind == VENTRICULAR
    changes = np.empty(len(beats))
    for i, beat in enumerate(beats):
        odd += beat["is_odd"]
        clear_odd += beat["is_odd"] and beat["clutter"] < DOUBTFUL_CLUTTER
        early += beat["coupling"] < EARLY_COUPLING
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
