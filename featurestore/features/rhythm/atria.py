"""What the atria do: one P wave before every beat, or waves of their own between beats."""

import math

import numpy as np

from featurestore.features.rhythm.measure import Measure, Measures
from featurestore.features.rhythm.series import index_of_largest, largest, mean, only, ratio
from featurestore.features.rhythm.shapes import GRID_HZ, dot
from featurestore.features.rhythm.strip import Strip
from featurestore.signal.arrays import Floats
from featurestore.signal.jit import kernel
from featurestore.signal.statistics import median, quantile

# Atria flutter at 4 to 6 Hz and fibrillate at up to 9. Lags are in steps of the grid.
SHORTEST_LAG, LONGEST_LAG = round(GRID_HZ / 9), round(GRID_HZ / 3.3)
SMOOTHNESS_LAG = round(0.03 * GRID_HZ)
# This far before and after R, what is left is the QRS complex's own error.
BLANK_BEFORE, BLANK_AFTER = 0.07 * GRID_HZ, 0.1 * GRID_HZ
# The residue is clipped at this many times its usual RMS, so that one artefact can't swamp it.
CLIP_MULTIPLE = 3.0


class Atria:
    """The P waves of the beats of usual shape, and the residue between complexes."""

    def __init__(self, strip: Strip) -> None:
        self.strip = strip
        wave, residue = strip.p_wave, strip.residue
        self.correlations = only(wave.likeness.correlation, strip.is_usual)
        self.distances = only(wave.likeness.distance, strip.is_usual)
        self.p_rms_mv = math.sqrt(mean(np.square(wave.consensus_mv)))
        self.f_rms_mv = median(strip.noise.motion) * strip.typical.height_mv
        between = _blanked(residue.motion, residue.peaks, CLIP_MULTIPLE * self.f_rms_mv)
        self.smoothness = _echoes(between, SMOOTHNESS_LAG, SMOOTHNESS_LAG)[0]
        self.echoes = _echoes(between, SHORTEST_LAG, LONGEST_LAG)

    def frequency_hz(self) -> float:
        """Return the rate at which the residue repeats best; NaN if there is no residue."""
        best = index_of_largest(self.echoes)
        return GRID_HZ / (SHORTEST_LAG + best) if best >= 0 else math.nan


@kernel
def _blanked(residue: Floats, peaks: Floats, limit: float) -> Floats:
    between = np.empty(len(residue))
    for k in range(len(residue)):
        between[k] = min(max(residue[k], -limit), limit)
    for peak in peaks:
        for k in range(
            max(int(peak - BLANK_BEFORE), 0), min(int(peak + BLANK_AFTER), len(residue))
        ):
            between[k] = 0.0
    return between


@kernel
def _echoes(signal: Floats, first_lag: int, last_lag: int) -> Floats:
    """Return the signal's correlation with itself at each lag."""
    echoes, power = np.empty(last_lag - first_lag + 1), dot(signal, signal)
    for i in range(len(echoes)):
        echoes[i] = dot(signal[first_lag + i :], signal) / power
    return echoes


def _p_correlation(percent: int) -> Measure[Atria]:
    return Measure(
        f"p_correlation_p{percent}_ratio",
        f"The {percent}th percentile of the P waves' correlation with the typical one.",
        lambda atria: quantile(atria.correlations, percent / 100),
    )


def _p_variation(percent: int) -> Measure[Atria]:
    return Measure(
        f"p_variation_p{percent}_ratio",
        f"The {percent}th percentile of the P waves' distance from the typical one, over its size.",
        lambda atria: quantile(atria.distances, percent / 100),
    )


MEASURES: Measures[Atria] = (
    Measure(
        "p_agreement_ratio",
        "The mean correlation between the P waves of any two beats: near 0 in fibrillation.",
        lambda atria: atria.strip.p_wave.agreement,
    ),
    *map(_p_correlation, (10, 25, 50)),
    Measure(
        "p_late_correlation_ratio",
        "The P waves' mean correlation with the typical one after long intervals, where no T wave "
        "hides them.",
        lambda atria: mean(only(atria.correlations, atria.strip.coupling > 1)),
    ),
    Measure(
        "p_early_correlation_ratio",
        "The P waves' mean correlation with the typical one after short intervals.",
        lambda atria: mean(only(atria.correlations, atria.strip.coupling < 1)),
    ),
    *map(_p_variation, (20, 50)),
    Measure("p_rms_mv", "The RMS of the typical P wave.", lambda atria: atria.p_rms_mv),
    Measure(
        "p_rms_ratio",
        "The RMS of the typical P wave, over the QRS height.",
        lambda atria: ratio(atria.p_rms_mv, atria.strip.typical.height_mv),
    ),
    Measure(
        "f_wave_rms_mv",
        "The median RMS from 3 to 15 Hz between beats, once the typical beat is taken away.",
        lambda atria: atria.f_rms_mv,
    ),
    Measure(
        "f_wave_regularity_ratio",
        "The highest autocorrelation, at 3.3 to 9 Hz, of what is between beats: high in flutter.",
        lambda atria: largest(atria.echoes),
    ),
    Measure(
        "f_wave_frequency_hz",
        "The rate at which what is between beats repeats best. It is the atria's only if that is "
        "regular.",
        Atria.frequency_hz,
    ),
    Measure(
        "f_wave_smoothness_ratio",
        "The autocorrelation at 30 ms of what is between beats: high for atrial waves, low for "
        "muscle noise.",
        lambda atria: atria.smoothness,
    ),
)
